"""The section `time`, and the steps that it defines."""

import itertools
import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from mpet_app.case.messages import Mistake
from mpet_app.case.quantity import POSITIVE, Quantity, Range
from mpet_app.case.schema_types import Reads, ReadsList, Section, one_of, spread_unit
from mpet_app.case.units import PURE, TIME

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
        return self.end if step == self.steps else _tidy(self.start + step * self.dt)


class Time(Section):
    """The time steps: dt and end, or else times."""

    dt: Annotated[float, Reads(_DURATION)] | None = Field(
        None, description="The step, or the first one under growth."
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
        None, description="The longest step under growth."
    )
    start: Annotated[
        Literal["given", "equilibrium", "steady"], one_of("given", "equilibrium", "steady")
    ] = Field(
        "given",
        description="The state at t = 0: as given, with u in equilibrium, or with p steady too.",
    )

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
        elif self.count() > MAX_STEPS:
            raise Mistake(
                "dt",
                f"{self.dt:g} needs {self.count():.3g} steps to reach end = {self.end:g}; the "
                f"limit is {MAX_STEPS:,} steps. Take a longer dt, or let it grow with growth",
            )
        return self

    def _check_times(self, times: tuple[float, ...]) -> None:
        if self.dt is not None or self.dt_max is not None or self.growth != 1:
            raise Mistake("times", "lists every step, so it excludes dt, growth and dt_max")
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

    def steps(self, after_step: int = 0, after_time: float = 0.0) -> Iterator[Step]:
        """The steps that follow step `after_step`, which ended at `after_time`.

        Equal steps have bit-identical `dt`, so that operators can be reused on equality.
        """
        index = after_step
        for stretch, done in self._remaining(after_step, after_time):
            for step in range(done + 1, stretch.steps + 1):
                index += 1
                yield Step(index, stretch.time(step), stretch.dt)

    def count(self, after_step: int = 0, after_time: float = 0.0) -> int:
        """How many steps `steps` yields."""
        return sum(part.steps - done for part, done in self._remaining(after_step, after_time))

    def sample(self, most: int, after_step: int = 0, after_time: float = 0.0) -> list[float]:
        """The ends of at most `most` of the steps to come, evenly spread, the last among them."""
        stride = math.ceil(self.count(after_step, after_time) / most) or 1
        times, skip = [], 0
        for stretch, done in reversed(self._remaining(after_step, after_time)):
            times += [stretch.time(step) for step in range(stretch.steps - skip, done, -stride)]
            skip = (skip - (stretch.steps - done)) % stride
        return times[::-1]

    def _remaining(self, after_step: int, after_time: float) -> list[tuple[_Stretch, int]]:
        """The stretches still to come, each with the number of its steps that are done."""
        unbroken = self._stretches(0.0)
        for position, stretch in enumerate(unbroken):
            done = round(min((after_time - stretch.start) / stretch.dt, stretch.steps))
            if done >= 0 and _is_round_off(stretch.time(done) - after_time, stretch.dt, after_time):
                before = sum(earlier.steps for earlier in unbroken[:position])
                if before + done == after_step or self.growth == 1:
                    return [(stretch, done), *((later, 0) for later in unbroken[position + 1 :])]
        return [(stretch, 0) for stretch in self._stretches(after_time, after_step)]

    def _stretches(self, start: float, after_step: int = 0) -> list[_Stretch]:
        if self.times is not None:
            return self._listed(start, self.times)
        stretches = []
        for dt, hold in self._sizes(after_step if self._was_cut_short(after_step, start) else 0):
            if self.end - start <= 1e-12 * self.end:
                break
            left = min((self.end - start) / dt, 1e300)
            if left > hold + _SLIVER:
                stretches.append(_Stretch(start, _tidy(start + hold * dt), dt, int(hold)))
                start = stretches[-1].end
                continue
            whole = max(math.ceil(left - _SLIVER), 1) - 1
            last_start = _tidy(start + whole * dt) if whole else start
            last = self.end - last_start
            if _is_round_off(last - dt, last, self.end) or whole > MAX_STEPS:
                return [*stretches, _Stretch(start, self.end, dt, whole + 1)]
            if whole:
                stretches.append(_Stretch(start, last_start, dt, whole))
            return [*stretches, _Stretch(last_start, self.end, _tidy(last), 1)]
        return stretches

    def _was_cut_short(self, step: int, time: float) -> bool:
        """Whether `time` lies inside the unbroken run's `step`, as when only `end` has changed."""
        if step == 0 or self.growth == 1:
            return False
        begun = list(itertools.islice(self.steps(), step - 1, step))
        return bool(begun) and begun[0].time - begun[0].dt < time <= begun[0].time

    def _sizes(self, skip: int) -> Iterator[tuple[float, float]]:
        """Each step size, with the number of steps that hold it, less the first `skip` steps.

        A new size costs a flow factorisation and the recycled basis. So of the nominal sizes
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
                size, hold, skip = _tidy(size * self.growth**m), m, max(skip - hold, 0)
        yield min(size, longest), math.inf

    def _listed(self, start: float, times: tuple[float, ...]) -> list[_Stretch]:
        stretches: list[_Stretch] = []
        inner = (time for time in times if not _is_round_off(time - self.end, 0, time))
        for time in [*(time for time in inner if time < self.end), self.end]:
            dt = _tidy(time - start)
            if dt <= 0:
                continue
            if stretches and _is_round_off(dt - stretches[-1].dt, dt, time):
                dt = stretches[-1].dt
            stretches.append(_Stretch(start, float(time), dt, 1))
            start = float(time)
        return stretches


def _tidy(time: float) -> float:
    """3 × 0.1 as 0.3, so that a load which switches at t = 0.3 does so in the expected step."""
    return float(f"{time:.15g}")


def _is_round_off(difference: float, dt: float, time: float) -> bool:
    return abs(difference) <= 1e-10 * dt + 1e-14 * time
