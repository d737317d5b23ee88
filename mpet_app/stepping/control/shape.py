"""Classifies how an input behaves in each prescribed step: smooth, rough, with a kink or a jump.

It also finds each step's *end share*: the weight of the input's value at the end of the step, where
the rest of the weight goes to its mean. That is its net change over its total variation, in the
step and its two neighbours. For steps that end at 1, 2, 3, ..., the step from 1 to 2 has:

    input                      net change   variation   end share
    t > 1.5                    1            1           1           the new value is reached in full
    1.4 < t < 1.6              0            2           0           the pulse is averaged
    2 (t > 1.4) - (t > 1.6)    1            3           1/3
    |t - 1.5|                  0            3           1           the exception: a single turn
"""

from typing import Literal, NamedTuple

import numpy as np

from mpet_app.arrays import Array, Mask
from mpet_app.stepping.control.signals import BESIDE, Signal, deviations

# A signal is rough in a step if it deviates from a parabola by more than this fraction of the range
# seen up to then. A sine then needs six steps in a period.
_OFF_PARABOLA = 0.01
# It is also rough if it deviates from its chord by this fraction. One step still resolves t².
_OFF_CHORD = 0.3
# That range includes samples these many steps ahead, or a slow beginning would never be smooth. It
# must not reach to the end of the run, which a restart may move.
_AHEAD = (0.7, 1.6, 2.9)
# A change below this fraction of the range is round-off.
_FLAT = 1e-9
# Over a single peak or trough, the total variation is at most twice max - min. This has a margin.
_ONE_TURN = 2.5
# Unlike a pulse, such a turn has at least this fraction of its step's variation in each neighbour.
_IN_NEIGHBOURS = 0.2
# The fractions of a step at which it is sampled. Two are irrational, to avoid aliasing.
_FRACTIONS = 0.5 + np.array([-1, -(3**-0.5), 0, 3**-0.5, 1]) / 2
# The steps are classified in batches of this size, to bound the memory.
_STEPS_AT_ONCE = 2**15


class StepShape(NamedTuple):
    """How a signal behaves in each step. Each array has one entry for each step."""

    switches_at_end: Mask  # it has a corner or a jump there
    jumps_at_start: Mask
    jumps_inside: Mask
    rough: Mask  # it is far from a parabola
    followed: Mask  # the step resolves it: it is not rough, and has no corner inside
    constant: Mask
    end_share: Array  # see the module docstring


def shape_in_steps(signal: Signal, starts: Array, ends: Array) -> StepShape:
    """Classify the steps from `starts` to `ends`. Batches overlap, to give each its neighbours."""
    parts = []
    for first in range(0, len(ends), _STEPS_AT_ONCE):
        batch = slice(max(first - 1, 0), first + _STEPS_AT_ONCE + 1)
        own = slice(first - batch.start, first - batch.start + _STEPS_AT_ONCE)
        parts.append([part[own] for part in _shape_of_batch(signal, starts[batch], ends[batch])])
    return StepShape(*map(np.concatenate, zip(*parts, strict=True)))


def _shape_of_batch(signal: Signal, starts: Array, ends: Array) -> StepShape:
    """`values` are (samples, functions, steps), and all sizes are relative to the whole range."""
    first, last, after = starts + BESIDE * ends, ends * (1 - BESIDE), ends * (1 + BESIDE)
    (corner_inside, corner_at_end), (jump_inside, jump_at_end) = (
        np.diff([signal.count(times, t) for t in (first, last, after)], axis=0) > 0
        for times in (signal.corners, signal.jumps)
    )
    values = np.array([signal.evaluate(first + s * (last - first)) for s in _FRACTIONS])
    values /= signal.ranges
    seen = np.abs(np.diff(values, axis=0)).sum(axis=0)
    variation = np.maximum((signal.variation(last) - signal.variation(first)) / signal.ranges, seen)

    ahead = [_look_ahead(signal, last, ends + k * (ends - starts)) for k in _AHEAD]
    so_far = signal.ranges_until(np.maximum.accumulate(last)) / signal.ranges
    size = np.maximum(np.maximum(so_far, np.ptp([*values, *ahead], axis=0)), _FLAT)
    off_chord, off_parabola = deviations(values, _FRACTIONS[:, None, None])
    missed_pulse = (variation - seen) / 2  # the height of one between the samples
    rough = np.maximum(np.abs(off_parabola).max(axis=0), missed_pulse) > _OFF_PARABOLA * size
    rough = (rough | (np.abs(off_chord[2]) > _OFF_CHORD * size)).any(axis=0)

    jump_in = np.pad(values[0, :, 1:] - values[-1, :, :-1], ((0, 0), (1, 0)))
    # After a period, the next step starts from t = 0, so the values must tell whether it jumps.
    jump_at_start = of_step_before(jump_at_end) & (np.abs(jump_in) > _FLAT).any(axis=0)
    end_share = _end_share(values, variation, jump_in, jump_inside | jump_at_start)
    return StepShape(
        switches_at_end=corner_at_end,
        jumps_at_start=jump_at_start,
        jumps_inside=jump_inside,
        rough=rough,
        followed=~(rough | corner_inside),
        constant=(variation == 0).all(axis=0) & ~corner_inside,
        end_share=np.where(rough & signal.oscillates, 0.0, end_share),
    )


def _look_ahead(signal: Signal, now: Array, later: Array) -> Array:
    """(functions, steps) The relative values at the times `later`, or else those at `now`.

    A value says nothing about the present step if it lies beyond a jump, or if it is not defined,
    as sqrt(4 - t) is not after a run that ends at 4.
    """
    continuous = signal.count(signal.jumps, later) == signal.count(signal.jumps, now)
    usable = signal.defined(later) & continuous
    return np.where(usable, signal.evaluate(later), signal.evaluate(now)) / signal.ranges


def _end_share(values: Array, variation: Array, jump_in: Array, jumps: Mask) -> Array:
    """(steps,) The end shares, from the `variation` in each step and the jump into it."""
    net = np.abs(_with_neighbours(values[-1] - values[0] + jump_in, "constant").sum(axis=0))
    variations = _with_neighbours((variation + np.abs(jump_in)).sum(axis=0), "constant")
    whole, own = variations.sum(axis=0), variations[1]
    spread = np.ptp(_with_neighbours(values, "edge"), axis=(0, 1)).sum(axis=0)
    turns = (whole <= _ONE_TURN * spread) & (variations.min(axis=0) >= _IN_NEIGHBOURS * own)
    return np.where(turns & ~jumps, 1.0, net.sum(axis=0) / (whole + 1e-300))


def _with_neighbours(by_step: Array, mode: Literal["constant", "edge"]) -> Array:
    """(3, ..., steps) The entries of the step before, of each step, and of the step after."""
    padded = np.pad(by_step, [(0, 0)] * (by_step.ndim - 1) + [(1, 1)], mode)
    return np.array([padded[..., :-2], by_step, padded[..., 2:]])


def of_step_before(by_step: np.ndarray) -> np.ndarray:
    """Each step's entry is that of the step before."""
    return np.concatenate([np.zeros_like(by_step[..., :1]), by_step[..., :-1]], axis=-1)
