"""The well index of the lowest Raviart-Thomas element, on any triangles or tetrahedra.

A bore of radius r and skin S gives a cell the flow WI (P - p), where p is the cell's pressure. Near
the bore the flow is radial. Per unit of flow and length, and in coordinates in which K is one,

    p(ρ) = -ln(ρ) / 2π        P = (S - ln r) / 2π.

The element's own p is found by solving for this flow on a few layers of cells around the bore, with
the exact values on their rim. Then WI = length / (P - p). This is Peaceman's argument, but it needs
no constant for a regular grid. On equilateral triangles of side a, p is that at ρ = 0.22 a.
"""

from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.linalg import spsolve

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.physics import axisymmetry, flat_cells

#: The layers of cells around those of the bore. One more changes ln(ρ) by less than 0.01.
LAYERS = 3
# An axis that is nearer to a facet than this share of the radius lies in it.
_IN_FACET = 0.01


class Axis(NamedTuple):
    """The line start + s `along`, of which a bore has 0 < s < 1. In 2D, `along` is zero."""

    start: Array
    along: Array


class Crossing(NamedTuple):
    """The range of s over which an axis lies in each cell, and the facets in which it lies."""

    low: Array
    high: Array
    within: Mask  # (cells, d + 1), by the opposite vertex

    @classmethod
    def of(cls, corners: Array, axis: Axis, radius: float) -> "Crossing":
        """For cells with these `corners` (cells, d + 1, d)."""
        normal = _inward_normals(corners)
        depth = ((axis.start - np.roll(corners, 1, axis=1)) * normal).sum(axis=2)
        slope = normal @ axis.along
        within = np.maximum(np.abs(depth), np.abs(depth + slope)) < _IN_FACET * radius
        s = -depth / np.where(slope == 0, 1, slope)
        first, last = (-np.inf, np.inf) if axis.along.any() else (0.0, 1.0)
        low = np.where(~within & (slope > 0), s, first).max(axis=1)
        high = np.where(~within & (slope < 0), s, last).min(axis=1)
        misses = (~within & (slope == 0) & (depth < 0)).any(axis=1) | (high < low)
        return cls(np.where(misses, 0.0, low), np.where(misses, 0.0, high), within)

    @property
    def part(self) -> Array:
        """(cells,) The share of the bore's own stretch that each cell has, but for round-off."""
        part = np.clip(self.high, 0, 1) - np.clip(self.low, 0, 1)
        return np.where(part > 1e-9, part, 0.0)


def grown(vertices: Indices, chosen: Mask, layers: int, of_all: Callable = np.asarray) -> Mask:
    """The `chosen` cells and some layers around them. `of_all` gathers numbers from all ranks."""
    for _ in range(layers):
        chosen = np.isin(vertices, of_all(np.unique(vertices[chosen]))).any(axis=1)
    return chosen


def well_index(
    corners: Array,
    vertices: Indices,
    wanted: Mask,
    K: Array,
    axis: Axis,
    radius: float,
    skin: float,
    corrected: bool,
) -> Array:
    """WI of the `wanted` cells. It is not positive where a cell is too small for the bore.

    Args:
        corners, vertices: (cells, d + 1, d) and (cells, d + 1) Of these cells and their `LAYERS`.
        wanted: (cells,) Some that the bore crosses.
        K: (d, d) Their conductivity.
        axis, radius, skin: The bore's.
        corrected: Whether the element is corrected in flat cells.
    """
    patch, walled = _patch(vertices, wanted)
    crossing = Crossing.of(corners[patch], axis, radius)
    values, vectors = np.linalg.eigh(K)
    stretch = vectors / np.sqrt(values) @ vectors.T
    x, along = (corners[patch] - axis.start) @ stretch, stretch @ axis.along
    across, section = (null_space(a[None]) for a in (along, axis.along))
    # The bore's section becomes an ellipse, which acts as a circle of its mean radius.
    radius *= np.linalg.svd(across.T @ stretch @ section, compute_uv=False).mean()
    length = (np.linalg.norm(along) or 1.0) * _angle_shares(x, crossing.within)
    source = length * (crossing.high - crossing.low)
    flow = _RadialFlow(across, along / (np.linalg.norm(along) or 1.0), radius)
    p = _pressures(x, vertices[patch], walled, source, crossing.within, flow, _drag(x, corrected))
    drop = (skin - np.log(radius)) / (2 * np.pi) - p
    return (np.sqrt(values.prod()) * length * crossing.part / drop)[wanted[patch]]


