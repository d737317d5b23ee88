"""Conjugate gradients with multigrid, for meshes whose factors would not fit in memory.

The cycle for the mechanics smooths on `patches`, and corrects in the space of `coarse`, where the
problem is factored.
"""

from petsc4py import PETSc

from mpet_app.arrays import Array, Mask
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.solvers.blocks.coarse import CoarseProblem
from mpet_app.solvers.blocks.factorizations import mumps
from mpet_app.solvers.blocks.ksp import KSP, CheckedKSP
from mpet_app.solvers.blocks.matrices import scale, set_near_null_space
from mpet_app.solvers.blocks.options import Options
from mpet_app.solvers.blocks.patches import patch_inverse
from mpet_app.solvers.blocks.plan import BlockSolverPlan
from mpet_app.solvers.memory import give_back

_CG: Options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 2000}

_FLOW: Options = {
    **_CG,
    "pc_type": "gamg",
    # Dropping weak links on the coarser levels too stalls the coarsening of unstructured meshes.
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "lu",
}

_MECHANICS: Options = {
    **_CG,
    "pc_type": "mg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "mat",
}
# Two cells with a common facet touch 4 patches in 2D and 9 in 3D, which bounds the spectrum.
_PATCHES = {2: 4, 3: 9}
# The smoother damps the eigenvalues from this fraction of that bound upward.
_SMOOTHED_SHARE = 0.14


def for_flow(matrix: PETSc.Mat, constants: Array, user: Options) -> CheckedKSP:
    """GAMG on the hybridised flow. `constants` are each network's uniform pressure."""

    def prepare(_: PETSc.KSP, unit: Array) -> None:
        set_near_null_space(matrix, constants / unit)

    return CheckedKSP("flow", matrix, [_FLOW], user, prepare)


class CoarseCorrection:
    """The coarse level's solver, for PETSc. Its unknowns are [u1 | q | RT0].

    Attributes:
        interpolation: From those unknowns to the displacement's dofs.
    """

    def __init__(self, coarse: CoarseProblem) -> None:
        self.interpolation, self._matrix = coarse.interpolation, coarse.matrix.convert("sbaij")
        self._size = self._matrix.getLocalSize()[0]

    def factor(self, spaces: Spaces, single: bool) -> None:
        """This takes the most memory, so it waits for the fine level to shrink."""
        give_back(spaces.comm)
        # Any order of pivots is stable, since one block is positive and the other negative.
        options = {**mumps(spaces.cells.dim, single), "mat_mumps_cntl_1": 0.0}
        self.solve = KSP("coarse", self._matrix, options, {})

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """RT0 is scaled so that its block is the identity."""
        x.copy(y)
        y.array[: self._size] = self.solve(x.array_r[: self._size])


def for_displacement(
    spaces: Spaces,
    matrix: PETSc.Mat,
    held: Mask,
    block: int,
    coarse: CoarseCorrection,
    plan: BlockSolverPlan,
) -> CheckedKSP:
    """For a `matrix` whose `held` dofs are eliminated, and whose dofs come in nodes of `block`."""

    def prepare(ksp: PETSc.KSP, unit: Array) -> None:
        pc, interpolation = ksp.getPC(), scale(coarse.interpolation, 1 / unit, None)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, interpolation)
        pc.getMGSmoother(1).setOperators(matrix, patch_inverse(spaces, matrix, held, block))
        below, size = pc.getMGCoarseSolve(), interpolation.getSizes()[1]
        # Its solver needs only the size.
        below.setOperators(PETSc.Mat().createConstantDiagonal((size, size), 1.0, matrix.comm))
        below.getPC().setType("python")
        below.getPC().setPythonContext(coarse)

    most = _PATCHES[spaces.cells.dim]
    options = {
        **_MECHANICS,
        "mg_levels_ksp_chebyshev_eigenvalues": f"{most * _SMOOTHED_SHARE},{most}",
    }
    return CheckedKSP("mechanics", matrix, [options], plan.petsc.mechanics, prepare, block)
