"""The affine maps and quadrature of the cells that a rank owns."""

from typing import NamedTuple

import basix
import basix.ufl
import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.spaces.elements import PressureBasis
from mpet_app.mesh import Domain
from mpet_app.physics import axisymmetry

type Selection = Indices | slice


class SideGeometry(NamedTuple):
    """Arrays over some sides of cells."""

    normal: Array  # (sides, d) the outward unit normal
    area: Array
    measure: Array  # in an axisymmetric body the length, and otherwise the area
    height: Array  # of the cell, above the side


class Cells:
    """x = origin + J X on each cell, with `origin` (cells, d) and `jacobian` (cells, d, d).

    Volumes and areas are those of the body. In an axisymmetric one they are those of whole rings,
    and `measure` (cells,) is the area of their sections.
    """

    def __init__(self, domain: Domain) -> None:
        mesh = domain.mesh
        self.dim = d = domain.dim
        self.type, self.axisymmetric = mesh.basix_cell(), domain.axisymmetric
        #: The number of directions in which the solid strains, which sets the stabilisation L.
        self.strain_dim = 3 if self.axisymmetric else d
        self.count = mesh.topology.index_map(d).size_local
        self.vertices = mesh.geometry.dofmaps[0][: self.count]
        self._x = mesh.geometry.x[:, :d]
        corners = self._x[self.vertices]
        self.origin = corners[:, 0].copy()
        self.jacobian = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1).copy()
        self.determinant = np.linalg.det(self.jacobian)
        self.measure = np.abs(self.determinant) * basix.cell.volume(self.type)
        self.volume = self.measure * self.breadth(corners.mean(axis=1))
        self.centroid = np.full((1, d), 1 / (d + 1))  # on the reference cell
        self.facet_type = basix.cell.subentity_types(self.type)[d - 1][0]
        #: (d + 1, d) The vertices of each side, by their numbers in the cell.
        self.side_vertices = np.array(basix.topology(self.type)[d - 1])
        opposite = d * (d + 1) // 2 - self.side_vertices.sum(axis=1)
        #: (d + 1, d) The reference gradient of the barycentric coordinate that is 0 on each side.
        self.inward = np.vstack([-np.ones(d), np.eye(d)])[opposite]

    def breadth(self, x: Array) -> Array:
        """At the points `x` (..., d): 2πx in an axisymmetric body, and otherwise 1."""
        return 2 * np.pi * x[..., 0] if self.axisymmetric else np.ones(x.shape[:-1])

    def side_geometry(self, cell: Indices, side: Indices) -> SideGeometry:
        """Of some sides."""
        # The gradient of the opposite vertex's barycentric coordinate is -n over the height.
        gradient = np.einsum("fa,fab->fb", self.inward[side], np.linalg.inv(self.jacobian[cell]))
        height = 1 / np.linalg.norm(gradient, axis=1)
        measure = self.dim * self.measure[cell] / height
        middle = self._x[self.vertices[cell[:, None], self.side_vertices[side]]].mean(axis=1)
        area = measure * self.breadth(middle)
        return SideGeometry(-gradient * height[:, None], area, measure, height)

    def on_sides(self, points: Array) -> Array:
        """Points (q, d - 1) of the reference facet on each side of the cell: (d + 1, q, d)."""
        corners = basix.geometry(self.type)[self.side_vertices]
        return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])

    def points(self, reference: Array, cells: Selection = slice(None)) -> Array:
        """Physical points (cells, q, 3) of reference points (q, d) or (cells, q, d)."""
        x = self.origin[cells, None] + reference @ self.jacobian[cells].transpose(0, 2, 1)
        return np.pad(x, [(0, 0), (0, 0), (0, 3 - self.dim)])

    def corners(self) -> Array:
        """(cells, d + 1, d)"""
        return self._x[self.vertices]

    def division(self, basis: PressureBasis, cells: Selection, at: Array) -> tuple[Array, Array]:
        """`axisymmetry.division` for polynomials f of the elements' degree.

        Returns:
            Lagrange's nodes (nodes, d), and the weights (cells, q, nodes) on the values of f there
            that give f / x at the reference points `at`, which are (q, d) or (cells, q, d).
        """
        lagrange = basix.ufl.element("DG", self.type, basis.degree).basix_element
        points, weights = self.quadrature(2 * basis.degree)
        bases = basis.at(points), lagrange.tabulate(0, points)[0, :, :, 0]
        quotients = axisymmetry.division(self.points(points, cells)[..., 0], weights, *bases)
        wanted = basis.at(at.reshape(-1, self.dim)).reshape(*at.shape[:-1], basis.size)
        return np.asarray(lagrange.points), wanted @ quotients

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Reference points inside the cell, and positive weights that sum to one."""
        # Basix's default has points on a tetrahedron's faces, where data may jump.
        kinds = basix.QuadratureType
        rule = kinds.xiao_gimbutas if degree < 15 else kinds.gauss_jacobi
        points, weights = basix.make_quadrature(self.type, degree, rule)
        return np.asarray(points), weights / weights.sum()
