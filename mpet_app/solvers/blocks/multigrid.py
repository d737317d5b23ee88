"""Krylov solvers with multigrid, for meshes whose factors would not fit in memory."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.discretization.rigid import rigid_body_modes
from mpet_app.discretization.spaces import Spaces
from mpet_app.parallel import total
from mpet_app.solvers.blocks.ksp import CheckedKSP, Options
from mpet_app.solvers.blocks.matrices import distributed, from_blocks, owned_layout
from mpet_app.solvers.blocks.plan import BlockSolverPlan
from mpet_app.solvers.blocks.schur import SchurInverse

_GAMG: Options = {
    "pc_type": "gamg",
    # Dropping weak links on the coarser levels too stalls the coarsening of unstructured meshes.
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "lu",
}

# Gauss-Seidel on the H(div) space, and GAMG on its continuous linear functions. Each rank smooths
# its own rows, which is sure to converge only with the damping that Chebyshev's method gives.
_CYCLE: Options = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in _GAMG.items()},
}


def for_flow(matrix: PETSc.Mat, constants: Array, plan: BlockSolverPlan) -> CheckedKSP:
    """CG with GAMG on the hybridised flow. `constants` are each network's uniform pressure."""
    _set_near_null_space(matrix, constants)
    options = {**_cg(plan), **_GAMG, "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
    return CheckedKSP("flow", matrix, options, plan.petsc.flow)


def for_displacement(spaces: Spaces, matrix: PETSc.Mat, plan: BlockSolverPlan) -> CheckedKSP:
    """CG with the auxiliary-space cycle."""
    options = {**_cg(plan), **_CYCLE}
    prepare = partial(_add_auxiliary_space, spaces, matrix)
    return CheckedKSP("mechanics", matrix, options, plan.petsc.mechanics, prepare)


def for_total_pressure(
    spaces: Spaces,
    A: PETSc.Mat,
    B: PETSc.Mat,
    compliance: Array,
    schur: float,
    plan: BlockSolverPlan,
) -> CheckedKSP:
    """GMRES on [A Bᵀ; B -compliance], with the cycle for A and a mass matrix for the pressure."""
    layout = owned_layout(spaces.comm, len(compliance))
    C, S = (
        distributed(spaces.comm, sp.diags_array(-entries, format="csr"), layout, layout)
        for entries in (compliance, np.full(len(compliance), schur))
    )
    matrix = PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, C]], comm=spaces.comm)

    def prepare(ksp: PETSc.KSP) -> None:
        pc = ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*zip("up", matrix.getNestISs()[0], strict=True))
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.UPPER)
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, S)
        pc.setUp()
        block, pressure = pc.getFieldSplitSubKSP()
        _add_auxiliary_space(spaces, A, block)
        block.setFromOptions()
        inverse = SchurInverse(spaces, A, B, compliance, schur, block.getPC(), _GAMG)
        pressure.getPC().setType("python")
        pressure.getPC().setPythonContext(inverse)

    options = {
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_gmres_restart": 100,
        "ksp_rtol": plan.rtol,
        "ksp_max_it": 3000,
        "pc_type": "fieldsplit",
        "fieldsplit_p_ksp_type": "preonly",
        "fieldsplit_u_ksp_type": "preonly",
        **{f"fieldsplit_u_{key}": value for key, value in _CYCLE.items()},
    }
    return CheckedKSP("mechanics", matrix, options, plan.petsc.mechanics, prepare)


def _cg(plan: BlockSolverPlan) -> Options:
    return {
        "ksp_type": "cg",
        "ksp_norm_type": "natural",
        "ksp_rtol": plan.rtol,
        "ksp_max_it": 2000,
    }


def _add_auxiliary_space(spaces: Spaces, matrix: PETSc.Mat, ksp: PETSc.KSP) -> None:
    d, geometry = spaces.cells.dim, spaces.domain.mesh.geometry
    transfer = _interpolation(spaces)
    coarse = matrix.ptap(transfer)
    owned = geometry.index_map().size_local
    blocked = PETSc.Mat().createAIJ(
        coarse.getSizes(), bsize=d, csr=coarse.getValuesCSR(), comm=spaces.comm
    )
    blocked.setOption(PETSc.Mat.Option.SPD, True)
    x = geometry.x[:owned, :d]
    centre = total(spaces.comm, x.sum(axis=0)) / geometry.index_map().size_global
    modes = rigid_body_modes((x - centre) / spaces.domain.diameter)
    _set_near_null_space(blocked, modes.reshape(len(modes), owned * d))
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, transfer)
    pc.getMGCoarseSolve().setOperators(blocked)
    pc.getMGSmoother(1).setOperators(matrix)


def _interpolation(spaces: Spaces) -> PETSc.Mat:
    """From continuous vector P1, on the mesh's vertices, to the displacement's space."""
    U, cells, d = spaces.U, spaces.cells, spaces.cells.dim
    X = U.element.points
    hats = np.einsum("qv,ab->vaqb", np.c_[1 - X.sum(axis=1), X], np.eye(d)).reshape(-1, len(X), d)
    blocks = U.shares(
        U.interpolate(np.broadcast_to(hats, (cells.count, *hats.shape))).swapaxes(1, 2)
    )
    size = np.abs(blocks)
    blocks[size < 1e-13 * size.max(axis=(1, 2), keepdims=True)] = 0
    vertices = spaces.domain.mesh.geometry.index_map()
    numbers = np.r_[np.arange(*vertices.local_range), vertices.ghosts]
    columns = (cells.vertices[..., None] * d + np.arange(d)).reshape(cells.count, len(hats))
    local = from_blocks(blocks, U.dofs, columns, (U.ghosted_size, len(numbers) * d))
    layout = (numbers[:, None] * d + np.arange(d)).ravel(), vertices.size_local * d
    return distributed(spaces.comm, local, (U.global_dofs(), U.size), layout)


def _set_near_null_space(matrix: PETSc.Mat, vectors: Array) -> None:
    gram = total(matrix.comm.tompi4py(), vectors @ vectors.T)
    basis = []
    for row in np.linalg.solve(np.linalg.cholesky(gram), vectors):
        basis.append(matrix.createVecRight())
        basis[-1].array[:] = row
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