def axial_well_index(
    corners: Array,
    vertices: Indices,
    wanted: Mask,
    K: Array,
    axis: Axis,
    radius: float,
    skin: float,
    corrected: bool,
) -> Array:
    """Likewise for a bore along the axis of an axisymmetric body."""
    patch, walled = _patch(vertices, wanted)
    x, length = corners[patch], np.linalg.norm(axis.along)
    walled |= x[..., 0] == 0
    crossing = Crossing.of(x, axis, radius)
    to_plane = np.sqrt(K[0, 0] / K.diagonal())[:, None] * axisymmetry.sections(x, 1).to_plane
    drag = _drag(x @ to_plane.swapaxes(1, 2), corrected, axisymmetric=True)
    drag *= np.linalg.det(to_plane)[:, None, None]
    source = length * (crossing.high - crossing.low)
    p = _pressures(x, vertices[patch], walled, source, crossing.within, _FlowFromAxis(radius), drag)
    return (K[0, 0] * length * crossing.part / (skin / (2 * np.pi) - p))[wanted[patch]]


def _patch(vertices: Indices, wanted: Mask) -> tuple[Mask, Mask]:
    """The `wanted` cells with their `LAYERS`, and those of its vertices that lack no cell."""
    inner, patch = (grown(vertices, wanted, layers) for layers in (LAYERS - 1, LAYERS))
    return patch, np.isin(vertices[patch], vertices[inner])


class _FlowFromAxis(NamedTuple):
    """`_RadialFlow` in the section of an axisymmetric body, with the pressure 0 at the radius."""

    radius: float
    across: Array = np.array([[1.0], [0.0]])

    def pressure(self, facets: Array) -> Array:
        return -axisymmetry.mean_log(facets[:, 0, 0], facets[:, 1, 0], self.radius) / (2 * np.pi)

    def through(self, facets: Array, normal: Array) -> Array:
        return normal[:, 0] * np.linalg.norm(facets[:, 1] - facets[:, 0], axis=1)


class _RadialFlow(NamedTuple):
    """A unit flow per length from the line through the origin."""

    across: Array  # (d, 2) the axes of the plane in which it flows
    tangent: Array  # (d,)
    radius: float

    def pressure(self, facets: Array) -> Array:
        """The mean on each of `facets` (count, d, d)."""
        shape = basix.CellType.interval if facets.shape[1] == 2 else basix.CellType.triangle
        points, weights = basix.make_quadrature(shape, 6)
        x = facets[:, :1] + points @ (facets[:, 1:] - facets[:, :1])
        rho = np.maximum(np.linalg.norm(x @ self.across, axis=2), self.radius)
        return -np.log(rho) @ weights / weights.sum() / (2 * np.pi)

    def through(self, facets: Array, normal: Array) -> Array:
        """What passes each along its `normal`. In 3D, Stokes' theorem makes that ∮ s dθ / 2π."""
        side = np.sign((facets[:, 0] * normal).sum(axis=1))
        z = facets @ self.across @ [1, 1j]
        if facets.shape[1] == 2:
            return side * np.abs(np.angle(z[:, 1] * z[:, 0].conj())) / (2 * np.pi)
        # s counts from where the line meets the facet's plane, so the line itself adds nothing.
        tilt, height = normal @ self.tangent, (facets[:, 0] * normal).sum(axis=1)
        meets = np.divide(height, tilt, out=np.zeros(len(tilt)), where=np.abs(tilt) > 1e-9)
        s = facets @ self.tangent - meets[:, None]
        z = np.where(z == 0, 1e-100, z)
        ahead, rise = np.roll(z, -1, axis=1), np.roll(s, -1, axis=1) - s
        edge = np.where(np.abs(ahead - z) > 1e-9 * np.abs(z), ahead - z, np.inf)
        circulation = ((s - rise * z / edge) * np.log(ahead / z)).imag.sum(axis=1)
        spanned = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
        handed = np.linalg.det(np.c_[self.across, self.tangent])
        return -handed * np.sign((spanned * normal).sum(axis=1)) * circulation / (2 * np.pi)


