"""Where an adaptive step must end: on the times asked for, at jumps, and before pulses."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from mpet_app.case.schema.timegrid import tidy
from mpet_app.discretization.model import DiscreteModel
from mpet_app.parallel import collectively, norm, on_root
from mpet_app.stepping.control.signals import (
    BESIDE,
    SAME_TIME,
    Signal,
    deviations,
    find_signals,
    varying_values,
    watched_points,
)

# A stop that is at most this many steps away is reached in equal steps.
_EQUAL_STEPS = 8
# A *front* is the edge of a moving load. The load vector jumps when it crosses a quadrature point.
# Such a jump counts if it is above this fraction of the loads' change over the step.
_FRONT = 1e-3
# A jump below this fraction of the loads is round-off.
_ROUND_OFF = 1e-9
# In a step below this fraction of the time, bisection cannot tell a jump from a slope.
_SHORTEST_SEARCH = 1e-8
# A signal's range so far counts as at least this fraction of its whole range, or the steps would
# resolve the faint tail of a pulse.
_FAINT = 1e-3
# It also counts as at least this fraction of the signal's size, or they would resolve round-off.
_FLAT = 1e-6


class StepEnd(NamedTuple):
    """Where a step ends, whether the data jump there, and the longest step that they allow."""

    time: float
    jumps: bool
    size: float


class _Watched:
    """A signal, with the range that it has had up to each of its samples."""

    def __init__(self, signal: Signal) -> None:
        self._signal, values = signal, signal.evaluate(signal.samples)
        #: When the value is greatest in size.
        self.peak_time = float(signal.samples[np.abs(values[0]).argmax()] % signal.period)
        ranges = np.maximum.accumulate(values, axis=1) - np.minimum.accumulate(values, axis=1)
        round_off = _FLAT * np.abs(values).max(axis=1, keepdims=True) + 1e-300
        self._ranges = np.maximum(ranges, np.maximum(_FAINT * ranges[:, -1:], round_off))

    def next_jump(self, t: float) -> float:
        """The first jump after `t`, or infinity."""
        later = self._signal.within(self._signal.jumps, t, math.inf)
        return float(later[:1].min(initial=math.inf))

    def missed(self, start: float, end: float, tolerance: float) -> float | None:
        """Whether a step would pass over a feature of the signal, and where to cut it if so.

        Over a step, each function must be a parabola to within `tolerance`, and a straight line to
        within √tolerance, relative to the function's range so far.

        Returns:
            None to accept the step, the time of a corner to end it there, or `end` to halve it.
        """
        signal = self._signal
        inside = signal.within(signal.samples, start, end)
        if not len(inside):
            return None
        first, last = start + BESIDE * end, end * (1 - BESIDE)
        corners = signal.within(signal.corners, start, end)
        times = np.concatenate([np.linspace(first, last, 5), inside])
        values, s = signal.evaluate(times), (times - first) / (last - first)
        off_chord, off_parabola = (off.T for off in deviations(values.T, s[:, None]))
        so_far = -1 if signal.period < math.inf else signal.samples.searchsorted(end) - 1
        size = self._ranges[:, so_far, None]
        excess = np.maximum(np.abs(off_chord) * math.sqrt(tolerance), np.abs(off_parabola))
        if (excess <= tolerance * size).all():
            return None
        if not len(corners):
            return end
        bend = (np.abs(off_chord) / size).max(axis=0)
        # Take the corner that lies farthest from the chord. `inside` follows the 5 even times.
        return float(corners[bend[5 + inside.searchsorted(corners)].argmax()])


class Events:
    """What a case's data and outputs ask of the steps up to `end`. All methods are collective."""

    def __init__(self, model: DiscreteModel, tolerance: float, end: float) -> None:
        case, comm = model.case, model.spaces.comm
        self._model, self._comm, self._tolerance = model, comm, tolerance
        self._stops = [*(t for t in case.output.times if t < end), end]
        self._fronts = any(value.varies_in_space for value in varying_values(case))
        points = watched_points(model.spaces.domain)
        # Rank 0 decides, since another processor's round-off might lead to another step.
        self._signals: list[_Watched] = []
        with collectively(comm):
            if comm.rank == 0:
                self._signals = [_Watched(signal) for signal in find_signals(case, points, end)]

    def peak_times(self) -> list[float]:
        """When each load or coefficient that varies is greatest."""
        end = self._stops[-1]
        peaks = on_root(self._comm, lambda: [signal.peak_time for signal in self._signals])
        return [t for t in peaks if 0 < t <= end]

    def step_end(self, start: float, size: float) -> StepEnd:
        """The end of a step from `start` that is no longer than `size`."""
        return on_root(self._comm, lambda: self._step_end(start, size))

    def before_fronts(self, start: float, end: StepEnd) -> StepEnd:
        """`end`, or an earlier jump of a load whose edge moves over the quadrature points."""
        while self._fronts and (jump := self._front(start, end.time)):
            end = StepEnd(jump, True, end.size)
        return end

    def _step_end(self, start: float, size: float) -> StepEnd:
        later = bisect.bisect(self._stops, start * (1 + SAME_TIME))
        stop = self._stops[min(later, len(self._stops) - 1)]
        if stop >= self._stops[-1] * (1 - SAME_TIME):
            stop = self._stops[-1]
        jump = min((signal.next_jump(start) for signal in self._signals), default=math.inf)
        jumps = jump <= stop * (1 + SAME_TIME)
        stop = jump if jump < stop * (1 - SAME_TIME) else stop
        while True:
            count = math.ceil((stop * (1 - BESIDE) - start) / size - 1e-9)
            dt = size if count > _EQUAL_STEPS else (stop - start) / max(count, 1)
            end = stop if count <= 1 else tidy(start + dt)
            cuts = (signal.missed(start, end, self._tolerance) for signal in self._signals)
            cut = min((cut for cut in cuts if cut is not None), default=None)
            if cut is None:
                return StepEnd(end, jumps and count <= 1, size)
            if cut == end:
                size /= 2
            else:
                stop, jumps = cut, False

    def _front(self, start: float, end: float) -> float | None:
        """A time between the two at which the loads jump, found by bisection."""
        data, comm = self._model.loads.data, self._comm
        low, high = start + SAME_TIME * end, end * (1 - SAME_TIME)
        before, after = data(low), data(high)
        least = _FRONT * norm(comm, after - before) + _ROUND_OFF * norm(comm, after)
        if high - low < _SHORTEST_SEARCH * high:
            return None
        while high - low > BESIDE * high / 10:
            middle = (low + high) / 2
            between = data(middle)
            first, second = norm(comm, between - before), norm(comm, after - between)
            if max(first, second) <= least:
                return None
            if first >= second:
                high, after = middle, between
            else:
                low, before = middle, between
        return high
