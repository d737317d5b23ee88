"""Finds the cells at and around a point that the case gives."""

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.discretization.constraints.faceting import normal_uncertainty
from mpet_app.discretization.constraints.interfaces import Interfaces
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.mesh.topology import components, local_facets
from mpet_app.parallel import total


class Location:
    """A point is shared equally by the cells that touch it, so that no partition affects it.

    Making one is collective. It is refused, by its `key`, if it lies outside the mesh.

    Attributes:
        cells: This rank's cells that touch the point, each of which has the weight `share`.
        reference: The point on their reference cell: (cells, 1, d).
        around: This rank's cells that share a vertex with any such cell, less those behind one of
            the `interfaces`.
        straddles: Whether the point lies on an interface, where the pressure has two values.
    """

    def __init__(
        self, spaces: Spaces, key: str, point: tuple[float, ...], interfaces: Interfaces | None
    ) -> None:
        self._spaces, comm, cells = spaces, spaces.comm, spaces.cells
        self.point = np.array(point)
        X = np.linalg.solve(cells.jacobian, (self.point - cells.origin)[..., None])[..., 0]
        depth = np.minimum(X.min(axis=1), 1 - X.sum(axis=1))  # the least barycentric coordinate
        best = comm.allreduce(depth.max(initial=-np.inf), op=MPI.MAX)
        self.cells: Indices = np.flatnonzero(depth >= min(best, 0) - 1e-9)
        if best < -1e-4 and not self._on_curved_wall(-best):
            raise self._outside(key)
        self.reference: Array = X[self.cells, None]
        self.share: float = 1 / comm.allreduce(len(self.cells))
        self._numbers = np.asarray(spaces.domain.mesh.geometry.input_global_indices)
        self._vertices = self._gathered(cells.vertices[self.cells])
        self.around, self.straddles = np.flatnonzero(self.touches(cells.vertices)), False
        if interfaces is not None:
            self._stop_at(interfaces.facets.vertices[interfaces.resisting()])

    def touches(self, simplices: Indices) -> Mask:
        """Which cells or facets, given by their vertices, share one with the point's cells."""
        return np.isin(self._numbers, self._vertices)[simplices].any(axis=1)

    def _stop_at(self, walls: Indices) -> None:
        """Keep those cells of `around` that can be reached without passing through `walls`."""
        walls = self._gathered(walls[self.touches(walls)])
        if not len(walls):
            return
        comm, corners = self._spaces.comm, self._spaces.cells.dim + 1
        cells = self._gathered(self._spaces.cells.vertices[self.around])
        marks = comm.allgather(np.isin(self.around, self.cells))
        at_point, first = np.concatenate(marks), sum(map(len, marks[: comm.rank]))
        sides = np.sort(cells[:, local_facets(corners)], axis=2).reshape(-1, corners - 1)
        facet = np.unique(np.vstack([sides, walls]), axis=0, return_inverse=True)[1].ravel()
        passable = np.flatnonzero(~np.isin(facet[: len(sides)], facet[len(sides) :]))

        def joined(sides: Indices) -> Indices:
            """In a graph of cells and facets, each cell's component."""
            size, cell = len(cells) + len(facet), (sides // corners).astype(np.int64)
            return components(size, cell, len(cells) + facet[sides])[: len(cells)]

        side = joined(passable)
        self.around = self.around[np.isin(side, side[at_point])[first:][: len(self.around)]]
        self.straddles = bool(np.ptp(joined(passable[at_point[passable // corners]])[at_point]))

    def _gathered(self, simplices: Indices) -> Indices:
        """Those of all ranks, by the sorted original numbers of their vertices."""
        return np.concatenate(self._spaces.comm.allgather(np.sort(self._numbers[simplices])))

    def _on_curved_wall(self, outside: float) -> bool:
        """Whether the point may lie between the facets and the surface that they stand for."""
        spaces = self._spaces
        angle = normal_uncertainty(spaces, curved=True).max(initial=0)
        size = spaces.cells.measure[self.cells].max(initial=0) ** (1 / spaces.cells.dim)
        angle, size = total(spaces.comm, [angle, size], MPI.MAX)
        return bool(outside < 0.25 and outside * size < angle**2 * spaces.domain.diameter / 2)

    def _outside(self, key: str) -> InputError:
        comm, x = self._spaces.comm, self._spaces.domain.mesh.geometry.x[:, : len(self.point)]
        low = total(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
        high = total(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
        box = " × ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))
        return InputError(
            f"{key}: the point ({', '.join(f'{c:g}' for c in self.point)}) is outside the mesh, "
            f"which lies within {box}. Points are in metres, whatever mesh.unit is"
        )
