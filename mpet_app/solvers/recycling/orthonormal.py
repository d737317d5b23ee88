"""An orthonormal basis of distributed vectors, which grows to hold whatever it is given."""

import math

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import norm, total

_BLOCK = 32


class OrthonormalBasis:
    """Vectors in its span are handled by their coordinates, at no cost in the mesh's size.

    `tested` holds the products of each basis vector with the rows of `tests`.
    """

    def __init__(self, comm: MPI.Comm, tests: Array) -> None:
        self._comm, self._tests = comm, tests
        # The stored rows are nearly orthonormal, and the basis is `_mixing` times them. That saves
        # the last of the four passes through memory which Gram-Schmidt, done twice, would make.
        self._blocks: list[Array] = []
        self._mixing = np.zeros((0, 0))
        self.size = 0
        self.tested = np.zeros((len(tests), 0))

    def add(self, vector: Array) -> Array:
        """The coordinates of `vector`, after extending the frame if it must be."""
        coordinates, rest, overlap = np.zeros(self.size), vector, self._project(vector)
        whole = norm(self._comm, vector)
        for _ in range(4):
            coordinates += overlap
            rest = rest - self.vector(overlap)
            length = norm(self._comm, rest)
            if not length > 2e-15 * whole:
                break
            overlap = self._project(rest)
            if overlap @ overlap < length**2 / 100:
                length = math.sqrt(length**2 - overlap @ overlap)
                self._append(rest / length, overlap / length)
                return np.append(coordinates + overlap, length)
        return coordinates

    def vector(self, coordinates: Array) -> Array:
        """The vector with these coordinates."""
        result, weights = np.zeros(self._tests.shape[1]), coordinates @ self._mixing
        for index, rows in enumerate(self._filled()):
            result += weights[index * _BLOCK : (index + 1) * _BLOCK] @ rows
        return result

    def _project(self, vector: Array) -> Array:
        products = [rows @ vector for rows in self._filled()]
        return self._mixing @ total(self._comm, np.concatenate([np.empty(0), *products]))

    def _filled(self) -> list[Array]:
        return [block[: self.size - index * _BLOCK] for index, block in enumerate(self._blocks)]

    def _append(self, row: Array, overlap: Array) -> None:
        """Extend the basis by `row`, less its part `overlap` in the span."""
        if self.size % _BLOCK == 0:
            self._blocks.append(np.empty((_BLOCK, len(row))))
        self._blocks[-1][self.size % _BLOCK] = row
        self.size += 1
        mixing = np.append(-overlap @ self._mixing, 1.0)
        self._mixing = with_column(self._mixing.T, mixing).T
        tested = total(self._comm, self._tests @ row) - self.tested @ overlap
        self.tested = np.c_[self.tested, tested]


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
