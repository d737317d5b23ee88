"""Estimates the memory and the work of each way to solve the blocks, before any is set up.

The constants are fitted to MUMPS's counts, and to measured peaks of memory and times.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from mpet_app.discretization.spaces.function_spaces import HdivSpace, Spaces
from mpet_app.parallel import total

type Method = Literal["factors", "compressed factors", "multigrid"]
"""How the mechanics is solved."""

# The passes over its factors, or its cycles, that the mechanics makes for each sweep: in a whole
# solve, and where it finds only the digits that earlier displacements lack.
_PASSES_OF_A_SOLVE = {"factors": 1, "compressed factors": 8, "multigrid": 50}
_PASSES_ON_DEMAND = {"factors": 0.6, "compressed factors": 0.6, "multigrid": 3}
# Compressed factors may prove too inexact, so they must promise to save more seconds than this.
_WORTH_THE_RISK = 1.0


class Costs:
    """Collective. Memory is in bytes and work in seconds of one core, both summed over the ranks.

    Args:
        spaces: The mesh and the elements.
        steps: How many steps the run takes.
    """

    def __init__(self, spaces: Spaces, steps: float) -> None:
        self._d = d = spaces.cells.dim
        self._networks, self._unknowns = spaces.networks, spaces.unknowns
        self._ranks, self._cells = spaces.comm.size, spaces.comm.allreduce(spaces.cells.count)
        self._fill = _fill(spaces)
        self._u = _dofs_per_cell(spaces.U) if spaces.deforms else 0.0
        self._v = _dofs_per_cell(spaces.V)
        #: The entries of the mechanics' matrix. The interior penalty couples neighbouring cells.
        self.entries = 0.6 * (d + 2) * spaces.U.dofs.shape[1] ** 2 * self._cells
        self._flux_entries = spaces.V.element.dim**2 * self._cells
        self._equations = spaces.networks * spaces.comm.allreduce(len(spaces.weights))
        # A cell's slabs are eliminated together, which leaves dense blocks with so many entries.
        per_slab, slabs = spaces.V.side_dofs.shape[1], spaces.slabs.counts.sum(axis=1)
        dense = (spaces.V.element.dim + per_slab * slabs) ** 2 - spaces.V.element.dim**2
        self._slab_entries = spaces.comm.allreduce(int(dense.sum()))
        self._displacements = spaces.comm.allreduce(spaces.U.size)
        #: About how many sweeps a run keeps.
        self.sweeps = min(8 + 3 * steps, 35 + 10 * spaces.networks)
        if self._slab_entries:  # A boundary layer keeps growing, so long runs keep making sweeps.
            self.sweeps *= min(max(steps / 240, 1) ** 0.35, 2.5)

    def base(self) -> float:
        """The libraries, the mesh and the model."""
        return 1.9e8 * self._ranks + 120 * self._unknowns + 1500 * self._cells

    def factor(self, multigrid: bool) -> float:
        """The entries of the mechanics' factor, or of its coarse problem's."""
        if not multigrid:  # The interior penalty thickens every separator.
            return 5.5 * self._u**2 * self._fill
        return (3.0 if self._d == 2 else 5.5) * self._fill

    def mechanics(self, method: Method, single: bool) -> tuple[float, float]:
        """The memory that the mechanics keeps, and the most that its set-up takes.

        Multigrid's coarse factor may be in `single` precision.
        """
        factor = self.factor(method == "multigrid")
        if method == "factors":
            kept = 9 * factor + 5 * self.entries
            if self._ranks > 1:  # MUMPS keeps copies of the matrix, and buffers for its messages.
                kept += 15 * self.entries + min(4 * factor, 1.2e8 * self._ranks)
            return kept, max(kept, 11 * factor + 20 * self.entries)
        if method == "compressed factors":
            kept = _compressed(factor) + 11 * self.entries
            return kept, kept + factor + 10 * self.entries
        cycle = 9 * self.entries + 2500 * self._cells
        kept = cycle + (_compressed(factor) if single else 9 * factor)
        return kept, max(cycle + 16 * self.entries, kept + 1.5 * factor)

    def flow_factor(self, groups: Sequence[int]) -> float:
        """The entries of the flow's factors, for networks in groups of these sizes."""
        return self._v**2 * self._fill * sum(size**2 for size in groups)

    def flow(self, groups: Sequence[int], factored: bool, single: bool) -> float:
        """The memory of the flow."""
        squares = sum(size**2 for size in groups)
        each = [self.flow_factor([size]) for size in groups]
        factors = sum(map(_compressed, each)) if single else 10 * sum(each)
        solver = factors if factored else 40 * self._flux_entries * squares
        cells = self._flux_entries * (30 * self._networks + 15 * squares)
        return solver + cells + self._slab_entries * (50 * self._networks + 12 * squares)

    def snapshots(self, projected: bool) -> float:
        """The memory of the recycled sweeps, whose displacements may be `projected`."""
        numbers = self._unknowns + 2 * self._equations
        if projected:  # a third more sweeps, and about one displacement for two of them
            numbers = 4 / 3 * (numbers + self._displacements + self._equations / 2)
        return 8 * self.sweeps * numbers

    def tracers(self, count: int) -> float:
        """The memory of so many tracers. Their complete factors take only what is left."""
        per_cell = {2: 1900, 3: 2500}[self._d] * self._networks
        return (count and count + 1) * per_cell * self._cells

    def monolithic(self, factored: bool) -> float:
        """The memory of the whole system's matrix, and of its factor."""
        matrix = 60 * (self.entries + 2 * self._networks * self._flux_entries)
        return matrix + factored * 20 * (1.9 * self._u + self._networks * self._v) ** 2 * self._fill

    def seconds(
        self, method: Method, on_demand: bool, weakly_coupled: bool, responses: int
    ) -> float:
        """The work of the mechanics, which solves in every sweep or else only `on_demand`.

        Its constraints need so many `responses`, which are whole solves.
        """
        factor = self.factor(method == "multigrid")
        in_3d = 3e-12 * factor**1.5 if self._d == 3 else 0
        setting_up, one_pass = 3e-8 * factor + in_3d, 1.3e-9 * factor
        if method == "compressed factors":
            setting_up += _WORTH_THE_RISK - 0.8 * in_3d
        if method == "multigrid":
            setting_up += 4e-7 * self.entries
            one_pass = 5e-9 * self.entries + 2.3e-9 * factor
        whole = _PASSES_OF_A_SOLVE[method] * one_pass
        setting_up += responses * whole
        if not on_demand:
            return setting_up + self.sweeps * whole
        sweeps = self.sweeps * (1 if weakly_coupled else 4)
        projecting = 1.5e-7 * self._unknowns
        return setting_up + sweeps * (_PASSES_ON_DEMAND[method] * one_pass + projecting)


def _compressed(entries: float) -> float:
    """The bytes of a factor in single precision. The larger it is, the more is of low rank."""
    return 4 * entries / max(entries / 1e7, 1) ** 0.12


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
