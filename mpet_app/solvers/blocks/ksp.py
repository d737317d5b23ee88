"""PETSc's solvers, with options of their own, held to the true residual."""

import functools
import itertools
import logging
import weakref
from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.errors import SolverError
from mpet_app.parallel import norm, total
from mpet_app.solvers.blocks.factorizations import factorizations, mumps
from mpet_app.solvers.blocks.matrices import product, upper_triangle
from mpet_app.solvers.blocks.options import Options
from mpet_app.solvers.blocks.pace import Pace

type Prepare = Callable[[PETSc.KSP, Array], None]

logger = logging.getLogger(__name__)
_serial_numbers = itertools.count()

# The values of MUMPS's INFOG(1) for memory that the system refused, and for its own workspace.
_MUMPS_NO_MEMORY = -5, -7, -13, -19
_MUMPS_NO_WORKSPACE = -8, -9, -11, -14, -17, -20
_PETSC_NO_MEMORY = 55
# Around a preconditioner that the user chooses, which need not be symmetric.
_GMRES: Options = {"ksp_type": "gmres", "ksp_rtol": 1e-12}

OVERFLOW = "a number has overflowed. Check the sizes and units of the loads, coefficients and step"

# With a unit diagonal, rounding x alone leaves a residual of about this times ‖x‖.
ROUND_OFF = 1e-14
# Conjugate gradients around a user's weak preconditioner may need this many iterations.
_MAX_REFINEMENTS = 3000
# They have stalled if the least residual came at iteration k, and 2 k plus this many have passed.
_PATIENCE = 300
# PETSc refuses a relative tolerance of one or more.
_LOOSEST_RTOL = 0.9


@functools.cache
def has_single_precision() -> bool:
    """Whether this build of PETSc can make MUMPS factor in it. Others ignore the option."""
    three = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [3.0]), comm=PETSc.COMM_SELF)
    (third,) = KSP("trial", three, mumps(3, single=True), {})(np.ones(1))
    return bool(abs(3 * third - 1) > 1e-12)


class KSP:
    """One PETSc solver, which turns every failure into a `SolverError`.

    Args:
        name: The block's name in `solver.petsc`.
        matrix: The operator.
        options: Ours, without their dashes.
        user: The user's, which override them.
        prepare: Builds the preconditioner, before the options are read.
    """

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
        self._single = "pc_precision" in options or "pc_precision" in user
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(prefix := f"mpet{next(_serial_numbers)}_")
        self._x, self._b = matrix.createVecs()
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
            raise self._refused(error) from None
        if reason := self.ksp.getPC().getFailedReason():
            cause = f"its factorisation broke down ({_name(PETSc.PC.FailedReason, reason)})"
            raise self._out_of_memory() or self.failure(cause)

    def __call__(self, b: Array, rtol: float | None = None) -> Array:
        """Whatever PETSc makes of `b`. The user's `ksp_rtol` prevails over `rtol`."""
        if rtol is not None and "ksp_rtol" not in self._user:
            self.ksp.setTolerances(rtol=min(rtol, _LOOSEST_RTOL))
        self._b.array[:] = b
        length = self._b.normalize() if self._single else 1.0  # whose range is narrow
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            raise self._refused(error) from None
        if not self.solves:
            self._report_unused()
        self.solves += 1
        self.iterations += self.ksp.its
        if self.ksp.reason < 0:
            reason = _name(PETSc.KSP.ConvergedReason, self.ksp.reason)
            raise self.failure(f"{reason} after {self.ksp.its} iterations")
        return length * self._x.array_r

    def failure(self, cause: str) -> SolverError:
        """The error for this cause, with advice."""
        advice = "Try the other solver.linear, or solver=direct on a coarser mesh"
        if self._user:
            advice = f"Check the options in solver.petsc.{self.name}"
        return SolverError(f"the {self.name} solve failed: {cause}. {advice}")

    def _report_unused(self) -> None:
        database, prefix = PETSc.Options(), self.ksp.getOptionsPrefix()
        for key in self._user:
            if not database.used(prefix + key):
                logger.warning(
                    "solver.petsc.%s.%s: PETSc has not used this option.", self.name, key
                )
        self._forget()

    def _refused(self, error: PETSc.Error) -> SolverError:
        if isinstance(error.__cause__, SolverError):  # from a solver inside the preconditioner
            return error.__cause__
        if error.ierr == _PETSC_NO_MEMORY:
            return self._short_of_memory("PETSc could not allocate it")
        return self._out_of_memory() or self.failure(_cause(error))

    def _out_of_memory(self) -> SolverError | None:
        try:
            code = self.ksp.getPC().getFactorMatrix().getMumpsInfog(1)
        except PETSc.Error:  # not MUMPS
            return None
        said = f"MUMPS's INFOG(1) = {code}"
        if code in _MUMPS_NO_WORKSPACE and self.name != "monolithic":
            key = f"solver.petsc.{self.name}.mat_mumps_icntl_14"
            return SolverError(
                f"the {self.name} factorisation ran out of the memory that MUMPS had set aside "
                f"({said}). Let it set more aside, with {key}=100"
            )
        if code in _MUMPS_NO_MEMORY + _MUMPS_NO_WORKSPACE:
            return self._short_of_memory(said)
        return None

    def _short_of_memory(self, cause: str) -> SolverError:
        advice = {
            "monolithic": "Use solver=fixed_stress, which needs far less",
            "coarse": "Use more machines, or a coarser mesh",
        }.get(self.name, "Use solver.linear=multigrid, or set solver.memory_mb to what the run has")
        if self.ksp.getPC().getType() not in ("lu", "cholesky"):
            advice = "Use more machines, or a coarser mesh"
        if "mat_mumps_icntl_23" in self._user:
            advice = f"Raise or remove solver.petsc.{self.name}.mat_mumps_icntl_23"
        return SolverError(f"the {self.name} factorisation ran out of memory ({cause}). {advice}")


