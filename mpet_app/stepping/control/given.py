"""Takes the prescribed time steps, and averages the inputs that they cannot resolve.

A step *follows* (resolves) an input that has no kink or jump inside it, and is close to a parabola
over it. It then evaluates the input at its end, or just before if the input switches there. For any
other step:

A **rate**, such as a source, a well or a flux, injects its exact volume. With F its integral over
time, the step takes (F - F̂) / τ, the scheme's own derivative of F. For backward Euler that is the
mean over the step. The first such step, or the first beside a jump of the rate, also takes
back what the end values of the earlier ones have injected in excess. All later steps are treated
alike, so the volume stays exact from then on. For the rate t + 10 (t > 2.5) and backward Euler:

    step      rate used                           volume so far   exact volume
    0 to 1    1, the end value                    1               0.5
    1 to 2    2, the end value                    3               2
    2 to 3    6.5 = the mean 7.5 - the excess 1   9.5             9.5
    3 to 4    13.5, the mean                      23              23

Any **other input**, such as a load, a pressure or a coefficient, is a blend of its end value and
its mean, by the *end share* that `shape` defines. So a load that only rises is reached in full,
while a pulse or a tide is averaged. For a resistance the blend is harmonic, since the flow is
proportional to its inverse.

BDF2 starts anew, with a step of backward Euler, where it would reach across a jump.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case, Step, Value
from mpet_app.case.schema.keys import Section, walk
from mpet_app.case.values.expression import Expression
from mpet_app.case.values.value import Quadrature, StepTime
from mpet_app.stepping.control.shape import StepShape, of_step_before, shape_in_steps
from mpet_app.stepping.control.signals import BESIDE, Signal, signal_of, varying_values
from mpet_app.stepping.control.switches import is_linear
from mpet_app.stepping.integrator import SolvedStep, SolveStep
from mpet_app.stepping.scheme import History, Past, TimeScheme

# The names under which a section of the case holds rates.
_RATES = "source", "rate", "flux", "flow", "inflow"
# Stopping at more jumps than this would keep the steps from growing. They are averaged instead.
_MOST_JUMP_STOPS = 10_000
# A field is sampled at no more times than this in one step.
_MOST_NODES = 512
# The even samples of an expression. Adaptive steps need more, but given steps are sampled too.
_EVEN_SAMPLES = 1024
# A rate with more jumps than those of one pulse counts as repeating.
_JUMPS_OF_PULSE = 2


class _Input(NamedTuple):
    value: Value
    signal: Signal
    shape: StepShape
    is_resistance: bool
    averaged_from: int | None = None  # for a rate, the first step that injects its exact volume


class GivenSteps:
    """The steps of a run, or of one period. It can be pickled, so that one rank decides for all.

    Args:
        case: Has the steps and the data.
        points: (k, 3) Where data that vary in space are watched.
        after: The number and the time of the step that a restart goes on from.
        one_period: Whether these are the steps of the search for a periodic state.

    Attributes:
        stops: The times at which steps are cut: the outputs', and jumps if time.growth > 1.
    """

    def __init__(
        self, case: Case, points: Array, after: tuple[int, float], one_period: bool = False
    ) -> None:
        time = self._time = case.time
        self._scheme, self._after, self._one_period = TimeScheme(time.scheme), after, one_period
        self.stops: tuple[float, ...] = case.output.times
        self._inputs: list[_Input] = []
        values = varying_values(case)
        if all(map(_is_linear, values)) or time.is_steady or time.tolerance is not None:
            return
        last = max(time.end, time.period or 0)
        horizon = last + np.diff(time.ends(), prepend=time.origin).max()
        rates, resistances = _keys_under(case, _RATES), _keys_under(case, ("resistance",))
        values = [value for value in values if value.key in rates or not _is_linear(value)]
        distinct = {value.source: value for value in values}
        signals = {
            s: signal_of(case, v, points, horizon, _EVEN_SAMPLES) for s, v in distinct.items()
        }
        if time.growth > 1:
            jumps = np.concatenate([s.until(s.jumps, time.end) for s in signals.values()])
            if len(jumps := np.unique(jumps)) <= _MOST_JUMP_STOPS:
                self.stops = tuple(np.union1d(self.stops, jumps).tolist())
        self._list_intervals()
        shapes = {s: shape_in_steps(signals[s], self._starts, self._ends) for s in signals}
        inputs = [
            _Input(v, signals[v.source], shapes[v.source], v.key in resistances) for v in values
        ]
        self._ends_early = np.any([entry.shape.switches_at_end for entry in inputs], axis=0)
        self._starts_anew = np.zeros(len(self._ends), bool)
        for value, _, shape, *_ in inputs:
            sudden = shape.jumps_inside | (shape.rough & (value.key in rates))
            self._starts_anew |= sudden | of_step_before(sudden) | shape.jumps_at_start
        self._inputs = [entry for entry in inputs if entry.value.key not in rates]
        of_fluid = _keys_under(case.without_tracers(), _RATES)
        for keys in of_fluid, rates - of_fluid:
            self._add_rates([entry for entry in inputs if entry.value.key in keys])

    def __iter__(self) -> Iterator[Step]:
        if self._one_period:
            return iter(self._time.period_steps())
        return self._time.steps(*self._after, stops=self.stops)

    def march(self, solve: SolveStep, past: Past) -> Iterator[tuple[SolvedStep, Past]]:
        """Solve the steps, from the solutions `past`. Each comes with the past of the next."""
        for step in self:
            anew = bool(self._inputs) and self._starts_anew[self._position(step)]
            history = self._scheme.history(step.dt, past[:1] if anew else past)
            solved = solve(step._replace(time=self.read_at(step, history)), history)
            past = self._scheme.after(solved.solution, past)
            yield solved._replace(step=step), past

    def read_at(self, step: Step, history: History) -> float:
        """The time at which the step evaluates its inputs, carrying the means of averaged ones."""
        if not self._inputs or step.index == self._after[0]:
            return step.time
        k, means = self._position(step), {}
        t = step.time * (1 - BESIDE) if self._ends_early[k] else step.time
        for entry in self._inputs:
            if entry.averaged_from is None:
                rule = self._of_non_rate(entry, k)
            else:
                rule = self._of_rate(entry, k, history) if k >= entry.averaged_from else None
            if rule is not None:
                means[entry.value.key] = _applied(entry, t, *rule)
        return StepTime(t, means)

    def _position(self, step: Step) -> int:
        """The index of `step` in `_starts` and `_ends`."""
        return self._first_position + step.index - self._after[0] - 1

    def _add_rates(self, rates: list[_Input]) -> None:
        """Find the first step that must average a rate, and average all `rates` from there on.

        They share that step, so that rates which cancel go on doing so. A rate that repeats is
        averaged from the start.
        """
        first = len(self._ends)
        for _, signal, shape, *_ in rates:
            missed = ~shape.followed | shape.jumps_at_start
            # Take the excess back a step before a rate stops, or that rate would turn negative.
            missed[:-1] |= (shape.jumps_at_start & shape.constant)[1:]
            repeats = signal.period < math.inf or len(signal.jumps) > _JUMPS_OF_PULSE
            if missed[:-1].any():
                first = min(first, 0 if repeats else int(missed.argmax()))
        if not all(entry.shape.constant[self._known_from : first].all() for entry in rates):
            self._starts_anew[first : first + 2] = True  # BDF2 would bring the excess back
        self._inputs += [entry._replace(averaged_from=first) for entry in rates]

    def _list_intervals(self) -> None:
        """List the intervals of the steps: those before the first to take, and one after the last.

        A periodic run has a period behind it, and a restart the steps of a run without it.
        """
        time, (index, start) = self._time, self._after
        period = [step.time for step in time.period_steps()] if time.start == "periodic" else []
        unbroken = time.ends(stops=self.stops) if start else np.empty(0)
        done = np.append(unbroken[unbroken < start * (1 - BESIDE)], [start] * (start > time.origin))
        ahead = period if self._one_period else time.ends(index, start, self.stops)
        run = np.concatenate([[time.origin], done, ahead])
        run = np.append(run, 2 * run[-1] - run[-2])
        self._starts = np.concatenate([[0, *period][: len(period)], run[:-1]])
        self._ends = np.concatenate([period, run[1:]])
        self._first_position = len(period) + len(done)
        # A stage does not know the steps before it, so it cannot compare their number.
        counted = len(done) == index or time.origin > 0
        same_steps = counted and np.isclose(unbroken, start, 1e-12, 0).any()
        #: The first step whose actual times are known to match this list.
        self._known_from = len(period) if same_steps else self._first_position

    def _of_non_rate(self, entry: _Input, k: int) -> tuple[Quadrature, float] | None:
        """A quadrature in time for step `k`, and the end value's weight; None if that is all."""
        if entry.shape.followed[k] or (end_share := entry.shape.end_share[k]) > 1 - 1e-9:
            return None
        start, end = self._starts[k], self._ends[k]
        return entry.signal.integral(start, end).scaled((1 - end_share) / (end - start)), end_share

    def _of_rate(self, entry: _Input, k: int, history: History) -> tuple[Quadrature, float] | None:
        """The quadrature in time that gives (F - F̂) / τ in step `k`, less any earlier excess.

        The second result is the end value's weight, 0. None means that the end value is exact.
        """
        integral, constant, older = entry.signal.integral, entry.shape.constant, history.weights[1:]
        has_excess = k == entry.averaged_from and not constant[self._known_from : k].all()
        if constant[k] and not has_excess and (not older or constant[k - 1]):
            return None
        rule = integral(self._starts[k], self._ends[k])
        if older:
            end = self._ends[k - 1]
            rule = rule.plus(integral(max(end - history.solutions[0].dt, 0), end).scaled(*older))
        if has_excess:
            exact = integral(self._starts[self._known_from], self._starts[k])
            rule = rule.plus(exact).plus(self._injected(k).scaled(-1))
        return rule.scaled(1 / history.tau), 0.0

    def _injected(self, k: int) -> Quadrature:
        """The quadrature by which the steps before `k` have summed a rate's end values.

        For backward Euler, its weights are the steps' lengths.
        """
        steps = slice(self._known_from, k)
        dt = self._ends[steps] - self._starts[steps]
        before = np.where(self._starts_anew[steps], math.nan, np.append(math.nan, dt[:-1]))
        tau, older = np.array(list(map(self._scheme.coefficients, dt, before))).T
        # BDF2 repeats a fraction of each step's gain in the next.
        repeats = itertools.accumulate(older[:0:-1], lambda m, share: 1 + share * m, initial=1.0)
        times = self._ends[steps] * (1 - BESIDE * self._ends_early[steps])
        return Quadrature(times, tau * list(repeats)[::-1])


