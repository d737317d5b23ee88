"""The covariance of a least-squares estimate, when the noise may be correlated in time.

To first order the estimate's error is A e, where e is the noise and A the pseudo-inverse of the
Jacobian J. Its covariance is A C Aᵀ. Each series' noise is taken as a Gaussian process,

    C = s² (I + g K) / (1 + g),

whose correlated part K is one of many kernels, with time scales from two readings to the whole
record. A few slow waves say little about s, g and K, so no one choice is trusted. Each is weighted
by its restricted likelihood (REML), which allows for the part of the noise that the fit absorbs:

    -2 ln L = ln det C + ln det(Jᵀ C⁻¹ J) + min over δ of (r - J δ)ᵀ C⁻¹ (r - J δ).

The result is a sample of covariances. For white noise alone it gives Student's t interval.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mpet_app.arrays import Array, Indices

CONFIDENCE = 0.95
FEW = 10
"""Fewer readings than this show neither their own level of noise nor its correlation."""

# A longer series is averaged in this many blocks, which keeps its slow waves.
_MOST_BLOCKS = 128
# The values of g: from waves that hardly matter to a smooth misfit with next to no white noise.
_RATIOS = np.logspace(-1, 4, 11)
# The values of ln s, in standard deviations from the likeliest. The upper tail is the long one.
_SPREADS = np.arange(-4.0, 9.1, 0.5)
# The prior probability that the noise is white.
_WHITE = 0.8
# The least s, as a share of the level that the residuals are divided by. Below lies round-off.
_LEAST_SCALE = 1e-3
# Two series are compared in this many spans of time, to see whether they share their waves.
_SHARED_SPANS = 24
# Even a series with the very same waves tells of parameters that another does not feel.
_LEAST_INDEPENDENCE = 0.01
_DRAWS = 8000


class Series(NamedTuple):
    """Readings that share one model of their noise.

    Attributes:
        rows: Their places among all the residuals.
        times: Their rising times, or None if they count as independent.
        known: Whether the user has given their noise, so that its level is at least 1.
    """

    rows: Indices
    times: Array | None
    known: bool


def sample_covariances(
    series: Sequence[Series], residuals: Array, basis: Array, influence: Array
) -> Array:
    """(draws, p, p) Equally likely covariances of the estimate.

    Args:
        series: They divide the n readings among them.
        residuals: (n,) At the optimum, each divided by the level of its noise.
        basis: (n, rank) Orthonormal columns that span the Jacobian of those residuals.
        influence: (p, n) The matrix A.
    """
    random = np.random.default_rng(0)
    models = [_NoiseModels(one, residuals, basis, influence) for one in series]
    # Series that disagree on the parameters have slow errors, so each is judged given the others.
    # One that has the same waves is no independent witness.
    cosines = _cosines(series, np.vstack([residuals, influence]))
    independence = np.maximum(1 - cosines[0].clip(0), _LEAST_INDEPENDENCE) * (
        1 - np.eye(len(series))
    )
    for k in [*range(len(models))] * min(len(models), 2):
        models[k].weigh(np.tensordot(independence[k], [model.information for model in models], 1))
    parts = np.array([model.draw(random) for model in models])
    # Shared waves also add covariances between the series' parts of each parameter's error.
    deviations = np.sqrt(np.median(np.diagonal(parts, axis1=2, axis2=3), axis=1))
    shared = np.einsum("ab,iab,ai,bi->i", cosines[0], cosines[1:], deviations, deviations)
    widening = np.sqrt(1 + shared.clip(0) / np.sum(deviations**2, axis=0).clip(1e-300))
    return parts.sum(axis=0) * np.outer(widening, widening)


def half_widths(covariances: Array, combinations: Array) -> Array:
    """(k,) The intervals' half-widths for k linear `combinations` (k, p) of the parameters."""

    def half_width(deviations: Array) -> float:
        if not deviations.max() > 0:
            return 0.0
        scaled = np.maximum(deviations / deviations.max(), 1e-30)
        width = optimize.brentq(
            lambda h: special.erf(h / scaled / np.sqrt(2)).mean() - CONFIDENCE, 0, 2, xtol=1e-15
        )
        return float(width * deviations.max())

    variances = np.einsum("ki,dij,kj->kd", combinations, covariances, combinations)
    return np.array([half_width(np.sqrt(np.maximum(row, 0))) for row in variances])


