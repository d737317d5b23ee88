"""Assembles the mechanics' matrix, and tells its solvers what they should know of it."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.compiler import compile_form
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.parallel import total
from mpet_app.solvers.blocks.refinement import stiffness_contrast


def empty_matrix(spaces: Spaces) -> PETSc.Mat:
    """With room for the longest possible row in each. Counting would take a third of the assembly.

    A facet's dof meets those of its two cells, and of their 2 d other neighbours.
    """
    U, d = spaces.U, spaces.cells.dim
    longest = U.element.dim + (1 + 2 * d) * (U.element.dim - U.side_dofs.shape[1])
    columns = U.size, U.index_map.size_global - U.size  # of this rank, and of the others
    room = tuple(min(longest, count) for count in columns)
    matrix = PETSc.Mat().createAIJ(((U.size, None),) * 2, nnz=room, comm=spaces.comm)
    # The default differs on a rank with no rows, and then the assembly hangs.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setLGMap(PETSc.LGMap().create(U.global_dofs().astype(PETSc.IntType), comm=spaces.comm))
    return matrix


def add_form(matrix: PETSc.Mat, form: ufl.Form, comm: MPI.Comm) -> PETSc.Mat:
    """Add the bilinear `form` to `matrix`, and return that."""
    compiled = compile_form(form, comm)
    dolfinx.fem.petsc.assemble_matrix(matrix, compiled).assemble()  # type: ignore[arg-type]
    return matrix


def shear_stiffness(solid: ElasticityProblem, diagonal: Array) -> Array:
    """The matrix's `diagonal`, less about what λ adds to it."""
    spaces = solid.spaces
    weights = np.repeat(spaces.cells.volume / spaces.basis.size, spaces.basis.size)
    compression = spaces.U.accumulate((solid.lam / weights) @ spaces.Bu.power(2))
    return np.maximum(diagonal - compression, diagonal / (2 * stiffness_contrast(solid)))


def shear_contrast(solid: ElasticityProblem) -> float:
    """Collective. The greatest μ over the least."""
    extremes = [solid.m.max(initial=0), (1 / solid.m).max(initial=0)]
    return float(total(solid.spaces.comm, extremes, MPI.MAX).prod())


def node_size(spaces: Spaces) -> int:
    """The number of a facet's dofs, if all dofs come facet by facet, and otherwise 1."""
    U, size = spaces.U, spaces.U.side_dofs.shape[1]
    blocks = U.global_dofs()[U.dofs[:, U.side_dofs]] // size
    grouped = U.side_dofs.size == U.element.dim and bool((blocks == blocks[..., :1]).all())
    return size if spaces.comm.allreduce(grouped, op=MPI.LAND) else 1
