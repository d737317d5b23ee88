"""The default solver: GCR, preconditioned by the fixed-stress sweep and recycled across steps.

The package `recycling` has the equations and the names.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.errors import SolverError
from mpet_app.solvers.base import Combination, Solution, Solver
from mpet_app.solvers.recycling.displacements import MomentumResidual
from mpet_app.solvers.recycling.recycler import Recycler
from mpet_app.solvers.recycling.sketched import SketchError

logger = logging.getLogger(__name__)

# Each network's total mass residual should be below this fraction of the tolerance.
_NET_SHARE = 1e-3
# A step that cannot reach that goes on until its whole residual is below this fraction.
_ENOUGH = 0.5
# The search for that balance may use up this fraction of the room below the tolerance.
_ROOM = 0.999
# Recycling starts anew if the round-off of a combination may be this many times the tolerance.
_MAX_ROUND_OFF = 10
# Where the mechanics is solved on demand, each equation aims at this fraction of the tolerance, so
# that the error of the pressures asks for no elasticity solve.
_MARGIN = 0.2
# Round-off would keep the mass equations from a lower aim than this.
_MIN_AIM = 1e-11
# Each such solve reduces the momentum residual by at least this factor.
_MIN_GAIN = 0.1


class _Step(NamedTuple):
    """The arguments of `Solver.solve`."""

    data: Array
    previous: Combination
    tolerance: float | None
    least_scale: float


class FixedStress(Solver):
    """Starts each step from the best combination of all sweeps so far, and sweeps on the rest."""

    def set_up(self) -> None:
        cache, self._stores = self.blocks, self.problem.stores
        # The steady flow that a run starts from is of use only to the next run.
        if cache.plan.tight or not cache.shared:
            cache.recycled.pop(not self._stores, None)
        with self._recycler():
            pass

    def solve(
        self,
        data: Array,
        previous: Combination,
        tolerance: float | None = None,
        least_scale: float = 0.0,
    ) -> Solution:
        with self._recycler() as recycler:
            return self._solve(recycler, _Step(data, previous, tolerance, least_scale))

    def sweep(self, b: Array, guess: Array | None = None) -> Array:
        """One sweep on `b`, from the unknowns `guess`; with none, on a residual."""
        with self._recycler() as recycler:
            g, preconditioner = self.problem.spaces.split(b).p, recycler.preconditioner
            if guess is None:
                return preconditioner(preconditioner.deflated(g), b)
            return preconditioner(g + preconditioner.sweep.lagged(guess), b)

    @contextmanager
    def _recycler(self) -> Iterator[Recycler]:
        """The cache's recycler, brought to this operator. After an error it does not go back."""
        kept = self.blocks.recycled.pop(self._stores, None)
        given = self.settings, self.loads, self.read
        if not (isinstance(kept, Recycler) and kept.update_operator(self.problem, *given)):
            del kept  # Its factors go before the next ones come.
            kept = Recycler(self.problem, self.blocks, *given)
        yield kept
        self.blocks.recycled[self._stores] = kept

    def _solve(self, recycler: Recycler, step: _Step) -> Solution:
        before = recycler.preconditioner.count
        while True:
            try:
                recycler.make_room()
                inherited = len(recycler.space.snapshots)
                amplitudes, space = recycler.amplitudes(step.data), recycler.space
                c, residual, scale = self._iterate(recycler, amplitudes, step)
            except SketchError:
                logger.debug("The residual is lost in the sketch's round-off, so sketching ends.")
                recycler.exact = True
                recycler.start_over()
                continue
            # Each snapshot's own residual, and its round-off, count with its coefficient.
            limit = step.tolerance or self.settings.rtol * scale or math.inf
            if (defect := float(np.abs(c) @ space.snapshots.defects)) > limit:
                recycler.preconditioner.tighten()
            elif not inherited or space.images.round_off(c) <= _MAX_ROUND_OFF * limit:
                break
            logger.debug(
                "The coefficients magnify the snapshots' errors, so recycling starts anew."
            )
            recycler.start_over()
        sweeps = recycler.preconditioner.count - before
        recycler.remember(amplitudes, c, sweeps)
        return space.solution(c, sweeps, max(residual, defect), scale)

    def _iterate(
        self, recycler: Recycler, amplitudes: Array, step: _Step
    ) -> tuple[Array, float, float]:
        """GCR. Returns the solution's coefficients, its residual, and the residual's scale."""
        space, preconditioner, rtol = recycler.space, recycler.preconditioner, self.settings.rtol
        before, corrections = preconditioner.count, 0
        cheap_sweeps = space.displacements and self.problem.weakly_coupled
        aim = max(_MARGIN * rtol, min(rtol, _MIN_AIM)) if cheap_sweeps else rtol
        while True:
            g, of_loads = space.right_hand_side(amplitudes, step.previous)
            lower, upper = space.images.norm_bounds
            scale = max(lower * math.sqrt(max(g @ g, of_loads @ of_loads)), step.least_scale)
            limit = aim * scale if step.tolerance is None else step.tolerance
            weights, residual = space.least_squares(g - of_loads)
            size = upper * math.sqrt(residual @ residual)
            if done := size <= limit:
                room = _ROOM * math.sqrt(limit**2 - size**2) / upper
                change, net = space.conserve_mass(residual, room)
                balanced = net <= _NET_SHARE * limit or size <= _ENOUGH * limit
                if done := balanced or step.tolerance is not None:
                    weights = weights + change
                    size = math.sqrt(size**2 + upper**2 * (change @ change))
            coefficients = space.coefficients(amplitudes, weights)

            momentum = space.momentum_residual(coefficients)
            unbalanced = self._relative(momentum, scale) if momentum else 0.0
            dominates = momentum and preconditioner.mass_per_momentum * momentum.size > size
            if momentum and unbalanced > rtol and (done or dominates):
                self.check_progress(corrections := corrections + 1, unbalanced, 1.0)
                # The displacement need not be much more accurate than the pressures that drive it.
                wanted = 0.0 if done or not scale else _MIN_GAIN * size / scale
                gain = min(max(_MARGIN * rtol, wanted) / unbalanced, _MIN_GAIN)
                preconditioner.add_displacement(space, momentum, gain)
                continue
            if done:
                return coefficients, max(size, unbalanced * scale), scale

            if not size <= limit:
                self.check_progress(preconditioner.count - before, size, scale)
            if not space.direction_count and self._add_first(recycler, step, limit):
                continue
            if not preconditioner.reduce(space, residual):
                raise SolverError(
                    f"fixed_stress stalls at the residual {size / scale:.2e}, which round-off "
                    "keeps above solver.rtol. Raise solver.rtol, or try solver=direct"
                )

    def _relative(self, residual: MomentumResidual, scale: float) -> float:
        """The momentum residual over its right-hand side, for mass equations of size `scale`.

        Much of the pressures' force cancels. The error that the mass equations leave in them does
        not, and there is no use in balancing that.
        """
        gross = self.problem.coupling * scale
        force = max(residual.force, gross, residual.round_off / self.settings.rtol)
        return residual.size and residual.size / force

    def _add_first(self, recycler: Recycler, step: _Step, tolerance: float) -> bool:
        """Make the paper's first iterate a search direction, since a state at rest repeats it."""
        problem = self.problem
        b, x = self.right_hand_side(step.data, step.previous)
        lagged = recycler.preconditioner.sweep.lagged(x)
        start = problem.unweigh(problem.weigh(problem.spaces.split(b).p + lagged))
        if min(problem.norm(lagged), problem.norm(start)) <= tolerance:
            return False
        return recycler.preconditioner.add_direction(recycler.space, start)
