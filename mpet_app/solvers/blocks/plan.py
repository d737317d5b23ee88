"""Estimates the size of the factors, and chooses between them and multigrid."""

from dataclasses import dataclass

import numpy as np

from mpet_app.case import SolverSettings
from mpet_app.case.settings import Petsc
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.spaces import HdivSpace, Spaces
from mpet_app.mesh.limits import memory_at_hand
from mpet_app.parallel import machine_count, total

# Factors may take this share of the memory; the recycled basis and the user need the rest.
_SHARE = 0.5


@dataclass(frozen=True)
class BlockSolverPlan:
    """How the mechanics and flow blocks are solved."""

    multigrid: bool
    rtol: float
    petsc: Petsc
    reason: str
    memory: float  # the estimated peak in bytes, over all ranks
    at_hand: float
    sweep_work: float  # the numbers that one sweep reads, over all ranks


def choose(problem: StepOperator, settings: SolverSettings) -> BlockSolverPlan:
    """Collective. The constants are fitted to MUMPS's counts and to measured peaks of memory."""
    spaces, n = problem.spaces, problem.spaces.networks
    at_hand = spaces.comm.bcast(memory_at_hand()) * machine_count(spaces.comm)
    scalar = problem.scaling.uniform and problem.alike
    fill = _fill(spaces)
    cells = spaces.domain.mesh.topology.index_map(spaces.cells.dim).size_global
    # The interior penalty couples a cell to its neighbours, which thickens every separator.
    u, v = _dofs_per_cell(spaces.U), _dofs_per_cell(spaces.V)
    mechanics, flow = 5.5 * u**2 * fill, v**2 * fill * (n if scalar else n**2)
    entries = cells * (spaces.cells.dim + 1) * (spaces.cells.dim + 2) * (u**2 + (v * n) ** 2 / 3)
    base = 1.5e8 * spaces.comm.size + 250 * spaces.unknowns + 30 * entries
    factors = 11 * (mechanics + flow)
    if settings.method == "direct":
        factors = 20 * (1.9 * u + n * v) ** 2 * fill
    fits = base + factors < _SHARE * at_hand
    multigrid = settings.linear == "multigrid" or (settings.linear == "auto" and not fits)
    multigrid &= settings.method != "direct"
    reason = (
        f"with factors the run {'would need' if multigrid else 'needs'} about "
        f"{(base + factors) / 1e9:.2g} GB, {'under' if fits else 'over'} half of the "
        f"{at_hand / 1e9:.0f} GB at hand"
    )
    return BlockSolverPlan(
        multigrid=multigrid,
        # A sweep's result may return in a later step with a far greater weight.
        rtol=max(settings.rtol / 10, 1e-12),
        petsc=settings.petsc,
        reason=reason,
        memory=base + (400 * spaces.unknowns if multigrid else factors),
        at_hand=at_hand,
        sweep_work=200 * entries if multigrid else 2 * (mechanics + flow) + 10 * spaces.unknowns,
    )


def _dofs_per_cell(space: HdivSpace) -> float:
    """In units of one dof per facet. Interior dofs are eliminated first, and cause little fill."""
    per_facet, sides = space.side_dofs.shape[1], len(space.side_dofs)
    return per_facet + 0.5 * (space.element.dim - sides * per_facet) / sides


def _fill(spaces: Spaces) -> float:
    """The entries of a nested-dissection factor with one dof per facet, from the mesh's shape."""
    cells, comm, d = spaces.cells, spaces.comm, spaces.cells.dim
    corners = spaces.domain.mesh.geometry.x[cells.vertices][..., :d]
    count = comm.allreduce(cells.count)
    centres = corners.mean(axis=1)
    middle = total(comm, centres.sum(axis=0)) / count
    axes = np.linalg.eigh(total(comm, (centres - middle).T @ (centres - middle)))[1]
    along = (corners - middle) @ axes - 1e-7 * spaces.domain.diameter
    cut = np.sort(total(comm, ((along.min(axis=1) < 0) & (along.max(axis=1) > 0)).sum(axis=0)))
    thickness = np.clip(count / max(cut[-1], 1), 1, count ** (1 / d))
    if d == 2:
        return count * (4.5 + 3.7 * np.log2(thickness + 1))
    # A folded body, such as a cortex, has thinner necks than any plane finds. A cube has twice as
    # many cells across as it has cells for each exterior facet.
    thickness = min(thickness, np.sqrt(thickness * 2 * count / comm.allreduce(spaces.facets.count)))
    return count * thickness * (14 + 5.6 * np.log(max(cut[2], 1) / max(cut[1], 1)))
