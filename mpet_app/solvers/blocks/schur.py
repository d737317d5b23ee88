"""Approximates the inverse of the total pressure's Schur complement, B A⁻¹ Bᵀ + compliance.

A mass matrix serves in a stout body. Between clamped walls that lie close together, as in the folds
of a cortex, a smooth pressure drives the solid like a fluid through a gap. That adds a Laplacian,
whose coefficient is the displacement under a unit body force.
"""

import numpy as np
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.discretization.spaces import Spaces
from mpet_app.solvers.blocks.ksp import CheckedKSP, Options


class SchurInverse:
    """A PETSc preconditioner. `mass` is the mass matrix's diagonal; `cycle` inverts A roughly."""

    def __init__(
        self,
        spaces: Spaces,
        A: PETSc.Mat,
        B: PETSc.Mat,
        compliance: Array,
        mass: float,
        cycle: PETSc.PC,
        multigrid: Options,
    ) -> None:
        self._mass = mass
        root, scaled = A.createVecRight(), B.copy()
        root.array[:] = np.sqrt(_mobility(spaces, A, cycle))
        scaled.diagonalScale(None, root)
        gaps = scaled.matMult(scaled.transpose(PETSc.Mat()))
        diagonal = gaps.getDiagonal()
        diagonal.array[:] += compliance
        gaps.setDiagonal(diagonal)
        gaps.scale(1 / mass)
        gaps.setOption(PETSc.Mat.Option.SPD, True)
        self._gaps = CheckedKSP("mechanics", gaps, {"ksp_type": "preonly", **multigrid}, {})

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = -(x.array_r + self._gaps(x.array_r)) / self._mass


def _mobility(spaces: Spaces, A: PETSc.Mat, cycle: PETSc.PC) -> Array:
    """The diagonal matrix that comes nearest to A⁻¹ on uniform body forces."""
    U, cells = spaces.U, spaces.cells
    rough = PETSc.KSP().create(A.comm)
    rough.setPC(cycle)
    rough.setType("cg")
    rough.setNormType(PETSc.KSP.NormType.NATURAL)
    rough.setTolerances(rtol=1e-2, max_it=30)
    (u, f), (points, weights) = A.createVecs(), cells.quadrature(spaces.degree)
    work, squares = np.zeros((2, U.size))
    for axis in np.eye(cells.dim):
        force = np.broadcast_to(axis, (cells.count, len(weights), cells.dim))
        f.array[:] = U.accumulate(U.moments(force, points, weights, slice(None)))
        rough.solve(f, u)
        work += u.array_r * f.array_r
        squares += f.array_r**2
    means = U.dofs[:, U.side_dofs[:, 0]]
    is_mean = U.accumulate(U.scatter_add(means, np.ones(means.shape))) > 0
    ratio = np.divide(work, squares, out=np.zeros(U.size), where=is_mean)
    return np.maximum(ratio, 1 / A.getDiagonal().array)
