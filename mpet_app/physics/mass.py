"""The balance of mass of one network. With q = 1, each term is a volume of fluid or its rate."""

from ufl import Form, Measure, div, dx
from ufl.core.expr import Expr


def storage(p: Expr, q: Expr | float, c: Expr, dx: Measure = dx) -> Form:
    """(c p, q): the fluid that the pressure stores."""
    return c * p * q * dx


def dilation(u: Expr, q: Expr | float, alpha: Expr | float = 1, dx: Measure = dx) -> Form:
    """(α div u, q): the fluid that the solid makes room for."""
    return alpha * div(u) * q * dx


def divergence(v: Expr, q: Expr) -> Form:
    """(div v, q): the fluid that flows away."""
    return div(v) * q * dx


def transfer(excess: Expr, q: Expr | float, beta: Expr, dx: Measure = dx) -> Form:
    """(β (p_i - p_j), q), from the `excess` p_i - p_j: the fluid that passes to network j."""
    return beta * excess * q * dx


def source(s: Expr, q: Expr, dx: Measure = dx) -> Form:
    """(s, q)"""
    return s * q * dx
