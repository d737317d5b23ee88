"""Finds the independent patterns among the loads of successive steps."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import norm, total
from mpet_app.solvers.base import LoadSpace, check_finite


class LoadBasis:
    """Orthonormal `rows` of load data, which span every load so far to within `rtol`."""

    def __init__(self, comm: MPI.Comm, loads: LoadSpace, rtol: float) -> None:
        self._comm, self._loads, self._rtol = comm, loads, rtol
        self.rows = np.zeros((0, len(loads.owner)))

    def amplitudes(self, data: Array) -> Array:
        """The weights of the rows that give `data`, after adding a row if it needs one."""
        weights, rest = np.zeros(len(self.rows)), data
        for _ in range(2):
            overlap = total(self._comm, self.rows @ rest)
            weights, rest = weights + overlap, rest - overlap @ self.rows
        # Each load is held to its own size, since a small one may have a large effect.
        squares = [
            np.bincount(self._loads.owner, x**2, self._loads.load_count) for x in (data, rest)
        ]
        whole, left = total(self._comm, squares)
        check_finite(whole.sum())
        if (left <= self._rtol**2 * whole + 1e-28 * whole.sum()).all():
            return weights
        length = norm(self._comm, rest)
        self.rows = np.vstack([self.rows, rest / length])
        return np.append(weights, length)
