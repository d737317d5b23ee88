"""Chooses for each block the fastest solver that fits in the memory."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpet_app.backend import MPI
from mpet_app.case import SolverSettings
from mpet_app.case.schema.solver import Petsc
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError
from mpet_app.solvers.blocks.options import check_options
from mpet_app.solvers.blocks.ways import IN_MEMORY, Ways
from mpet_app.solvers.memory import give_back, memory_at_hand, memory_in_use

# The estimate may be short. Without `solver.memory_mb`, other programs need memory too.
_SHARE_OF_CAP, _SHARE_OF_MACHINE = 0.9, 0.8
# If nothing fits in those shares, one of the leanest ways may come this close to the limit.
_SHARE_AT_MOST = 0.97
# A set-up with more entries than this in the mechanics' matrix takes seconds.
_SLOW = 4e6
# With no cap, a run is refused only if it needs this many times what is at hand: there may be swap.
_HOPELESS = 1.5
# A block's solve that nothing else checks goes to this fraction of `solver.rtol`.
_BLOCK_SHARE = 0.1
# Round-off would keep it from a lower tolerance than this.
_MIN_RTOL = 1e-12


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
    ways = Ways(problem, settings, steps, periodic, tracers)
    costs, method, linear = ways.costs, settings.method, settings.linear
    at_hand, cap = memory_at_hand(problem.comm), (settings.memory_mb or 0) * 2**20
    most = _SHARE_AT_MOST * at_hand
    if capped := 0 < cap < at_hand:
        # The cap does not count what the process held before, as a notebook may.
        foreign = max(problem.comm.allreduce(memory_in_use()) - costs.base(), 0.0)
        at_hand, most = cap, min(cap + foreign, most)
    budget = at_hand * (_SHARE_OF_CAP if capped else _SHARE_OF_MACHINE)

    options, groups, deforms = ways.allowed(), ways.groups, problem.spaces.deforms
    needs = {way: ways.need(way) for way in options}
    fitting = [option for option in options if needs[option] <= budget]
    fitting += [way for way in options if way.lean and needs[way] <= _SHARE_AT_MOST * at_hand]
    chosen = fitting[0] if fitting else min(options, key=needs.__getitem__)
    multigrid, (mechanics, factored, single) = chosen.multigrid, chosen
    memory = max(min(ways.peak(chosen, 1), budget), needs[chosen])

    limit = "that solver.memory_mb allows" if capped else "at hand"
    room = f"the {at_hand / 1e9:.3g} GB {limit}"
    if chosen == options[0]:
        reason = "as asked" if linear != "auto" or method == "direct" else "the fastest choice"
        reason += f"; about {memory / 1e9:.2g} of {room}"
    else:
        reason = (
            f"about {memory / 1e9:.2g} of {room}; {options[0].in_words(deforms)} would be "
            f"faster, but need {needs[options[0]] / 1e9:.2g} GB and a margin"
        )
    refusal = ""
    if ways.peak(chosen, 0) > at_hand * (1 if capped else _HOPELESS):
        cure = "more machines" if multigrid else "solver=fixed_stress solver.linear=auto"
        refusal = (
            f"solver{'.memory_mb' * capped}: this run needs about {needs[chosen] / 1e9:.2g} GB, "
            f"which is more than {room}. Use a coarser mesh, or "
            + ("raise the cap" if capped and multigrid else cure)
        )
    # A longer step may couple the networks more strongly.
    together = [problem.spaces.networks]
    roomy = ways.peak(chosen._replace(factored=True), IN_MEMORY, together) <= budget
    widest = together if roomy or linear == "direct" else groups
    return BlockSolverPlan(
        multigrid=multigrid,
        compressed=mechanics == "compressed factors",
        factors_fit=ways.peak(chosen._replace(mechanics="factors"), 0) <= budget,
        single_coarse=single and ways.even and multigrid,
        single_flow=single and factored,
        projects=ways.projects(mechanics),
        flow_room=factored * sum(size**2 for size in widest),
        rtol=max(_BLOCK_SHARE * settings.rtol, _MIN_RTOL),
        petsc=settings.petsc,
        choice="factors of the whole system" if method == "direct" else chosen.in_words(deforms),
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
