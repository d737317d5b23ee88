"""The bilinear forms of the rescaled problem, in the paper's symbols.

    a_h(u, w) + (λ div u, div w) - Σ (a_i p_i, div w)      = (f, w)
    (R_i⁻¹ v_i, z_i) - (p_i, div z_i)                      = (b_i, z_i)
    (a_i div u + div v_i + ((Λ1 + Λ2) p)_i, q_i)           = (g_i, q_i)

The mass equations are the paper's times -1, so g is what is stored and injected. The ratios
m = μ/μ0 and a_i = α_i/α_i0 are 1 for a uniform material.
"""

import ufl
from dolfinx import fem
from ufl import avg, div, dot, dx, grad, inner, jump, sym

from mpet_app.arrays import Indices


def penalty(dim: int, degree: int) -> float:
    """η h⁻¹ = penalty · |F|/|K|: 5% above what the trace inequality requires."""
    return 1.05 * (dim + 1) * degree * (degree + dim - 1) / dim


def elasticity(
    U: fem.FunctionSpace, degree: int, m: fem.Function, lam: fem.Function, clamped: Indices
) -> ufl.Form:
    """a_h(u, w) + (λ div u, div w). `clamped` lists (cell, side) where all of u is given."""
    mesh = U.mesh
    u, w, n = ufl.TrialFunction(U), ufl.TestFunction(U), ufl.FacetNormal(mesh)
    eta = penalty(mesh.topology.dim, degree) * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    dS = ufl.Measure("dS", mesh)
    ds = ufl.Measure("ds", mesh, 1, subdomain_data=[(1, clamped.ravel())])

    def eps(z: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return sym(grad(z))

    def tangential(z: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return z - dot(z, n) * n

    # Where μ jumps, each side is weighted by the other's stiffness, so the softer one rules.
    harmonic = m("+") * m("-") / avg(m)
    eta_mean = (m("-") * eta("+") + m("+") * eta("-")) / (4 * avg(m))

    cells = (m * inner(eps(u), eps(w)) + lam * div(u) * div(w)) * dx(degree=2 * degree - 2)
    tractions = dot(avg(eps(u)) * n("+"), jump(w)) + dot(avg(eps(w)) * n("+"), jump(u))
    # At degree 1 the tractions, which are most of the work, need only each facet's midpoint.
    interior = harmonic * eta_mean * dot(jump(u), jump(w)) * dS(degree=2 * degree)
    interior -= harmonic * tractions * dS(degree=1 if degree == 1 else 2 * degree)
    exterior = m * (
        -dot(eps(u) * n, tangential(w))
        - dot(eps(w) * n, tangential(u))
        + eta * dot(tangential(u), tangential(w))
    )
    return cells + interior + exterior * ds(degree=2 * degree)


def darcy(V: fem.FunctionSpace, R_inverse: fem.Function) -> ufl.Form:
    """(R⁻¹ v, z) of one network."""
    return dot(R_inverse * ufl.TrialFunction(V), ufl.TestFunction(V)) * dx


def divergence(W: fem.FunctionSpace, P: fem.FunctionSpace) -> ufl.Form:
    """(div w, q), for the displacement or a flux."""
    return div(ufl.TrialFunction(W)) * ufl.TestFunction(P) * dx
