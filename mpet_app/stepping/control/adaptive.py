"""Chooses each step so that its estimated error is within `time.tolerance`.

The tolerance is relative to each pressure's greatest change from its initial state so far.

A new dt needs a new operator, so dt is kept for as long as possible: it only doubles, once the
error allows it, or is halved, when a step is rejected. A step whose nonlinear iteration fails is
rejected too.

The estimate comes from the latest solutions, as long as the pressures are smooth over them. A
sudden load makes the pressures jump, so after one, and at the start, a step is compared with two of
half its length instead (step doubling).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Step
from mpet_app.case.schema.timegrid import MAX_STEPS, is_round_off
from mpet_app.errors import InputError, InvalidCoefficientError, SolverError
from mpet_app.stepping.control.events import Events, StepEnd
from mpet_app.stepping.control.signals import BESIDE
from mpet_app.stepping.estimate import PressureSketch, Sample, local_error, sizes
from mpet_app.stepping.integrator import Integrator, SolvedStep, SolveStep
from mpet_app.stepping.scheme import MAX_RATIO, Past, TimeScheme

# A new step size aims at this fraction of the tolerance, so that few steps are rejected.
_SAFETY = 0.7
# The estimate of a far too long step says little, so one rejection halves it at most 4 times.
_MAX_HALVINGS = 4
# The shortest step, relative to the time or to the first step. Below it, times lose their digits.
_SHORTEST = 1e-11
# The time at which a coefficient turns invalid is found to this relative accuracy.
_LOCATED = 1e-3
# An estimate is a difference of solutions, so it holds this many times the solver's error in one.
_OVER_RTOL = 3
# This fraction of the greatest pressure is round-off.
_ROUND_OFF = 1e-12
# This fraction of a tracer's concentration is round-off.
_TRACER_ROUND_OFF = 1e-11


@dataclass(frozen=True, eq=False)
class ControlState:
    """All that the choice of later steps depends on.

    Attributes:
        fields: The networks and compartments, in the order of the arrays.
        size: The length of the next step, unless something cuts it short.
        origin: (fields, sums) The sketches at the start.
        change: (fields,) The greatest change from `origin` in any step that was tried.
        samples: The times and sketches since the last jump, newest first.
    """

    fields: list[str]
    size: float
    origin: Array
    change: Array
    samples: tuple[Sample, ...] = ()

    def plain(self) -> dict[str, Any]:
        """This state as lists and numbers, for a checkpoint."""
        arrays = {"origin": self.origin.tolist(), "change": self.change.tolist()}
        return vars(self) | arrays | {"samples": [[t, y.tolist()] for t, y in self.samples]}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """The inverse of `plain`."""
        arrays = np.array(plain["origin"]), np.array(plain["change"])
        samples = tuple((t, np.array(y)) for t, y in plain["samples"])
        return cls(plain["fields"], plain["size"], *arrays, samples)


class StepControl:
    """Tries steps until one is accurate enough. All methods are collective.

    Args:
        integrator: Takes the readings of `sketch`.
        solve: Solves a step with it.
        scheme: Gives each its history.
        sketch: Measures the pressures.
        past: The solutions to go on from.
        saved: The `state` of an earlier run there, if it had one.
        end: The end time; by default `time.end`.
    """

    def __init__(
        self,
        integrator: Integrator,
        solve: SolveStep,
        scheme: TimeScheme,
        sketch: PressureSketch,
        past: Past,
        saved: ControlState | None,
        end: float | None = None,
    ) -> None:
        self._integrator, self._scheme, self._sketch = integrator, scheme, sketch
        self._solve = solve
        time = integrator.model.case.time
        assert time.tolerance is not None and time.dt is not None
        self._tolerance, self._first_dt = float(time.tolerance), float(time.dt)
        self._longest = float(time.dt_max or math.inf)
        self._end = end or time.end
        self._events = Events(integrator.model, self._tolerance, self._end)
        self._round_off = _ROUND_OFF * self._load_pressure()
        self._sensitivity: tuple[object, Array] | None = None
        if saved is None or saved.fields != sketch.fields:
            unchanged = np.zeros(len(sketch.fields))
            saved = ControlState(sketch.fields, self._first_dt, sketch.of(past[0]), unchanged)
        self.state = saved

    def march(
        self, past: Past, index: int = 0, t: float = 0.0
    ) -> Iterator[tuple[SolvedStep, Past]]:
        """The steps after number `index`, which ended at `t`, each with the next one's past."""
        while t < self._end * (1 - BESIDE):
            solved = self._advance(index + 1, t, past)
            (index, t, _), past = solved.step, self._scheme.after(solved.solution, past)
            yield solved, past

    def _advance(self, index: int, start: float, past: Past) -> SolvedStep:
        """Step number `index`, from the solutions `past` that end at the time `start`."""
        if index > MAX_STEPS:
            raise SolverError(
                f"time.tolerance: {MAX_STEPS:,} steps have reached only t = {start:g}. Raise it"
            )
        size, iterations, rejected = min(self.state.size, self._longest), 0, False
        while True:
            end = self._events.step_end(start, size)
            if rejected or len(self.state.samples) < 2:
                end = self._events.before_fronts(start, end)
            size, dt = end.size, end.time - start
            dt = next((x for x in (past[0].dt, size) if is_round_off(dt - x, dt, end.time)), dt)
            comparable = 1 / MAX_RATIO <= dt / past[0].dt <= MAX_RATIO
            samples = self.state.samples if comparable else ()
            try:
                solved, error = self._try(Step(index, end.time, dt), end, past, samples)
            except (SolverError, InvalidCoefficientError) as failure:
                # Halve the size until it is about a quarter of the step that has failed.
                size, rejected = size / 2 ** math.ceil(math.log2(size / dt) + 1.5), True
                located = isinstance(failure, InputError) and size < _LOCATED * start
                too_short = located or size < _SHORTEST * max(start, self._first_dt)
                if too_short or not self._integrator.model.materials.nonlinear:
                    raise
                continue
            iterations += solved.solution.iterations
            now = self._sketch.of(solved.solution)
            change = np.maximum(self.state.change, sizes(now - self.state.origin))
            self.state = replace(self.state, change=change)
            noise = self._noise(solved, now)
            ratios = np.maximum(error - noise, 0) / (self._tolerance * change + noise)
            ratio = self._integrator.model.spaces.comm.bcast(float(ratios.max()))
            ideal = dt * (_SAFETY / max(ratio, 1e-30)) ** (1 / max(len(samples), 2))
            if ratio <= 1:
                break
            ideal, rejected = max(ideal, dt / 2**_MAX_HALVINGS), True
            size /= 2 ** math.ceil(math.log2(size / ideal))
            if size < _SHORTEST * max(start, self._first_dt):
                raise SolverError(
                    f"step {index}, t = {start:.12g}: the step has shrunk to {dt:.2g}, and the "
                    f"error in {self._sketch.fields[ratios.argmax()]} is still {ratio:.2g} times "
                    "time.tolerance. Check for a load or coefficient that grows without bound "
                    "there, or raise time.tolerance, or lower solver.rtol"
                )
        if ideal >= 2 * size and 2 * dt > size and not rejected:
            size *= 2
        samples = () if end.jumps else ((end.time, now), *samples[: self._scheme.order])
        self.state = replace(self.state, size=size, samples=samples)
        return solved._replace(solution=solved.solution._replace(iterations=iterations))

    def _try(
        self, step: Step, end: StepEnd, past: Past, samples: tuple[Sample, ...]
    ) -> tuple[SolvedStep, Array]:
        """The step, with all the iterations spent here, and its error (fields,)."""
        solve, history, of = self._solve, self._scheme.history, self._sketch.of
        # A step that ends at a jump has the data from before it. The next uses backward Euler.
        read = step._replace(time=step.time * (1 - BESIDE)) if end.jumps else step
        own = history(step.dt, past if self.state.samples else past[:1])
        if len(samples) >= 2:
            solved = solve(read, own)._replace(step=step)
            return solved, local_error([(step.time, of(solved.solution)), *samples], own.tau)
        # Two backward-Euler halves have half the error of one whole step, hence the factor 2.
        # If the whole step is BDF2, this overestimates its error, which is safe.
        half, iterations = past[0], 0
        for t in step.time - step.dt / 2, read.time:
            half = solve(Step(step.index, t, step.dt / 2), history(step.dt / 2, [half])).solution
            iterations += half.iterations
        solved = solve(read, own)
        whole = solved.solution._replace(iterations=iterations + solved.solution.iterations)
        return solved._replace(step=step, solution=whole), 2 * sizes(of(whole) - of(half))

    def _noise(self, solved: SolvedStep, sketches: Array) -> Array:
        """(fields,) What the solver's tolerance and round-off may add to an estimate."""
        if self._sensitivity is None or self._sensitivity[0] is not solved.scaling:
            self._sensitivity = solved.scaling, self._sketch.sensitivity(solved.scaling)
        rtol, size = self._integrator.settings.rtol, sizes(sketches)
        pressures, solved_for = slice(self._sketch.pressure_count), size.copy()
        if not self._integrator.model.materials.nonlinear:  # The solver finds only their change.
            solved_for[pressures] = self.state.change[pressures]
        noise = (
            _OVER_RTOL * rtol * np.maximum(solved.solution.scale * self._sensitivity[1], solved_for)
        )
        noise[pressures] += _ROUND_OFF * size[pressures].max() + self._round_off
        noise[pressures.stop :] += _TRACER_ROUND_OFF * size[pressures.stop :]
        return noise + 1e-300

    def _load_pressure(self) -> float:
        """Roughly the greatest pressure that the loads will cause."""
        model = self._integrator.model
        two_mu, greatest = 2 * model.materials.latest.mu0, 0.0
        per_inflow = two_mu * self._first_dt / model.spaces.volume
        for t in [model.case.time.end, *self._events.peak_times()]:
            try:
                inflow, incidence, _, head = model.circuit.at(t)
                pressures = np.abs(head) @ np.abs(incidence) + np.abs(inflow) * per_inflow
                strain = model.loads.strain(model.loads.data(t), pressures)
            except InputError:
                continue  # The step that meets this value reports it.
            greatest = max(greatest, two_mu * strain)
        return greatest
