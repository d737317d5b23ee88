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


def flux_element(cell: basix.CellType, degree: int, *, broken: bool = False) -> Element:
    """The paper's RT_(l-1), which Basix numbers l."""
    return basix.ufl.element("RT", cell, degree, lagrange_variant=_MOMENTS, discontinuous=broken)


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
    coupling between networks is an n x n matrix per point. At degree 1 the point is the centroid.
    At degree 2 the points are those of the Gauss rule. A coefficient that varies within a cell is
    represented to second order, at higher degrees too.
    """

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        self.element = basix.ufl.element("DG", cell, degree - 1)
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
        self.from_lagrange: Array = np.linalg.inv(basis)
        nodes = self.element.basix_element.points
        #: Each basis function's centre of mass on the reference cell, where coefficients are taken.
        self.points: Array = self.from_lagrange @ nodes
        centroid = 1 / (nodes.shape[1] + 1)
        if (
            least := min(self.points.min(), 1 - self.points.sum(axis=1).max())
        ) <= 0:  # from degree 4
            self.points = centroid + (self.points - centroid) * 0.95 * centroid / (centroid - least)
        self.coefficient_degree = min(degree - 1, 1)
        #: From values at `points` to the dofs of the nearest function of `coefficient_degree`.
        self.to_coefficient: Array = np.ones((1, 1))
        if degree > 1:
            self.to_coefficient = np.linalg.pinv(np.c_[1 - self.points.sum(axis=1), self.points])

    def at(self, points: Array) -> Array:
        """The basis at reference points: (points, size)."""
        return self.element.tabulate(0, points)[0] @ self.to_lagrange

    def project(self, values: Array, points: Array, weights: Array) -> Array:
        """The L² projection (cells, size) of values (cells, q) at a rule's points."""
        return values @ (self.size * weights[:, None] * self.at(points))
