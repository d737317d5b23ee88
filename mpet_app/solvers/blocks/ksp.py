"""A PETSc solver with options of its own, which reports every failure."""

import itertools
import logging
import weakref
from collections.abc import Callable, Mapping

from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.errors import SolverError

type Options = Mapping[str, str | int | float | bool | None]

logger = logging.getLogger(__name__)
_serial_numbers = itertools.count()

_MUMPS_CHOLESKY: Options = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 5,  # nested dissection by METIS
}


def mumps_cholesky(dim: int) -> Options:
    """The options that factor a symmetric matrix fastest, for a mesh of this dimension."""
    # With no tolerance, block low-rank factoring is exact. Its kernels are faster on large fronts.
    return {**_MUMPS_CHOLESKY, "mat_mumps_icntl_35": 3} if dim == 3 else _MUMPS_CHOLESKY


class CheckedKSP:
    """Solves with `matrix`. `name` is the block's name in `solver.petsc`, which gives `user`."""

    def __init__(
        self,
        name: str,
        matrix: PETSc.Mat,
        options: Options,
        user: Options,
        prepare: Callable[[PETSc.KSP], None] | None = None,
    ) -> None:
        self.name, self._user = name, user
        self.solves = self.iterations = 0
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(prefix := f"mpet{next(_serial_numbers)}_")
        self._x, self._b = matrix.createVecs()
        if "pc_type" in user and user["pc_type"] != options["pc_type"]:
            # Nothing that was chosen for our preconditioner need suit another.
            exact = user["pc_type"] in ("lu", "cholesky")
            options = {**_MUMPS_CHOLESKY} if exact else {"ksp_type": "gmres", "ksp_rtol": 1e-12}
            prepare = None
        settings = {prefix + key: value for key, value in {**options, **user}.items()}
        database = PETSc.Options()
        for key, value in settings.items():
            database.setValue(key, value)
        # Nested solvers read their options as late as in the first solve.
        self._forget = weakref.finalize(self, _remove, list(settings))
        try:
            if prepare:
                prepare(self.ksp)
            self.ksp.setFromOptions()
            self.ksp.setUp()
        except PETSc.Error as error:
            raise self._failure(_cause(error)) from None
        if reason := self.ksp.getPC().getFailedReason():
            raise self._failure(
                f"its factorisation broke down ({_name(PETSc.PC.FailedReason, reason)})"
            )

    def __call__(self, b: Array) -> Array:
        self._b.array[:] = b
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            raise self._failure(_cause(error)) from None
        if not self.solves:
            self._report_unused()
        self.solves += 1
        self.iterations += self.ksp.its
        if self.ksp.reason < 0:
            reason = _name(PETSc.KSP.ConvergedReason, self.ksp.reason)
            raise self._failure(f"{reason} after {self.ksp.its} iterations")
        return self._x.array_r.copy()

    def _report_unused(self) -> None:
        database, prefix = PETSc.Options(), self.ksp.getOptionsPrefix()
        for key in self._user:
            if not database.used(prefix + key):
                logger.warning(
                    "solver.petsc.%s.%s: PETSc has not used this option.", self.name, key
                )
        self._forget()

    def _failure(self, cause: str) -> SolverError:
        advice = "Try solver.linear=multigrid if memory is short, and else solver.linear=direct"
        if self._user:
            advice = f"Check the options in solver.petsc.{self.name}"
        return SolverError(f"the {self.name} solve failed: {cause}. {advice}")


def _remove(keys: list[str]) -> None:
    database = PETSc.Options()
    for key in keys:
        database.delValue(key)


def _name(kinds: type, number: int) -> str:
    names = [name for name, value in vars(kinds).items() if value == number and name.isupper()]
    return names[0] if names else str(number)


def _cause(error: PETSc.Error) -> str:
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()]
    return "; ".join(line for line in lines if line and "() at " not in line) or str(error)
