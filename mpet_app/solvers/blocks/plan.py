"""Chooses for each block the fastest solver that fits in the memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpet_app.backend import MPI
from mpet_app.case import SolverSettings
from mpet_app.case.schema.solver import Petsc
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError
from mpet_app.solvers.blocks.costs import Costs, Method
from mpet_app.solvers.blocks.ksp import has_single_precision
from mpet_app.solvers.blocks.options import check_options, chooses_solver
from mpet_app.solvers.blocks.refinement import stiffness_contrast
from mpet_app.solvers.blocks.splitting import group_sizes
from mpet_app.solvers.memory import give_back, memory_at_hand, memory_in_use

# The estimate may be short. Without `solver.memory_mb`, other programs need memory too.
_SHARE_OF_CAP, _SHARE_OF_MACHINE = 0.9, 0.8
# If nothing fits in those shares, one of the leanest ways may come this close to the limit.
_SHARE_AT_MOST = 0.97
# The fraction of the recycled sweeps that should fit in memory. The rest waits on disk.
_IN_MEMORY = 0.5
# A set-up with more entries than this in the mechanics' matrix takes seconds.
_SLOW = 4e6
# About how many snapshots a run holds that does not recycle.
_SWEEPS_OF_A_STEP = 15
# With no cap, a run is refused only if it needs this many times what is at hand: there may be swap.
_HOPELESS = 1.5
# A block's solve that nothing else checks goes to this fraction of `solver.rtol`.
_BLOCK_SHARE = 0.1
# Round-off would keep it from a lower tolerance than this.
_MIN_RTOL = 1e-12
# A solve with a factor of more entries than this is most of a sweep's cost.
_DEAR = 2e8
# Single precision serves the mechanics while no modulus is this many times another.
_MAX_CONTRAST = 3e4


class _Way(NamedTuple):
    """How the mechanics is solved, whether the flow is factored, and whether in single precision.

    Multigrid's coarse factor has the flow's precision.
    """

    mechanics: Method
    factored: bool
    single: bool = False

    @property
    def multigrid(self) -> bool:
        return self.mechanics == "multigrid"

    @property
    def lean(self) -> bool:
        """Whether it may keep its sweeps on disk, since what needs less memory is far slower."""
        if self.multigrid:
            return self.single or not self.factored
        return self.mechanics == "compressed factors"


@dataclass(frozen=True)
class BlockSolverPlan:
    """How the mechanics and flow blocks are solved. Memory is in bytes, over all ranks.

    Attributes:
        multigrid: Whether the mechanics is solved by it, and not factored.
        compressed: Whether its factors are only a preconditioner, in single precision.
        factors_fit: Whether its exact factors would fit, should either of these fail.
        single_coarse, single_flow: Whether multigrid's factor, and the flow's, have half the
            digits. They are then preconditioners, so the result keeps all of its own.
        projects: Whether solves of the mechanics are so dear that sweeps should do without.
        flow_room: The flow is factored if the squares of its groups' sizes sum to no more.
        rtol: For a block's solve that nothing else checks.
        choice, reason: The plan and its cause, in words.
        memory: The estimated peak.
        capped: Whether `solver.memory_mb` sets the limit.
        at_hand, budget: What the run may use, and what it plans to fill at most.
        most: The run stops once the ranks hold more than this.
        sweep_work: The numbers that one sweep reads.
        refusal: Why the run cannot start, if it cannot.
    """

    multigrid: bool
    compressed: bool
    factors_fit: bool
    single_coarse: bool
    single_flow: bool
    projects: bool
    flow_room: int
    rtol: float
    petsc: Petsc
    choice: str
    reason: str
    memory: float
    capped: bool
    at_hand: float
    budget: float
    most: float
    sweep_work: float
    slow: bool
    refusal: str

    @property
    def tight(self) -> bool:
        """Whether the estimate is over half the budget, so that freed memory should be returned."""
        return 2 * self.memory > self.budget

    @property
    def short(self) -> bool:
        """Whether the estimate fills the budget, so that what is seldom read should go to disk."""
        return self.memory >= self.budget

    def factors_flow(self, groups: Sequence[int]) -> bool:
        """Whether the flow is factored, with its networks in groups of these sizes."""
        return sum(size**2 for size in groups) <= self.flow_room

    def spare(self, comm: MPI.Comm) -> float:
        """Collective. The budget, less what the ranks hold now."""
        give_back(comm)
        return self.budget - comm.allreduce(memory_in_use())

    def check_use(self, comm: MPI.Comm) -> None:
        """Collective. Stop a run that has outgrown its memory, while it can still save a step."""
        used = comm.allreduce(memory_in_use())
        if used > self.most and self.budget - self.spare(comm) > self.most:
            cure = "Raise solver.memory_mb" if self.capped else "Give the job more memory"
            raise InputError(
                f"solver{'.memory_mb' * self.capped}: the run has filled the "
                f"{self.at_hand / 1e9:.3g} GB that it may use. {cure}, and restart it. If it "
                "recycles sweeps, a lower solver.recycle_memory_mb or a TMPDIR with room also helps"
            )

    def check(self) -> None:
        """Raise `InputError` if the run cannot fit."""
        if self.refusal:
            raise InputError(self.refusal)


def choose(
    problem: StepOperator,
    settings: SolverSettings,
    steps: float = 1,
    periodic: bool = False,
    tracers: int = 0,
) -> BlockSolverPlan:
    """Collective. The plan for a run of `steps` steps whose first operator is `problem`.

    A `periodic` start also solves one long step, with a flow and sweeps of its own. The run carries
    so many `tracers`.
    """
    check_options(settings.petsc)
    costs, method, linear = Costs(problem.spaces, steps), settings.method, settings.linear
    at_hand, cap = memory_at_hand(problem.comm), (settings.memory_mb or 0) * 2**20
    most = _SHARE_AT_MOST * at_hand
    if capped := 0 < cap < at_hand:
        # The cap does not count what the process held before, as a notebook may.
        foreign = max(problem.comm.allreduce(memory_in_use()) - costs.base(), 0.0)
        at_hand, most = cap, min(cap + foreign, most)
    budget = at_hand * (_SHARE_OF_CAP if capped else _SHARE_OF_MACHINE)
    groups = group_sizes(problem, settings)

    even = stiffness_contrast(problem.solid) < _MAX_CONTRAST

    base = costs.base() + costs.tracers(tracers)

    def projects(mechanics: Method) -> bool:
        return mechanics != "factors" or (costs.factor(False) > _DEAR and problem.weakly_coupled)

    def seconds(mechanics: Method) -> float:
        on_demand = method == "fixed_stress" and projects(mechanics)
        return costs.seconds(mechanics, on_demand, problem.weakly_coupled)

    def snapshots(mechanics: Method) -> float:
        recycles = method == "fixed_stress"
        wanted = costs.snapshots(projects(mechanics)) * (
            1 if settings.recycle else _SWEEPS_OF_A_STEP / costs.sweeps
        )
        if projects(mechanics) and not problem.weakly_coupled:
            wanted *= min(1 + steps / 20, 3)  # more sweeps, each with a displacement
        return recycles * min(wanted, (settings.recycle_memory_mb or 1e30) * 2**20)

    def peak(way: _Way, share: float, groups: Sequence[int] = groups) -> float:
        if method == "direct":
            return base + costs.monolithic(True)
        mechanics, factored, single = way
        kept, setting_up = costs.mechanics(mechanics, single and even)
        kept += costs.flow(groups, factored, single) + share * snapshots(mechanics)
        kept += periodic * (costs.flow([sum(groups)], factored, single) + snapshots(mechanics) / 2)
        return base + max(kept, setting_up) + (method == "minres") * costs.monolithic(False)

    deforms = problem.spaces.deforms
    options = _ways(problem, settings, costs, groups, seconds, even)
    in_2d = problem.spaces.cells.dim == 2  # Multigrid then saves little memory, and takes long.
    needs = {way: peak(way, _IN_MEMORY / (10 if way.lean or in_2d else 1)) for way in options}
    fitting = [option for option in options if needs[option] <= budget]
    fitting += [way for way in options if way.lean and needs[way] <= _SHARE_AT_MOST * at_hand]
    chosen = fitting[0] if fitting else min(options, key=needs.__getitem__)
    multigrid, (mechanics, factored, single) = chosen.multigrid, chosen
    memory = max(min(peak(chosen, 1), budget), needs[chosen])

    limit = "that solver.memory_mb allows" if capped else "at hand"
    room = f"the {at_hand / 1e9:.3g} GB {limit}"
    if chosen == options[0]:
        reason = "as asked" if linear != "auto" or method == "direct" else "the fastest choice"
        reason += f"; about {memory / 1e9:.2g} of {room}"
    else:
        reason = (
            f"about {memory / 1e9:.2g} of {room}; {_in_words(options[0], deforms)} would be "
            f"faster, but need {needs[options[0]] / 1e9:.2g} GB and a margin"
        )
    refusal = ""
    if peak(chosen, 0) > at_hand * (1 if capped else _HOPELESS):
        cure = "more machines" if multigrid else "solver=fixed_stress solver.linear=auto"
        refusal = (
            f"solver{'.memory_mb' * capped}: this run needs about {needs[chosen] / 1e9:.2g} GB, "
            f"which is more than {room}. Use a coarser mesh, or "
            + ("raise the cap" if capped and multigrid else cure)
        )
    # A longer step may couple the networks more strongly.
    together = [problem.spaces.networks]
    widest = (
        together if peak(chosen._replace(factored=True), _IN_MEMORY, together) <= budget else groups
    )
    return BlockSolverPlan(
        multigrid=multigrid,
        compressed=mechanics == "compressed factors",
        factors_fit=peak(chosen._replace(mechanics="factors"), 0) <= budget,
        single_coarse=single and even and multigrid,
        single_flow=single and factored,
        projects=projects(mechanics),
        flow_room=factored * sum(size**2 for size in (together if linear == "direct" else widest)),
        rtol=max(_BLOCK_SHARE * settings.rtol, _MIN_RTOL),
        petsc=settings.petsc,
        choice="factors of the whole system" if method == "direct" else _in_words(chosen, deforms),
        reason=reason,
        memory=memory,
        capped=capped,
        at_hand=at_hand,
        budget=budget,
        most=most,
        sweep_work=10 * problem.spaces.unknowns
        + 2 * (50 * costs.entries if multigrid else costs.factor(False))
        + 2 * costs.flow_factor(groups),
        slow=costs.entries > _SLOW,
        refusal=refusal,
    )


def _ways(
    problem: StepOperator,
    settings: SolverSettings,
    costs: Costs,
    groups: Sequence[int],
    seconds: Callable[[Method], float],
    even: bool,
) -> list[_Way]:
    """Those that the settings allow, from the fastest on. `even` says that the moduli are alike."""
    method, linear = settings.method, settings.linear
    if "direct" in (linear, method):
        return [_Way("factors", True)]
    flows = [(True, False), (False, False)]
    methods: list[Method] = ["factors", "multigrid"]
    # In 2D the factors take little of the memory.
    if problem.spaces.cells.dim == 3 and has_single_precision():
        flows = [(True, False), (True, True), (False, True)]
        if even and not chooses_solver(settings.petsc.mechanics):
            methods.append("compressed factors")
    if not problem.spaces.deforms:  # Multigrid, if asked for, is then the flow's.
        return [_Way("factors", *flow) for flow in flows if linear == "auto" or not flow[0]]
    if linear == "auto":
        return [_Way(each, *flow) for each in sorted(methods, key=seconds) for flow in flows]
    small = costs.flow_factor(groups) <= costs.factor(True) and not settings.petsc.flow
    return [_Way("multigrid", factored and small, single) for factored, single in flows]


def _in_words(way: _Way, deforms: bool) -> str:
    mechanics = way.mechanics
    flow = f"{'single-precision ' * way.single}factors" if way.factored else "multigrid"
    if not deforms:
        return f"{flow} for the flow"
    if mechanics == flow:
        return f"{flow} for both blocks"
    return f"{mechanics} for the mechanics and {flow} for the flow"
