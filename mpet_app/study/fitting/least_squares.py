"""Finds the parameters that minimise the misfit, for any model that can predict the readings."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import optimize, special

from mpet_app.arrays import Array, Indices
from mpet_app.study.columns import dimension
from mpet_app.study.fitting.measurements import Measurement
from mpet_app.study.fitting.noise import FEW
from mpet_app.study.fitting.parameters import Parameter

RESOLUTION = 1e-4
"""Derivatives below this share of the greatest are lost in the error of the differences."""

# The search ends when the next step is below this share of a standard deviation,
_INSIGNIFICANT = 0.1
# or, for data with next to no noise, below this share of each parameter.
_TINY = 1e-5
_MOST_TRIALS = 100
_MOST_REWEIGHTINGS = 8
# A series' level of noise, as a share of its spread: the first guess, and the least.
_FIRST_LEVEL, _LEAST_LEVEL = 0.1, 1e-4
# Series of one dimension whose misfits are within this factor get one weight. Weights of their own
# would let the fit drift towards the series that the model happens to suit best.
_ALIKE = 3.0


class Model(Protocol):
    """Predicts the n readings from the p parameters' values."""

    def predict(self, values: Array) -> Array:
        """(n,) The predicted readings, or NaN if the run fails."""

    def jacobian(self, values: Array, sign: int = 1) -> Array:
        """(n, p) The readings' derivatives, by forward differences; backward if `sign` < 0."""


class _Converged(Exception):  # noqa: N818
    pass