class _NoiseModels:
    """Every candidate for one series' C, and how likely each is.

    Attributes:
        information: [J r]ᵀ C⁻¹ [J r] for the likeliest C.
    """

    def __init__(self, series: Series, residuals: Array, basis: Array, influence: Array) -> None:
        rows, A = series.rows, influence[:, series.rows].T
        size = 1 if series.times is None else -(-len(rows) // _MOST_BLOCKS)
        starts = np.arange(len(rows) // size) * size
        counts = np.diff(starts, append=len(rows))

        def means(values: Array) -> Array:
            return (np.add.reduceat(values, starts).T / counts).T

        def within_blocks(values: Array) -> Array:
            return values - np.repeat(means(values), counts, axis=0)

        both = means(np.column_stack([basis[rows], residuals[rows]])) * np.sqrt(size)
        A_blocks = np.add.reduceat(A, starts) / np.sqrt(size)
        fast = np.sum(within_blocks(residuals[rows]) ** 2) / max(len(rows) - len(starts), 1)
        self._fast = fast * within_blocks(A).T @ within_blocks(A)
        self._least = A.T @ A if series.known else None
        self._count = len(starts)
        self._freedom = max(len(starts) - np.sum(basis[rows] ** 2), 0.5)

        grams, covariances, log_dets = [both.T @ both], [A_blocks.T @ A_blocks], [0.0]
        for kernel in _kernels(means(series.times)) if series.times is not None else ():
            eigenvalues, vectors = np.linalg.eigh(kernel)
            spectra = (1 + np.outer(_RATIOS, eigenvalues.clip(0))) / (1 + _RATIOS[:, None])
            Z, B = vectors.T @ both, vectors.T @ A_blocks
            grams += [(Z.T / spectrum) @ Z for spectrum in spectra]
            covariances += [(B.T * spectrum) @ B for spectrum in spectra]
            log_dets += np.log(spectra).sum(axis=1).tolist()
        self._grams, self._covariances = np.array(grams), np.array(covariances)
        prior = np.r_[_WHITE, np.full(len(grams) - 1, (1 - _WHITE) / max(len(grams) - 1, 1))]
        self._penalties = np.array(log_dets) - 2 * np.log(prior)
        self._fixed = series.known and self._freedom < FEW
        self.information = self._grams[0] / self._variances(self._grams[0, -1, -1])

    def weigh(self, others: Array) -> None:
        """Find each candidate's probability, given the `information` of the other series."""
        grams = self._grams
        variances = self._variances(grams[:, -1, -1])
        for _ in range(3):  # The likeliest s² and δ depend on each other.
            joint = grams / variances[:, None, None] + others
            delta = np.linalg.solve(joint[:, :-1, :-1], joint[:, :-1, -1:])[..., 0]
            left = np.column_stack([-delta, np.ones(len(delta))])
            variances = self._variances(np.einsum("mi,mij,mj->m", left, grams, left))
        spreads = np.zeros(1) if self._fixed else _SPREADS
        self._scales = np.outer(variances, np.exp(spreads * np.sqrt(2 / self._freedom)))
        joint = grams[:, None] / self._scales[..., None, None] + others
        delta = np.linalg.solve(joint[..., :-1, :-1], joint[..., :-1, -1:])[..., 0]
        misfit = joint[..., -1, -1] - np.sum(delta * joint[..., :-1, -1], axis=-1)
        deviance = misfit + np.linalg.slogdet(joint[..., :-1, :-1])[1]
        deviance += self._count * np.log(self._scales) + self._penalties[:, None]
        self._weights = np.exp((deviance.min() - deviance) / 2)
        best = np.unravel_index(deviance.argmin(), deviance.shape)
        self.information = grams[best[0]] / self._scales[best]

    def draw(self, random: np.random.Generator) -> Array:
        """(draws, p, p) This series' part of A C Aᵀ."""
        shares = np.cumsum(self._weights) / self._weights.sum()
        drawn = np.searchsorted(shares, (random.permutation(_DRAWS) + 0.5) / _DRAWS)
        candidates = self._covariances[drawn // self._scales.shape[1]]
        parts = candidates * self._scales.ravel()[drawn, None, None] + self._fast
        if self._least is not None:
            parts[np.trace(parts, axis1=1, axis2=2) < np.trace(self._least)] = self._least
        return parts

    def _variances(self, misfits: Array) -> Array:
        return np.maximum(misfits / self._freedom, 1.0 if self._fixed else _LEAST_SCALE**2)


def _kernels(times: Array) -> Iterator[Array]:
    """Correlation matrices of rough drift, of smooth drift and of waves.

    Where readings are unevenly spaced, as in a pumping test, a model's own error is smooth from
    reading to reading rather than in time, so their numbers serve as a second clock.
    """
    gaps = np.diff(times)
    clocks = [np.arange(len(times), dtype=float)]
    if gaps.max() > 3 * gaps.min():
        clocks.append(times)
    for clock in clocks:
        distances, span = np.abs(clock - clock[:, None]), np.ptp(clock)
        for length in np.geomspace(span / len(clock), span / 4, 7):
            yield np.exp(-distances / length)
            yield np.exp(-((distances / length) ** 2) / 2)
        for lowest, ratio in itertools.product(np.geomspace(1, len(clock) / 4, 8) / span, (2, 5)):
            # Every frequency from `lowest` to `ratio` times that, with equal power.
            band, middle = (ratio - 1) * lowest, (ratio + 1) * lowest / 2
            yield np.sinc(band * distances) * np.cos(2 * np.pi * middle * distances)


def _cosines(series: Sequence[Series], curves: Array) -> Array:
    """(k, series, series) How alike the slow parts of k `curves` (k, n) are in each two series."""
    cosines = np.zeros((len(curves), len(series), len(series)))
    timed = [(k, one.rows, one.times) for k, one in enumerate(series) if one.times is not None]
    for first, second in itertools.combinations(timed, 2):
        both = np.concatenate([first[2], second[2]])
        edges = np.quantile(both, np.arange(1, _SHARED_SPANS) / _SHARED_SPANS)
        directions = []
        for _, rows, times in first, second:
            spans = np.searchsorted(edges, times)
            sums = np.array([np.bincount(spans, curve[rows], _SHARED_SPANS) for curve in curves])
            directions.append(sums / np.linalg.norm(sums, axis=1, keepdims=True).clip(1e-300))
        cosines[:, first[0], second[0]] = np.sum(directions[0] * directions[1], axis=1)
    return cosines + cosines.swapaxes(1, 2)
