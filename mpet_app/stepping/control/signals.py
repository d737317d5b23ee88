"""A load or coefficient as a function of time: where it jumps or bends, and how to integrate it.

A table's rows are known. An expression is sampled evenly, and searched for its `switches`. One that
varies in space is watched at a few points, and through its factors that depend on time alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpet_app.arrays import Array, Mask
from mpet_app.backend import MPI
from mpet_app.case import Case, Value
from mpet_app.case.schema.keys import walk
from mpet_app.case.values.expression import Expression
from mpet_app.case.values.value import Quadrature
from mpet_app.case.values.waveform import Table
from mpet_app.errors import InputError
from mpet_app.mesh import Domain
from mpet_app.parallel import total
from mpet_app.stepping.control.switches import changes, trace

BESIDE = 1e-12
"""The data just before and after a jump at t are those at t (1 ∓ BESIDE)."""

SAME_TIME = 1e-10
"""Times that differ by less than this fraction count as the same."""

MAX_SWITCHES = 1_000_000
"""An expression may have this many switches in a run, and two more for each step."""

# An expression is sampled at this many even times, between which bisection finds its switches.
_EVEN_SAMPLES = 2**14
# The nodes and weights of the quadrature on each panel.
_GAUSS = np.polynomial.legendre.leggauss(8)
# That rule integrates to round-off where its nodes interpolate to this fraction of the range.
_INTERPOLATED = 1e-6
# A panel that is still too coarse after this many halvings holds a singularity.
_MAX_HALVINGS = 40
# A signal that `oscillates` is integrated by the midpoint rule, with a prime number of nodes to
# avoid aliasing.
_PRIMES = 131071, 8191, 509, 61
# The greatest of those primes is taken that keeps the whole run within this many evaluations.
_NODES_IN_RUN = 4e7
# To tell a jump or a pole from a slope, an expression is also read this many times `BESIDE` away.
_FAR = 1000
# Across a jump, it changes by this many times as much as it does from there to the jump.
_JUMP_OVER_DRIFT = 100
# Beside a pole, it is this many times as large as it is there.
_POLE_OVER_FAR = 10


@dataclass(frozen=True, eq=False)
class Signal:
    """An input as a few functions of time, and the times at which to look at them.

    A table is one function. An expression gives its value at each watched point, and then its
    factors that depend on time alone: for x * sin(t), five values and sin(t).

    Attributes:
        key: The key of the load or coefficient in the case.
        evaluate: Takes times (k,) to values (functions, k).
        samples: Rising times that miss no feature.
        corners: The samples at which the value or the slope may jump.
        jumps: The corners at which the value does.
        pieces: Rising times between which the functions are smooth, with at most one extremum.
        period: If it is finite, all these times repeat with it.
        oscillates: Whether it has too many extrema to list. `samples` and `pieces` then miss them.
        defined: Takes times to where the values are finite. `evaluate` gives zero elsewhere.
    """

    key: str
    evaluate: Callable[[Array], Array]
    samples: Array
    corners: Array
    jumps: Array
    pieces: Array
    period: float = math.inf
    oscillates: bool = False
    defined: Callable[[Array], Mask] = np.isfinite

    @cached_property
    def ranges(self) -> Array:
        """(functions, 1) The range of each function, or its round-off if that is more."""
        _, values, _ = self._sampled
        return (
            np.maximum(np.ptp(values, axis=1), 1e-9 * np.abs(values).max(axis=1))[:, None] + 1e-300
        )

    def ranges_until(self, t: Array) -> Array:
        """(functions, k) The range of the samples up to each `t`, or of all if they repeat."""
        times, _, _ = self._sampled
        last = times.searchsorted(t if self.period == math.inf else np.full(len(t), math.inf))
        return self._ranges_so_far[:, np.maximum(last - 1, 0)]

    def within(self, times: Array, start: float, end: float) -> Array:
        """Which `times` (samples, corners or jumps) lie in an interval, up to two periods on."""
        if self.period < math.inf:
            cycles = (start - self.samples[0]) // self.period + np.arange(3)
            times = np.add.outer(cycles * self.period, times).ravel()
        low = times.searchsorted(start * (1 + SAME_TIME), "right")
        return times[low : times.searchsorted(end * (1 - SAME_TIME))]

    def until(self, times: Array, end: float) -> Array:
        """Which `times` (samples, corners or jumps) lie before `end`, up to `MAX_SWITCHES`."""
        if self.period < math.inf and len(times):
            count = min(end / self.period, MAX_SWITCHES / len(times))
            cycles = -self.samples[0] // self.period + np.arange(math.ceil(count) + 1)
            times = np.add.outer(cycles * self.period, times).ravel()
        return times[(times > 0) & (times < end)]

    def count(self, times: Array, t: Array) -> Array:
        """(k,) How many `times` (corners or jumps) precede each `t`. Use only differences."""
        cycles, phase = self._phase(t)
        return cycles * len(times) + times.searchsorted(phase)

    def variation(self, t: Array) -> Array:
        """(functions, k) The total variation up to each `t`. Use only differences."""
        (times, values, travelled), (cycles, phase) = self._sampled, self._phase(t)
        last = np.maximum(times.searchsorted(phase, "right") - 1, 0)
        since = np.abs(self.evaluate(t) - values[:, last])
        return cycles * travelled[:, -1:] + travelled[:, last] + since

    def integral(self, start: float, end: float) -> Quadrature:
        """A rule for the integral from `start` to `end`. Whole periods are taken as one."""
        if whole := (end - start) // self.period if end - start > 2 * self.period else 0:
            one = self.integral(start, start + self.period)
            return one.scaled(whole).plus(self.integral(min(start + whole * self.period, end), end))
        inner = self.within(self.corners if self.oscillates else self._panels, start, end)
        edges = np.concatenate([[start], inner, [end]])
        half, (nodes, weights) = np.diff(edges)[:, None] / 2, _GAUSS
        if self.oscillates:
            most = _NODES_IN_RUN * (end - start) / self.pieces[-1] / len(half)
            count = next((prime for prime in _PRIMES if prime <= most), _PRIMES[-1])
            nodes, weights = (2 * np.arange(count) + 1) / count - 1, np.full(count, 2 / count)
        return Quadrature((edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel())

    def has_pulse_between(self, times: Array) -> bool:
        """Whether a function goes and comes back by a tenth of its range between two of `times`."""
        net = np.abs(np.diff(self.evaluate(times)))
        return bool((np.diff(self.variation(times)) - net > 2 * self.ranges / 10).any())

    @cached_property
    def _sampled(self) -> tuple[Array, Array, Array]:
        """Times on both sides of each jump, the values there, and the variation up to there."""
        first, repeats = self.samples[0], self.period < math.inf
        times = np.append(self.samples, [first + self.period] if repeats else [])
        jumps = np.append(self.jumps[self.jumps > first], times[-1:] if repeats else [])
        times = np.union1d(times, jumps - BESIDE / 2 * np.abs(jumps))
        values = self.evaluate(times)
        return times, values, np.abs(np.diff(values, prepend=values[:, :1])).cumsum(axis=1)

    @cached_property
    def _ranges_so_far(self) -> Array:
        _, values, _ = self._sampled
        return np.maximum.accumulate(values, axis=1) - np.minimum.accumulate(values, axis=1)

    @cached_property
    def _panels(self) -> Array:
        """The `pieces`, halved until each function is close to a polynomial on each."""
        nodes, checks = _GAUSS[0], np.array([-0.9999, 0, 0.9999])
        powers = np.vander(checks, len(nodes)) @ np.linalg.inv(np.vander(nodes))
        misfit = np.hstack([powers, -np.eye(len(checks))]).T
        edges, low, high = [self.pieces], self.pieces[:-1], self.pieces[1:]
        for _ in range(_MAX_HALVINGS):
            times = low[:, None] + np.outer(high - low, 1 + np.append(nodes, checks)) / 2
            values = self.evaluate(times.ravel()).reshape(-1, *times.shape)
            error = (np.abs(values @ misfit).max(axis=2) / self.ranges).max(axis=0)
            coarse = (error > _INTERPOLATED) & (high - low > 100 * SAME_TIME * np.abs(high))
            if not 0 < coarse.sum() <= MAX_SWITCHES / 100:  # more than that is noise
                break
            edges.append(middle := (low + high)[coarse] / 2)
            low, high = np.append(low[coarse], middle), np.append(middle, high[coarse])
        return np.unique(np.concatenate(edges))

    def _phase(self, t: Array) -> tuple[Array, Array]:
        """The whole periods before each time, and the like time in the first period."""
        if self.period == math.inf:
            return np.zeros(len(t)), t
        cycles, rest = np.divmod(t - self.samples[0], self.period)
        return cycles, self.samples[0] + rest


def deviations(values: Array, s: Array) -> tuple[Array, Array]:
    """How far `values` (times, ...) lie from a step's chord, and from its parabola.

    `s` is each time's fraction of the step. Entries 0, 2 and 4 are its start, middle and end.
    """
    off_chord = values - (1 - s) * values[0] - s * values[4]
    return off_chord, off_chord - 4 * s * (1 - s) * off_chord[2]


def varying_values(case: Case) -> list[Value]:
    """The loads and coefficients that vary in time."""
    return [
        item
        for key, item in walk(case)
        if isinstance(item, Value)
        and item.varies_in_time
        and not key.rstrip(".0123456789").endswith(".initial")
    ]


def watched_points(domain: Domain) -> Array:
    """Collective. (5, 3) Points spread over the mesh's box, which share no coordinate."""
    x, comm = domain.mesh.geometry.x, domain.mesh.comm
    low = total(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    high = total(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
    return low + (high - low) * (np.outer(np.arange(1, 6), np.sqrt([2, 3, 7])) % 1)


def find_signals(case: Case, points: Array, end: float) -> list[Signal]:
    """The case's signals up to `end`. Those that vary in space are watched at `points` (k, 3)."""
    distinct = {value.source: value for value in varying_values(case)}
    return [signal_of(case, value, points, end) for value in distinct.values()]


def signal_of(
    case: Case, value: Value, points: Array, end: float, even_samples: int = _EVEN_SAMPLES
) -> Signal:
    """The signal of one value up to `end`. Raises `InputError` if it switches too often."""
    if isinstance(value.source, Table):
        return _of_table(value.key, value.source)
    assert isinstance(value.source, Expression)
    watched = points if value.varies_in_space else points[:1]
    most = MAX_SWITCHES + (2 * case.time.count() if case.time.tolerance is None else 0)
    # The offset keeps the samples off round numbers, where poles are.
    even = (np.arange(even_samples) + math.sqrt(0.5)) * (end / even_samples)
    searched = np.concatenate([[BESIDE * end], even, [end * (1 + 1e-9)]])
    traced = partial(trace, value.source, watched)
    landmarks = changes(lambda t: traced(t).landmarks, searched, most)
    found = (
        changes(lambda t: traced(t).switches, searched, most) if landmarks is None else landmarks
    )
    if found is None:
        raise InputError(
            f"{value.key}: switches more than {most:,} times in the run, far faster than the steps "
            "could follow. Give its mean instead, or one period of it as a periodic table"
        )
    signal = _of_expression(value.key, value.source, watched, searched, found)
    return replace(signal, oscillates=landmarks is None)


def _of_table(key: str, table: Table) -> Signal:
    times, values = table.knots
    dt, rise = np.diff(times), np.diff(values)
    bends = np.abs(rise[1:] * dt[:-1] - rise[:-1] * dt[1:])
    corners = np.unique(times[1:-1][bends > 1e-12 * np.abs(values).max() * (dt[1:] + dt[:-1])])
    jumps = times[1:][(dt == 0) & (rise != 0)]
    if not table.periodic:
        evaluate = partial(_interpolate, times, values, math.inf)
        return Signal(key, evaluate, np.unique(times), np.union1d(corners, jumps), jumps, times)
    period, samples = times[-1] - times[0], np.unique(times)[:-1]
    evaluate, inner = partial(_interpolate, times, values, period), jumps[jumps < times[-1]]
    closes = values[times.searchsorted(times[-1])] == evaluate(times[:1])[0, 0]
    jumps = np.union1d(inner[inner > times[0]], [] if closes else times[:1])
    corners = np.union1d(corners[corners < times[-1]], [times[0], *jumps])
    return Signal(key, evaluate, samples, corners, jumps, np.unique(times), period)


def _interpolate(times: Array, values: Array, period: float, t: Array) -> Array:
    phase = t if period == math.inf else times[0] + (t - times[0]) % period
    return np.interp(phase, times, values)[None]


def _of_expression(
    key: str, expression: Expression, points: Array, searched: Array, landmarks: Array
) -> Signal:
    far_before, before, after, far_after = (
        trace(expression, points, landmarks * (1 + shift * BESIDE))
        for shift in (-_FAR, -1, 1, _FAR)
    )
    drift = np.maximum(abs(far_before.values - before.values), abs(far_after.values - after.values))
    size = np.maximum(abs(before.values), abs(after.values))
    jumps = (abs(after.values - before.values) > _JUMP_OVER_DRIFT * drift + 1e-9 * size).any(axis=0)
    far = np.maximum(abs(far_before.values), abs(far_after.values))
    poles = (size > _POLE_OVER_FAR * far).any(axis=0)
    corners = landmarks[jumps | (before.switches != after.switches) & ~poles]
    marks = landmarks[jumps | ~poles]
    samples = np.unique(np.concatenate([searched[1:-1], marks, (marks[1:] + marks[:-1]) / 2]))
    pieces = np.union1d(np.linspace(0, searched[-1], 17), landmarks)
    evaluate, defined = partial(_values, expression, points), partial(_defined, expression, points)
    return Signal(key, evaluate, samples, corners, landmarks[jumps], pieces, defined=defined)


def _values(expression: Expression, points: Array, t: Array) -> Array:
    return trace(expression, points, t, labelled=False).values


def _defined(expression: Expression, points: Array, t: Array) -> Mask:
    return trace(expression, points, t, labelled=False).defined