def _pressures(
    x: Array,
    vertices: Indices,
    walled: Mask,
    source: Array,
    within: Mask,
    flow: _RadialFlow | _FlowFromAxis,
    drag: Array,
) -> Array:
    """(cells,) The element's pressures under `source`, by hybridisation.

    The rim has the pressure of `flow`. The body's own walls, which are the outer facets with a
    `walled` vertex, have its flux.
    """
    count, corners, d = x.shape
    others = np.array([np.delete(np.arange(corners), k) for k in range(corners)])
    names = np.sort(vertices[:, others], axis=2).reshape(-1, d)
    _, facet, sharing = np.unique(names, axis=0, return_inverse=True, return_counts=True)
    facet = facet.reshape(count, corners)
    sides, outer = x[:, others], sharing[facet] == 1
    distance = np.linalg.norm(sides.mean(axis=2) @ flow.across, axis=2)
    rim = outer & (~walled[:, others].any(axis=2) | (distance > 0.9 * distance[outer].max()))
    wall = outer & ~rim & ~within

    # A cell's outflows are W (p - λ), for the pressures λ on its facets.
    W = np.linalg.inv(drag)
    row = W.sum(axis=2)
    shares = row / row.sum(axis=1, keepdims=True)
    blocks = W - shares[:, :, None] * row[:, None]
    places = np.repeat(facet, corners, axis=1).ravel(), np.tile(facet, corners).ravel()
    matrix = sp.csr_array((blocks.ravel(), places))
    load = np.bincount(facet.ravel(), (shares * source[:, None]).ravel())
    load[facet[wall]] -= flow.through(sides[wall], -_inward_normals(x)[wall])
    traces = np.zeros(len(load))
    traces[facet[rim]] = flow.pressure(sides[rim])
    free = np.setdiff1d(facet, facet[rim])
    traces[free] = spsolve(matrix[free][:, free], (load - matrix @ traces)[free])
    return source / row.sum(axis=1) + (shares * traces[facet]).sum(axis=1)


def _drag(x: Array, corrected: bool, axisymmetric: bool = False) -> Array:
    """(cells, d + 1, d + 1) Darcy's drag for unit outflows, as in `physics.flat_cells`."""
    d, jacobian = x.shape[2], (x[:, 1:] - x[:, :1]).swapaxes(1, 2)
    volume = np.abs(np.linalg.det(jacobian))[:, None, None] / (2 if d == 2 else 6)
    (rule,) = flat_cells.rules(jacobian, [np.ones(1)], corrected, axisymmetric)
    arms = ((x.mean(axis=1) + rule.offset)[:, None] - x) / d
    return (arms @ arms.swapaxes(1, 2) + rule.resistance[:, None, None]) / volume


def _inward_normals(corners: Array) -> Array:
    """(cells, d + 1, d) Of the facet opposite each vertex."""
    d, edges = corners.shape[2], corners[:, 1:] - corners[:, :1]
    gradient = np.vstack([-np.ones(d), np.eye(d)]) @ np.linalg.inv(edges.swapaxes(1, 2))
    return gradient / np.linalg.norm(gradient, axis=2, keepdims=True)


def _angle_shares(corners: Array, within: Mask) -> Array:
    """(cells,) A cell has all of the full turn around an axis, half of it, or its own angle."""
    count, summed = within.sum(axis=1), (_inward_normals(corners) * within[..., None]).sum(axis=1)
    cosine = np.clip(1 - (summed**2).sum(axis=1) / 2, -1, 1)
    return np.where(count < 2, 0.5**count, np.arccos(cosine) / (2 * np.pi))
