"""Solves a symmetric system in which dofs are given or tied together, or which has a null space."""

from collections.abc import Sequence

import numpy as np

from mpet_app.arrays import Array, Mask
from mpet_app.backend import MPI
from mpet_app.parallel import total
from mpet_app.solvers.blocks.matrices import Operator


class Constraints:
    """x is given on `fixed`, a combination of `patterns` on `tied`, and orthogonal to `moments`.

    `modes` are the null vectors that the moments remove. One dof is pinned for each, so that the
    matrix is regular without its `held` rows, and is then freed like a pattern.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        fixed: Mask,
        tied: Mask,
        patterns: Sequence[Array],
        modes: Sequence[Array],
        moments: Sequence[Array],
    ) -> None:
        self.comm, self.fixed, self.held = comm, fixed, fixed | tied
        self._patterns, self._moments = list(patterns), list(moments)
        remaining = [np.where(self.held, 0.0, mode) for mode in modes]
        while remaining:  # Gaussian elimination, pivoting on each mode's greatest entry
            mode, pin = remaining.pop(), np.zeros(len(fixed))
            owner = np.argmax(comm.allgather(np.abs(mode).max(initial=0)))
            if comm.rank == owner:
                pin[np.abs(mode).argmax()] = 1.0
            *others, pivot = total(comm, [other @ pin for other in [*remaining, mode]])
            remaining = [m - at / pivot * mode for m, at in zip(remaining, others, strict=True)]
            self._patterns.append(pin)
            self.held |= pin > 0

    def solver(self, lift: Operator, inverse: Operator) -> Operator:
        """The solution for a right-hand side that holds the given values on `fixed`.

        `lift` multiplies a vector's held part by the matrix, and `inverse` solves with the matrix
        whose held rows and columns are eliminated.
        """
        comm, size = self.comm, len(self.fixed)

        def free(b: Array) -> Array:
            return np.where(self.held, 0.0, inverse(np.where(self.held, 0.0, b)))

        def rows(vectors: list[Array]) -> Array:
            return np.array(vectors).reshape(len(vectors), size)

        # x = x0 + Z y - Y μ, where Z extends the patterns harmonically and μ are the multipliers.
        KT, C = rows([lift(pattern) for pattern in self._patterns]), rows(self._moments)
        Z = rows([pattern - free(b) for pattern, b in zip(self._patterns, KT, strict=True)])
        Y = rows([free(moment) for moment in C])
        small = total(comm, np.block([[KT @ Z.T, Z @ C.T], [C @ Z.T, -C @ Y.T]]))
        extension = np.vstack([Z, -Y])

        def solve(b: Array) -> Array:
            given = np.where(self.fixed, b, 0.0)
            if comm.allreduce(bool(given.any()), op=MPI.LOR):
                b = b - lift(given)
            x = given + free(b)
            if len(small):
                x += np.linalg.solve(small, total(comm, np.r_[Z @ b, -C @ x])) @ extension
            return x

        return solve
