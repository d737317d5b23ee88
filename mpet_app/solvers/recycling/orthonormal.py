"""An orthonormal basis of distributed vectors, which grows to hold whatever it is given."""

import math

import numpy as np
import scipy.linalg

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
        """The coordinates of `vector`, after extending the basis if it must be."""
        coordinates, whole = np.zeros(self.size), norm(self._comm, vector)
        if whole == 0:
            return coordinates
        rest, overlap = vector, self.project(vector)
        for _ in range(4):
            coordinates += overlap
            rest = rest - self.vector(overlap)
            length = norm(self._comm, rest)
            if not length > 2e-15 * whole:
                break
            overlap = self.project(rest)
            if overlap @ overlap < length**2 / 100:
                length = math.sqrt(length**2 - overlap @ overlap)
                self._append(rest / length, overlap / length)
                return np.append(coordinates + overlap, length)
        return coordinates

    def fill(self, vectors: Array) -> Array:
        """`add` all these rows, which are used up, to an empty basis. Returns columns.

        A QR factorisation on each rank, and one of their triangles, is far quicker than adding them
        one by one.
        """
        comm, (count, length) = self._comm, vectors.shape
        rows, triangle = np.zeros((0, length)), np.zeros((0, count))
        if vectors.size:
            q, triangle = scipy.linalg.qr(vectors.T, True, mode="economic", check_finite=False)
            rows = q.T
        if comm.size > 1:
            triangles = comm.allgather(triangle)
            mixing, triangle = comm.bcast(np.linalg.qr(np.vstack(triangles)))
            first = sum(map(len, triangles[: comm.rank]))
            own, old, rows = mixing[first : first + len(rows)].T, rows, vectors[: len(triangle)]
            for part in np.array_split(np.arange(length), length // 10_000 + 1):
                rows[:, part] = own @ old[:, part]
        self.size, self._mixing = len(rows), np.eye(len(rows))
        self.tested = total(comm, self._tests @ rows.T)
        self._blocks = [rows[first : first + _BLOCK] for first in range(0, self.size, _BLOCK)]
        if self._blocks:
            self._blocks[-1] = padded(self._blocks[-1], _BLOCK, length)
        return triangle

    def vector(self, coordinates: Array) -> Array:
        """The vector with these coordinates."""
        result, weights = np.zeros(self._tests.shape[1]), coordinates @ self._mixing
        for index, rows in enumerate(self._filled()):
            result += weights[index * _BLOCK : (index + 1) * _BLOCK] @ rows
        return result

    def project(self, vector: Array) -> Array:
        """The products of `vector` with the basis."""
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
