"""The balance of one tracer in one network.

    ∂(φ C)/∂t + div(C v - φ D ∇C) + what passes to other networks + k φ C = source

C is constant in each cell, and its trace λ is linear there and given by one value on each facet
(Crouzeix and Raviart's element). Their test functions are q and μ. Testing with q balances the
amount in each cell, and with μ it makes what leaves one cell enter the next. Every term lies within
one cell: `sides` is a measure on all the sides of each.

Where C = λ = 1, the terms add up to the fluid's own balance, so a uniform concentration stays so.
"""

from functools import reduce
from typing import NamedTuple

import ufl
from ufl import Form, Measure, dot, grad, max_value, tr
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain
from ufl.geometry import CellVertices

dx = ufl.dx(degree=1)

# A cell counts as thin where one side is this many times as large as another.
_THIN = 4


class Hybrid(NamedTuple):
    """A function as its value in a cell, and its trace."""

    cell: Expr
    trace: Expr

    @property
    def gap(self) -> Expr:
        """Between the two."""
        return self.cell - self.trace


def storage(C: Expr, q: Expr, phi: Expr, tau: Expr) -> Form:
    """(φ C / τ, q). The scheme's history of φ C stands on the right."""
    return phi * C / tau * q * dx


def loss(C: Expr, q: Expr, phi: Expr, k: Expr, s: Expr) -> Form:
    """What decays, and what the fluid takes along where its source s is negative."""
    return (k * phi + max_value(-s, 0)) * C * q * dx


def handover(C: Expr | float, q: Expr, flow: Expr, sigma: Expr, lam: Expr) -> Form:
    """What network i gives to j, for the `flow` β (p_i - p_j). j gives to i by the same rule."""
    return ((1 - sigma) * max_value(flow, 0) + lam) * C * q * dx


def diffusion(C: Hybrid, q: Hybrid, phi_D: Expr) -> Form:
    """(φ D ∇λ, ∇μ), and the tie of each cell's value to its trace.

    The first term is exact for linear functions, with any tensor on any mesh, and the second then
    vanishes.
    """
    tie = _Tie(phi_D)
    C_gap, q_gap = (f.gap - dot(grad(f.trace), tie.offset) for f in (C, q))
    tied = tie.size / tie.resistance * C_gap * q_gap
    return (dot(phi_D * grad(C.trace), grad(q.trace)) + tied) * dx


def advection(C: Hybrid, q: Hybrid, v_n: Expr, phi_D: Expr, sides: Measure) -> Form:
    """The flow through the sides, with the mean outward flux `v_n` of each.

    It carries the trace, which is second order, as far as `diffusion` outweighs the energy that
    this releases. What flows out beyond that carries the cell's own value. So with no diffusion,
    this is upwinding.
    """
    tie, mesh = _Tie(phi_D), extract_unique_domain(v_n)
    d = phi_D.ufl_shape[0]
    centroid = dot(ufl.as_vector([1 / (d + 1)] * (d + 1)), CellVertices(mesh))
    way = ufl.SpatialCoordinate(mesh) - centroid - tie.offset
    conductance = tie.size / (tie.resistance + dot(way, ufl.inv(tie.shape) * way))
    centred = 2 / d * conductance * ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
    return (v_n * C.trace + max_value(v_n - centred, 0) * C.gap) * q.gap * sides(degree=1)


class _Tie:
    """A cell's value is tied to a weighted mean of the traces on its sides.

    In a well-shaped cell the weights are equal, so the value is that at the centroid. In a thin
    one the small sides weigh less, or else what diffuses across the cell would have to pass along
    it. Lengths are measured in the metric of D.

    Attributes:
        size, shape: The trace of φ D, and φ D divided by it.
        offset: From the centroid to the point whose value the mean is.
        resistance: The square of a length. On a regular simplex, d times less would give the
            two-point flux. This looser tie undershoots less on irregular ones.
    """

    def __init__(self, phi_D: Expr) -> None:
        mesh, d = extract_unique_domain(phi_D), phi_D.ufl_shape[0]
        self.size = tr(phi_D)
        self.shape = ufl.conditional(self.size > 0, phi_D / self.size, ufl.Identity(d))
        # The gradients of the barycentric coordinates, each normal to the side across its vertex.
        normals = [ufl.JacobianInverse(mesh)[i, :] for i in range(d)]
        normals.insert(0, -sum(normals[1:], normals[0]))
        conductances = [d**2 * dot(self.shape * n, n) for n in normals]
        full = _THIN**-2 * reduce(max_value, conductances)
        capped = [ufl.min_value(a, full) for a in conductances]
        weights = [a / sum(capped) for a in capped]
        shift = ufl.as_vector([1 / (d + 1) - w for w in weights[1:]])
        self.offset = ufl.Jacobian(mesh) * shift / d
        in_series = sum(w**2 / a for w, a in zip(weights, conductances, strict=True))
        self.resistance = d**2 / (d + 1) * in_series
