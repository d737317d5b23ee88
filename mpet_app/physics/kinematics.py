"""The measures, the strain and the divergence, from which every term on the solid is made.

In an axisymmetric body, x is the distance from the axis. Every integral then has the weight 2πx,
and the strain has the hoop component u_x / x, which is reported as zz.
"""

import math
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain
from ufl.geometry import CellVertices

from mpet_app.axisymmetric import AxisymmetricMesh


@dataclass(frozen=True)
class BodyMeasure:
    """A UFL measure that integrates over the whole body, of which the mesh may be a section."""

    measure: ufl.Measure

    def __call__(self, degree: int) -> "BodyMeasure":
        """With a quadrature that is exact for an integrand of this `degree`, and its weight."""
        return BodyMeasure(self.measure(degree=degree))

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        mesh, measure = self.ufl_domain() or extract_unique_domain(integrand), self.measure
        if not isinstance(mesh, AxisymmetricMesh):
            return integrand * measure
        if (degree := measure.metadata().get("quadrature_degree")) is not None:
            measure = measure(metadata={"quadrature_degree": degree + 1})
        return integrand * (2 * math.pi * ufl.SpatialCoordinate(mesh)[0]) * measure

    def ufl_domain(self) -> Any:
        """The mesh, if the measure has one."""
        return self.measure.ufl_domain()


dx, dS = BodyMeasure(ufl.dx), BodyMeasure(ufl.dS)


def centroid(mesh: Any) -> Expr:
    """That of each triangle or tetrahedron."""
    count = CellVertices(mesh).ufl_shape[0]
    return ufl.dot(ufl.as_vector([1 / count] * count), CellVertices(mesh))


def is_axisymmetric(f: Expr) -> bool:
    """Whether `f` lives on the section of a body of revolution."""
    return isinstance(extract_unique_domain(f), AxisymmetricMesh)


def strain(u: Expr, hoop: Expr | None = None) -> Expr:
    """ε(u), for small displacements. In 2D it is the part in the plane, unless `hoop` is given.

    `hoop` holds the weights of `axisymmetry.division`, which make the hoop strain a polynomial.
    """
    eps = ufl.sym(ufl.grad(u))
    if hoop is None:
        return eps
    around = ufl.dot(hoop, _reference_derivatives(u[0], len(hoop)))
    return ufl.as_matrix([[*eps[0, :], 0], [*eps[1, :], 0], [0, 0, around]])


def hoop_strain(u: Expr) -> Expr | float:
    """u_x / x in an axisymmetric body, and otherwise 0."""
    return u[0] / ufl.SpatialCoordinate(extract_unique_domain(u))[0] if is_axisymmetric(u) else 0


def divergence(u: Expr) -> Expr:
    """div u, the dilation."""
    return ufl.div(u) + hoop_strain(u)


def _reference_derivatives(f: Expr, count: int) -> Expr:
    """f and its first derivatives on the reference triangle, `count` in all, in Basix's order."""
    J, order, every = ufl.Jacobian(extract_unique_domain(f)), [f], [f]
    while len(every) < count:
        along_second = [ufl.dot(ufl.grad(g), J[:, 1]) for g in order]
        every += (order := [ufl.dot(ufl.grad(order[0]), J[:, 0]), *along_second])
    return ufl.as_vector(every)
