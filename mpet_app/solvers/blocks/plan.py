"""Chooses for each block the fastest solver that fits in the memory."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpet_app.backend import MPI
from mpet_app.case import SolverSettings
from mpet_app.case.settings import Petsc
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError
from mpet_app.mesh.limits import machine_memory, memory_in_use, process_memory
from mpet_app.solvers.blocks.costs import Costs
from mpet_app.solvers.blocks.splitting import group_sizes

# The estimate may be short. Without `solver.memory_mb`, other programs need memory too.
_SHARE_OF_CAP, _SHARE_OF_MACHINE = 0.9, 0.8
# Recycling still pays with this share of the sweeps that it would like to keep.
_LEAST_STATES = 0.5
# A set-up with more entries than this in the mechanics' matrix takes seconds.
_SLOW = 4e6
# A solve with a factor of more entries than this is most of a sweep's cost.
_DEAR = 2e8


@dataclass(frozen=True)
class BlockSolverPlan:
    """How the mechanics and flow blocks are solved. Memory is in bytes, over all ranks.

    Attributes:
        levels: 1 if the mechanics is factored, and else multigrid's 2 or 3.
        projects: Whether solves of the mechanics are so dear that sweeps should do without.
        flow_room: The flow is factored if the squares of its groups' sizes sum to no more.
        rtol: For a block's solve that nothing else checks.
        choice, reason: The plan and its cause, in words.
        memory: The estimated peak.
        at_hand, budget: What the run may use, and what it plans to fill at most.
        sweep_work: The numbers that one sweep reads.
        refusal: Why the run cannot start, if it cannot.
    """

    levels: int
    projects: bool
    flow_room: int
    rtol: float
    petsc: Petsc
    choice: str
    reason: str
    memory: float
    at_hand: float
    budget: float
    sweep_work: float
    slow: bool
    refusal: str

    @property
    def multigrid(self) -> bool:
        return self.levels > 1

    def factors_flow(self, groups: Sequence[int]) -> bool:
        """Whether the flow is factored, with its networks in groups of these sizes."""
        return sum(size**2 for size in groups) <= self.flow_room

    def spare(self, comm: MPI.Comm) -> float:
        """Collective. The budget, less what the ranks hold now."""
        return self.budget - comm.allreduce(memory_in_use())

    def check(self) -> None:
        """Raise `InputError` if the run cannot fit."""
        if self.refusal:
            raise InputError(self.refusal)


def memory_at_hand(comm: MPI.Comm) -> float:
    """Collective. What the ranks may use together, if each takes an equal part."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    own = min(machine_memory() / machine.size, process_memory())
    machine.Free()
    return comm.size * comm.allreduce(own, op=MPI.MIN)


