"""Darcy's drag (K⁻¹ v, z), and its correction in flat cells at degree 1.

In the lowest Raviart-Thomas space the drag of a cell T is exactly

    |T| (K⁻¹ v(x_q) · z(x_q) + r div v div z),

where x_q is the centroid, and the resistance r grows with the square of the cell's longest extent,
measured in the metric of K⁻¹. Stored fluid must then cross the whole width of a flat cell to leave
it, however thin the cell is.

The correction keeps this form. Let b_f be the barycentric coordinate of the vertex opposite the
facet f, and a_f = ∇b_f · K ∇b_f, which is large for the cell's broad facets. It takes

    x_q = the point with the barycentric coordinates w_f = a_f / Σ a,
    r = Σ (w_f² / a_f) / (d (d + 2)).

Stored fluid then leaves through the facets in the shares w_f. A linear pressure stays exact for
any w, but the cell's pressure is that at x_p = Σ w_f (the centroid of f), and not at the centroid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ufl import Form, div, dot, dx
from ufl.core.expr import Expr

from mpet_app.arrays import Array

# Flatness is 1 on a regular simplex. Over this range the correction goes from none to all. Below it
# lie the cells of a box with sides of up to 4 : 1 in 2D, and 3 : 1 in 3D, on which the paper's
# element is off by about 0.5% at most, with 20 cells across a layer.
_FLATNESS = 6.05, 6.5
# In an axisymmetric body it begins at about 1.4 : 1. There is no element of the paper to keep, and
# a bore puts its whole flow through one cell, where the plain drag would exceed the true one.
_FLATNESS_OF_RINGS = 1.5, 2.0
# The networks share one point, so that equal pressure fields exchange nothing. A network goes over
# to its own point as the shared one multiplies its resistance by a factor in this range. That
# happens only where the networks conduct in different directions.
_CONFLICT = 8.0, 16.0


class Rule(NamedTuple):
    """The quadrature of the drag in each cell, as arrays or as UFL coefficients."""

    offset: Array  # (cells, d): x_q less the centroid
    resistance: Array  # (cells,): r

    @property
    def pressure_offset(self) -> Array:
        """(cells, d) x_p less the centroid."""
        return -self.offset / self.offset.shape[1]


def drag(
    K_inverse: Expr, v: Expr, z: Expr, degree: int, rule: Rule | None, to_plane: Expr | float = 1
) -> Form:
    """(K⁻¹ v, z), for a scalar or a tensor K. At degree 1 it is integrated by the `rule`.

    `to_plane` is that of `axisymmetry.Sections`.
    """
    if rule is None:
        # 1 / x is no polynomial, and beside a narrow hole it varies many times over in one cell.
        exact = 2 * degree + (1 if isinstance(to_plane, int) else 11)
        return dot(K_inverse * (to_plane * v), to_plane * z) * dx(degree=exact)
    v_q, z_q = (to_plane * at_rule_point(f, rule.offset) for f in (v, z))
    return (dot(K_inverse * v_q, z_q) + rule.resistance * div(v) * div(z)) * dx(degree=1)


def at_rule_point(v: Expr, offset: Expr | Array) -> Expr:
    """v(x + offset), for a flux of the lowest Raviart-Thomas space."""
    return v + div(v) / len(v) * offset


def rules(
    jacobian: Array, conductivities: Sequence[Array], corrected: bool, axisymmetric: bool = False
) -> list[Rule]:
    """The rule of each network.

    Args:
        jacobian: (cells, d, d) The edges from each cell's first vertex, as columns.
        conductivities: For each network, scalars (P,) or tensors (P, d, d). P counts the cells, or
            is 1.
        corrected: Whether flat cells are corrected.
        axisymmetric: Whether they are sections of rings.
    """
    d, (gradient, arms) = jacobian.shape[1], _gradients_and_arms(jacobian)

    def measures(K: Array) -> tuple[Array, Array]:
        """a (cells, d + 1), and the sum of the arms' squared lengths (cells,)."""
        a = ((gradient @ K) * gradient).sum(axis=2)
        return a, ((arms @ np.linalg.inv(K)) * arms).sum(axis=(1, 2))

    # The rule does not depend on the size of K, so all isotropic networks have the same measures.
    isotropic = measures(np.eye(d))
    found = [isotropic if K.ndim == 1 else measures(K) for K in conductivities]
    flatness = np.max([spread * a.sum(axis=1) / d**2 for a, spread in found], axis=0)
    share = _ramp(flatness, *_FLATNESS_OF_RINGS if axisymmetric else _FLATNESS) * corrected
    own = [_normalised(a) for a, _ in found]
    shared = _normalised(1 / np.sum([1 / w for w in own], axis=0))  # the least total resistance

    result = []
    for K, (a, spread), w in zip(conductivities, found, own, strict=True):
        apart = _ramp((shared**2 / w).sum(axis=1), *_CONFLICT)
        w = shared + apart[:, None] * (w - shared)
        plain = spread / (d**2 * (d + 1) * (d + 2))
        resistance = (1 - share) * plain + share * (w**2 / a).sum(axis=1) / (d * (d + 2))
        offset = share[:, None] * np.einsum("cf,cfa->ca", w, arms)
        result.append(Rule(offset, resistance / K if K.ndim == 1 else resistance))
    return result


def relaxation(jacobian: Array) -> Array:
    """(cells,) The share of the solid's penalty that acts on the mean jump alone, from 0 to 1.

    In 3D a little must stay on the whole jump, or a cell could spin about a facet's normal.
    """
    d, (gradient, arms) = jacobian.shape[1], _gradients_and_arms(jacobian)
    flatness = (gradient**2).sum(axis=(1, 2)) * (arms**2).sum(axis=(1, 2)) / d**2
    return _ramp(flatness, *_FLATNESS) * (1 - (d - 2) / flatness)


def _gradients_and_arms(jacobian: Array) -> tuple[Array, Array]:
    """(cells, d + 1, d) The ∇b_f, and the vectors from the centroid to the vertices."""
    d = jacobian.shape[1]
    gradient = np.vstack([-np.ones(d), np.eye(d)]) @ np.linalg.inv(jacobian)
    return gradient, (np.eye(d + 1) - 1 / (d + 1))[:, 1:] @ jacobian.swapaxes(1, 2)


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.clip((values - low) / (high - low), 0, 1)


def _normalised(values: Array) -> Array:
    return values / values.sum(axis=1, keepdims=True)
