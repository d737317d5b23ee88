"""What the solvers of successive steps share."""

from functools import cached_property

from mpet_app.arrays import Indices
from mpet_app.model.pockets import find_pockets
from mpet_app.model.solid import Solid
from mpet_app.solvers.choice import Inner
from mpet_app.solvers.mechanics import Mechanics


class Blocks:
    """How blocks are solved, and the mechanics block, which no change of step or flow affects."""

    def __init__(self, solid: Solid, inner: Inner) -> None:
        self.solid, self.inner = solid, inner
        self._mechanics: Mechanics | None = None

    def mechanics(self) -> Mechanics:
        """Set up on first use."""
        if self._mechanics is None:
            self._mechanics = Mechanics(self.solid, self.inner)
        return self._mechanics

    @cached_property
    def pockets(self) -> tuple[Indices, Indices]:
        """Found on first use."""
        return find_pockets(self.solid)
