"""A matrix of long rows that grows row by row, and is never copied."""

from collections.abc import Iterable, Iterator

import numpy as np

from mpet_app.arrays import Array
from mpet_app.solvers.store import Kept, Store, in_memory

# The rows in a block, which should stay in the CPU's cache while several vectors are multiplied.
_BLOCK = 16


class Rows:
    """This rank's `length` columns, in blocks that `store` holds. Nothing here is collective."""

    def __init__(self, length: int, store: Store) -> None:
        self._length, self._store = length, store
        self._blocks: list[Kept] = []
        self._count = 0

    def append(self, rows: Iterable[Array]) -> None:
        """Copy these rows in."""
        for row in rows:
            if self._count % _BLOCK == 0:
                self._blocks.append(self._store.empty(_BLOCK, self._length))
            self._blocks[-1]()[self._count % _BLOCK] = row
            self._count += 1

    def take_over(self, rows: Array) -> None:
        """Make these the first rows, with no copy of the blocks that they fill."""
        self._count = len(rows) - len(rows) % _BLOCK
        self._blocks = [in_memory(rows[k : k + _BLOCK]) for k in range(0, self._count, _BLOCK)]
        self.append(rows[self._count :])

    def combinations(self, weights: Array) -> Array:
        """`weights` times the matrix."""
        result, term = np.zeros((2, len(weights), 1, self._length))
        for places, rows in self._filled():
            # BLAS is quicker with a few vectors one by one than with them as a matrix.
            result += np.matmul(weights[:, None, places], rows, out=term)
        return result[:, 0]

    def products(self, vectors: Array) -> Array:
        """`vectors` times the matrix's transpose."""
        products = np.empty((len(vectors), self._count))
        for places, rows in self._filled():
            products[:, places] = (rows @ vectors[..., None])[..., 0]
        return products

    def _filled(self) -> Iterator[tuple[slice, Array]]:
        for first, block in zip(range(0, self._count, _BLOCK), self._blocks, strict=True):
            yield slice(first, first + _BLOCK), block()[: self._count - first]
