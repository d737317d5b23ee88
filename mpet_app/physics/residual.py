"""The static problem of one step, term by term. For all test functions w, z_i and q_i:

    a_h(u, w) - Σ (α_i p_i, div w)                               = (f + ρ g, w)
    (K_i⁻¹ v_i, z_i) - (p_i, div z_i)                            = (ρ_i g, z_i)
    (Σ c_ij ṗ_j + α_i div u̇ + div v_i + Σ β_ij (p_i - p_j), q_i) = (s_i, q_i)

The two pressure terms of the first two lines are the transposes of `dilation` and `divergence`.
Every solver's matrices, the recycled sweeps and the mass balance are derived from `TERMS`.
In an axisymmetric body, `dx` has the weight 2πx, and v has that factor already: see `axisymmetry`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import ufl
from ufl import dot

from mpet_app.physics import flat_cells, momentum, wall_layers
from mpet_app.physics.kinematics import divergence as div
from mpet_app.physics.kinematics import dx


class Term(NamedTuple):
    """`form(parameter, trial, test)`, which is linear in each of the three."""

    # In the mass equations, the time scheme differences what is stored, and multiplies a rate by τ.
    kind: Literal["static", "stored", "rate", "load"]
    parameter: str | None  # the key of the case that scales it
    form: Callable[..., Any]


class Lumped(Term):
    """A term that is evaluated at the pressure points, so that its matrix is diagonal in space.

    Its `form` is the integrand. One that joins two networks takes both trial and both test
    functions. Lumping is exact at degree 1, and at any degree where the parameter is constant.
    """


TERMS = {
    "elasticity": Term("static", "mu", momentum.elasticity),
    "drag": Term("static", "conductivity", flat_cells.drag),
    "dilation": Term("stored", "alpha", lambda alpha, u, q: alpha * div(u) * q * dx),
    "divergence": Term("rate", None, lambda v, q: ufl.div(v) * q * ufl.dx),
    "storage": Lumped("stored", "storage", lambda c, p, q: c * p * q),
    "cross_storage": Lumped(
        "stored", "cross_storage", lambda c, pi, pj, qi, qj: c * (pj * qi + pi * qj)
    ),
    "transfer": Lumped(
        "rate", "transfer", lambda beta, pi, pj, qi, qj: beta * (pi - pj) * (qi - qj)
    ),
    "bore": Lumped("rate", None, lambda index, p, q: index * p * q),
    "slab_drag": Term("static", "conductivity", wall_layers.drag),
    "slab_strain": Term("stored", "alpha", wall_layers.strain),
    "body_force": Term("load", "body_force", momentum.body_force),
    "weight": Term("load", "density", lambda rho, w, dx, g: rho * dot(g, w) * dx),
    "buoyancy": Term("load", "density", momentum.buoyancy),
    "source": Term("load", "source", lambda s, q, dx: s * q * dx),
}
