"""The balance of one tracer in one network.

    ∂(φ C)/∂t + div(C v - φ D ∇C) + what passes to other networks + k φ C = source

C is constant in each cell, and its trace λ is linear there and given by one value on each facet
(Crouzeix and Raviart's element). Their test functions are q and μ. Testing with q balances the
amount in each cell, and with μ it makes what leaves one cell enter the next. Diffusion and
advection are forms that lie within one cell: `sides` is a measure on all the sides of each.

The other terms have no derivative. They are rates per unit of concentration, given as arrays, and
hold for a cell, for a slab of a wall layer and for a compartment alike.

Where C = λ = 1, the terms add up to the fluid's own balance, so a uniform concentration stays so.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import ufl
from ufl import Form, Measure, dot, grad, max_value, tr
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from mpet_app.arrays import Array
from mpet_app.physics.kinematics import centroid

dx = ufl.dx(degree=1)

# A cell counts as thin where one side is this many times as large as another.
_THIN = 4


class Hybrid(NamedTuple):
    """A function as its value in a cell, and its trace."""

    cell: Expr
    trace: Expr

    @property
    def jump(self) -> Expr:
        """From the trace to the cell's value."""
        return self.cell - self.trace


def storage(fluid: Array, tau: float) -> Array:
    """φ / τ. The time scheme's history of φ C stands on the right-hand side."""
    return fluid / tau


def loss(fluid: Array, k: float, withdrawn: Array) -> Array:
    """What decays, and what sinks and wells withdraw with the fluid."""
    return k * fluid + withdrawn


def transfer(flow: Array, sigma: Array) -> Array:
    """What network i gives to j with the `flow` β (p_i - p_j), if the share σ is reflected."""
    return (1 - sigma) * np.maximum(flow, 0)


def two_point_conductance(conductance: Array, flow: Array) -> Array:
    """Between two slabs: the diffusion that, with upwinding, gives the centred flux if stable."""
    return np.maximum(conductance - np.abs(flow) / 2, 0)


def diffusion(C: Hybrid, q: Hybrid, phi_D: Expr, weight: Expr) -> Form:
    """(φ D ∇λ, ∇μ), and a stabilisation that penalises the jump between cell and trace.

    The first term is exact for linear functions, with any tensor on any mesh, and the second then
    vanishes. Its `weight` is 1, but see `weight_with_slabs`.
    """
    penalty = _Stabilisation(phi_D)
    C_jump, q_jump = (f.jump - dot(grad(f.trace), penalty.offset) for f in (C, q))
    stabilised = weight * penalty.size / penalty.resistance * C_jump * q_jump
    return (dot(phi_D * grad(C.trace), grad(q.trace)) + stabilised) * dx


def weight_with_slabs(dim: int) -> float:
    """That of the Raviart-Thomas element, which the slabs are sized for. With 1, cells lag."""
    return dim * (dim + 2) / (dim + 1)


def advection(C: Hybrid, q: Hybrid, v_n: Expr, phi_D: Expr, sides: Measure) -> Form:
    """The flow through the sides, with the mean outward flux `v_n` of each.

    It carries the trace, which is second order, as far as `diffusion` outweighs the energy that
    this releases. What flows out beyond that carries the cell's own value. So with no diffusion,
    this is upwinding.
    """
    penalty, mesh = _Stabilisation(phi_D), extract_unique_domain(v_n)
    d = phi_D.ufl_shape[0]
    way = ufl.SpatialCoordinate(mesh) - centroid(mesh) - penalty.offset
    conductance = penalty.size / (penalty.resistance + dot(way, ufl.inv(penalty.shape) * way))
    centred = 2 / d * conductance * ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
    return (v_n * C.trace + max_value(v_n - centred, 0) * C.jump) * q.jump * sides(degree=1)


class _Stabilisation:
    """Penalises the difference between a cell's value and a weighted mean of its traces.

    In a well-shaped cell the weights are equal, so the value is that at the centroid. In a thin
    one the small sides weigh less, or else what diffuses across the cell would have to pass along
    it. Lengths are measured in the metric of D.

    Attributes:
        size, shape: The trace of φ D, and φ D divided by it.
        offset: From the centroid to the point whose value the mean is.
        resistance: The square of a length. On a regular simplex, d times less would give the
            two-point flux. This weaker penalty undershoots less on irregular ones.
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