def choose(
    problem: StepOperator, settings: SolverSettings, steps: float = 1, periodic: bool = False
) -> BlockSolverPlan:
    """Collective. The plan for a run of `steps` steps whose first operator is `problem`.

    A `periodic` start also solves one long step, with a flow and sweeps of its own.
    """
    costs, method, linear = Costs(problem.spaces, steps), settings.method, settings.linear
    at_hand, cap = memory_at_hand(problem.comm), (settings.memory_mb or 0) * 2**20
    if capped := 0 < cap < at_hand:
        at_hand = cap
    budget = at_hand * (_SHARE_OF_CAP if capped else _SHARE_OF_MACHINE)
    groups = group_sizes(problem, inexact=method == "fixed_stress")

    def projects(levels: int) -> bool:
        return levels > 1 or (costs.factor(1) > _DEAR and problem.weakly_coupled)

    def states(levels: int) -> float:
        recycles = method == "fixed_stress"
        wanted = costs.states(projects(levels)) * (1 if settings.recycle else 15 / costs.sweeps)
        if levels > 1 and not problem.weakly_coupled:  # more sweeps, each with a displacement
            wanted *= min(1 + steps / 20, 3)
        return recycles * min(wanted, (settings.recycle_memory_mb or 1e30) * 2**20)

    def peak(levels: int, factored: bool, share: float, groups: Sequence[int] = groups) -> float:
        if method == "direct":
            return costs.base() + costs.monolithic(True)
        kept, setting_up = costs.mechanics(levels)
        kept += costs.flow(groups, factored) + share * states(levels)
        kept += periodic * (costs.flow([sum(groups)], factored) + states(levels) / 2)
        return costs.base() + max(kept, setting_up) + (method == "minres") * costs.monolithic(False)

    by_speed = sorted((1, 2, 3), key=lambda k: (k == 3, costs.seconds(k, method != "fixed_stress")))
    options = [(levels, factored) for levels in by_speed for factored in (True, False)]
    if linear == "direct" or method == "direct":
        options = [(1, True)]
    elif linear == "multigrid":
        small = costs.flow_factor(groups) <= costs.factor(2) and not settings.petsc.flow
        options = [(k, factored) for k, factored in options if k > 1 and factored <= small]
    if not (deforms := problem.spaces.deforms):  # Multigrid, if asked for, is then the flow's.
        asked = linear == "multigrid" and method != "direct"
        options = [(1, False)] if asked else [option for option in options if option[0] == 1]
    needs = {option: peak(*option, _LEAST_STATES) for option in options}
    if (2, False) in needs:  # Two levels that recycle little are still faster than three.
        needs[2, False] = peak(2, False, _LEAST_STATES / 5)
    fitting = [option for option in options if needs[option] <= budget]
    levels, factored = chosen = fitting[0] if fitting else min(options, key=needs.__getitem__)
    memory = max(min(peak(*chosen, 1), budget), needs[chosen])

    limit = "that solver.memory_mb allows" if capped else "at hand"
    room = f"the {at_hand / 1e9:.3g} GB {limit}"
    if chosen == options[0]:
        reason = "as asked" if linear != "auto" or method == "direct" else "the fastest choice"
        reason += f"; about {memory / 1e9:.2g} of {room}"
    else:
        reason = (
            f"about {memory / 1e9:.2g} of {room}; {_in_words(*options[0], deforms)} would be "
            f"faster, but need {needs[options[0]] / 1e9:.2g} GB and a margin"
        )
    refusal = ""
    if peak(*chosen, 0) > at_hand * (1 if capped else 1.5):
        cure = "more machines" if levels > 1 else "solver=fixed_stress solver.linear=auto"
        refusal = (
            f"solver{'.memory_mb' * capped}: this run needs about {needs[chosen] / 1e9:.2g} GB, "
            f"which is more than {room}. Use a coarser mesh, or "
            + ("raise the cap" if capped and levels > 1 else cure)
        )
    # A longer step may couple the networks more strongly.
    together = [problem.spaces.networks]
    widest = together if peak(levels, True, _LEAST_STATES, together) <= budget else groups
    return BlockSolverPlan(
        levels=levels,
        projects=projects(levels),
        flow_room=factored * sum(size**2 for size in (together if linear == "direct" else widest)),
        rtol=max(settings.rtol / 10, 1e-12),
        petsc=settings.petsc,
        choice="factors of the whole system" if method == "direct" else _in_words(*chosen, deforms),
        reason=reason,
        memory=memory,
        at_hand=at_hand,
        budget=budget,
        sweep_work=10 * problem.spaces.unknowns
        + 2 * (costs.factor(1) if levels == 1 else 50 * costs.entries)
        + 2 * costs.flow_factor(groups),
        slow=costs.entries > _SLOW,
        refusal=refusal,
    )


def _in_words(levels: int, factored: bool, deforms: bool) -> str:
    mechanics = {1: "factors", 2: "multigrid", 3: "three-level multigrid"}[levels]
    flow = "factors" if factored else "multigrid"
    if not deforms:
        return f"{flow} for the flow"
    if mechanics == flow:
        return f"{flow} for both blocks"
    return f"{mechanics} for the mechanics and {flow} for the flow"
