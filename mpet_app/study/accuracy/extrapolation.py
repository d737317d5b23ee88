"""A column's error, from runs that come ever closer to the true values.

With y_0 the run's own values and y_1, ..., y_k those of the finer runs, the changes are taken to
go on shrinking as they last did (Richardson's extrapolation, with the observed rate):

    y = y_k + (y_k - y_(k-1)) r / (1 - r),        r = ‖y_k - y_(k-1)‖ / ‖y_(k-1) - y_(k-2)‖.

No rate is assumed, since sudden loads, corners and thin layers all lower it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array

NEGLIGIBLE = 3e-4
"""An error below this share of a column's range is not looked into."""

# One finer run shows no rate. This one is within a factor of two for any true r up to 0.65.
_ASSUMED_RATIO = 0.3
# A little above the 0.71 of a convergence at rate 1/2, the slowest that a sudden load causes.
_SLOWEST_RATIO = 0.75
# The share of an estimate that may be extrapolated, before a further run is worth its cost.
_GUESSED = 0.15


class Estimate(NamedTuple):
    """One column's error from one cause, in the column's own unit.

    Attributes:
        errors: (runs,) The worst error of each run, the case's own first.
        row: The row in which the first is reached.
        guessed: The part of it that is extrapolated.
        converging: Whether the changes were seen to shrink, if there were two to compare.
    """

    errors: Array
    row: int
    guessed: float
    converging: bool

    def is_settled(self, scale: float) -> bool:
        """Whether a further run would tell little, for a column whose range is `scale`."""
        small = self.errors[0] <= NEGLIGIBLE * scale
        return small or (self.converging and self.guessed <= _GUESSED * self.errors[0])


def extrapolate(runs: Sequence[Array]) -> Estimate:
    """Estimate a column's error from its values (rows,) in two or more runs. They may be NaN."""
    values = np.array(runs)
    defined = np.isfinite(values).all(axis=0)
    values = np.where(defined, values, 0.0)
    changes = np.abs(np.diff(values, axis=0)).max(axis=1)
    observed = _ASSUMED_RATIO if len(changes) == 1 else changes[-1] / (changes[-2] or np.inf)
    ratio = min(observed, _SLOWEST_RATIO)
    rest = (values[-1] - values[-2]) * ratio / (1 - ratio)
    gaps = np.abs(values - values[-1] - rest)
    return Estimate(
        errors=gaps.max(axis=1),
        row=int(gaps[0].argmax()),
        guessed=float(np.abs(rest).max()),
        converging=bool(observed <= _SLOWEST_RATIO),
    )
