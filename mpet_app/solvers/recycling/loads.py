"""Finds a basis of the loads of successive steps. Each vector of it costs at most one sweep."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import gram_schmidt, norm, total
from mpet_app.solvers.base import LoadSpace, check_finite

# A remainder below this fraction of all the data is the round-off of the projection.
_ROUND_OFF = 1e-14


class LoadBasis:
    """Orthonormal `rows` of load data, which span every load so far to within `rtol`."""

    def __init__(self, comm: MPI.Comm, loads: LoadSpace, rtol: float) -> None:
        self._comm, self._loads, self._rtol = comm, loads, rtol
        self.rows = np.zeros((0, len(loads.load_index)))

    def __len__(self) -> int:
        return len(self.rows)

    def amplitudes(self, data: Array) -> Array:
        """The amplitudes of the rows that give `data`, after adding a row if it needs one."""
        amplitudes, rest = gram_schmidt(data, self.rows, self._comm)
        # Each of the case's loads is checked against its own norm, since a small one may matter.
        squares = [
            np.bincount(self._loads.load_index, x**2, self._loads.load_count) for x in (data, rest)
        ]
        whole, left = total(self._comm, squares)
        check_finite(whole.sum())
        if (left <= self._rtol**2 * whole + _ROUND_OFF**2 * whole.sum()).all():
            return amplitudes
        length = norm(self._comm, rest)
        self.rows = np.vstack([self.rows, rest / length])
        return np.append(amplitudes, length)
