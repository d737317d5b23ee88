"""An orthonormal basis of distributed vectors, which grows to hold whatever it is given."""

import math

import numpy as np
import scipy.linalg

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import gram_schmidt, norm, total
from mpet_app.solvers.recycling.rows import Rows
from mpet_app.solvers.store import Store

# The columns in each chunk of a matrix product that is made in place.
_CHUNK_COLUMNS = 10_000
# What is left of a vector below this fraction of its length is the round-off of Gram-Schmidt.
_ROUND_OFF = 2e-15
# A pass of Gram-Schmidt is enough if the squares of the overlaps that it leaves sum to less than
# this. The Cholesky step is then accurate.
_NEARLY_ORTHOGONAL = 0.01
# Vectors that need more passes than this lie in the span already.
_MAX_PASSES = 4

DEPENDENT = 1e-13
"""A vector depends on others if less than this fraction of it is orthogonal to them."""


class OrthonormalBasis:
    """Vectors in its span are handled by their coordinates, at no cost in the mesh's size.

    Attributes:
        functionals: The value of each given linear functional (rows) at each basis vector.
    """

    #: How many vectors it should hold at most.
    capacity = math.inf

    def __init__(self, comm: MPI.Comm, functionals: Array, store: Store) -> None:
        self._comm, self._functionals = comm, functionals
        # The stored rows are nearly orthonormal, and the basis is `_mixing` times them. That saves
        # the last of the four passes through memory which Gram-Schmidt, done twice, would make.
        self._rows = Rows(functionals.shape[1], store)
        self._mixing = np.zeros((0, 0))
        self.size = 0
        self.functionals = np.zeros((len(functionals), 0))

    def bounds(self, directions: int) -> tuple[float, float]:
        """Lower and upper bounds on ‖vector‖ / ‖coordinates‖. In this basis both are one."""
        return 1.0, 1.0

    def add(self, *vectors: Array) -> Array:
        """A row of coordinates for each vector, after extending the basis if it must be."""
        rest = np.array(vectors)
        floors = _ROUND_OFF * np.sqrt(total(self._comm, np.einsum("ij,ij->i", rest, rest)))
        rest, weights = rest[floors > 0], np.eye(len(rest))[:, floors > 0]
        coordinates, overlap = np.zeros((len(vectors), self.size)), self.project(rest)
        for _ in range(_MAX_PASSES):  # vectors = coordinates basis + weights rest
            coordinates += weights @ overlap
            rest -= self.vectors(overlap)
            weights, rest = self._orthonormalised(weights, rest, floors)
            overlap = self.project(rest)
            if (overlap**2).sum() < _NEARLY_ORTHOGONAL:
                root = np.linalg.cholesky(np.eye(len(rest)) - overlap @ overlap.T)
                self._append(rest, overlap, np.linalg.inv(root))
                return np.c_[coordinates + weights @ overlap, weights @ root]
        return coordinates

    def fill(self, vectors: Array) -> Array:
        """Add all these rows to an empty basis. Returns a column of coordinates for each.

        This is TSQR: a QR factorisation on each rank, and then one of the stacked R factors. It
        overwrites `vectors`, and is far quicker than adding them one by one.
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
            for part in np.array_split(np.arange(length), length // _CHUNK_COLUMNS + 1):
                rows[:, part] = own @ old[:, part]
        self.size, self._mixing = len(rows), np.eye(len(rows))
        self.functionals = total(comm, self._functionals @ rows.T)
        self._rows.take_over(rows)
        return triangle

    def vectors(self, coordinates: Array) -> Array:
        """The rows that have these rows of coordinates."""
        return self._rows.combinations(coordinates @ self._mixing)

    def project(self, vectors: Array) -> Array:
        """The products of each row of `vectors` with the basis."""
        return total(self._comm, self._rows.products(vectors)) @ self._mixing.T

    def _orthonormalised(self, weights: Array, rows: Array, floors: Array) -> tuple[Array, Array]:
        """Rewrite `weights @ rows` with orthonormal rows. Drop any that add less than `floors`."""
        triangle, count = np.zeros((len(rows), len(rows))), 0
        for k, row in enumerate(rows):
            triangle[k, :count], row = gram_schmidt(row, rows[:count], self._comm)
            length = norm(self._comm, row)
            if (np.abs(weights[:, k]) * length > floors).any():
                triangle[k, count], rows[count] = length, row / length
                count += 1
        return weights @ triangle[:, :count], rows[:count]

    def _append(self, rows: Array, overlap: Array, mixing: Array) -> None:
        """Extend the basis by `mixing` times `rows`, less their parts `overlap` in the span."""
        old, self.size = self.size, self.size + len(rows)
        self._rows.append(rows)
        below = mixing @ np.c_[-overlap @ self._mixing, np.eye(len(rows))]
        self._mixing = padded(self._mixing, self.size, self.size)
        self._mixing[old:] = below
        functionals = total(self._comm, self._functionals @ rows.T) - self.functionals @ overlap.T
        self.functionals = np.c_[self.functionals, functionals @ mixing.T]


def padded(array: Array, *shape: int) -> Array:
    """`array` with zeros appended, as coordinates are after their basis has grown."""
    if array.shape == shape:
        return array
    result = np.zeros(shape)
    result[tuple(map(slice, array.shape))] = array
    return result


def with_column(matrix: Array, column: Array, index: int | None = None) -> Array:
    """`matrix` with this column, by default as a new last one. Both are padded to fit."""
    index = matrix.shape[1] if index is None else index
    result = padded(matrix, max(len(matrix), len(column)), max(matrix.shape[1], index + 1))
    result[:, index] = padded(column, len(result))
    return result
