"""Finds u by Galerkin projection onto stored displacements, where elasticity solves are expensive.

A sweep then makes only its flow step, so snapshot k has the momentum residual

    ρ_k = f_k + Bᵀ Σ_i α_i p_ik - A u_k,    summed over the networks i.

Some snapshots are displacements w_j alone. In a combination Σ c_k x_k, their coefficients follow
from the others' by Galerkin's condition

    w_j · Σ_k c_k ρ_k = 0    for every j.

When the residual that remains is too large, one elasticity solve for it gives another w_j. The ρ_k
are kept as coordinates in a basis, so a step knows the size of its residual at no cost.
"""

from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import norm, total
from mpet_app.solvers.blocks.ksp import ROUND_OFF
from mpet_app.solvers.blocks.mechanics import Mechanics
from mpet_app.solvers.recycling.orthonormal import padded, with_column
from mpet_app.solvers.recycling.sketched import new_basis
from mpet_app.solvers.recycling.snapshots import Snapshots
from mpet_app.solvers.store import Store

# The round-off of a load vector relative to that of A u, whose entries sum far more terms.
_FORCE_ROUND_OFF = 1 / 20


class MomentumResidual(NamedTuple):
    """Σ c_k ρ_k times D^(-1/2), where D is the diagonal of A."""

    coordinates: Array
    size: float
    force: float  # the size of the right-hand side
    round_off: float  # a smaller residual cannot be told from zero


class DisplacementSpace:
    """The momentum residuals of all `snapshots`.

    All methods are collective, except `with_displacements` and `residual`.

    Attributes:
        members: The indices of the snapshots that are the w_j.
    """

    def __init__(
        self,
        problem: StepOperator,
        mechanics: Mechanics,
        snapshots: Snapshots,
        store: Store,
        exact: bool,
    ) -> None:
        self.problem, self._spaces, self._comm = problem, problem.spaces, problem.comm
        self._mechanics, self._snapshots = mechanics, snapshots
        self._unit = mechanics.linear.unit  # D^(-1/2)
        self._basis = new_basis(self._comm, np.zeros((0, len(self._unit))), store, exact)
        self.members: list[int] = []
        # A column for each snapshot: the coordinates of ρ_k and of its right-hand side; w_j · ρ_k.
        self._residuals = self._forces = self._tested = np.zeros((0, 0))
        self._round_offs = np.zeros(0)

    def add_residual(self, x: Array, f: Array | float) -> None:
        """Find ρ of the next snapshot, `x`, under the loads `f`."""
        u, _, p = self._spaces.split(x)
        pressure, size = self.problem.solid_pressure(p), norm(self._comm, u / self._unit)
        vectors = [self._mechanics.residual(f, pressure, None)]
        if size:
            vectors.append(self._mechanics.residual(f, pressure, u))
        force, residual = self._basis.add(*(self._unit * vector for vector in vectors))[[0, -1]]
        work = [self._snapshots.displacement(i) @ vectors[-1] for i in self.members]
        self._residuals = with_column(self._residuals, residual)
        self._forces = with_column(self._forces, force)
        self._tested = with_column(self._tested, total(self._comm, work))
        round_off = ROUND_OFF * (size + _FORCE_ROUND_OFF * np.linalg.norm(force))
        self._round_offs = np.append(self._round_offs, round_off)

    def extend_basis(self) -> None:
        """Make the last snapshot, a displacement alone, one of the w_j."""
        self.members.append(last := len(self._snapshots) - 1)
        (products,) = self._basis.project(self._snapshots.displacement(last)[None] / self._unit)
        self._tested = np.vstack([self._tested, products[: len(self._residuals)] @ self._residuals])

    def with_displacements(self, coefficients: Array) -> Array:
        """`coefficients` (snapshots, ...), with those of the w_j set by Galerkin's condition."""
        coefficients = padded(coefficients, len(self._snapshots), *coefficients.shape[1:]).copy()
        energies = self._tested[:, self.members]
        unit = np.abs(energies.diagonal()) ** -0.5
        inverse = unit[:, None] * np.linalg.inv(unit[:, None] * energies * unit) * unit
        coefficients[self.members] -= inverse @ (self._tested @ coefficients)
        return coefficients

    def residual(self, coefficients: Array) -> MomentumResidual:
        """Σ c_k ρ_k, with an upper bound on its size and a lower bound on that of the force."""
        residual = self._residuals @ coefficients
        vectors = residual, self._forces @ coefficients, self._round_offs * coefficients
        size, force, round_off = (float(np.linalg.norm(each)) for each in vectors)
        lower, upper = self._basis.bounds(0)  # Galerkin's condition does not see the sketch.
        return MomentumResidual(residual, upper * size, lower * force, round_off)

    def correction(self, residual: MomentumResidual, rtol: float) -> Array:
        """Solve A w = residual / ‖residual‖ to `rtol`. Returns the snapshot [w | 0 | 0]."""
        (force,) = self._basis.vectors(padded(residual.coordinates, self._basis.size)[None])
        w = self._mechanics.correction(force / (self._unit * residual.size), rtol)
        return np.pad(w, (0, self._spaces.size - len(w)))