def _applied(entry: _Input, t: float, rule: Quadrature, at_end: float) -> float | Quadrature:
    """The number that a rule gives, or for a field the rule. The end is always among its times."""
    source, end = entry.value.source, Quadrature(np.array([t]), np.array([at_end]))
    if entry.value.varies_in_space:
        return end.plus(rule if len(rule.times) <= _MOST_NODES else _pruned(entry.signal, rule))
    times, weights = end.plus(rule)
    if isinstance(source, Expression):  # Its own values show what is not finite.
        values = source(None, times)  # type: ignore[arg-type]
    else:
        values = entry.signal.evaluate(times)[0]
    with np.errstate(all="ignore"):
        return float(1 / (weights @ (1 / values)) if entry.is_resistance else weights @ values)


def _pruned(signal: Signal, rule: Quadrature) -> Quadrature:
    """A rule on fewer times, with the same sum for each function, by non-negative least squares."""
    from scipy.optimize import nnls

    pruned = []
    for sign in 1, -1:
        if (chosen := sign * rule.weights > 0).any():
            times, weights = rule.times[chosen], sign * rule.weights[chosen]
            functions = np.vstack([signal.evaluate(times) / signal.ranges, np.ones(len(times))])
            weights, _ = nnls(functions, functions @ weights)
            pruned.append(Quadrature(times[weights > 0], sign * weights[weights > 0]))
    return Quadrature(*np.hstack(pruned))


def _is_linear(value: Value) -> bool:
    return isinstance(value.source, Expression) and is_linear(value.source)


def _keys_under(case: Case, names: tuple[str, ...]) -> set[str]:
    """The keys of the values that any section of the case holds under one of these names."""
    sections = (item for _, item in walk(case) if isinstance(item, Section))
    held = tuple(getattr(section, name, None) for section in sections for name in names)
    return {item.key for _, item in walk(held) if isinstance(item, Value)}
