"""One static problem of the paper: its operators on a vector [u | v_i | p_i], and its norm."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mpet_app.arrays import Array, Mask, alike
from mpet_app.backend import MPI
from mpet_app.discretization.constraints.conditions import Conditions, Leaks
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.constraints.sealed import null_pressures
from mpet_app.discretization.drag import Drag
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.parallel import cholesky_qr, norm, proportion, total
from mpet_app.physics.residual import TERMS
from mpet_app.physics.scaling import Key, Scaling, times

# The solid's share of Λ below which it is weakly coupled.
_WEAK_STORAGE = 0.01
# Two factors that differ by less than this share differ by round-off.
_SAME = 1e-13


class MassTerm(NamedTuple):
    """One term of the mass equations, for the networks that it joins."""

    stored: bool
    networks: list[int]
    coefficient: Array | None  # (P,) its scaled parameter, if it is a lumped term
    image: Callable[[Array], Array]  # from the unknowns to its values (networks, points)


def dilation(spaces: Spaces, scaling: Scaling, x: Array) -> Array:
    """Collective. (points,) The solid's change of volume: div u, and the slabs' own strain."""
    (u, _, p), slabs = spaces.split(x), spaces.slabs
    values = spaces.div_u(u)
    if slabs.count and spaces.deforms:
        felt = (scaling.a * p).sum(axis=0)
        strain = spaces.mass(_slab_strain(scaling, felt - slabs.of_cells(slabs.cell_means(felt))))
        # The strain is tested with the same excess over the mean, which keeps the term symmetric.
        values += spaces.inverse_mass(strain - slabs.spread(strain @ slabs.extension))
    return values


def _slab_strain(scaling: Scaling, excess: Array) -> Array:
    return TERMS["slab_strain"].form(1 / (scaling.lam + scaling.m), excess)


class StepOperator:
    """The mass equations are handled as values at the pressure points: arrays (n, points).

    Making one assembles nothing. All methods are collective.

    Attributes:
        reaction, Lambda: The paper's Λ1 + Λ2 and Λ: (n, n, P).
        fixed_v: Which flux dofs are prescribed: (n, dofs).
        alike: Whether the networks have the same prescribed dofs, and no boundary terms.
        null: A basis (k, n, points) of the pressure null modes, which the equations leave free.
    """

    def __init__(
        self, solid: ElasticityProblem, conditions: Conditions, scaling: Scaling, leaks: Leaks
    ) -> None:
        self.solid, self.scaling, self.spaces = solid, scaling, solid.spaces
        spaces, self.comm = self.spaces, self.spaces.comm
        self.reaction = scaling.reaction()
        self.Lambda = scaling.Lambda()
        self._conditions, self.leaks = conditions, leaks
        self.fixed_v, self.alike = leaks.fixed, leaks.alike

        root = np.linalg.cholesky(np.moveaxis(self.Lambda, 2, 0))
        self._root = np.ascontiguousarray(np.moveaxis(root, 0, 2))
        self._inverse_root = np.ascontiguousarray(np.moveaxis(np.linalg.inv(root), 0, 2))
        self._root_weights = np.sqrt(spaces.weights)
        self.null = null_pressures(solid, scaling, leaks)
        duals = np.array([self.dual(p) for p in self.null]).reshape(len(self.null), self.size)
        self._unreachable = cholesky_qr(self.comm, duals)

    @property
    def size(self) -> int:
        """The number of mass equations on this rank."""
        return self.spaces.networks * len(self.spaces.weights)

    def darcy_matrix(self, network: int) -> sp.csr_array:
        """(R⁻¹ v, z) and the network's walls and membranes, on the broken flux dofs."""
        matrix = Drag(self.spaces, self.scaling.R, network).matrix()
        unit = self.scaling.flux_unit[network] / self.scaling.pressure_unit[network]
        for term in self.leaks.terms[network]:
            matrix += unit * self._conditions.flow_matrix(term, self.solid.mu)
        return matrix

    def dilation_matrix(self) -> sp.csr_array:
        """(a_i div u, q_i): all networks' points by the displacement's ghosted dofs."""
        return self._felt_matrix().T @ (self.spaces.slabs.mean.T @ self.spaces.Bu)

    def pressure_matrix(self) -> sp.csr_array:
        """((Λ1 + Λ2) p, q) and the slabs' own strain: all networks' points by the same."""
        spaces = self.spaces
        excess = spaces.slabs.excess() @ self._felt_matrix()
        strain = sp.diags_array(_slab_strain(self.scaling, spaces.weights))
        return self.lumped_matrix(self.reaction) + excess.T @ strain @ excess

    def lumped_matrix(self, C: Array) -> sp.csr_array:
        """(C p, q) on the points of k networks, for C (k, k, P)."""
        blocks = [[sp.diags_array(self.spaces.mass(entry)) for entry in row] for row in C]
        return sp.block_array(blocks, format="csr")

    def _felt_matrix(self) -> sp.csr_array:
        """(points, n × points) From the pressures to Σ a_i p_i."""
        ones = np.ones(len(self.spaces.weights))
        return sp.hstack([sp.diags_array(a * ones) for a in self.scaling.a], format="csr")

    def mass_terms(self) -> dict[Key, MassTerm]:
        """The terms that sum to `image`."""
        spaces, networks = self.spaces, list(range(self.spaces.networks))

        def outflow(i: int, x: Array) -> Array:
            return spaces.div_v(spaces.split(x).v[i : i + 1])

        def lumped(key: Key, x: Array) -> Array:
            return self.scaling.reactions[key].times(spaces.split(x).p)

        swelling = MassTerm(True, networks, None, lambda x: self.swelling(self.dilation(x)))
        terms: dict[Key, MassTerm] = {("dilation", ()): swelling}
        for i in networks:
            terms["divergence", (i,)] = MassTerm(False, [i], None, partial(outflow, i))
        for key, term in self.scaling.reactions.items():
            terms[key] = MassTerm(
                term.stored, term.networks, term.coefficient, partial(lumped, key)
            )
        return terms

    def darcy_factors(self, other: "StepOperator") -> Array | None:
        """θ (n,) such that each network's `darcy_matrix` here is that of `other` over θ, if any.

        A state (u, v, p) that satisfies Darcy's law there then does so here as (u, θ v, p).
        """
        elements = [
            [p.spaces.slabs.counts, np.array(p.spaces.corrects_flat_cells)] for p in (self, other)
        ]
        factors, same = [], np.array_equal(self.fixed_v, other.fixed_v) and alike(*elements)
        crossed = [p._conditions.interfaces for p in (self, other)]
        same &= alike(*([each.facets.sides] if each else [] for each in crossed))
        ours, theirs = (p.scaling.pressure_unit / p.scaling.flux_unit for p in (self, other))
        for i, R in enumerate(self.scaling.R):
            theta = proportion(self.comm, R, other.scaling.R[i])
            if theta is None:
                return None
            factors.append(theta)
            terms = [problem.leaks.terms[i] for problem in (self, other)]
            if any(terms):  # They follow τ, but not the conductivity.
                same &= math.isclose(theta, ours[i] / theirs[i], rel_tol=_SAME)
                same &= [term.kind for term in terms[0]] == [term.kind for term in terms[1]]
                same &= alike(*([a for term in own for a in term[1:]] for own in terms))
        return np.array(factors) if self.comm.allreduce(same, op=MPI.LAND) else None

    @property
    def stores(self) -> bool:
        """Whether the fluid or the solid stores anything, so that a step has a history."""
        return self.comm.allreduce(int(self.scaling.a.any() or self.scaling.alpha_p.any())) > 0

    def solid_pressure(self, p: Array) -> Array:
        """Σ a_i p_i as the solid feels it, on the rows of `spaces.Bu`. Not collective."""
        return self.spaces.slabs.cell_means((self.scaling.a * p).sum(axis=0))

    def dilation(self, x: Array) -> Array:
        """(points,) The solid's change of volume in the state `x`."""
        return dilation(self.spaces, self.scaling, x)

    def swelling(self, dilation: Array) -> Array:
        """(n, points) The fluid that a `dilation` (points,) makes room for in each network."""
        return self.scaling.a * dilation

    def stabilised(self, L: Array) -> Array:
        """(n, n, P) Λ1 + Λ2 + Λ_L, the reaction of a sweep's flow step, for L (P,)."""
        return self.reaction + self.scaling.coupling(L)

    def lagged(self, x: Array, L: Array) -> Array:
        """a_i (L Σ a_j p_j - div u), which the iterate `x` adds to g in a sweep's flow step."""
        felt = (self.scaling.a * self.spaces.split(x).p).sum(axis=0)
        return self.swelling(L * felt - self.dilation(x))

    def stored(self, x: Array) -> Array:
        """a_i div u + (Λ2 p)_i, which is also the history that `x` leaves in the next step's g."""
        return self.swelling(self.dilation(x)) + times(self.scaling.Lambda2, self.spaces.split(x).p)

    def leaving(self, x: Array) -> Array:
        """div v_i + (Λ1 p)_i"""
        _, v, p = self.spaces.split(x)
        return self.spaces.div_v(v) + times(self.scaling.Lambda1, p)

    def image(self, x: Array) -> Array:
        """The mass equations' left-hand side."""
        return self.stored(x) + self.leaving(x)

    def weigh(self, r: Array) -> Array:
        """Apply Λ^(-1/2) and the root of the mass matrix, so that the length is ‖Λ^(-1/2) r‖.

        Any net source along a pressure null mode is removed, since no solution can balance it.
        """
        weighed = self._weigh(r)
        return weighed - self._along_null(weighed) if len(self.null) else weighed

    def unweigh(self, weighed: Array) -> Array:
        """The inverse of `weigh`."""
        shape = self.spaces.networks, len(self._root_weights)
        return times(self._root, weighed.reshape(shape)) / self._root_weights

    def norm(self, r: Array) -> float:
        """‖Λ^(-1/2) r‖"""
        return norm(self.comm, self.weigh(r))

    @cached_property
    def coupling(self) -> float:
        """From 0 to 1: the force of a rough pressure in the solid's norm, for ‖Λ^(1/2) p‖ = 1."""
        s, points = self.scaling, len(self.spaces.weights)
        swelling = np.broadcast_to(s.a / np.sqrt(np.maximum(s.lam, s.m)), (len(s.a), points))
        return norm(self.comm, self._weigh(swelling)) / math.sqrt(self.spaces.volume)

    @property
    def weakly_coupled(self) -> bool:
        """Whether the solid stores so little fluid that its error hardly moves the pressures."""
        return self.coupling**2 < _WEAK_STORAGE

    def norm_ratio(self, other: "StepOperator") -> float:
        """A bound on `self.norm(r) / other.norm(r)`, by Gershgorin's theorem."""
        M = np.einsum("ijp,jkp->ikp", self._inverse_root, other._root)
        sums = np.abs(np.einsum("ikp,jkp->ijp", M, M)).sum(axis=1)
        return math.sqrt(self.comm.allreduce(sums.max(initial=0), op=MPI.MAX))

    def mass_scale(self, g: Array, x: Array) -> float:
        """The size of the mass equations at the solution `x`, for solvers that have no sweep.

        In place of what a sweep on the loads leaves, it takes the fluid that is stored, and that
        which the pressure would press out of the solid.
        """
        s, p = self.scaling, self.spaces.split(x).p
        pressed = s.a * (s.a * p).sum(axis=0) / np.maximum(s.m, s.lam)
        return max(map(self.norm, (g, self.stored(x), pressed)))

    def dual(self, p: Array) -> Array:
        """The vector whose product with `weigh(r)` is (p, r). Its length is ‖Λ^(1/2) p‖."""
        return times(self._root.swapaxes(0, 1), p * self._root_weights).ravel()

    def primal(self, weighed: Array) -> Array:
        """The inverse of `dual`: Λ⁻¹ r, from `weigh(r)`."""
        shape = self.spaces.networks, len(self._root_weights)
        return times(self._inverse_root.swapaxes(0, 1), weighed.reshape(shape)) / self._root_weights

    def net_source(self, r: Array) -> Array:
        """The part of `r` that no solution can balance."""
        return self.unweigh(self._along_null(self._weigh(r)))

    def null_part(self, p: Array) -> Array:
        """The L² projection of a pressure on the null pressures."""
        physical = p * self.spaces.weights * self.scaling.pressure_unit[:, None] ** 2
        return np.tensordot(total(self.comm, np.tensordot(self.null, physical, 2)), self.null, 1)

    def prescribed(self, b: Array) -> Array:
        """The vector that has the dof values which `b` prescribes, and is zero elsewhere."""
        return np.where(self.fixed(), b, 0.0)

    def fixed(self) -> Mask:
        """Which entries of a vector are prescribed."""
        return np.concatenate([self.solid.fixed, self.fixed_v.ravel(), np.zeros(self.size, bool)])

    def _weigh(self, r: Array) -> Array:
        return times(self._inverse_root, r * self._root_weights).ravel()

    def _along_null(self, weighed: Array) -> Array:
        return total(self.comm, self._unreachable @ weighed) @ self._unreachable
