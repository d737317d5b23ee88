"""Step b of the paper's algorithm: the displacement that balances given pressures."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.errors import SolverError
from mpet_app.progress import announced
from mpet_app.solvers.blocks import multigrid
from mpet_app.solvers.blocks.coarse import CoarseProblem
from mpet_app.solvers.blocks.constrained import ConstrainedSolver, Constraints
from mpet_app.solvers.blocks.factorizations import compressed_mechanics, factorizations
from mpet_app.solvers.blocks.ksp import CheckedKSP
from mpet_app.solvers.blocks.matrices import eliminate
from mpet_app.solvers.blocks.pace import Pace
from mpet_app.solvers.blocks.plan import BlockSolverPlan
from mpet_app.solvers.blocks.refinement import Refinement, stiffness_contrast
from mpet_app.solvers.blocks.stiffness import (
    add_form,
    empty_matrix,
    node_size,
    shear_contrast,
    shear_stiffness,
)
from mpet_app.solvers.memory import give_back

logger = logging.getLogger(__name__)

# The responses to plates and to free motions enter every solution, so they are solved to round-off.
_RESPONSE_RTOL = 1e-13
# Past this contrast in stiffness, a small momentum residual no longer means a small error. Every
# sweep then makes a whole solve, which is refined if it must be.
_MAX_CONTRAST_ON_DEMAND = 1e6
# Multigrid takes about 7 iterations for a digit, even on slivers, and compressed factors take less
# than one. At these paces, they have become slower than what can replace them.
_MULTIGRID_PACE, _COMPRESSED_PACE = Pace(30, 15), Pace(4, 3)
_MULTIGRID_FAILS = "Multigrid does not converge for the mechanics, as happens on very flat cells. "
_COMPRESSION_FAILS = (
    "The mechanics' compressed factors are too inexact, as happens on very flat cells or in a very "
    "slender body. "
)
_FACTORED_INSTEAD = (
    "The mechanics is factored instead with all digits, which solver.linear=direct would do from "
    "the start."
)
_MULTIGRID_INSTEAD = "Multigrid takes over, which solver.linear=multigrid would use from the start."


class Mechanics:
    """a_h(u, w) + (λ div u, div w) = (f, w) + (pressure, div w). All methods are collective.

    `f` (dofs,) holds the given values on the fixed dofs, and `pressure` is
    `StepOperator.solid_pressure`, or None.

    Attributes:
        linear: The solver for the dofs that nothing holds.
        on_demand: Whether sweeps should ask it only for what earlier displacements leave.
    """

    def __init__(self, solid: ElasticityProblem, plan: BlockSolverPlan) -> None:
        self._solid, self._plan, self._comm = solid, plan, solid.spaces.comm
        rigid, user = solid.rigid, plan.petsc.mechanics
        constraints = Constraints(
            self._comm, solid.fixed, solid.tied, solid.plates, rigid.modes, rigid.moments
        )
        self._held = constraints.held
        cycles = plan.multigrid and user.get("pc_type", "mg") == "mg"
        own = (cycles or "pc_type" not in user) and "ksp_type" not in user
        self.on_demand = own and plan.projects
        self.on_demand &= stiffness_contrast(solid) < _MAX_CONTRAST_ON_DEMAND
        # What takes over from a preconditioner that converges too slowly, and the words for it.
        self._successor: tuple[Callable[[], None], str] | None = None
        if cycles:
            self._set_up_multigrid()
            if own and plan.factors_fit and "ksp_max_it" not in user:
                _MULTIGRID_PACE.enforce(self.linear.ksp.ksp)
                self._successor = self._factor, _MULTIGRID_FAILS + _FACTORED_INSTEAD
        elif plan.compressed:
            self._factor(compressed=True)
            self.linear.pace = _COMPRESSED_PACE
            self._successor = self._factor, _COMPRESSION_FAILS + _FACTORED_INSTEAD
            if not plan.factors_fit:
                self._successor = self._set_up_multigrid, _COMPRESSION_FAILS + _MULTIGRID_INSTEAD
        else:
            self._factor()
        self._refinement = Refinement(solid, self.linear.unit**-2)
        inverse = partial(self._solve, rtol=_RESPONSE_RTOL)
        self._solver = ConstrainedSolver(constraints, self._lift, inverse)
        give_back(self._comm)

    def __call__(
        self, f: Array | float, pressure: Array | None, rtol: float | None = None
    ) -> Array:
        """u, with a true residual below `rtol`, or by default well below the run's."""
        b = self._right_hand_side(f, pressure)
        u = self.inverse(b, rtol)
        displaced = self._comm.allreduce(bool(b[self._solid.fixed].any()), op=MPI.LOR)
        energy = self._energy(u) if displaced else float(u @ b)  # The loads' work is cheaper.
        if self._refinement.is_needed(u, energy, self.linear.defect):
            self._refinement.refine(
                u,
                b,
                self._refinement.elastic_force,
                lambda r: self.inverse(np.where(self._solid.fixed, 0.0, r), rtol),
            )
        return u

    def inverse(self, f: Array, rtol: float | None = None) -> Array:
        """u for the assembled matrix, with no refinement."""
        return self._solver(f, partial(self._solve, rtol=rtol or self._plan.rtol))

    def lift(self, f: Array) -> Array:
        """A displacement that meets the constraints, at the cost of no solve."""
        return self._solver(np.where(self._solid.fixed, f, 0.0), np.zeros_like)

    def residual(self, f: Array | float, pressure: Array | None, u: Array | None) -> Array:
        """The force that `u` leaves unbalanced, less the reactions of the constraints."""
        b = self._right_hand_side(f, pressure)
        if u is not None and self._refinement.is_needed(u, self._energy(u)):
            b, u = b - self._refinement.elastic_force(u), None
        return self._solver.residual(b, u, self.linear.multiply)

    def correction(self, residual: Array, rtol: float) -> Array:
        """A displacement with no given values, which leaves about `rtol` of this `residual`."""
        return self._solver(residual, partial(self._solve, rtol=rtol, checked=False))

    def _solve(self, b: Array, rtol: float, checked: bool = True) -> Array:
        """On the dofs that nothing holds. If it fails, another method may take over."""
        try:
            if checked or self.linear.pace:  # One pass of compressed factors knows no tolerance.
                return self.linear(b, rtol)
            return self.linear.approximate(b, rtol)
        except SolverError:
            if not self._successor:
                raise
        (set_up, message), self._successor = self._successor, None
        logger.warning(message)
        del self.linear
        give_back(self._comm)
        set_up()
        return self.linear(b, rtol)

    def _factor(self, compressed: bool = False) -> None:
        solid, spaces, user = self._solid, self._solid.spaces, self._plan.petsc.mechanics
        matrix, block = self._assemble(solid.form()), node_size(spaces)
        with announced("Factoring the mechanics", self._plan.slow):
            self._lift = eliminate(matrix, self._held)
            libraries, scale = factorizations(matrix, spaces.cells.dim, user, block=block), None
            if compressed:
                libraries = [compressed_mechanics(block, shear_contrast(solid))]
                scale = shear_stiffness(solid, matrix.getDiagonal().array) ** -0.5
            self.linear = CheckedKSP("mechanics", matrix, libraries, user, block=block, scale=scale)

    def _set_up_multigrid(self) -> None:
        solid, plan, spaces, held = self._solid, self._plan, self._solid.spaces, self._held
        matrix = self._assemble(solid.form(0 * solid.lam))  # The coarse problem treats λ apart.
        with announced("Setting up multigrid for the mechanics", plan.slow):
            coarse = multigrid.CoarseCorrection(CoarseProblem(solid, matrix, held))
            give_back(self._comm)
            add_form(matrix, solid.compression_form(), self._comm)
            self._lift = eliminate(matrix, held)
            self.linear = multigrid.for_displacement(
                spaces, matrix, held, node_size(spaces), coarse, plan
            )
            coarse.factor(spaces, plan.single_coarse)

    def _assemble(self, form: ufl.Form) -> PETSc.Mat:
        with announced("Assembling the mechanics", self._plan.slow):
            matrix = add_form(empty_matrix(self._solid.spaces), form, self._comm)
            give_back(self._comm)
        return matrix

    def _energy(self, u: Array) -> float:
        """This rank's part of u·A u, from the matrix whose held dofs are eliminated."""
        free = np.where(self._held, 0.0, u)
        return float(free @ self.linear.multiply(free) + (u + free) @ self._lift(u))

    def _right_hand_side(self, f: Array | float, pressure: Array | None) -> Array:
        spaces = self._solid.spaces
        if pressure is None:
            return f + np.zeros(spaces.U.size)
        return f + np.where(self._solid.fixed, 0.0, spaces.U.accumulate(pressure @ spaces.Bu))


class NoMechanics(Mechanics):
    """That of a rigid solid, which has no dofs."""

    def __init__(self) -> None:
        self.on_demand = False

    def __call__(self, *_: object, **__: object) -> Array:
        return np.zeros(0)

    inverse = residual = __call__
