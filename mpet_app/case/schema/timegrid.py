"""The section `time`, and the steps that it defines."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from mpet_app.arrays import Array
from mpet_app.case.messages import Mistake
from mpet_app.case.schema.keys import Reads, ReadsList, Section, one_of, spread_unit
from mpet_app.case.values.quantity import POSITIVE, Quantity, Range
from mpet_app.case.values.units import PURE, TIME

MAX_STEPS = 10_000_000

# A remainder below this fraction of a step joins the last step, and is no step of its own.
_SLIVER = 1e-5

_DURATION = Quantity(TIME, POSITIVE)


class Step(NamedTuple):
    """Step number `index`, which ends at `time` and has the length `dt`."""

    index: int  # type: ignore[assignment]
    time: float
    dt: float


class _Stretch(NamedTuple):
    """Equal steps from `start` to `end`."""

    start: float
    end: float
    dt: float
    steps: int

    def time(self, step: int) -> float:
        return self.end if step == self.steps else tidy(self.start + step * self.dt)

    def cut(self, stop: float) -> list["_Stretch"]:
        """The same steps, with one that ends at `stop` among them."""
        k = round((stop - self.start) / self.dt)
        if is_round_off(self.time(k) - stop, self.dt, stop):
            stop = stop if 0 < k < self.steps else self.time(k)
            parts = [
                self._replace(end=stop, steps=k),
                self._replace(start=stop, steps=self.steps - k),
            ]
        else:
            k = min(math.floor((stop - self.start) / self.dt), self.steps - 1)
            before, after = self.time(k) if k else self.start, self.time(k + 1)
            parts = [
                self._replace(end=before, steps=k),
                _Stretch(before, stop, tidy(stop - before), 1),
                _Stretch(stop, after, tidy(after - stop), 1),
                self._replace(start=after, steps=self.steps - k - 1),
            ]
        return [part for part in parts if part.steps]


class Time(Section):
    """The time steps: dt and end, or else times."""

    displaces = {"times": ("dt", "end", "growth", "dt_max"), "dt": ("times",)}

    dt: Annotated[float, Reads(_DURATION)] | None = Field(
        None, description="The step, or the first one under growth or tolerance."
    )
    end: Annotated[float, Reads(_DURATION)] = Field(
        description="The final time; the last step is shortened to land on it."
    )
    times: Annotated[tuple[float, ...], ReadsList(_DURATION)] | None = Field(
        None, description="The end of every step, in place of dt and end."
    )
    growth: Annotated[float, Reads(Quantity(PURE, Range(1, closed=True)))] = Field(
        1, description="The factor by which dt grows per step, on average."
    )
    dt_max: Annotated[float, Reads(_DURATION)] | None = Field(
        None, description="The longest step under growth or tolerance."
    )
    scheme: Annotated[Literal["backward_euler", "bdf2"], one_of("backward_euler", "bdf2")] = Field(
        "backward_euler", description="The time scheme, of first or of second order."
    )
    tolerance: Annotated[float, Reads(Quantity(PURE, Range(1e-10, 1)))] | None = Field(
        None,
        description="Adapt the steps to this error in each, relative to the change so far.",
    )
    start: Annotated[
        Literal["given", "equilibrium", "steady", "periodic"],
        one_of("given", "equilibrium", "steady", "periodic"),
    ] = Field(
        "given",
        description="The state at t = 0: as given, with u in equilibrium, with p steady too, or "
        "that which a period brings back.",
    )
    period: Annotated[float, Reads(_DURATION)] | None = Field(
        None, description="That of the loads, for the periodic start."
    )

    @property
    def is_steady(self) -> bool:
        """Whether the case asks for the steady state alone."""
        return isinstance(self, Steady)

    @property
    def origin(self) -> float:
        """The time from which the steps go."""
        return 0.0

    @model_validator(mode="wrap")
    @classmethod
    def _end_from_times(cls, given: Any, validate: Any) -> Any:
        if isinstance(given, dict) and given.get("times") is not None and given.get("end") is None:
            times = spread_unit(given["times"])
            # If `times` is wrong, any valid end lets the message be about `times`.
            given = given | {"end": times[-1] if isinstance(times, list) and times else 1}
        return validate(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.times is not None:
            self._check_times(self.times)
        elif self.dt is None:
            raise Mistake("dt", "missing; give dt and end, or times")
        elif self.dt_max is not None and self.dt_max < self.dt:
            raise Mistake("dt_max", f"must be at least dt = {self.dt:g}, got {self.dt_max:g}")
        elif self.tolerance is not None:
            self._check_adaptive()
        elif self.count() > MAX_STEPS:
            raise Mistake(
                "dt",
                f"{self.dt:g} needs {self.count():.3g} steps to reach end = {self.end:g}; the "
                f"limit is {MAX_STEPS:,} steps. Take a longer dt, or let it grow with growth",
            )
        if self.start == "periodic":
            self._check_period()
        return self

    def _check_period(self) -> None:
        if self.period is None:
            raise Mistake("period", "missing; start: periodic needs the period of the loads")
        if self.times is not None and self.times[-1] < self.period * (1 - 1e-12):
            raise Mistake(
                "times",
                f"must list the steps of a whole period, {self.period:g}, but end at "
                f"{self.times[-1]:g}",
            )
        if self.dt is None or self.tolerance is not None:
            return
        if not 2 * self.dt * (1 - _SLIVER) <= self.period <= MAX_STEPS * self.dt:
            raise Mistake(
                "dt",
                f"a period of {self.period:g} must take from 2 to {MAX_STEPS:,} steps, but "
                f"{self.dt:g} gives it {self.period / self.dt:.3g}",
            )

    def _check_adaptive(self) -> None:
        if self.growth != 1:
            raise Mistake(
                "tolerance", "chooses the steps, so it excludes growth; set time.growth=1"
            )
        if self.dt_max is not None and self.end > MAX_STEPS * self.dt_max:
            raise Mistake(
                "dt_max",
                f"{self.dt_max:g} needs {self.end / self.dt_max:.3g} steps to reach end = "
                f"{self.end:g}; the limit is {MAX_STEPS:,} steps",
            )

    def _check_times(self, times: tuple[float, ...]) -> None:
        if self.dt is not None or self.dt_max is not None or self.growth != 1:
            raise Mistake("times", "lists every step, so it excludes dt, growth and dt_max")
        if self.tolerance is not None:
            raise Mistake(
                "tolerance",
                "chooses the steps, so it excludes times; give dt, and list output.times instead",
            )
        for before, after in itertools.pairwise(times):
            if after <= before:
                raise Mistake(
                    "times",
                    f"must be sorted and strictly increasing, but {after:g} follows {before:g}",
                )
        if self.end > times[-1]:
            raise Mistake(
                "end",
                f"{self.end:g} is after the last of times, {times[-1]:g}; extend times, or give dt",
            )

    def steps(
        self, after_step: int = 0, after_time: float = 0.0, stops: Sequence[float] = ()
    ) -> Iterator[Step]:
        """The steps that follow step `after_step`, which ended at `after_time`.

        A step that would pass one of the rising `stops` is cut in two there. Under `tolerance`,
        these steps only stand in for those that the run will choose.
        Equal steps have bit-identical `dt`, so that operators can be reused on equality.
        """
        index = after_step
        for stretch, done in self._remaining(after_step, after_time, stops):
            for step in range(done + 1, stretch.steps + 1):
                index += 1
                yield Step(index, stretch.time(step), stretch.dt)

    def ends(
        self, after_step: int = 0, after_time: float = 0.0, stops: Sequence[float] = ()
    ) -> Array:
        """The times of `steps`, to within round-off."""
        remaining = self._remaining(after_step, after_time, stops)
        ends = (np.linspace(s.start, s.end, s.steps + 1)[done + 1 :] for s, done in remaining)
        return np.concatenate([np.empty(0), *ends])

    def period_steps(self) -> list[Step]:
        """The steps of one period: those listed, or else equal ones no longer than dt."""
        assert self.period is not None
        changes: dict[str, Any] = {"end": self.period, "growth": 1}
        if self.dt is not None:
            equal = self.period / math.ceil(self.period / self.dt - _SLIVER)
            changes["dt"] = self.dt if is_round_off(equal - self.dt, equal, 0) else equal
        return list(self.model_copy(update=changes).steps())

    def count(
        self, after_step: int = 0, after_time: float = 0.0, stops: Sequence[float] = ()
    ) -> int:
        """How many steps `steps` yields."""
        remaining = self._remaining(after_step, after_time, stops)
        return sum(part.steps - done for part, done in remaining)

    def sample(self, most: int, after_step: int = 0, after_time: float = 0.0) -> list[float]:
        """The ends of at most `most` of the steps to come, evenly spread, the last among them."""
        stride = math.ceil(self.count(after_step, after_time) / most) or 1
        times, skip = [], 0
        for stretch, done in reversed(self._remaining(after_step, after_time)):
            times += [stretch.time(step) for step in range(stretch.steps - skip, done, -stride)]
            skip = (skip - (stretch.steps - done)) % stride
        if self.tolerance is not None:
            # Adaptive steps need not end on round numbers, where poles are.
            times[1:] = [time * (1 - 1e-6 * math.sqrt(2)) for time in times[1:]]
        return times[::-1]

    def _remaining(
        self, after_step: int, after_time: float, stops: Sequence[float] = ()
    ) -> list[tuple[_Stretch, int]]:
        """The stretches still to come, each with the number of its steps that are done."""
        unbroken = _cut(self._stretches(0.0), stops)
        for position, stretch in enumerate(unbroken):
            done = round(min((after_time - stretch.start) / stretch.dt, stretch.steps))
            if done >= 0 and is_round_off(stretch.time(done) - after_time, stretch.dt, after_time):
                before = sum(earlier.steps for earlier in unbroken[:position])
                if before + done == after_step or self.growth == 1:
                    return [(stretch, done), *((later, 0) for later in unbroken[position + 1 :])]
        skip = self._steps_begun(after_step, after_time, stops)
        return [(stretch, 0) for stretch in _cut(self._stretches(after_time, skip), stops)]

    def _stretches(self, start: float, skip: int = 0) -> list[_Stretch]:
        if self.times is not None:
            return self._listed(start, self.times)
        stretches = []
        for dt, hold in self._sizes(skip):
            if self.end - start <= 1e-12 * self.end:
                break
            left = min((self.end - start) / dt, 1e300)
            if left > hold + _SLIVER:
                stretches.append(_Stretch(start, tidy(start + hold * dt), dt, int(hold)))
                start = stretches[-1].end
                continue
            whole = max(math.ceil(left - _SLIVER), 1) - 1
            last_start = tidy(start + whole * dt) if whole else start
            last = self.end - last_start
            if is_round_off(last - dt, last, self.end) or whole > MAX_STEPS:
                return [*stretches, _Stretch(start, self.end, dt, whole + 1)]
            if whole:
                stretches.append(_Stretch(start, last_start, dt, whole))
            return [*stretches, _Stretch(last_start, self.end, tidy(last), 1)]
        return stretches

    def _steps_begun(self, step: int, time: float, stops: Sequence[float]) -> int:
        """How many of the growing steps are behind a restart from `step`, which ended at `time`.

        None are, unless `time` lies inside the unbroken run's `step`, as when only `end` is new.
        """
        if step == 0 or self.growth == 1:
            return 0
        begun = list(itertools.islice(self.steps(stops=stops), step - 1, step))
        if not begun or not begun[0].time - begun[0].dt < time <= begun[0].time:
            return 0
        return next(plain.index for plain in self.steps() if plain.time >= time)

    def _sizes(self, skip: int) -> Iterator[tuple[float, float]]:
        """Each step size, with the number of steps that hold it, less the first `skip` steps.

        A new size is a new operator, and may cost a flow factorisation. So of the nominal sizes
        dt growth^k, only every m-th is used, where growth^m is at least 2, and it stands for the
        m nominal steps around it.
        """
        assert self.dt is not None
        size, longest = float(self.dt), float(self.dt_max or math.inf)
        if self.growth > 1:
            m = max(math.ceil(math.log(2) / math.log(self.growth) - 1e-9), 1)
            hold = m // 2 + 1
            while size < longest:
                if hold > skip:
                    yield size, hold - skip
                size, hold, skip = tidy(size * self.growth**m), m, max(skip - hold, 0)
        yield min(size, longest), math.inf

    def _listed(self, start: float, times: tuple[float, ...]) -> list[_Stretch]:
        stretches: list[_Stretch] = []
        inner = (time for time in times if not is_round_off(time - self.end, 0, time))
        for time in [*(time for time in inner if time < self.end), self.end]:
            dt = tidy(time - start)
            if dt <= 0:
                continue
            if stretches and is_round_off(dt - stretches[-1].dt, dt, time):
                dt = stretches[-1].dt
            stretches.append(_Stretch(start, float(time), dt, 1))
            start = float(time)
        return stretches


class LaterTime(Time):
    """The steps of a stage, which grow anew from the time at which it `begins`."""

    begins: float

    @property
    def origin(self) -> float:
        return self.begins

    def _remaining(
        self, after_step: int, after_time: float, stops: Sequence[float] = ()
    ) -> list[tuple[_Stretch, int]]:
        stretches = _cut(self._stretches(self.begins), sorted([*stops, after_time]))
        behind = (
            s.end < after_time or is_round_off(s.end - after_time, s.dt, s.end) for s in stretches
        )
        return [(stretch, 0) for stretch in stretches[sum(behind) :]]


class Steady(Time):
    """`time: steady`: the steady start, and no step after it."""

    word: ClassVar[str] = "steady"

    def sample(self, most: int, after_step: int = 0, after_time: float = 0.0) -> list[float]:
        return [0.0]

    def _remaining(
        self, after_step: int, after_time: float, stops: Sequence[float] = ()
    ) -> list[tuple[_Stretch, int]]:
        return []


STEADY = Steady.model_construct(end=0.0, start="steady")


def _cut(stretches: list[_Stretch], stops: Sequence[float]) -> list[_Stretch]:
    """The same steps, cut at each of the rising `stops` that lies among them."""
    done: list[_Stretch] = []
    ahead = stretches[::-1]
    for stop in stops:
        while ahead and ahead[-1].end <= stop:
            done.append(ahead.pop())
        if ahead and ahead[-1].start < stop:
            ahead += ahead.pop().cut(float(stop))[::-1]
    return done + ahead[::-1]


def tidy(time: float) -> float:
    """3 × 0.1 as 0.3, which is the time that the user expects to read."""
    return float(f"{time:.15g}")


def is_round_off(difference: float, dt: float, time: float) -> bool:
    """Whether `difference` is nothing beside a step of length `dt` that ends at `time`."""
    return abs(difference) <= 1e-10 * dt + 1e-14 * time
