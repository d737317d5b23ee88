"""Tells early that an iteration converges too slowly, so that another method can take over."""

from typing import NamedTuple

from petsc4py import PETSc


class Pace(NamedTuple):
    """The convergence below which a preconditioner is not worth keeping."""

    head_start: int  # iterations, since the residual may rise at first
    per_digit: int  # iterations from then on

    def is_missed(self, iterations: int, reduction: float) -> bool:
        """Whether the residual should be below `reduction` of its first size by now."""
        digits = (iterations - self.head_start) / self.per_digit
        return digits > 0 and reduction > 0.1**digits

    def enforce(self, ksp: PETSc.KSP) -> None:
        """Make each solve of `ksp` fail as soon as it falls behind."""
        norms: list[float] = []

        def test(_: PETSc.KSP, iterations: int, size: float) -> int:
            norms[iterations:] = [size]
            missed = iterations and self.is_missed(iterations, min(norms) / norms[0])
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT if missed else 0

        ksp.addConvergenceTest(test)
