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
    on_facets = {"quadrature_degree": 2 * degree}
    dS = ufl.Measure("dS", mesh, metadata=on_facets)
    ds = ufl.Measure("ds", mesh, subdomain_data=[(1, clamped.ravel())], metadata=on_facets)(1)

    def eps(z: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return sym(grad(z))

    def tangential(z: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return z - dot(z, n) * n

    # Where μ jumps, each side is weighted by the other's stiffness, so the softer one rules.
    harmonic = m("+") * m("-") / avg(m)
    eta_mean = (m("-") * eta("+") + m("+") * eta("-")) / (4 * avg(m))

    cells = (m * inner(eps(u), eps(w)) + lam * div(u) * div(w)) * dx(degree=2 * degree - 2)
    interior = harmonic * (
        -dot(avg(eps(u)) * n("+"), jump(w))
        - dot(avg(eps(w)) * n("+"), jump(u))
        + eta_mean * dot(jump(u), jump(w))
    )
    exterior = m * (
        -dot(eps(u) * n, tangential(w))
        - dot(eps(w) * n, tangential(u))
        + eta * dot(tangential(u), tangential(w))
    )
    return cells + interior * dS + exterior * ds


def darcy(V: fem.FunctionSpace, R_inverse: fem.Function) -> ufl.Form:
    """(R⁻¹ v, z) of one network."""
    return dot(R_inverse * ufl.TrialFunction(V), ufl.TestFunction(V)) * dx


def divergence(W: fem.FunctionSpace, P: fem.FunctionSpace) -> ufl.Form:
    """(div w, q), for the displacement or a flux."""
    return div(ufl.TrialFunction(W)) * ufl.TestFunction(P) * dx
