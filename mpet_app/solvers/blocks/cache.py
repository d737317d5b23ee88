"""What the solvers of successive steps share."""

from functools import cached_property

from mpet_app.arrays import Indices
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.constraints.inclusions import find_inclusions
from mpet_app.solvers.blocks.mechanics import Mechanics, NoMechanics
from mpet_app.solvers.blocks.plan import BlockSolverPlan

_DECISIVE = "multigrid", "compressed", "single_coarse", "projects", "rtol", "petsc"


class SolverCache:
    """The plan, the mechanics block and the recycled sweeps, which outlive a change of operator."""

    def __init__(self, solid: ElasticityProblem, plan: BlockSolverPlan) -> None:
        self.solid, self.plan = solid, plan
        #: How often a solver has factored the flow, or the whole system.
        self.factorizations = 0
        #: What `fixed_stress` keeps from one operator to the next, by whether they store fluid.
        self.recycled: dict[bool, object] = {}
        #: Whether later runs will use it too.
        self.shared = False
        self._mechanics: Mechanics | None = None

    def serves(self, solid: ElasticityProblem, plan: BlockSolverPlan) -> bool:
        """Collective. Whether another run would set up the same mechanics."""
        same = all(getattr(plan, key) == getattr(self.plan, key) for key in _DECISIVE)
        return same and solid.same_as(self.solid)

    def mechanics(self) -> Mechanics:
        """Set up on first use."""
        if self._mechanics is None:
            deforms = self.solid.spaces.deforms
            self._mechanics = Mechanics(self.solid, self.plan) if deforms else NoMechanics()
        return self._mechanics

    @cached_property
    def inclusions(self) -> tuple[Indices, Indices]:
        """The confined soft inclusions, found on first use."""
        return find_inclusions(self.solid)
