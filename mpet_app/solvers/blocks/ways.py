"""The ways in which a run's two blocks can be solved, with the time and memory that each needs."""

from collections.abc import Sequence
from typing import NamedTuple

from mpet_app.case import SolverSettings
from mpet_app.discretization.operator import StepOperator
from mpet_app.solvers.blocks.costs import Costs, Method
from mpet_app.solvers.blocks.ksp import has_single_precision
from mpet_app.solvers.blocks.options import chooses_solver
from mpet_app.solvers.blocks.refinement import stiffness_contrast
from mpet_app.solvers.blocks.splitting import group_sizes

# The fraction of the recycled sweeps that should fit in memory, while the rest waits on disk. The
# second is for where the next way would be far slower than the disk.
IN_MEMORY, _LEAST_IN_MEMORY = 0.5, 0.05
# About how many snapshots a run holds that does not recycle.
_SWEEPS_OF_A_STEP = 15
# A solve with a factor of more entries than this is most of a sweep's cost.
_DEAR = 2e8
# Single precision serves the mechanics while no modulus is this many times another.
_MAX_CONTRAST = 3e4


class Way(NamedTuple):
    """How the mechanics is solved, whether the flow is factored, and whether in single precision.

    Multigrid's coarse factor has the flow's precision, if the moduli allow it.
    """

    mechanics: Method
    factored: bool
    single: bool = False

    @property
    def multigrid(self) -> bool:
        return self.mechanics == "multigrid"

    @property
    def lean(self) -> bool:
        """Whether whatever needs less memory is far slower."""
        if self.multigrid:
            return self.single or not self.factored
        return self.mechanics == "compressed factors"

    def in_words(self, deforms: bool) -> str:
        """For the log. A solid that never `deforms` has no mechanics."""
        flow = f"{'single-precision ' * self.single}factors" if self.factored else "multigrid"
        if not deforms:
            return f"{flow} for the flow"
        if self.mechanics == flow:
            return f"{flow} for both blocks"
        return f"{self.mechanics} for the mechanics and {flow} for the flow"


class Ways:
    """Collective. See `plan.choose` for the arguments. Memory is in bytes, over all ranks.

    Attributes:
        groups: How many networks each system of the flow holds.
        even: Whether the moduli are so alike that single precision serves the mechanics.
    """

    def __init__(
        self,
        problem: StepOperator,
        settings: SolverSettings,
        steps: float,
        periodic: bool,
        tracers: int,
    ) -> None:
        self._spaces, self._settings, self._steps = problem.spaces, settings, steps
        self._periodic, self._tracers = periodic, tracers
        self._weakly_coupled = problem.weakly_coupled
        self._responses = len(problem.solid.plates) + 2 * len(problem.solid.rigid.modes)
        self.costs, self.groups = Costs(problem.spaces, steps), group_sizes(problem, settings)
        self.even = stiffness_contrast(problem.solid) < _MAX_CONTRAST

    def allowed(self) -> list[Way]:
        """Those that the settings allow, from the fastest on."""
        settings, costs, linear = self._settings, self.costs, self._settings.linear
        if "direct" in (linear, settings.method):
            return [Way("factors", True)]
        flows = [(True, False), (False, False)]
        methods: list[Method] = ["factors", "multigrid"]
        # In 2D the factors take little of the memory.
        if self._spaces.cells.dim == 3 and has_single_precision():
            flows = [(True, False), (True, True), (False, True)]
            if self.even and not chooses_solver(settings.petsc.mechanics):
                methods.append("compressed factors")
        if not self._spaces.deforms:  # Multigrid, if asked for, is then the flow's.
            return [Way("factors", *flow) for flow in flows if linear == "auto" or not flow[0]]
        if linear == "auto":
            methods.sort(key=self._seconds)
            return [Way(method, *flow) for method in methods for flow in flows]
        small = costs.flow_factor(self.groups) <= costs.factor(True) and not settings.petsc.flow
        return [Way("multigrid", factored and small, single) for factored, single in flows]

    def projects(self, mechanics: Method) -> bool:
        """Whether solves of the mechanics are so dear that sweeps should do without."""
        return mechanics != "factors" or (self.costs.factor(False) > _DEAR and self._weakly_coupled)

    def need(self, way: Way) -> float:
        """The least memory with which it is worth taking."""
        lean = way.lean or self._spaces.cells.dim == 2  # where multigrid saves little
        return self.peak(way, _LEAST_IN_MEMORY if lean else IN_MEMORY)

    def peak(self, way: Way, in_memory: float, groups: Sequence[int] | None = None) -> float:
        """With this fraction of the sweeps `in_memory`, and perhaps other `groups` of networks."""
        costs, method, groups = self.costs, self._settings.method, groups or self.groups
        base = costs.base() + costs.tracers(self._tracers)
        if method == "direct":
            return base + costs.monolithic(True)
        snapshots = self._snapshots(way.mechanics) if method == "fixed_stress" else 0.0
        kept, setting_up = costs.mechanics(way.mechanics, way.single and self.even)
        kept += costs.flow(groups, way.factored, way.single) + in_memory * snapshots
        if self._periodic:
            kept += costs.flow([sum(groups)], way.factored, way.single) + snapshots / 2
        return base + max(kept, setting_up) + (method == "minres") * costs.monolithic(False)

    def _seconds(self, mechanics: Method) -> float:
        on_demand = self._settings.method == "fixed_stress" and self.projects(mechanics)
        return self.costs.seconds(mechanics, on_demand, self._weakly_coupled, self._responses)

    def _snapshots(self, mechanics: Method) -> float:
        wanted = self.costs.snapshots(self.projects(mechanics))
        if not self._settings.recycle:
            wanted *= _SWEEPS_OF_A_STEP / self.costs.sweeps
        if self.projects(mechanics) and not self._weakly_coupled:
            wanted *= min(1 + self._steps / 20, 3)  # more sweeps, each with a displacement
        return min(wanted, (self._settings.recycle_memory_mb or 1e30) * 2**20)
