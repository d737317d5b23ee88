"""The slabs of the wall layers, as further pressure points. `physics.wall_layers` has the method.

A slab's pressure is a polynomial along its facet, of the degree of the cell's own. The pressure
points of a rank are those of its cells, which stand for their cores, and then those of the slabs.
"""

import basix
import numpy as np
import scipy.sparse as sp

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.spaces.blocks import from_blocks
from mpet_app.discretization.spaces.cells import Cells
from mpet_app.discretization.spaces.elements import PressureBasis
from mpet_app.physics import axisymmetry, wall_layers


class Slabs:
    """`counts` (cells, d + 1) slabs behind each side. Nothing here communicates.

    The slabs of a side follow one another from the facet inward, and the sides follow by cell.

    Attributes:
        basis: That of a slab's pressure, on the reference facet.
        cell, side, level: (slabs,) Where each lies. The level is 0 at the facet.
        innermost: (slabs,) Whether it is the last of its chain.
        normal, area, height: As in `SideGeometry`, of its facet.
        node, outer, inner: (slabs,) The depths of its pressure and of its two faces.
        thinning: (cells, d + 1) A factor on each chain's depths, which is 1 in a plane or 3D body.
        points: (slabs, q) The numbers of its pressure points.
        weights: (points,) The volume that each point stands for.
        parent: (points,) The cell of each point.
    """

    def __init__(self, cells: Cells, basis: PressureBasis, counts: Indices) -> None:
        self.counts, self._cell_points = counts, cells.count * basis.size
        self.basis = PressureBasis(cells.facet_type, basis.degree)
        chains = counts[counts > 0]
        self.cell, self.side = np.repeat(np.nonzero(counts), chains, axis=1)
        self.count, size = len(self.cell), self.basis.size
        self.level = np.arange(self.count) - np.repeat(np.cumsum(chains) - chains, chains)
        behind = counts[self.cell, self.side] - 1 - self.level
        self.innermost = behind == 0
        self.normal, self.area, measure, self.height = cells.side_geometry(self.cell, self.side)
        #: (slabs,) The breadth of the body at its facet's middle, which it takes for all of itself.
        self.breadth = self.area / measure
        mass = _relative_mass(cells, basis)

        last, end = wall_layers.extent(cells.dim, basis.degree)
        sides = np.count_nonzero(counts, axis=1)
        depth = self.height / cells.dim / sides[self.cell]
        self._core_normal, self.thinning = self.normal, (counts > 0).astype(float)
        if cells.axisymmetric:
            self.thinning[self.cell, self.side] = self._thinning(cells, mass)
        depth *= self.thinning[self.cell, self.side]
        depths = wall_layers.depths(self.level, behind, last, end)
        self.outer, self.node, self.inner = depth * depths

        self.points = self._cell_points + np.arange(self.count * size).reshape(-1, size)
        numbers = np.arange(self._cell_points).reshape(-1, basis.size)
        self.parent = np.concatenate([numbers.ravel() // basis.size, np.repeat(self.cell, size)])
        taken = np.zeros(counts.shape)  # the share of its cell's volume that each chain has
        taken[self.cell, self.side] = end * depth * self.area / cells.volume[self.cell]
        whole = cells.volume / basis.size
        cut = np.repeat(self.area * (self.inner - self.outer) / size, size)
        self.weights = np.concatenate([np.repeat(whole * (1 - taken.sum(axis=1)), basis.size), cut])

        traces = self._traces(cells, basis)
        self._plain = not (self.count or cells.axisymmetric)
        cores = np.tile(np.eye(basis.size), (cells.count, 1, 1))
        changed = (sides > 0) | cells.axisymmetric
        cores[changed] = _core_bases(mass[changed], traces, taken[changed])
        shape = len(self.weights), self._cell_points

        def by_cell(blocks: Array, rows: int = shape[1]) -> sp.csr_array:
            return from_blocks(blocks, numbers, numbers, (rows, shape[1]))

        #: (cell points, cell points) From the pressures of the cores to their polynomials.
        self.core = by_cell(cores)
        #: (points, cell points) From the cells' polynomials to the pressures of cores and slabs.
        self.extension = by_cell(np.linalg.inv(cores), shape[0])
        self.extension += from_blocks(traces[self.side], self.points, numbers[self.cell], shape)
        inverse_mass = by_cell(np.linalg.inv(mass) / whole[:, None, None])
        #: (cell points, points) The L² projection on the cells' polynomials. It undoes `extension`.
        self.mean = sp.csr_array(inverse_mass @ (self.extension.T * self.weights))

    def across_core(self, K: Array) -> Array:
        """(slabs,) n·K n of each slab's core, for scalars (slabs,) or tensors (slabs, d, d).

        The depth of the last slab is taken off the core's drag with this conductivity. It is
        raised where that would leave too little, at a slanted facet of an axisymmetric body.
        """
        if K.ndim == 1:
            return K
        normals = np.array([self.normal, self._core_normal])
        return np.einsum("ksa,sab,ksb->ks", normals, K, normals).max(axis=0)

    def of_cells(self, values: Array) -> Array:
        """`extension` of values (..., cell points)."""
        return values if self._plain else values @ self.extension.T

    def cell_means(self, values: Array) -> Array:
        """`mean` of values (..., points)."""
        return values if self._plain else values @ self.mean.T

    def spread(self, moments: Array) -> Array:
        """The transpose of `cell_means`: moments (..., points) from those of the cells' basis."""
        return moments if self._plain else moments @ self.mean

    def excess(self) -> sp.csr_array:
        """(points, points) A pressure less its cell's mean. It is empty in cells without slabs."""
        return sp.eye_array(len(self.weights), format="csr") - self.extension @ self.mean

    def padded(self, values: Array, width: int) -> Array:
        """The slabs' part of `values` (points,) by cell: (cells, `width`), filled up with zeros."""
        rows = np.zeros((len(self.counts), width))
        rows[self._filled(width)] = values[self._cell_points :]
        return rows

    def unpadded(self, rows: Array) -> Array:
        """The inverse of `padded`."""
        return rows[self._filled(rows.shape[1])]

    @property
    def widest(self) -> int:
        """The most pressure points that the slabs of one cell have."""
        return int(self.counts.sum(axis=1).max(initial=0)) * self.basis.size

    def _filled(self, width: int) -> np.ndarray:
        return np.arange(width) < self.counts.sum(axis=1, keepdims=True) * self.basis.size

    def _thinning(self, cells: Cells, mass: Array) -> Array:
        """(slabs,) The factor on a plane cell's depths that leaves an axisymmetric core its share.

        That is its share of the mass matrix and of the drag, both of which must stay definite.
        """
        corners, degree = cells.corners()[self.cell], self.basis.degree
        least = np.linalg.eigvalsh(mass[self.cell])[:, 0] * cells.breadth(corners.mean(axis=1))
        if degree > 1:
            return np.minimum(
                least / self.breadth, self.breadth / cells.breadth(corners).max(axis=1)
            )
        to_plane = axisymmetry.sections(corners, degree).to_plane
        normal = np.linalg.solve(to_plane.swapaxes(1, 2), self.normal[..., None])[..., 0]
        factor = np.minimum(least / self.breadth, self.breadth / (normal**2).sum(axis=1))
        self._core_normal = normal * np.sqrt(factor / self.breadth)[:, None]
        return factor

    def _traces(self, cells: Cells, basis: PressureBasis) -> Array:
        """(d + 1, q, size) The cell's basis functions on each side, in the slabs' basis."""
        X, weights = basix.make_quadrature(cells.facet_type, 2 * basis.degree)
        values = np.array([basis.at(points) for points in cells.on_sides(X)])
        return self.basis.project(values, X, weights / weights.sum())


def _relative_mass(cells: Cells, basis: PressureBasis) -> Array:
    """(cells, size, size) The mass matrix of each cell's polynomials, over its volume per point."""
    if not cells.axisymmetric:
        return np.broadcast_to(np.eye(basis.size), (cells.count, basis.size, basis.size))
    points, weights = cells.quadrature(2 * basis.degree - 1)
    weights, values = weights * cells.breadth(cells.points(points)), basis.at(points)
    return basis.size * values.T * (weights / weights.sum(axis=1, keepdims=True))[:, None] @ values


def _core_bases(mass: Array, traces: Array, taken: Array) -> Array:
    """(cells, size, size) A basis of each core, whose chains have `taken` (cells, d + 1) of it.

    The core's mass matrix is the cell's less that of the slabs, for a pressure that is the cell's
    polynomial throughout. The basis is the nearest to the cell's that makes this matrix a multiple
    of the identity, and that still sums to one.
    """
    _, points, size = traces.shape
    on_side = size / points * traces.swapaxes(1, 2) @ traces
    left = (mass - np.tensordot(taken, on_side, 1)) / (1 - taken.sum(axis=1))[:, None, None]
    values, vectors = np.linalg.eigh(left)
    root = (vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
    a = np.full((size, 1), size**-0.5)
    b = root @ a
    rotation = np.eye(size) - (a + b) * (a + b).swapaxes(1, 2) / (1 + a.T @ b) + 2 * b * a.T
    return np.linalg.solve(root, rotation)
