"""Solves the systems of the hybridised flow, of which each group of networks has one.

Their factors are sparse, and MUMPS spends most of a solve on the overhead of small fronts. CHOLMOD
is four times as fast, but knows no MPI. So a few ranks do better to take whole systems each than to
share every one.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.parallel import collectively
from mpet_app.solvers.blocks import multigrid
from mpet_app.solvers.blocks.factorizations import factorizations, has_cholmod
from mpet_app.solvers.blocks.hybrid import Hybrid
from mpet_app.solvers.blocks.ksp import CheckedKSP
from mpet_app.solvers.blocks.matrices import from_rows, owned_rows
from mpet_app.solvers.blocks.plan import BlockSolverPlan

type Vectors = dict[int, Array]
"""This rank's part of a vector, for each of some systems."""

# With more ranks than this for each system, too many would wait while the others factor.
_MAX_RANKS_PER_SYSTEM = 2


class Shared:
    """Systems whose `solvers` span all ranks. One with no unknowns has no solver."""

    def __init__(self, solvers: dict[int, CheckedKSP]) -> None:
        self._solvers = solvers

    def __call__(self, b: Vectors, rtol: float, atol: float) -> tuple[Vectors, float]:
        """The solutions, and the size of their residuals. See `CheckedKSP` for both."""
        solvers = {k: self._solvers[k] for k in b if k in self._solvers}
        x = b | {k: solve(b[k], rtol, atol) for k, solve in solvers.items()}
        return x, math.hypot(*(solve.defect for solve in solvers.values()))


class Gathered:
    """The same for `matrices` that are each factored by one rank. They are used up."""

    def __init__(self, comm: MPI.Comm, matrices: dict[int, PETSc.Mat], dim: int) -> None:
        self._comm, own = comm, {}
        self._sizes = {k: np.diff(matrix.getOwnershipRanges()) for k, matrix in matrices.items()}
        for k, matrix in matrices.items():
            if parts := comm.gather(owned_rows(matrix), self._owner(k)):
                rows = sp.vstack(parts, format="csr")
                own[k] = from_rows(MPI.COMM_SELF, rows, rows.shape[1])
            matrix.destroy()
        with collectively(comm):
            self._own = Shared(
                {k: CheckedKSP("flow", A, factorizations(A, dim, {}), {}) for k, A in own.items()}
            )

    def __call__(self, b: Vectors, rtol: float, atol: float) -> tuple[Vectors, float]:
        comm, x = self._comm, {k: np.empty_like(part) for k, part in b.items()}
        sizes = {k: self._sizes[k] for k in b if k in self._sizes}
        whole = {k: np.empty(sizes[k].sum()) for k in sizes if self._owner(k) == comm.rank}
        for k in sizes:
            comm.Gatherv(b[k], (whole[k], sizes[k]) if k in whole else None, self._owner(k))
        with collectively(comm):
            whole, defect = self._own(whole, rtol, atol)
        for k in sizes:
            comm.Scatterv((whole[k], sizes[k]) if k in whole else None, x[k], self._owner(k))
        return x, math.sqrt(comm.allreduce(defect**2))

    def _owner(self, system: int) -> int:
        return system % self._comm.size


def multiplier_solver(
    spaces: Spaces,
    hybrids: Sequence[Hybrid],
    matrices: Sequence[PETSc.Mat],
    factored: bool,
    plan: BlockSolverPlan,
) -> Shared | Gathered:
    """Collective. For the `matrices` of `hybrids`, by factors or else by multigrid."""
    comm, dim, user, single = spaces.comm, spaces.cells.dim, plan.petsc.flow, plan.single_flow
    systems = {k: matrix for k, matrix in enumerate(matrices) if matrix.getSize()[0]}
    few_ranks = 1 < comm.size <= _MAX_RANKS_PER_SYSTEM * len(systems)
    if few_ranks and factored and has_cholmod() and not (single or user):
        return Gathered(comm, systems, dim)

    def solver(hybrid: Hybrid, matrix: PETSc.Mat) -> CheckedKSP:
        if not factored:
            return multigrid.for_flow(matrix, hybrid.uniform_pressures(), user)
        libraries = factorizations(matrix, dim, user, single)
        return CheckedKSP("flow", matrix, libraries, user, block=1 if single else None)

    return Shared({k: solver(hybrids[k], matrix) for k, matrix in systems.items()})
