"""Step a of the paper's algorithm: the fluxes and pressures of all networks."""

import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.discretization.operator import StepOperator
from mpet_app.physics.scaling import diagonal, times
from mpet_app.progress import announced
from mpet_app.solvers.blocks.hybrid import BrokenFlux, Hybrid
from mpet_app.solvers.blocks.multipliers import multiplier_solver
from mpet_app.solvers.blocks.plan import BlockSolverPlan
from mpet_app.solvers.blocks.splitting import are_independent, find_groups, find_modes
from mpet_app.solvers.memory import give_back
from mpet_app.solvers.store import Store

# A pressure null mode makes the step singular. These shares of R and of C's diagonal, which lie
# above their round-off, are then added to C. The outer iteration corrects the shift.
_SHIFT_OF_R, _SHIFT_OF_C = 1e-8, 1e-13


class Flow:
    """(R_i⁻¹ v_i, z) - (p_i, div z) = (b_i, z), and div v_i + (C p)_i = r_i, for C (n, n, P).

    If it may be `inexact`, networks that C hardly couples are solved apart. The result then
    satisfies Darcy's law, but the second equation only nearly.

    Attributes:
        defect: What the last solve has left in Darcy's law, or 0 if that was round-off.
    """

    def __init__(
        self, problem: StepOperator, C: Array, plan: BlockSolverPlan, inexact: bool = False
    ) -> None:
        spaces, scaling, n = problem.spaces, problem.scaling, problem.spaces.networks
        if len(problem.null):
            C = C + diagonal(
                _SHIFT_OF_R * scaling.R_least() + _SHIFT_OF_C * np.einsum("iip->ip", C)
            )
        self._fixed, self._modes, self.defect = problem.fixed_v, find_modes(problem, C), 0.0
        if self._modes is not None:
            C = diagonal(self._modes[0][:, None])
        self._groups = find_groups(problem, C) if inexact or self._modes else [np.arange(n)]
        count = len(self._groups)
        # The groups that are solved at the same time, and the rows of C for what came before them.
        self._turns, self._couplings = [list(range(count))], None
        if not are_independent(problem, C, self._groups):
            self._turns, self._couplings = [[k] for k in range(count)], [C[g] for g in self._groups]
        factored = plan.factors_flow([len(group) for group in self._groups])
        doing = "Factoring the flow" if factored else "Setting up multigrid for the flow"
        with announced(doing, plan.slow):
            self._hybrids, matrices = zip(*self._hybridised(problem, C, plan), strict=True)
            self._linear = multiplier_solver(spaces, self._hybrids, matrices, factored, plan)

    def __call__(
        self, b: Array | None, r: Array, rtol: float, atol: float = 0.0
    ) -> tuple[Array, Array]:
        """v and p. `b` holds the given fluxes on the fixed dofs.

        The tolerances are for the jumps of the broken flux, in its energy norm.
        """
        if self._modes is None:
            return self._in_turn(b, r, rtol, atol)
        _, X, Y = self._modes
        loads = None if b is None else np.where(self._fixed, X.T @ b, Y.T @ b)
        v, p = self._in_turn(loads, X.T @ r, rtol, atol)
        return (Y @ v if b is None else np.where(self._fixed, b, Y @ v)), X @ p

    def _hybridised(
        self, problem: StepOperator, C: Array, plan: BlockSolverPlan
    ) -> Iterator[tuple[Hybrid, PETSc.Mat]]:
        """Each group's problem and its multipliers' matrix. The modes share one flux."""
        spaces, store = problem.spaces, Store(short=plan.short)

        def flux(i: int, factor: Array | float = 1.0) -> BrokenFlux:
            return BrokenFlux(spaces, problem.darcy_matrix(i) * factor, self._fixed[i], store)

        shared = [flux(0, problem.scaling.R[0][0])] if self._modes else []
        for group in self._groups:
            fluxes = shared or [flux(int(i)) for i in group]
            hybrid = Hybrid(spaces, fluxes, problem.lumped_matrix(C[np.ix_(group, group)]))
            yield hybrid, hybrid.matrix()
            if not shared or group is self._groups[-1]:
                for each in fluxes:
                    each.drop_blocks()
            if plan.tight:
                give_back(spaces.comm)

    def _in_turn(self, b: Array | None, r: Array, rtol: float, atol: float) -> tuple[Array, Array]:
        """One pass of block Gauss-Seidel over the turns."""
        v, p, self.defect = np.empty(self._fixed.shape), np.zeros(r.shape), 0.0
        for turn in self._turns:
            parts = {}
            for k in turn:
                group = self._groups[k]
                rest = r[group] - times(self._couplings[k], p) if self._couplings else r[group]
                parts[k] = self._hybrids[k].condense(None if b is None else b[group], rest)
            jumps = {k: part.jumps for k, part in parts.items()}
            multipliers, defect = self._linear(jumps, rtol, atol)
            self.defect = math.hypot(self.defect, defect)
            for k, part in parts.items():
                group = self._groups[k]
                v[group], p[group] = self._hybrids[k].expand(part, multipliers[k])
        return v, p
