"""Solves each step for its increment over a reference state, so that no small signal is lost.

A solver leaves an error of `rtol` times the size of what it solves for. A background pressure of
30 MPa would then hide a signal of 100 Pa. So the unknowns are written as x = x₀ + δ, where
x₀ = (u₀, 0, p₀) is the state that the run starts from. With 𝒜 the step's matrix, the step from x̂
under the loads b is

    𝒜 δ = (b - b₀) + (b₀ - 𝒜 x₀ + stored(x₀)) + stored(x̂ - x₀),

where b₀ are the loads at x₀. The large terms cancel once, in the second bracket: the reference's
residual. A constant that is added to all pressures and loads then changes only x₀ and b₀.

A run that moves far from x₀ and then settles takes its present state as the new reference.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import norm, total
from mpet_app.solvers.base import Combination, Solution, Solver, combine, known
from mpet_app.solvers.blocks.matrices import Operator
from mpet_app.stepping.scheme import History

# The reference is renewed if (fluid content of δ) > this × (fluid that the step moves). A renewal
# costs some sweeps, so it must be rare.
_MAX_INCREMENT_OVER_MOVED = 1e5
# It is also renewed if (fluid content of δ) > this × (fluid content of x), as when a body drains.
_MAX_INCREMENT_OVER_CONTENT = 100.0
# An increment below this fraction of the fluid that the body holds is round-off.
_ROUND_OFF = 1e-13
# The reference's residual is known only to this fraction of x₀, so no step is solved more closely.
# A body at rest would otherwise spend its sweeps on round-off.
_NOISE = 1e-15


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference(Solution):
    """The state x₀. As the first part of each solution, it passes from one step to the next.

    Attributes:
        data: The loads b₀, as `Loads.data` gives them. None if x₀ is zero.
        problem: x₀ is orthogonal to this operator's pressure null modes.
    """

    data: Array | None
    problem: StepOperator


class IncrementSolver:
    """Has `solver` solve for the increment δ. All methods are collective.

    The first entry of the data is the amplitude of the time-independent loads, so it is zero in
    b - b₀. The solver gets the amplitude of the reference's residual in its place.

    Args:
        solver: Its `loads` are replaced with each reference.
        places: Where each kind of reading is.
    """

    def __init__(self, solver: Solver, places: dict[str, slice]) -> None:
        self._solver, self._places = solver, places
        self._problem, self._loads = solver.problem, solver.loads
        self._reference: Reference | None = None

    def solve(self, data: Array, previous: Combination, renewed: Reference | None) -> Combination:
        """x₀ and δ, for the step from `previous`. Unless it is `renewed`, x₀ stays."""
        reference = renewed or self._inherited(previous, data) or self.reference_at(previous, data)
        if self._reference is None or reference.vector is not self._reference.vector:
            self._adopt(reference)
        assert self._reference
        if reference.data is not None:
            data = data - reference.data
            data[0] = self._amplitude
        increment = self._solver.solve(
            data, self._less_reference(previous), None, self._least_scale
        )
        return [(1.0, self._reference), (1.0, increment)]

    def reference_at(self, state: Combination, data: Array) -> Reference:
        """The reference that is nearest to `state`, whose loads are `data`."""
        problem = self._problem
        u, v, p = problem.spaces.split(x := combine(state, problem.spaces.size))
        v[:] = 0  # So x₀ serves under any step size and conductivity.
        p -= problem.null_part(p)
        _constrain(problem.solid, u)
        loads = data if problem.comm.allreduce(bool(x.any()), op=MPI.LOR) else None
        return Reference(lambda: x, np.zeros(0), data=loads, problem=problem)

    def is_outgrown(self, readings: Array, history: History) -> bool:
        """Whether the step that has these `readings` needs a reference nearer to it."""
        assert self._reference

        def greatest(values: Array, *kinds: str) -> float:
            return max(np.abs(values[self._places[kind]]).max(initial=0) for kind in kinds)

        content, increment, change = (  # of the two parts of the fluid content, c p and α div u
            greatest(readings - origin, "stored", "squeezed")
            for origin in (0.0, self._reference.readings, history.readings)
        )
        moved = max(change, history.tau * greatest(readings, "outflow", "net_outflow", "transfer"))
        most = min(_MAX_INCREMENT_OVER_MOVED * moved, _MAX_INCREMENT_OVER_CONTENT * content)
        return increment > max(most, _ROUND_OFF * content)

    def _inherited(self, previous: Combination, data: Array) -> Reference | None:
        """The last step's reference, unless the null modes or the loads' layout may differ."""
        first, problem = previous[0][1], self._problem
        if not isinstance(first, Reference) or (first.problem is not problem and len(problem.null)):
            return None
        same = first.data is None or (len(first.data), first.data[0]) == (len(data), data[0])
        return first if problem.comm.allreduce(same, op=MPI.LAND) else None

    def _adopt(self, reference: Reference) -> None:
        problem, x, data = self._problem, reference.vector(), reference.data
        readings = self._solver.read(x)
        self._reference = Reference(reference.vector, readings, data=data, problem=problem)
        self._solver.loads = self._loads
        # The storage term cancels exactly in the residual, so it adds no round-off. One network's
        # huge storage would otherwise loosen the tolerance of all the others.
        s, p = problem.scaling, problem.spaces.split(x).p
        strains = problem.dilation(x), (s.a * p).sum(axis=0) / np.maximum(s.m, s.lam)
        terms = *map(problem.swelling, strains), s.R_least().min(axis=0) * p, problem.leaving(x)
        self._least_scale = _NOISE * max(map(problem.norm, terms)) / self._solver.settings.rtol
        if data is not None:
            self._amplitude = norm(problem.comm, data) or norm(problem.comm, x)
            residual = self._residual(x, self._loads.assemble(data)) / self._amplitude
            assemble = partial(_with_residual, self._loads.assemble, residual)
            self._solver.loads = self._loads._replace(assemble=assemble)

    def _residual(self, x: Array, b: Array) -> Array:
        """b - 𝒜 x + stored(x) for a state `x` with no flux, in the place of `b`."""
        problem, spaces = self._problem, self._problem.spaces
        (u, _, p), (f, darcy, g) = spaces.split(x), spaces.split(b)
        f[:] = np.where(problem.solid.fixed, f - u, self._solver.momentum_residual(f, x))
        darcy += ~problem.fixed_v * np.array([spaces.V.accumulate(p_i @ spaces.Bv) for p_i in p])
        g -= problem.leaving(x)
        return b

    def _less_reference(self, previous: Combination) -> Combination:
        """x̂ - x₀, with no round-off if the earlier steps had the same reference."""
        assert self._reference
        vector = self._reference.vector
        share = sum(weight for weight, part in previous if part.vector is vector)
        if self._reference.data is None or math.isclose(share, 1):
            return [(weight, part) for weight, part in previous if part.vector is not vector]
        x = combine(previous, self._problem.spaces.size) - vector()
        return [(1.0, known(x, self._solver.read))]


def _with_residual(assemble: Operator, residual: Array, data: Array) -> Array:
    return assemble(np.r_[0.0, data[1:]]) + data[0] * residual


def _constrain(solid: ElasticityProblem, u: Array) -> None:
    """Make u·n uniform on each rigid plate and remove rigid motion, as in every increment."""
    comm = solid.spaces.comm

    def flattened(w: Array) -> Array:
        flat = np.where(solid.tied, 0.0, w)
        for plate in solid.plates:
            flat += plate * np.divide(*total(comm, [plate @ w, plate @ plate]))
        return flat

    u[:] = flattened(u)
    if solid.rigid.modes:
        modes = np.array([*map(flattened, solid.rigid.modes)])
        moments = np.array(solid.rigid.moments)
        u -= np.linalg.solve(total(comm, moments @ modes.T), total(comm, moments @ u)) @ modes
