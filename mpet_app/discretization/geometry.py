"""The affine maps and quadrature of the cells and exterior facets that a rank owns."""

import basix
import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.mesh import Domain

type Selection = Indices | slice


class Cells:
    """x = origin + J X on each cell."""

    def __init__(self, domain: Domain) -> None:
        mesh = domain.mesh
        self.dim = d = domain.dim
        self.type = mesh.basix_cell()
        self.count = mesh.topology.index_map(d).size_local
        self.vertices = mesh.geometry.dofmaps[0][: self.count]
        corners = mesh.geometry.x[self.vertices][:, :, :d]
        self.origin = corners[:, 0].copy()
        self.jacobian = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1).copy()
        self.determinant = np.linalg.det(self.jacobian)
        self.volume = np.abs(self.determinant) * basix.cell.volume(self.type)
        self.centroid = np.full((1, d), 1 / (d + 1))  # on the reference cell

    def points(self, reference: Array, cells: Selection = slice(None)) -> Array:
        """Physical points (cells, q, 3) of reference points (q, d) or (cells, q, d)."""
        x = self.origin[cells, None] + reference @ self.jacobian[cells].transpose(0, 2, 1)
        return np.pad(x, [(0, 0), (0, 0), (0, 3 - self.dim)])

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Reference points inside the cell, and positive weights that sum to one."""
        # Basix's default has points on a tetrahedron's faces, where data may jump.
        kinds = basix.QuadratureType
        rule = kinds.xiao_gimbutas if degree < 15 else kinds.gauss_jacobi
        points, weights = basix.make_quadrature(self.type, degree, rule)
        return np.asarray(points), weights / weights.sum()


class Facets:
    """Quadrature on the exterior facets, in the order of `Domain.exterior`."""

    def __init__(self, domain: Domain, cells: Cells, degree: int) -> None:
        d = cells.dim
        self.cell, self.side = domain.exterior.T
        self.count = len(self.cell)
        points, weights = basix.make_quadrature(
            basix.cell.subentity_types(cells.type)[d - 1][0], degree
        )
        sides = np.array(basix.topology(cells.type)[d - 1])
        corners = basix.geometry(cells.type)[sides]
        self.reference = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])  # per side
        self.vertices = cells.vertices[self.cell[:, None], sides[self.side]]
        self.points = cells.points(self.reference[self.side], self.cell)

        # The gradient of the opposite vertex's barycentric coordinate is -n |F| / (d |K|).
        inward = np.vstack([-np.ones(d), np.eye(d)])[d * (d + 1) // 2 - sides.sum(axis=1)]
        gradient = np.einsum(
            "fa,fab->fb", inward[self.side], np.linalg.inv(cells.jacobian[self.cell])
        )
        length = np.linalg.norm(gradient, axis=1)
        self.normal = -gradient / length[:, None]
        self.area = d * cells.volume[self.cell] * length
        self.weights = np.outer(self.area, weights / weights.sum())
