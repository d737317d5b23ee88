"""The solid's balance of momentum, for a displacement whose normal component is continuous.

A symmetric interior penalty holds the tangential jumps.
"""

import ufl
from ufl import Form, Measure, avg, dot, inner, jump, tr
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from mpet_app.physics.kinematics import (
    BodyMeasure,
    centroid,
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


def penalty(w: Expr, degree: int, at_midpoint: bool = False) -> Expr:
    """η / h on a facet of a cell of `w`: 5% above what the trace inequality requires."""
    mesh, d = extract_unique_domain(w), len(w)
    eta = 1.05 * (d + 1) * degree * (degree + d - 1) / d
    if is_axisymmetric(w):  # The weight x raises the inequality's constant, by at most a half.
        eta *= ufl.SpatialCoordinate(mesh)[0] / centroid(mesh)[0] if at_midpoint else 1.5
    return eta * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)


def elasticity(
    mu: Expr,
    u: Expr,
    w: Expr,
    lam: Expr,
    degree: int,
    hoop: Expr | None = None,
    flat: Expr | None = None,
) -> Form:
    """a_h(u, w) on the cells and interior facets, for this `degree`. See `strain` for `hoop`.

    Stability needs a penalty on little more than each jump's projection on one degree less. One on
    the whole jump locks an undrained body in layers of flat cells, and beside an axis. So a Gauss
    rule that sees only that projection takes over between two cells, as far as both are `flat`
    (from 0 to 1), and everywhere in an axisymmetric body at degree 1.
    """
    n = ufl.FacetNormal(extract_unique_domain(w))("+")
    eta = penalty(w, degree, at_midpoint=degree == 1)
    # Where μ jumps, each side is weighted by the other's stiffness, so the softer one rules.
    harmonic = mu("+") * mu("-") / avg(mu)
    stiffness = harmonic * (mu("-") * eta("+") + mu("+") * eta("-")) / (2 * avg(mu))

    def traction(w: Expr) -> Expr:
        return stress(avg(strain(w)), harmonic) * n

    def tractions(u_jump: Expr, w_jump: Expr) -> Expr:
        return dot(traction(u), w_jump) + dot(traction(w), u_jump)

    in_cells = inner(stress(strain(u, hoop), mu, lam), strain(w, hoop)) * dx(degree=2 * degree - 2)
    jumps = stiffness * dot(jump(u), jump(w))
    if is_axisymmetric(w) and degree == 1:
        means = _mean_jump(u), _mean_jump(w)
        return in_cells + (stiffness * dot(*means) - tractions(*means)) * dS(degree=0)
    share = 0 if flat is None else ufl.min_value(flat("+"), flat("-"))
    sides, gauss, exact = tractions(jump(u), jump(w)), dS(2 * degree - 1), dS(2 * degree)
    if degree == 1:  # The tractions, which are most of the work, need only each facet's midpoint.
        return in_cells + (share * jumps - sides) * gauss + (1 - share) * jumps * exact
    whole = in_cells + (1 - share) * (jumps - sides) * exact
    return whole if flat is None else whole + share * (jumps - sides) * gauss


def _mean_jump(w: Expr) -> Expr:
    """At a facet's midpoint, the mean jump of a linear w over the ring that the facet sweeps."""
    mesh = extract_unique_domain(w)
    edge = (ufl.FacetArea(mesh) * ufl.perp(ufl.FacetNormal(mesh)))("+")
    to_centroid = edge * edge[0] / (12 * ufl.SpatialCoordinate(mesh)("+")[0])
    return jump(w) + jump(ufl.grad(w)) * to_centroid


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
    arm = ufl.SpatialCoordinate(mesh) - centroid(mesh)
    return alpha * rho * dot(g, arm) * divergence(w) * dx


def _in_plane(stress: Expr, dim: int) -> Expr:
    return ufl.as_matrix([[stress[i, j] for j in range(dim)] for i in range(dim)])
