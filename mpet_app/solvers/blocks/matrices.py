"""From a rank's own contributions to distributed PETSc matrices, and their use on arrays."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI

type Operator = Callable[[Array], Array]
type Layout = tuple[Indices, int]
"""The global number of each local row or column, and how many the rank owns."""


def first_index(comm: MPI.Comm, owned: int) -> int:
    """The global number of a rank's first entry."""
    return sum(comm.allgather(int(owned))[: comm.rank])


def owned_layout(comm: MPI.Comm, owned: int) -> Layout:
    """The layout of entries that no other rank shares."""
    return first_index(comm, owned) + np.arange(owned), owned


def from_blocks(
    blocks: Array, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> sp.csr_array:
    """The sum of the cells' `blocks` (cells, r, c), placed at their `rows` and `columns`."""
    kept = blocks != 0
    places = rows.astype(np.int32)[:, :, None], columns.astype(np.int32)[:, None]
    i, j = (np.broadcast_to(place, blocks.shape)[kept] for place in places)
    return sp.csr_array((blocks[kept], (i, j)), shape=shape)


def distributed(
    comm: MPI.Comm, local: sp.csr_array, rows: Layout, columns: Layout, block: int = 1
) -> PETSc.Mat:
    """The sum of every rank's `local`. In serial both layouts must be the identity."""
    size = (rows[1], None), (columns[1], None)
    if comm.size == 1:
        local.sort_indices()
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        return PETSc.Mat().createAIJ(size, bsize=block, csr=csr, comm=comm)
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
