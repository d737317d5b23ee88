"""An orthonormal basis of distributed vectors, which grows to hold whatever it is given."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import norm, total

_BLOCK = 32


class Frame:
    """Vectors in its span are handled by their coordinates, at no cost in the mesh's size.

    `tested` holds the products of each basis vector with the rows of `tests`.
    """

    def __init__(self, comm: MPI.Comm, tests: Array) -> None:
        self._comm, self._tests = comm, tests
        self._blocks: list[Array] = []
        self.size = 0
        self.tested = np.zeros((len(tests), 0))

    def add(self, vector: Array) -> Array:
        """The coordinates of `vector`, after extending the frame if it must be."""
        coordinates, rest = np.zeros(self.size), vector.copy()
        whole = length = norm(self._comm, rest)
        for _ in range(3):
            before, overlap = length, self.project(rest)
            coordinates += overlap
            rest -= self.vector(overlap)
            length = norm(self._comm, rest)
            if length <= 2e-15 * whole:
                return coordinates
            if length >= 0.3 * before:  # so little has cancelled that the rest is orthogonal
                break
        self._append(rest / length)
        return np.append(coordinates, length)

    def project(self, vector: Array) -> Array:
        """The coordinates of the nearest vector in the span."""
        products = [rows @ vector for rows in self._filled()]
        return total(self._comm, np.concatenate([np.empty(0), *products]))

    def vector(self, coordinates: Array) -> Array:
        """The vector with these coordinates."""
        result = np.zeros(self._tests.shape[1])
        for index, rows in enumerate(self._filled()):
            result += coordinates[index * _BLOCK : (index + 1) * _BLOCK] @ rows
        return result

    def _filled(self) -> list[Array]:
        return [block[: self.size - index * _BLOCK] for index, block in enumerate(self._blocks)]

    def _append(self, unit: Array) -> None:
        if self.size % _BLOCK == 0:
            self._blocks.append(np.empty((_BLOCK, len(unit))))
        self._blocks[-1][self.size % _BLOCK] = unit
        self.size += 1
        self.tested = np.c_[self.tested, total(self._comm, self._tests @ unit)]


def padded(array: Array, *shape: int) -> Array:
    """`array` with zeros appended, as coordinates are after the frame has grown."""
    if array.shape == shape:
        return array
    result = np.zeros(shape)
    result[tuple(map(slice, array.shape))] = array
    return result


def with_column(matrix: Array, column: Array) -> Array:
    """`matrix` with one more column, both padded to the same height."""
    result = padded(matrix, max(len(matrix), len(column)), matrix.shape[1] + 1)
    result[: len(column), -1] = column
    return result
