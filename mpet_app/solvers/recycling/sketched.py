"""A basis that is orthonormal in a random sketch of its vectors, which is far cheaper to keep.

Gram-Schmidt reads every stored vector several times for each new one. A *sketch* Θ x has only s
entries, and about the length of x. Here Θ is a sparse sign matrix: it adds each entry of x to a few
random sums, with random signs. The long vectors w_j are stored as they come, and only their
sketches are made orthonormal:

    Θ w_j = Σ_i T_ji q_i,    with T lower triangular.

So the basis is T⁻¹ W, and it is never formed. The stored vectors are read once for each vector that
is asked for, and not at all for one that is added.

If the sketch of a residual is minimised over k directions, the residual is longer than its sketch
by the factor s / (s - k), give or take 1 / √(2 s). See Martinsson and Tropp, *Randomized numerical
linear algebra*, Acta Numerica 29 (2020), sections 9 and 10. `bounds` allows for both.

Each vector that is formed, as every residual is before its sweep, is checked against its
coordinates and these bounds. It fails if it is so small a difference of the w_j that round-off
shows. Only an `OrthonormalBasis` can then go on.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.parallel import norm, total
from mpet_app.solvers.recycling.orthonormal import OrthonormalBasis, padded
from mpet_app.solvers.recycling.rows import Rows
from mpet_app.solvers.store import Store

# The length s of a sketch, which keeps the length of a vector to about 1%.
_SKETCH_LENGTH = 4096
# The nonzeros in each column of Θ. With several, two large entries hardly ever cancel in all sums.
_NONZEROS = 4
# A sketch saves time only if the vectors are this many times as long.
_LEAST_SAVING = 4
# A length may be off by this many standard deviations, which it passes once in three million times.
_DEVIATIONS = 5
# A vector that is formed may differ from what its coordinates stand for by this fraction.
_MAX_ERROR = 0.1
# A vector's products with the basis are no longer than the vector, but for round-off. This many
# times that length would still cost only one digit of the sixteen.
_MAX_GROWTH = 10


class SketchError(ArithmeticError):
    """A vector disagrees with its sketch by more than is allowed. It is raised on every rank."""


class SketchedBasis:
    """Has the methods of `OrthonormalBasis`, but keeps lengths only to within `bounds`."""

    def __init__(self, comm: MPI.Comm, functionals: Array, store: Store, sums: int) -> None:
        self._comm, self._sums, (count, length) = comm, sums, functionals.shape
        self._matrix = _sparse_signs(sums, length, np.random.default_rng(comm.rank))
        self._rows, self._triangle = Rows(length, store), np.zeros((0, 0))
        # The functionals' values end the sketch, so that they stay exact. Scaled like one of the
        # sums, they add next to nothing to its length.
        self._functionals = functionals / math.sqrt(sums)
        #: The sketch distorts a span ever more as its dimension nears s.
        self.capacity = sums // 2
        self._own = slice(comm.rank, None, comm.size)
        last_entries = math.sqrt(sums) * np.eye(count, sums + count, sums)
        self._sketch_basis = OrthonormalBasis(comm, last_entries[:, self._own].copy(), Store())

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._sketch_basis.size

    @property
    def functionals(self) -> Array:
        """The value of each given linear functional (rows) at each basis vector."""
        return self._sketch_basis.functionals

    def bounds(self, directions: int) -> tuple[float, float]:
        """Bounds on ‖vector‖ / ‖coordinates‖, for a residual minimised over `directions`."""
        spread = 1 + _DEVIATIONS / math.sqrt(2 * self._sums)
        return 1 / spread, spread * self._sums / max(self._sums - directions, 1)

    def add(self, *vectors: Array) -> Array:
        """A row of coordinates for each vector, after extending the basis if it must be."""
        old, coordinates = self.size, self._sketch_basis.add(*map(self._sketch, vectors))
        # Each new basis vector is due to the first of the vectors that has a part along it.
        new = (coordinates[:, old:] != 0).argmax(axis=0)
        self._rows.append([vectors[k] for k in new])
        self._triangle = padded(self._triangle, self.size, self.size)
        self._triangle[old:] = coordinates[new]
        return coordinates

    def fill(self, vectors: Array) -> Array:
        """Take over these rows into an empty basis. Returns a column of coordinates for each."""
        if not len(vectors):
            return np.zeros((0, 0))
        coordinates = self._sketch_basis.fill(np.array([*map(self._sketch, vectors)]))
        self._rows.take_over(vectors[: self.size])
        self._triangle = coordinates.T[: self.size].copy()
        return coordinates

    def vectors(self, coordinates: Array) -> Array:
        """The rows that have these rows of coordinates, or `SketchError`."""
        weights = dtrsm(1.0, self._triangle.T, coordinates.T).T
        found, sketches = self._rows.combinations(weights), self._sketch_basis.vectors(coordinates)
        _, upper = self.bounds(min(self.size, self.capacity))
        for vector, sketch in zip(found, sketches, strict=True):
            length, error = (norm(self._comm, x) for x in (sketch, self._sketch(vector) - sketch))
            if not (error <= _MAX_ERROR * length and norm(self._comm, vector) <= upper * length):
                raise SketchError
        return found

    def project(self, vectors: Array) -> Array:
        """The true products of each row of `vectors` with the basis, or `SketchError`."""
        of_rows = total(self._comm, self._rows.products(vectors))
        products = dtrsm(1.0, self._triangle.T, of_rows.T, trans_a=True).T
        if not np.linalg.norm(products) <= _MAX_GROWTH * norm(self._comm, vectors.ravel()):
            raise SketchError
        return products

    def _sketch(self, vector: Array) -> Array:
        """This rank's share of Θ times `vector`."""
        return total(self._comm, np.r_[self._matrix @ vector, self._functionals @ vector])[
            self._own
        ]


type Basis = OrthonormalBasis | SketchedBasis


def is_long(comm: MPI.Comm, length: int) -> bool:
    """Collective. Whether a sketch saves time, for vectors of this `length` on this rank."""
    return comm.allreduce(length) >= _LEAST_SAVING * _SKETCH_LENGTH


def new_basis(comm: MPI.Comm, functionals: Array, store: Store, exact: bool) -> Basis:
    """Collective. A sketched basis, unless it must be `exact` or the vectors are short."""
    if exact or not is_long(comm, functionals.shape[1]):
        return OrthonormalBasis(comm, functionals, store)
    return SketchedBasis(comm, functionals, store, _SKETCH_LENGTH)


def _sparse_signs(sums: int, length: int, generator: np.random.Generator) -> sp.csc_array:
    """Θ, whose columns have unit length and one entry in each of `_NONZEROS` bands of rows."""
    band, shape = sums // _NONZEROS, (length, _NONZEROS)
    rows = generator.integers(band, size=shape, dtype=np.int32)
    rows += band * np.arange(_NONZEROS, dtype=np.int32)
    signs = generator.choice([-1.0, 1.0], shape) / math.sqrt(_NONZEROS)
    starts = np.arange(0, rows.size + 1, _NONZEROS, dtype=np.int32)
    return sp.csc_array((signs.ravel(), rows.ravel(), starts), shape=(sums, length))
