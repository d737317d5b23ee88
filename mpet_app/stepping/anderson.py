"""Anderson's acceleration, for the nonlinear steps and for the periodic start.

Two iterates give a secant pair: the change Δz_j of the unknowns and the change Δr_j of the
residual. An iterate z with the residual r is improved to z + Σ γ_j Δz_j, where γ minimises

    ‖r + Σ γ_j Δr_j‖² + Σ (ε_j γ_j ‖Δr_j‖)².

ε_j estimates the relative error of pair j, which grows as the coefficients move on from where it
was taken. So the pairs of earlier steps are used too, with less weight. For a linear problem,
ε = 0 and this is the generalised conjugate residual method (GCR).
"""

from collections.abc import Callable

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import total

# The normal equations resolve no smaller error.
_MIN_ERROR = 1e-6
# This bounds γ, since the residual does not show the round-off that Δz has in the other equations.
_MAX_GAIN = 1e3


class Anderson:
    """Keeps `memory` pairs. Vectors are this rank's local parts. All methods are collective.

    Attributes:
        last: The z and r that the next pair starts from. Set it to None when the problem changes.
    """

    def __init__(self, comm: MPI.Comm, memory: int) -> None:
        self._comm, self._memory, self._added = comm, memory, 0
        self._dz = self._dr = np.empty((0, 0))
        self._gram, self._error = np.zeros((memory, memory)), np.zeros(memory)
        self.last: tuple[Array, Array] | None = None

    def improved(self, z: Array, r: Array) -> tuple[Array, Array]:
        """The best combination with this new iterate, and the residual that it should have."""
        if self.last is not None:
            self._add(z - self.last[0], r - self.last[1])
        self.last, used = (z, r), slice(self._added)
        if not self._added:
            return z.copy(), r
        gram, dr = self._gram[used, used], self._dr[used]
        # The offset and the cap keep a pair with Δr = 0 from causing an overflow.
        lengths = np.sqrt(gram.diagonal()) + 1e-150
        sums = total(self._comm, np.append(dr @ r, r @ r))
        error = self._error[used] + np.minimum(np.sqrt(sums[-1]) / (_MAX_GAIN * lengths), 1e100)
        matrix = gram / np.outer(lengths, lengths) + np.diag(error**2)
        gamma = np.linalg.solve(matrix, -sums[:-1] / lengths) / lengths
        gamma = self._comm.bcast(gamma)  # All ranks must use the same γ, to the last bit.
        return z + gamma @ self._dz[used], r + gamma @ dr

    def forget(self) -> None:
        """Drop all pairs."""
        self._added, self.last = 0, None

    def age(self, error: float) -> None:
        """Add to the relative error of every pair."""
        self._error += error

    def convert_unknowns(self, linear: Callable[[Array], Array]) -> None:
        """Apply a linear map to all stored unknowns, when their meaning changes."""
        for dz in self._dz[: self._added]:
            dz[:] = linear(dz)
        self.last = self.last and (linear(self.last[0]), self.last[1])

    def convert_residuals(self, linear: Callable[[Array], Array]) -> None:
        """Apply a linear map to all stored residuals, when their norm changes."""
        for dr in (rows := self._dr[: self._added]):
            dr[:] = linear(dr)
        self._gram[: len(rows), : len(rows)] = total(self._comm, rows @ rows.T)
        self.last = self.last and (self.last[0], linear(self.last[1]))

    def _add(self, dz: Array, dr: Array) -> None:
        """Store a pair. When the memory is full, it overwrites the oldest."""
        if not len(self._dz):
            self._dz, self._dr = (np.empty((self._memory, len(v))) for v in (dz, dr))
        k, self._added = self._added % self._memory, self._added + 1
        self._dz[k], self._dr[k], self._error[k] = dz, dr, _MIN_ERROR
        used = slice(self._added)
        self._gram[k, used] = self._gram[used, k] = total(self._comm, self._dr[used] @ dr)
