"""Point values of the fields, as weights on their dofs."""

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.discretization.faceting import normal_uncertainty
from mpet_app.discretization.spaces import HdivSpace, Spaces, Weights
from mpet_app.errors import InputError
from mpet_app.parallel import total


class Probe:
    """The mean over the cells that touch a point, so that no partition affects it."""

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
        self._offset = np.einsum(
            "cab,cb->ca", cells.jacobian[self.cells], X[self.cells] - cells.centroid
        )

    def displacement(self, axis: int) -> Weights:
        """Weights on the displacement's dofs."""
        direction = np.broadcast_to(np.eye(self._spaces.cells.dim)[axis], self._offset.shape)
        return self._component(self._spaces.U, self.reference, direction)

    def pressure(self) -> Weights:
        """Weights on the pressure points."""
        basis = self._spaces.basis
        points = (self.cells[:, None] * basis.size + np.arange(basis.size)).ravel()
        if not len(points):
            return points, np.empty(0)
        return points, self.share * basis.at(self.reference[:, 0]).ravel()

    def darcy_slope(self, conductivity: Array) -> Weights:
        """Weights on a flux's dofs: -K⁻¹v·(x - centroid), which makes P0 second order."""
        K = conductivity[self.cells if len(conductivity) > 1 else 0 * self.cells]
        if K.ndim == 1:
            direction = self._offset / K[:, None]
        else:
            direction = np.linalg.solve(K, self._offset[..., None])[..., 0]
        centroid = np.broadcast_to(self._spaces.cells.centroid, self.reference.shape)
        return self._component(self._spaces.V, centroid, -direction)

    def hydrostatic_slope(self, density: Array, gravity: Array) -> float:
        """The rest of that correction, ρ g·(x - centroid), from ρ on `cells`. Not collective."""
        return self.share * float(density @ self._offset @ gravity)

    def _component(self, space: HdivSpace, points: Array, direction: Array) -> Weights:
        dofs = space.dofs[self.cells].ravel()
        if not len(dofs):
            return dofs, np.empty(0)
        basis = space.basis(self.cells, np.ascontiguousarray(points[:, 0]))
        return dofs, self.share * np.einsum("cja,ca->cj", basis, direction).ravel()

    def _on_curved_wall(self, outside: float) -> bool:
        """Whether the point may lie between the facets and the surface that they stand for."""
        spaces = self._spaces
        angle = normal_uncertainty(spaces, np.arange(spaces.facets.count)).max(initial=0)
        size = spaces.cells.volume[self.cells].max(initial=0) ** (1 / spaces.cells.dim)
        angle, size = total(spaces.comm, [angle, size], MPI.MAX)
        return bool(outside < 0.25 and outside * size < angle**2 * spaces.domain.diameter / 2)
