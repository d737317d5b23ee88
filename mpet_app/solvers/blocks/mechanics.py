"""Step b of the paper's algorithm: the displacement that balances given pressures."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.compiler import compile_form
from mpet_app.discretization.elasticity import ElasticityProblem
from mpet_app.discretization.spaces import Spaces
from mpet_app.solvers.blocks import multigrid
from mpet_app.solvers.blocks.constrained import Constraints
from mpet_app.solvers.blocks.ksp import CheckedKSP, Options, mumps_cholesky
from mpet_app.solvers.blocks.matrices import distributed, eliminate, owned_layout
from mpet_app.solvers.blocks.plan import BlockSolverPlan

# Above this λ/2μ, multigrid on the displacement alone is slower than with the total pressure.
_NEARLY_INCOMPRESSIBLE = 8.0


class Mechanics:
    """a_h(u, w) + (λ div u, div w) = (f, w) + (pressure, div w)"""

    def __init__(self, solid: ElasticityProblem, plan: BlockSolverPlan) -> None:
        self._solid = solid
        spaces, user = solid.spaces, plan.petsc.mechanics
        ratio = spaces.comm.allreduce((solid.lam / solid.m).max(initial=0), op=MPI.MAX)
        self._mixed = plan.multigrid and ratio > _NEARLY_INCOMPRESSIBLE and "pc_type" not in user
        if self._mixed:
            self._set_up_mixed(plan)
            return
        constraints, matrix = self._constraints(0), self._assemble(solid.form())
        lift = eliminate(matrix, constraints.held)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if plan.multigrid:
            self.linear = multigrid.for_displacement(spaces, matrix, plan)
        else:
            options = {**mumps_cholesky(spaces.cells.dim), **_by_facets(spaces)}
            self.linear = CheckedKSP("mechanics", matrix, options, user)
        self._solve = constraints.solver(lift, self.linear)

    def __call__(self, f: Array | float, pressure: Array) -> Array:
        """`f` holds the given values on the fixed dofs. `pressure` is Σ a_i p_i."""
        spaces, solid = self._solid.spaces, self._solid
        direct = pressure * solid.m / (self._excess + solid.m) if self._mixed else pressure
        b = f + np.where(solid.fixed, 0.0, spaces.U.accumulate(direct @ spaces.Bu))
        if self._mixed:
            b = np.r_[b, self._unit * spaces.weights * pressure / (self._excess + solid.m)]
        return self._solve(b)[: spaces.U.size]

    def _set_up_mixed(self, plan: BlockSolverPlan) -> None:
        """Add the total pressure q = λ' div u - θ pressure, with θ = λ' / (λ' + m), as an unknown.

        λ' is most of λ. No large terms then cancel, so the solver's tolerance holds for div u too.
        """
        solid, spaces = self._solid, self._solid.spaces
        comm, U, w = spaces.comm, spaces.U, spaces.weights
        kept = np.minimum(solid.lam - 1e-3 * solid.m, 0.0)
        self._excess = solid.lam - kept
        A = self._assemble(solid.form(kept))
        constraints = self._constraints(len(w))
        held = constraints.held[: U.size]
        lift = eliminate(A, held)
        A.setOption(PETSc.Mat.Option.SPD, True)
        # In this unit of q, the Schur complement's diagonal is as large as that of A.
        typical = A.getDiagonal().sum() / A.getSize()[0]
        self._unit = np.sqrt(typical / (w * (1 / solid.m + 1 / self._excess)))
        B = spaces.Bu.multiply(self._unit[:, None]).tocsr()
        free = B.multiply(U.ghosted(np.where(held, 0.0, 1.0))).tocsr()
        coupling = distributed(comm, free, owned_layout(comm, len(w)), (U.global_dofs(), U.size))
        compliance = self._unit**2 * w / self._excess
        self.linear = multigrid.for_total_pressure(spaces, A, coupling, compliance, typical, plan)
        self._solve = constraints.solver(
            lambda x: np.r_[lift(x[: U.size]), B @ U.ghosted(x[: U.size] * held)], self.linear
        )

    def _constraints(self, extra: int) -> Constraints:
        solid = self._solid
        fixed, tied = (np.pad(mask, (0, extra)) for mask in (solid.fixed, solid.tied))
        vectors = solid.plates, solid.rigid.modes, solid.rigid.moments
        padded = ([np.pad(vector, (0, extra)) for vector in group] for group in vectors)
        return Constraints(solid.spaces.comm, fixed, tied, *padded)

    def _assemble(self, form: ufl.Form) -> PETSc.Mat:
        matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form, self._solid.spaces.comm))
        matrix.assemble()
        return matrix


def _by_facets(spaces: Spaces) -> Options:
    """If the dofs come facet by facet, MUMPS can order the facets, which is quicker."""
    U, size = spaces.U, spaces.U.side_dofs.shape[1]
    blocks = U.global_dofs()[U.dofs[:, U.side_dofs]] // size
    grouped = U.side_dofs.size == U.element.dim and bool((blocks == blocks[..., :1]).all())
    return {"mat_mumps_icntl_15": -size} if spaces.comm.allreduce(grouped, op=MPI.LAND) else {}
