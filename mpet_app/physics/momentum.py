"""The solid's balance of momentum, for a displacement whose normal component is continuous.

A symmetric interior penalty holds the tangential jumps.
"""

import ufl
from ufl import Form, Measure, avg, dot, inner, jump, tr
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain
from ufl.geometry import CellVertices

from mpet_app.physics.kinematics import (
    BodyMeasure,
    divergence,
    dS,
    dx,
    hoop_strain,
    is_axisymmetric,
    strain,
)


def stress(eps: Expr, mu: Expr | float, lam: Expr | float = 0) -> Expr:
    """The effective stress of the strain `eps`. Without `lam`, the part that carries shear."""
    return 2 * mu * eps + lam * tr(eps) * ufl.Identity(eps.ufl_shape[0])


def penalty(w: Expr, degree: int) -> Expr:
    """η / h on a facet of a cell of `w`: 5% above what the trace inequality requires."""
    mesh, d = extract_unique_domain(w), len(w)
    eta = 1.05 * (d + 1) * degree * (degree + d - 1) / d
    if is_axisymmetric(w):  # The weight x raises the inequality's constant by at most a half.
        eta *= 1.5
    return eta * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)


def elasticity(
    mu: Expr, u: Expr, w: Expr, lam: Expr, degree: int, hoop: Expr | None = None
) -> Form:
    """a_h(u, w) on the cells and interior facets, for this `degree`. See `strain` for `hoop`."""
    n, eta = ufl.FacetNormal(extract_unique_domain(w))("+"), penalty(w, degree)
    # Where μ jumps, each side is weighted by the other's stiffness, so the softer one rules.
    harmonic = mu("+") * mu("-") / avg(mu)
    eta_mean = (mu("-") * eta("+") + mu("+") * eta("-")) / (4 * avg(mu))

    def traction(w: Expr) -> Expr:
        return stress(avg(strain(w)), harmonic) * n

    # At degree 1 the tractions, which are most of the work, need only each facet's midpoint.
    return (
        inner(stress(strain(u, hoop), mu, lam), strain(w, hoop)) * dx(degree=2 * degree - 2)
        - (dot(traction(u), jump(w)) + dot(traction(w), jump(u)))
        * dS(degree=1 if degree == 1 else 2 * degree)
        + 2 * harmonic * eta_mean * dot(jump(u), jump(w)) * dS(degree=2 * degree)
    )


def prestress(sigma: Expr, w: Expr, mu: Expr, clamped: Measure, degree: int) -> Form:
    """-(σ₀, ε(w)), the load of an initial stress (3, 3), with its tractions on the jumps of w.

    They are weighted as in `elasticity`. On the `clamped` facets, the jump is w's tangential part.
    """
    n, plane = ufl.FacetNormal(extract_unique_domain(w)), _in_plane(sigma, len(w))
    mean = (mu("-") * plane("+") + mu("+") * plane("-")) / (2 * avg(mu))
    return (
        -(inner(plane, strain(w)) + sigma[2, 2] * hoop_strain(w)) * dx(degree=2 * degree - 1)
        + dot(mean * n("+"), jump(w)) * dS(degree=2 * degree)
        + clamped_prestress(sigma, w, clamped, degree)
    )


def clamped_prestress(sigma: Expr, w: Expr, clamped: Measure, degree: int) -> Form:
    """The boundary term of `prestress`: the shear with which a clamp holds σ₀."""
    n = ufl.FacetNormal(extract_unique_domain(w))
    shear = dot(_in_plane(sigma, len(w)) * n, w - dot(w, n) * n)
    return shear * BodyMeasure(clamped)(degree=2 * degree)


def compression(u: Expr, w: Expr, lam: Expr, degree: int, hoop: Expr | None) -> Form:
    """The part of `elasticity` that λ adds."""
    return inner(stress(strain(u, hoop), 0, lam), strain(w, hoop)) * dx(degree=2 * degree - 2)


def body_force(f: Expr, w: Expr, dx: BodyMeasure = dx) -> Form:
    """(f, w)"""
    return dot(f, w) * dx


def buoyancy(rho: Expr, w: Expr, dx: BodyMeasure, g: Expr, alpha: Expr) -> Form:
    """(α ρ g·(x - x_c), div w): what a fluid's weight adds to the pressure at the centroid x_c.

    It is needed at degree 1 in an axisymmetric body, where div w varies within a cell. Without it,
    ground would not be at rest in a hydrostatic pressure.
    """
    mesh = extract_unique_domain(w)
    arm = ufl.SpatialCoordinate(mesh) - dot(ufl.as_vector([1 / 3] * 3), CellVertices(mesh))
    return alpha * rho * dot(g, arm) * divergence(w) * dx


def _in_plane(stress: Expr, dim: int) -> Expr:
    return ufl.as_matrix([[stress[i, j] for j in range(dim)] for i in range(dim)])
