"""Point values of the fields, as weights on their dofs."""

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.discretization.faceting import normal_uncertainty
from mpet_app.discretization.spaces import HdivSpace, Spaces, Weights
from mpet_app.errors import InputError
from mpet_app.parallel import total


class Probe:
    """The mean over the cells that touch a point, so that no partition affects it.

    Attributes:
        cells: This rank's cells that touch the point, each of which has the weight `share`.
        offset: From their centroids to the point: (cells, d).
        arms: From the point to the centroids of all cells that share a vertex with those, on any
            rank: (neighbours, d).
    """

    def __init__(self, spaces: Spaces, name: str, point: tuple[float, ...]) -> None:
        self._spaces, comm, cells = spaces, spaces.comm, spaces.cells
        X = np.linalg.solve(cells.jacobian, (np.array(point) - cells.origin)[..., None])[..., 0]
        depth = np.minimum(X.min(axis=1), 1 - X.sum(axis=1))  # the least barycentric coordinate
        best = comm.allreduce(depth.max(initial=-np.inf), op=MPI.MAX)
        self.cells: Indices = np.flatnonzero(depth >= min(best, 0) - 1e-9)
        if best < -1e-4 and not self._on_curved_wall(-best):
            x = spaces.domain.mesh.geometry.x[:, : cells.dim]
            low = total(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
            high = total(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
            box = " × ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))
            raise InputError(
                f"output.probes.{name}: the point ({', '.join(f'{c:g}' for c in point)}) is "
                f"outside the mesh, which lies within {box}. Probes are in metres, whatever "
                "mesh.unit is"
            )
        #: The point on each cell's reference cell: (cells, 1, d).
        self.reference: Array = X[self.cells, None]
        self.share: float = 1 / comm.allreduce(len(self.cells))
        self.point = np.array(point)
        self.offset = np.einsum(
            "cab,cb->ca", cells.jacobian[self.cells], X[self.cells] - cells.centroid
        )
        self._numbers = np.asarray(spaces.domain.mesh.geometry.input_global_indices)
        self._vertices = np.concatenate(comm.allgather(self._numbers[cells.vertices[self.cells]]))
        self._neighbours = np.flatnonzero(self._touches(cells.vertices))
        centroids = comm.allgather(
            cells.points(cells.centroid, self._neighbours)[:, 0, : cells.dim]
        )
        self._first = sum(map(len, centroids[: comm.rank]))
        self.arms = np.concatenate(centroids) - self.point

    def displacement(self, axis: int) -> Weights:
        """Weights on the displacement's dofs."""
        direction = np.broadcast_to(np.eye(self._spaces.cells.dim)[axis], self.offset.shape)
        return self._component(self._spaces.U, self.reference, direction)

    def pressure(self) -> Weights:
        """Weights on the pressure points."""
        basis = self._spaces.basis
        points = (self.cells[:, None] * basis.size + np.arange(basis.size)).ravel()
        if not len(points):
            return points, np.empty(0)
        return points, self.share * basis.at(self.reference[:, 0]).ravel()

    def neighbours(self) -> list[Weights]:
        """At degree 1, the weights on the pressure points that read each cell of `arms`."""
        weights: list[Weights] = [(self.cells[:0], np.empty(0))] * len(self.arms)
        for k, cell in enumerate(self._neighbours, start=self._first):
            weights[k] = np.array([cell]), np.ones(1)
        return weights

    def darcy_slope(self, conductivity: Array, along: Array) -> Weights:
        """Weights on a flux's dofs for -K⁻¹v·`along`, a vector (d,) or one for each cell."""
        K = conductivity[self.cells if len(conductivity) > 1 else 0 * self.cells]
        along = np.broadcast_to(along, self.offset.shape)
        if K.ndim == 1:
            direction = along / K[:, None]
        else:
            direction = np.linalg.solve(K, along[..., None])[..., 0]
        centroid = np.broadcast_to(self._spaces.cells.centroid, self.reference.shape)
        return self._component(self._spaces.V, centroid, -direction)

    def corners_around(self, facets: Indices) -> Array:
        """The corners (points, 3) of those `facets` that touch the probe's cells, on any rank."""
        vertices = self._spaces.facets.vertices[facets]
        x = self._spaces.domain.mesh.geometry.x[vertices[self._touches(vertices)]]
        # Just inside the facet, since data may jump or be singular at a vertex.
        x += 1e-8 * (x.mean(axis=1, keepdims=True) - x)
        return np.concatenate(self._spaces.comm.allgather(x.reshape(-1, 3)))

    def _touches(self, simplices: Indices) -> Mask:
        return np.isin(self._numbers, self._vertices)[simplices].any(axis=1)

    def _component(self, space: HdivSpace, points: Array, direction: Array) -> Weights:
        dofs = space.dofs[self.cells].ravel()
        if not len(dofs):
            return dofs, np.empty(0)
        basis = space.basis(self.cells, np.ascontiguousarray(points[:, 0]))
        return dofs, self.share * np.einsum("cja,ca->cj", basis, direction).ravel()

    def _on_curved_wall(self, outside: float) -> bool:
        """Whether the point may lie between the facets and the surface that they stand for."""
        spaces = self._spaces
        angle = normal_uncertainty(spaces, curved=True).max(initial=0)
        size = spaces.cells.volume[self.cells].max(initial=0) ** (1 / spaces.cells.dim)
        angle, size = total(spaces.comm, [angle, size], MPI.MAX)
        return bool(outside < 0.25 and outside * size < angle**2 * spaces.domain.diameter / 2)
