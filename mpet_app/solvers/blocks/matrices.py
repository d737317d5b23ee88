"""From a rank's own contributions to distributed PETSc matrices, and their use on arrays."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.parallel import cholesky_qr

type Operator = Callable[[Array], Array]
type Layout = tuple[Indices, int]
"""The global number of each local row or column, and how many the rank owns."""


def first_index(comm: MPI.Comm, owned: int) -> int:
    """The global number of a rank's first entry."""
    return sum(comm.allgather(int(owned))[: comm.rank])


def owned_layout(comm: MPI.Comm, owned: int) -> Layout:
    """The layout of entries that no other rank shares."""
    return first_index(comm, owned) + np.arange(owned), owned


def distributed(
    comm: MPI.Comm, local: sp.csr_array, rows: Layout, columns: Layout, block: int = 1
) -> PETSc.Mat:
    """The sum of every rank's `local`. In serial both layouts must be the identity."""
    if comm.size == 1:
        return from_rows(comm, local, columns[1], block)
    size = (rows[1], None), (columns[1], None)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(size, bsize=block)
    matrix.setType("aij")
    entries = local.tocoo()
    matrix.setPreallocationCOO(
        rows[0].astype(PETSc.IntType)[entries.row], columns[0].astype(PETSc.IntType)[entries.col]
    )
    matrix.setValuesCOO(entries.data)
    # The copy sheds the maps for setting values, which are larger than the matrix.
    copy = PETSc.Mat().createAIJ(size, bsize=block, csr=matrix.getValuesCSR(), comm=comm)
    matrix.destroy()
    return copy


def product(matrix: PETSc.Mat) -> Operator:
    """x -> matrix x"""
    source, target = matrix.createVecs()

    def multiply(x: Array) -> Array:
        source.array[:] = x
        matrix.mult(source, target)
        return target.array_r.copy()

    return multiply


def eliminate(matrix: PETSc.Mat, held: Mask) -> Operator:
    """Decouple the `held` rows and columns in place, keeping their diagonal.

    Returns the product of the former matrix with the held part of a vector.
    """
    first, last = matrix.getOwnershipRange()
    indices = (first + np.flatnonzero(held)).astype(PETSc.IntType)
    rows = PETSc.IS().createStride(last - first, first, 1, comm=matrix.comm)
    columns = product(matrix.createSubMatrix(rows, PETSc.IS().createGeneral(indices, matrix.comm)))
    diagonal = matrix.getDiagonal()
    diagonal.array[held & (diagonal.array == 0)] = 1.0
    matrix.zeroRowsColumns(indices, 1.0)
    matrix.setDiagonal(diagonal)
    return lambda x: columns(x[held])


def owned_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows, with global column numbers."""
    indptr, indices, values = matrix.getValuesCSR()
    return sp.csr_array((values, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def from_rows(comm: MPI.Comm, rows: sp.csr_array, columns: int, block: int = 1) -> PETSc.Mat:
    """The inverse of `owned_rows`, for a rank that owns this many `columns`."""
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    size = (rows.shape[0], None), (columns, None)
    return PETSc.Mat().createAIJ(size, bsize=block, csr=csr, comm=comm)


def scale(matrix: PETSc.Mat, rows: Array | Mask | None, columns: Array | None) -> PETSc.Mat:
    """Multiply the rows and the columns by these factors, in place."""
    left, right = (
        None if factors is None else PETSc.Vec().createWithArray(factors * 1.0, comm=matrix.comm)
        for factors in (rows, columns)
    )
    matrix.diagonalScale(left, right)
    return matrix


def add_to_diagonal(matrix: PETSc.Mat, entries: Array) -> None:
    """In place, even where the diagonal was not stored."""
    first, count = matrix.getOwnershipRange()[0], len(entries)
    rows = sp.diags_array(entries, offsets=first, shape=(count, matrix.getSize()[1]), format="csr")
    matrix.axpy(1.0, from_rows(matrix.comm, rows, count), PETSc.Mat.Structure.DIFFERENT)


def upper_triangle(matrix: PETSc.Mat, block: int) -> None:
    """Keep half of a symmetric matrix, with one index for each block: a third of the memory."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setBlockSize(block)
    matrix.convert("sbaij")


def set_near_null_space(matrix: PETSc.Mat, vectors: Array) -> None:
    """Tell algebraic multigrid which `vectors` (count, owned rows) have little energy."""
    basis = []
    for row in cholesky_qr(matrix.comm.tompi4py(), vectors):
        basis.append(matrix.createVecRight())
        basis[-1].array[:] = row
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