class Objective:
    """The misfit Σ ρ(r²), where r is a residual over its series' level of noise.

    Attributes:
        levels: (series,) Each one's `sigma`, or else the present estimate of its noise.
        rows: Each series' places among the readings.
        low, high: (p,) The bounds of the parameters' coordinates.
    """

    def __init__(
        self, parameters: Sequence[Parameter], data: Sequence[Measurement], loss: str = "linear"
    ) -> None:
        self.parameters, self.data, self.loss = parameters, data, loss
        self.measured = np.concatenate([series.values for series in data])
        self._counts = [len(series.values) for series in data]
        self.rows: list[Indices] = np.split(
            np.arange(sum(self._counts)), np.cumsum(self._counts)[:-1]
        )
        self.levels = self.first_levels()
        self.low = np.array([p.coordinate(p.low) for p in parameters])
        self.high = np.array([p.coordinate(p.high) for p in parameters])

    def first_levels(self) -> Array:
        return np.array([series.sigma or _FIRST_LEVEL * series.spread for series in self.data])

    def values(self, x: Array) -> Array:
        return np.array([p.value(c) for p, c in zip(self.parameters, x, strict=True)])

    def coordinates(self, values: Array) -> Array:
        return np.array([p.coordinate(v) for p, v in zip(self.parameters, values, strict=True)])

    def slopes(self, values: Array) -> Array:
        return np.array([p.slope(v) for p, v in zip(self.parameters, values, strict=True)])

    def magnitudes(self, values: Array) -> Array:
        return np.array([p.magnitude(v) for p, v in zip(self.parameters, values, strict=True)])

    def weighted(self, array: Array) -> Array:
        """(n, ...) Each row over its series' level of noise."""
        return (array.T / np.repeat(self.levels, self._counts)).T

    def residuals(self, predicted: Array) -> Array:
        return self.weighted(predicted - self.measured)

    def loss_weights(self, residuals: Array) -> Array:
        """(n,) The derivative ρ'(r²), which is less than 1 for an outlier."""
        return (1 + residuals**2) ** -0.5 if self.loss == "soft_l1" else np.ones(len(residuals))

    def gauss_newton(
        self, values: Array, predicted: Array, jacobian: Array, damping: float = 0.0
    ) -> tuple[Array, float, float]:
        """The linearised problem's step within the bounds, in units of the magnitudes.

        Returns it with the root mean square of the weighted residuals, before and after it.
        `damping`, as a share of the former, keeps it short where the data say little.
        """
        r, sizes = self.residuals(predicted), self.magnitudes(values)
        root = np.sqrt(self.loss_weights(r))
        r, J = root * r, root[:, None] * self.weighted(jacobian) * sizes
        ridge = max(RESOLUTION * np.linalg.norm(J, 2) / 10, damping * rms(r), 1e-100)
        # With J and r as the columns of Q R, the problem shrinks to p + 1 rows.
        R = np.linalg.qr(
            np.vstack([np.column_stack([J, r]), ridge * np.eye(len(sizes), len(sizes) + 1)]), "r"
        )
        R /= np.abs(R).max()
        x, units = self.coordinates(values), sizes / self.slopes(values)
        bounds = (self.low - x) / units, (self.high - x) / units
        step = optimize.lsq_linear(R[:, :-1], -R[:, -1], bounds, "bvls", tol=1e-14).x
        return step, rms(r), rms(r + J @ step)

    def moved(self, values: Array, step: Array) -> Array:
        """The values after a `step` in units of their magnitudes."""
        units = self.magnitudes(values) / self.slopes(values)
        return self.values(self.coordinates(values) + step * units)

    def minimise(
        self, model: Model, values: Array, improved: Callable[[Array], None] = lambda _: None
    ) -> tuple[Array, bool]:
        """The best values, and whether the search has converged. Each better set is `improved`.

        The levels of noise are estimated from the misfit, in turn with the search.
        """
        for _ in range(_MOST_REWEIGHTINGS):
            values, converged = self._search(model, values, improved)
            before, self.levels = self.levels, self._levels(model.predict(values))
            if not converged or np.allclose(self.levels, before, rtol=0.1, atol=0):
                break
        return values, converged

    def _search(
        self, model: Model, start: Array, improved: Callable[[Array], None]
    ) -> tuple[Array, bool]:
        """SciPy's trust region. It starts from 0, so that its first radius is one coordinate."""
        best, first = start, self.coordinates(start)
        # SciPy's first radius would be next to nothing for a start that lies on a bound.
        origin = np.clip(first, self.low + 1e-8, self.high - 1e-8)

        def values_at(z: Array) -> Array:
            return self.values(origin + z) if z.any() else start

        def jacobian(z: Array) -> Array:
            nonlocal best
            best = values_at(z)
            predicted = model.predict(best)
            if z.any():
                improved(best)
            J = model.jacobian(best)
            step, before, after = self.gauss_newton(best, predicted, J)
            gain = len(predicted) * (before**2 - after**2)
            if gain <= (_INSIGNIFICANT * after) ** 2 or np.abs(step).max() < _TINY:
                raise _Converged
            return self.weighted(J) * self.slopes(best)

        try:
            result = optimize.least_squares(
                lambda z: self.residuals(model.predict(values_at(z))),
                np.zeros(len(start)),
                jacobian,
                (self.low - origin, self.high - origin),
                loss=self.loss,
                ftol=1e-6,
                xtol=_TINY / 10,
                gtol=None,
                max_nfev=_MOST_TRIALS,
            )
        except _Converged:
            return best, True
        return best, bool(result.success)

    def _levels(self, predicted: Array) -> Array:
        misfits = [(predicted - self.measured)[rows] for rows in self.rows]

        def level(members: Sequence[int], scales: Sequence[float] | None = None) -> float:
            parts = [misfits[k] / (scales[k] if scales else 1) for k in members]
            errors = np.concatenate(parts)
            return rms(errors) if self.loss == "linear" else deviation(errors)

        groups: list[list[int]] = []
        unknown = [k for k, series in enumerate(self.data) if series.sigma is None]
        kinds = [dimension(series.column).name for series in self.data]
        for k in sorted(unknown, key=lambda k: (kinds[k], level([k]))):
            last = groups[-1] if groups and kinds[groups[-1][0]] == kinds[k] else []
            few = min(self._counts[k], sum(self._counts[j] for j in last)) < FEW
            if last and (few or level([k]) <= _ALIKE * level(last[-1:])):
                last.append(k)
            else:
                groups.append([k])
        levels, spreads = self.levels.copy(), [series.spread for series in self.data]
        for group in groups:
            spread, found = max(spreads[k] for k in group), level(group)
            if sum(self._counts[k] for k in group) < FEW:  # They could be fitted exactly.
                found = spread * level(range(len(self.data)), spreads)
            levels[group] = max(found, _LEAST_LEVEL * spread)
        return levels


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def deviation(values: Array) -> float:
    """The standard deviation of Gaussian noise about zero, from its median, despite outliers."""
    return float(np.median(np.abs(values)) / special.ndtri(0.75))
