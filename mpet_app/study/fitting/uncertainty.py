"""What the data determine at the optimum: parameters, or only combinations of them.

A change of a parameter is measured against its magnitude, so on a log scale it is that of the
logarithm. A linear combination of such changes is then a product of powers.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mpet_app.arrays import Array, Mask
from mpet_app.study.fitting import noise
from mpet_app.study.fitting.least_squares import RESOLUTION, Model, Objective

# An interval wider than a factor of ten each way says nothing, nor does the linearisation hold.
_WIDEST = math.log(10)
# A combination is worth naming if its interval is so many times narrower than its parameters'.
_NARROWER = 5
# A parameter is at its bound within this share of its magnitude.
_AT_BOUND = 2e-3
# A direction that the data do not feel involves the parameters with at least the first of these
# components, or up to the second where the derivatives' error could explain so much.
_INVOLVED = 1e-3, 0.1


class Uncertainty(NamedTuple):
    """All that is known of the p parameters' errors.

    Attributes:
        half_widths: (p,) Of the intervals; infinite where the data do not determine a parameter.
        at_bound: (p,) Whether it lies on a bound.
        combinations: (k, p) The exponents of the products of undetermined ones that are determined.
        combination_widths: (k,) Their half-widths.
        correlations: (p, p) NaN for undetermined parameters.
        jacobian: (n, p) By central differences.
        resolved: (rank, p) Orthonormal directions in which the readings change.
        covariances: (draws, p, p) Within those directions; None if the noise cannot be estimated.
    """

    half_widths: Array
    at_bound: Mask
    combinations: Array
    combination_widths: Array
    correlations: Array
    jacobian: Array
    resolved: Array
    covariances: Array | None

    def determined(self) -> tuple[Array, Array]:
        """The determined parameters and combinations as rows (m, p), and their half-widths."""
        known = np.isfinite(self.half_widths)
        rows = np.vstack([np.eye(len(known))[known], self.combinations])
        return rows, np.r_[self.half_widths[known], self.combination_widths]


def assess(objective: Objective, model: Model, values: Array) -> Uncertainty:
    """The uncertainty of the optimum at `values`."""
    sizes, residuals = objective.magnitudes(values), objective.residuals(model.predict(values))
    forward, backward = model.jacobian(values), model.jacobian(values, -1)
    central = (forward + backward) / 2
    J, error = (objective.weighted(M) * sizes for M in (central, forward - central))

    U, singular, Vt = np.linalg.svd(J, full_matrices=False)
    blur = np.linalg.norm(error @ Vt.T, axis=0)
    felt = singular > np.maximum(2 * blur, RESOLUTION * singular[0])
    influence = (Vt[felt].T / singular[felt]) @ U[:, felt].T
    doubt = np.clip(3 * np.outer(singular[~felt], np.linalg.norm(influence, axis=1)), *_INVOLVED)
    null = np.where(np.abs(Vt[~felt]) > doubt, Vt[~felt], 0.0)

    units = sizes / objective.slopes(values)
    x, p = objective.coordinates(values), len(values)
    at_bound = np.minimum(x - objective.low, objective.high - x) / units < _AT_BOUND
    widest = (objective.high - objective.low) / units / 2
    widest = np.where([p.log for p in objective.parameters], np.minimum(widest, _WIDEST), widest)

    series = _noise_series(objective)
    estimable = len(residuals) > felt.sum() or all(one.known for one in series)
    covariances = None
    widths, typical = np.zeros(p), np.zeros((p, p))
    if felt.any() and estimable:
        # For a robust loss, the estimate's error is that of least squares on these residuals.
        weights = objective.loss_weights(residuals)
        residuals = residuals * weights / np.mean(weights**3)
        covariances = noise.sample_covariances(series, residuals, U[:, felt], influence)
        widths = noise.half_widths(covariances, np.eye(p))
        traces = np.trace(covariances, axis1=1, axis2=2)
        typical = covariances[traces <= np.quantile(traces, noise.CONFIDENCE)].mean(axis=0)
    widths[null.any(axis=0)] = np.inf
    loose = widths > widest
    limit = min(_WIDEST, widths[loose].min(initial=np.inf) / _NARROWER)
    combinations = _combinations(loose, null, typical, covariances, limit)
    widths[loose] = np.inf
    deviations = np.where(loose | (widths == 0), np.nan, np.sqrt(np.diag(typical)))
    return Uncertainty(
        half_widths=widths,
        at_bound=at_bound,
        combinations=combinations,
        combination_widths=_widths(covariances, combinations),
        correlations=typical / np.outer(deviations, deviations),
        jacobian=central,
        resolved=Vt[felt],
        covariances=covariances,
    )


def _noise_series(objective: Objective) -> list[noise.Series]:
    """A long series has a model of its own. The short ones share one, with or without `sigma`."""
    found, short = [], {False: [], True: []}  # type: ignore[var-annotated]
    for series, rows in zip(objective.data, objective.rows, strict=True):
        known = series.sigma is not None
        if len(rows) >= noise.FEW and np.ptp(series.times) > 0:
            found.append(noise.Series(rows, series.times, known))
        else:
            short[known].append(rows)
    return found + [noise.Series(np.concatenate(r), None, known) for known, r in short.items() if r]


def _combinations(
    loose: Mask, null: Array, typical: Array, covariances: Array | None, limit: float
) -> Array:
    """(k, p) Combinations of `loose` parameters with half-widths below `limit`, in echelon form."""
    directions = np.eye(len(loose))[loose]
    if len(null):
        directions = linalg.null_space(null[:, loose], rcond=_INVOLVED[0]).T @ directions
    directions = np.linalg.eigh(directions @ typical @ directions.T)[1].T @ directions
    directions = directions[_widths(covariances, directions) < limit]
    if not 0 < len(directions) < loose.sum():
        return directions[:0]
    pivots = np.sort(linalg.qr(directions.round(2), pivoting=True)[2][: len(directions)])
    return np.linalg.solve(directions[:, pivots], directions)


def _widths(covariances: Array | None, rows: Array) -> Array:
    return np.zeros(len(rows)) if covariances is None else noise.half_widths(covariances, rows)
