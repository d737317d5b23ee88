"""The paper's finite elements on the reference cell."""

import basix
import basix.ufl
import numpy as np

from mpet_app.arrays import Array

type Element = basix.ufl._ElementBase

_MOMENTS = basix.LagrangeVariant.legendre


def displacement_element(cell: basix.CellType, family: str, degree: int) -> Element:
    """BDM_l, or BDFM_l."""
    bdm = basix.ufl.element("BDM", cell, degree, lagrange_variant=_MOMENTS)
    return bdm if family == "BDM" else _reduce_normal_degree(bdm.basix_element)


def flux_element(
    cell: basix.CellType, degree: int, family: str = "RT", broken: bool = False
) -> Element:
    """The paper's RT_(l-1), which Basix numbers l, or BDM_l, which has the same divergences."""
    return basix.ufl.element(family, cell, degree, lagrange_variant=_MOMENTS, discontinuous=broken)


def _reduce_normal_degree(bdm: basix.finite_element.FiniteElement) -> Element:
    """BDFM: the functions of BDM whose facet moments of the highest degree vanish."""
    facet = len(bdm.x) - 2 if bdm.value_shape[0] == 3 else 1
    kept = basix.polynomials.dim(
        basix.PolynomialType.legendre,
        basix.cell.subentity_types(bdm.cell_type)[facet][0],
        bdm.degree - 1,
    )
    dropped = [dof for dofs in bdm.entity_dofs[facet] for dof in dofs[kept:]]
    span = np.linalg.qr(np.delete(bdm.coefficient_matrix, dropped, axis=0).T)[0].T
    moments = [
        [np.array(m[:kept] if dim == facet else m) for m in entities]
        for dim, entities in enumerate(bdm.M)
    ]
    return basix.ufl.custom_element(
        bdm.cell_type,
        list(bdm.value_shape),
        np.ascontiguousarray(span),
        [[np.array(x) for x in entities] for entities in bdm.x],
        moments,
        0,
        basix.MapType.contravariantPiola,
        basix.SobolevSpace.HDiv,
        False,
        bdm.degree - 1,
        bdm.degree,
    )


class PressureBasis:
    """A basis of P_(l-1) that is orthogonal, has equal weights and sums to one.

    Its mass matrix is diagonal, so a pressure dof acts as a point value with a weight, and all
    coupling between networks is an n x n matrix per point. At degree 1 the point is the centroid,
    and at degree 2 the points are those of the Gauss rule.

    Attributes:
        element: The same space with the Lagrange basis, in which DOLFINx assembles.
        to_lagrange, to_bernstein: From its dofs to those of other bases: (size, size).
        points: Each basis function's centre of mass on the reference cell: (size, d).
    """

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        self.degree, self.element = degree, basix.ufl.element("DG", cell, degree - 1)
        self.size = size = self.element.dim
        points, weights = basix.make_quadrature(cell, 2 * degree)
        lagrange = self.element.tabulate(0, points)[0]
        values, vectors = np.linalg.eigh(size * (lagrange.T * weights / weights.sum()) @ lagrange)
        basis = (vectors / np.sqrt(values)) @ vectors.T
        # A reflection makes the basis sum to one; up to degree 2 it does so by symmetry.
        mirror = np.linalg.solve(basis, np.ones(size)) - 1
        if degree > 2:
            basis = basis - 2 * np.outer(basis @ mirror, mirror) / (mirror @ mirror)
        self.to_lagrange: Array = basis
        nodes = self.element.basix_element.points
        self.points: Array = np.linalg.solve(basis, nodes)
        bernstein = basix.tabulate_polynomials(
            basix.PolynomialType.bernstein, cell, degree - 1, nodes
        )
        self.to_bernstein: Array = np.linalg.solve(bernstein.T, basis)

    def at(self, points: Array) -> Array:
        """The basis at reference points: (points, size)."""
        return self.element.tabulate(0, points)[0] @ self.to_lagrange

    def project(self, values: Array, points: Array, weights: Array) -> Array:
        """The L² projection (cells, size, ...) of values (cells, q, ...) at a rule's points."""
        matrix = self.size * weights[:, None] * self.at(points)
        return np.moveaxis(np.tensordot(values, matrix, (1, 0)), -1, 1)
