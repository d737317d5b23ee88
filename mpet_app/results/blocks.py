"""Moves rows between the ranks and rank 0 in blocks, so that no rank holds a whole field."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpet_app.backend import MPI
from mpet_app.parallel import collectively

BLOCK_ROWS = 2**15


class Rows:
    """The rows of a file's arrays that belong to this rank. Every method is collective.

    `numbers` gives the place in the file of each local row. Each place occurs on exactly one rank.
    """

    def __init__(self, comm: MPI.Comm, numbers: NDArray[np.int64]) -> None:
        self._comm = comm
        self._numbers = numbers
        count = comm.allreduce(len(numbers))
        edges = [*range(0, count, min(BLOCK_ROWS, math.ceil(count / comm.size))), count]
        order = np.argsort(numbers)
        shares = np.split(order, np.searchsorted(numbers[order], edges[1:-1]))
        self._blocks = list(zip(edges[:-1], edges[1:], shares, strict=True))

    def gather(self, values: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Yield the blocks in the file's order on rank 0. Every rank must exhaust the iterator."""
        for start, stop, local in self._blocks:
            if self._comm.size == 1:
                yield values[local]
            elif parts := self._comm.gather((self._numbers[local] - start, values[local])):
                parts = [(places, rows) for places, rows in parts if len(places)]
                sample = parts[0][1]
                block = np.empty((stop - start, *sample.shape[1:]), sample.dtype)
                for places, rows in parts:
                    block[places] = rows
                yield block

    def scatter(self, read: Callable[[slice], NDArray[Any]]) -> NDArray[Any]:
        """This rank's rows of the array from which rank 0 can `read` a range of rows."""
        for start, stop, local in self._blocks:
            wanted = self._comm.gather(self._numbers[local] - start)
            shares = None
            with collectively(self._comm):
                if wanted is not None:
                    block = read(slice(start, stop))
                    shares = [block[places] for places in wanted]
            rows = self._comm.scatter(shares)
            if start == 0:
                values = np.empty((len(self._numbers), *rows.shape[1:]), rows.dtype)
            values[local] = rows
        return values
