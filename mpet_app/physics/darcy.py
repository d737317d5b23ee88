"""Darcy's law of one network.

The term -(p, div z) is the transpose of `mass.divergence`, and (ρ g, z) is `momentum.weight`.
"""

from ufl import Form, dot, dx
from ufl.core.expr import Expr


def drag(v: Expr, z: Expr, K_inverse: Expr, degree: int) -> Form:
    """(K⁻¹ v, z), for a scalar or a tensor K and elements of this `degree`."""
    return dot(K_inverse * v, z) * dx(degree=2 * degree + min(degree - 1, 1))