class CheckedKSP:
    """Solves with a positive definite `matrix`, whatever the user's options make of the solver.

    Residuals are measured as ‖D^(-1/2) r‖, where D is the diagonal, which no preconditioner can
    flatter. PETSc gets the matrix with its rows and columns multiplied by `scale`, by default to a
    unit diagonal, unless the preconditioner is the user's. `prepare` gets the KSP and D^(-1/2).
    The matrix is used up: with `block`, only its upper triangle is kept, in blocks of that size.
    Of the `candidates`, the first that can be set up is used.

    Attributes:
        unit: D^(-1/2).
        pace: If set, a solve fails once its refinement falls behind it.
        defect: The last checked solve's residual, or 0 if that was round-off.
    """

    def __init__(
        self,
        name: str,
        matrix: PETSc.Mat,
        candidates: Sequence[Options],
        user: Options,
        prepare: Prepare | None = None,
        block: int | None = None,
        scale: Array | None = None,
    ) -> None:
        self._comm, self.defect = matrix.comm.tompi4py(), 0.0
        self.pace: Pace | None = None
        diagonal = matrix.getDiagonal()
        self.unit: Array = np.abs(diagonal.array) ** -0.5
        self._scale: Array | float = self.unit if scale is None else scale
        diagonal.array[:] = self._scale
        if user.get("pc_type", candidates[0]["pc_type"]) != candidates[0]["pc_type"]:
            # Nothing that was chosen for our preconditioner need suit another.
            prepare, block = None, None
            if user["pc_type"] in ("lu", "cholesky"):
                candidates = factorizations(matrix, 2, user)
            else:  # Algebraic multigrid expects constants to be near the null space.
                candidates = [_GMRES]
                self._scale = diagonal.norm() / matrix.getSize()[0] ** 0.5
                diagonal.set(self._scale)
        matrix.diagonalScale(diagonal, diagonal)
        self._sets_rtol = "ksp_rtol" not in candidates[0]

        def build(ksp: PETSc.KSP) -> None:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            if prepare:
                prepare(ksp, self.unit)
            if block and "pc_factor_mat_solver_type" not in user:
                upper_triangle(matrix, 1 if "cholmod" in libraries else block)  # It has no blocks.
            if "pc_precision" not in candidates[0]:  # MUMPS mends no pivot of a matrix called SPD.
                matrix.setOption(PETSc.Mat.Option.SPD, True)

        libraries = [options.get("pc_factor_mat_solver_type") for options in candidates]
        for options, library in zip(candidates, libraries, strict=True):
            try:
                self.ksp = KSP(name, matrix, options, user, build)
                break
            except SolverError:
                if options is candidates[-1]:
                    raise
                logger.info("The library %s cannot factor the %s, so MUMPS does.", library, name)
        self._product = product(matrix)

    def multiply(self, x: Array) -> Array:
        """The matrix, as it was given, times `x`."""
        return self._product(x / self._scale) / self._scale

    def approximate(self, b: Array, rtol: float) -> Array:
        """One solve, for a caller that checks the residual itself."""
        return self._scale * self.ksp(self._scale * b, rtol if self._sets_rtol else None)

    def __call__(self, b: Array, rtol: float, atol: float = 0.0) -> Array:
        """x with a residual below `rtol` times `b`, `atol` or round-off. Else `SolverError`.

        If one solve falls short, it becomes the preconditioner of flexible conjugate gradients.
        """
        comm, whole = self._comm, norm(self._comm, self.unit * b)
        if not np.isfinite(whole):
            raise SolverError(OVERFLOW)
        rtol = max(rtol, atol / whole) if whole else rtol
        x = self.approximate(b, max(rtol, ROUND_OFF) / 2)
        r, last, least, best = b - self.multiply(x), None, np.inf, 0
        for count in range(_MAX_REFINEMENTS):
            size, floor = norm(comm, self.unit * r), ROUND_OFF * norm(comm, x / self.unit)
            if size <= max(rtol * whole, floor):
                self.defect = size if size > floor else 0.0
                return x
            least, best = (size, count) if size < least else (least, best)
            if not np.isfinite(size) or count > 2 * best + _PATIENCE:
                break
            if self.pace and self.pace.is_missed(count, least / whole):
                break
            step = self.approximate(r, max(rtol * whole, floor) / size / 2)
            if last is not None:
                step -= total(comm, step @ last[1]) / last[2] * last[0]
            image = self.multiply(step)
            gain, energy = total(comm, [step @ r, step @ image])
            if not energy > 0:
                break
            x += gain / energy * step
            r, last = r - gain / energy * image, (step, image, energy)
        raise self.ksp.failure(f"its true residual stays at {size / whole:.1e}")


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
