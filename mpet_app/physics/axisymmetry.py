"""A body of revolution, solved on its section. x is the distance from the axis.

**The solid.** The unknown is u itself, and `kinematics` gives each integral the weight b = 2πx. The
hoop strain u_x / x is projected on the pressures' polynomials, in the L² product of the body. So
div u lies in the pressure space, as it does in a plane body, and ν → 0.5 does not lock.

**The flow.** The unknown is the discharge b v, whose plane divergence is b div v. The flow is then
that of a plane body of thickness b, each cell conserves mass, and nothing crosses the axis.

At degree 1 the plain drag ∫ K⁻¹ (b v)·(b z) / b would miss even a uniform flow along the axis,
since b v is then no Raviart-Thomas function. Each cell's drag is instead made exact for the two
steady flows that a body of revolution has, those with p = y and with p = ln x. See `Sections`.

From degree 2 the discharge lies in BDM. A uniform source drives the discharge (x², 0), which the
Raviart-Thomas space could carry only with a flow along the axis. In tall cells that would lock.
"""

from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array

# In a slanted sliver, the drag that is exact for both flows may not be positive. A cell takes the
# plain one where either conductance would fall below this share of the plain one.
_LEAST_CONDUCTANCE = 0.25


class Sections(NamedTuple):
    """Matrices (cells, 2, 2) that act on each cell's discharge Z.

    The flux is `to_flux` Z, and the drag is that of a plane cell on the vector `to_plane` Z.
    """

    to_flux: Array
    to_plane: Array

    def conductivity(self, K: Array) -> Array:
        """(cells, 2, 2) What a plane cell would need, in place of the tensors `K`."""
        inverse = np.linalg.inv(self.to_plane)
        return inverse @ K @ inverse.swapaxes(1, 2)


def sections(corners: Array, degree: int) -> Sections:
    """Of the triangles with these `corners` (cells, 3, 2).

    The flows v = (x_c / x, 0) and (0, 1) have the discharges (b_c, 0) and (s, k) in the lowest
    Raviart-Thomas space, where c is the centroid. `to_flux` takes these back to unit vectors. The
    pressures -x_c ln x and -y that drive them have means on the three sides, and `to_plane` is
    scaled so that Darcy's law gives just these means.
    """
    centre = corners.mean(axis=1, keepdims=True)
    breadth, arms = 2 * np.pi * centre[:, 0, 0], corners - centre
    start, end = corners[..., 0], np.roll(corners[..., 0], -1, axis=1)
    edges = np.roll(arms, -1, axis=1) - arms
    area = (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2

    along_axis = -np.pi * (start + end) * edges[..., 0]  # the flow of (0, 1) through each side
    shear, axial = np.einsum("cf,cfa->ac", along_axis, arms + edges / 2) / area
    slope = centre[:, 0, 0] * (edges[..., 1] * mean_log(start, end, centre[..., 0])).sum(1) / area
    slope[(start + end == 0).any(axis=1)] = 1  # With a side on the axis, any slope is exact.
    plain = (np.minimum(slope, axial / breadth) < _LEAST_CONDUCTANCE) | (degree > 1)
    shear[plain], axial[plain], slope[plain] = 0, breadth[plain], 1

    discharges = np.array([[breadth, shear], [0 * shear, axial]]).transpose(2, 0, 1)
    to_flux = np.linalg.inv(discharges)
    return Sections(to_flux, np.sqrt([breadth * slope, axial]).T[..., None] * to_flux)


def mean_log(start: Array, end: Array, unit: Array | float) -> Array:
    """The mean of ln(x / `unit`) over the surfaces that these sides sweep, or 0 on the axis."""
    near, far = np.minimum(start, end), np.maximum(start, end)
    far = np.where(far > 0, far, unit)
    z = np.maximum(2 * np.log(far / np.maximum(near, 1e-100 * far)), 1e-100)
    return np.where(start + end > 0, np.log(far / unit) + (z / np.expm1(z) - 1) / 2, 0.0)


def division(x: Array, weights: Array, pressure: Array, polynomials: Array) -> Array:
    """(cells, pressure dofs, polynomials) The projection of f / x on the pressures' space.

    That is s with ∫ s q x = ∫ f q for all q, for f each of the `polynomials`.

    Args:
        x: (cells, q) The distances of a quadrature's points from the axis.
        weights: (q,) Its weights.
        pressure, polynomials: (q, size) The two bases at these points.
    """
    tests = pressure.T * weights
    return np.linalg.solve(tests * x[:, None] @ pressure, tests @ polynomials)
