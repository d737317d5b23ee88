"""The mesh of a run as plain arrays, and its fields at the corners of its cells."""

import math
from functools import cached_property

import numpy as np
import pyvista as pv

from mpet_app.arrays import Array, Indices
from mpet_app.errors import InputError

TOLERANCE = 1e-7
"""In barycentric coordinates, and in shares of a line."""


class Body:
    """If it is `axisymmetric`, all of this is of its section, unless it says otherwise."""

    def __init__(self, grid: pv.UnstructuredGrid, axisymmetric: bool = False) -> None:
        self.axisymmetric = axisymmetric
        self.points: Array = np.array(grid.points, dtype=np.float64)
        self.cells: Indices = np.array(grid.cell_connectivity, np.int64).reshape(grid.n_cells, -1)
        self.regions: Indices = np.array(grid.cell_data["region"], dtype=np.int64)
        self.dimension = self.cells.shape[1] - 1
        self.low, self.high = self.points.min(axis=0), self.points.max(axis=0)
        self.extent: Array = self.high - self.low
        self.centre: Array = (self.low + self.high) / 2

    @cached_property
    def volumes(self) -> Array:
        return np.abs(np.linalg.det(self._spans(slice(None)))) / math.factorial(self.dimension)

    @cached_property
    def centroid(self) -> Array:
        return self.volumes @ self.points[self.cells].mean(axis=1) / self.volumes.sum()

    def mean_point(self, corners: Array, degree: int) -> Array:
        """Where a run of this `degree` has its mean pressure over simplices (..., corners, 3).

        That is the centroid. A pressure that varies in the cell is averaged over the whole ring.
        """
        weights = np.ones(corners.shape[:-1])
        if self.axisymmetric and degree > 1:
            weights = corners[..., 0] + corners[..., 0].sum(axis=-1, keepdims=True)
        return (weights[..., None] * corners).sum(axis=-2) / weights.sum(axis=-1, keepdims=True)

    @cached_property
    def boundary(self) -> pv.PolyData:
        """The triangles that can be seen from outside, each with the `cell` that it lies in."""
        return self.grid(self.points).extract_surface(algorithm="dataset_surface")

    def grid(self, points: Array) -> pv.UnstructuredGrid:
        """The cells, numbered by the array `cell`, with their vertices at `points`."""
        kind = pv.CellType.TRIANGLE if self.dimension == 2 else pv.CellType.TETRA
        grid = pv.UnstructuredGrid({kind: self.cells}, points)
        grid.cell_data["cell"] = np.arange(len(self.cells))
        return grid

    def barycentric(self, points: Array, cells: Indices) -> Array:
        """The coordinates (N, K, d + 1) of K `points` (N, K, 3) in each of N `cells`."""
        offsets = (points - self.points[self.cells[cells, :1]])[..., : self.dimension]
        rest = offsets @ np.linalg.inv(self._spans(cells))
        return np.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)

    def corners(self, grid: pv.UnstructuredGrid, array: str) -> Array:
        """A step's array, unchanged, at each corner of each cell: (cells, d + 1, ...)."""
        if array in grid.point_data:
            return np.asarray(grid.point_data[array])[self.cells]
        if array.startswith("concentration_") and array not in grid.cell_data:
            return np.zeros(self.cells.shape)  # A restart has added this tracer.
        if array not in grid.cell_data:
            raise InputError(f"field: this step has no {array}. Run the case again to save it.")
        return np.repeat(np.asarray(grid.cell_data[array])[:, None], self.dimension + 1, axis=1)

    def smoothed(self, corners: Array, jumps: bool) -> Array:
        """`corners` averaged at each vertex; with `jumps`, for each region on its own."""
        if corners.ndim == 3:
            parts = np.moveaxis(corners, 2, 0)
            return np.stack([self.smoothed(part, jumps) for part in parts], axis=2)
        nodes = self._nodes_by_region if jumps else self.cells
        weights = np.repeat(self.volumes, self.dimension + 1)
        sums = np.bincount(nodes.ravel(), weights * corners.ravel())
        return sums[nodes] / np.bincount(nodes.ravel(), weights)[nodes]

    @cached_property
    def _nodes_by_region(self) -> Indices:
        regions = np.unique(self.regions, return_inverse=True)[1]
        keys = regions[:, None] * len(self.points) + self.cells
        return np.unique(keys, return_inverse=True)[1].reshape(self.cells.shape)

    def _spans(self, cells: Indices | slice) -> Array:
        vertices = self.points[self.cells[cells], : self.dimension]
        return vertices[:, 1:] - vertices[:, :1]


def span_where_positive(first: Array, change: Array) -> tuple[Array, Array]:
    """For each row, the shares from 0 to 1 between which all of first + share * change are ≥ 0."""
    level = np.abs(change) < TOLERANCE
    zeros = -first / np.where(level, 1.0, change)
    enter = np.where(~level & (change > 0), zeros, 0.0).max(axis=1).clip(min=0.0)
    leave = np.where(~level & (change < 0), zeros, 1.0).min(axis=1).clip(max=1.0)
    return enter, np.where((level & (first < -TOLERANCE)).any(axis=1), -1.0, leave)
