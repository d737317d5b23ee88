"""Sobol indices of a whole curve, from SALib.

An index of a curve is the variance that a parameter explains, summed over the times, as a share of
the summed variance. The sums are the same in any orthonormal basis, so the curve is reduced to its
few principal components, and their indices are averaged with their variances as weights.
"""

from typing import Any, NamedTuple

import numpy as np

from mpet_app.arrays import Array

# The principal components that are left out hold at most this share of the variance each.
_NEGLIGIBLE = 1e-5
_RESAMPLES = 200
_SEED = 1
_TO_95_PERCENT = 1.96


class Indices(NamedTuple):
    """The share of the variance that each parameter explains alone, and with its interactions.

    The errors are the half-widths of 95% intervals, by the bootstrap.
    """

    first: Array
    total: Array
    first_error: Array
    total_error: Array


def design(parameters: int, samples: int) -> Array:
    """(N, p + 2, p) Points in the unit cube. N is `samples`, raised to a power of two."""
    from SALib.sample import sobol

    count = 1 << (samples - 1).bit_length()
    points = sobol.sample(_problem(parameters), count, calc_second_order=False, seed=_SEED)
    return np.reshape(points, (count, parameters + 2, parameters))


def indices(curves: Array, noise: float = 0.0) -> Indices:
    """The indices of the design's `curves` (N, p + 2, times). Less than `noise` is no change."""
    from SALib.analyze import sobol

    count, times = curves.shape[1] - 2, curves.shape[2]
    centred = curves.reshape(-1, times) - curves.mean(axis=(0, 1))
    if np.abs(centred).max() <= noise:
        return Indices(*np.zeros((4, count)))
    components, singular, _ = np.linalg.svd(centred, full_matrices=False)
    weights = singular**2 / np.sum(singular**2)
    # With one seed, all components are resampled alike, so their resamples can be summed.
    options = {"num_resamples": _RESAMPLES, "keep_resamples": True, "seed": _SEED}
    results = [
        (weight, sobol.analyze(_problem(count), component, calc_second_order=False, **options))
        for weight, component in zip(weights, components.T, strict=True)
        if weight > _NEGLIGIBLE
    ]
    first, total, firsts, totals = (
        np.sum([weight * result[name] for weight, result in results], axis=0)
        for name in ("S1", "ST", "S1_conf_all", "ST_conf_all")
    )
    return Indices(
        first, total, *(_TO_95_PERCENT * a.std(axis=0, ddof=1) for a in (firsts, totals))
    )


def _problem(count: int) -> dict[str, Any]:
    return {"num_vars": count, "names": list(map(str, range(count))), "bounds": [[0, 1]] * count}
