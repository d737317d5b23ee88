"""The steps that share one static operator, and with it the factors and the recycled basis.

A step solves the tissue with the compartments held at their old pressures, and then adds the
responses that close their balances (see `bordered`). The solution stays a weighted sum of the
solver's results, so a step whose fields nobody asks for never forms them.
"""

from functools import partial

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import SolverSettings, Step
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.outputs import Reader
from mpet_app.errors import InputError
from mpet_app.physics.scaling import Material
from mpet_app.solvers.base import Combination, LoadSpace, check_finite, combine, known
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.methods import METHODS
from mpet_app.stepping.balance import BalanceCheck
from mpet_app.stepping.bordered import BorderedSystem
from mpet_app.stepping.compartments import lumps_of, tissue_links
from mpet_app.stepping.reference import IncrementSolver, Reference
from mpet_app.stepping.scheme import History, StepSolution
from mpet_app.stepping.solvability import NullMode, check_forces, check_sources, null_mode_of
from mpet_app.stepping.valves import has_valves


def load_space(model: DiscreteModel, problem: StepOperator, tau: float) -> LoadSpace:
    """The right-hand sides of `problem`, whose time scale is `tau`."""
    assemble = partial(model.loads.assemble, tau=tau, fixed_v=problem.fixed_v)
    return LoadSpace(assemble, model.loads.owner, model.loads.count)


class FixedOperatorStepper:
    """Solves the tissue and the compartments together. All methods are collective.

    Args:
        model: The case on its mesh.
        problem: The operator, rescaled with `first.tau`.
        material: The coefficients that it was made of.
        cache: What the solvers of successive operators share.
        settings: How each step is solved.
        read: Takes the readings of unknowns in the units of `problem`.
        first: The history of the first step. The pressure null modes are held at its values.
        steady: Whether the compartments store nothing.
    """

    def __init__(
        self,
        model: DiscreteModel,
        problem: StepOperator,
        material: Material,
        cache: SolverCache,
        settings: SolverSettings,
        read: Reader,
        first: History,
        steady: bool = False,
    ) -> None:
        self.model, self.problem, self.scaling = model, problem, problem.scaling
        self.material, self._tau, self._steady = material, first.tau, steady
        self._loads = load_space(model, problem, first.tau)
        # A step's residual is the sum of those of the tissue's solve and of each response.
        share = settings.rtol / (1 + len(model.case.compartments))
        settings = settings.model_copy(update={"rtol": share})
        self.solver = METHODS[settings.method](problem, cache, settings, self._loads, read)
        self._increments = IncrementSolver(self.solver, model.readings.places)
        self._border: BorderedSystem | None = None
        self._balance: BalanceCheck | None = None
        self._checked_data: Array | None = None  # the last loads whose balance was checked
        # Whether a compartment may have an undetermined pressure, which the caller then fixes.
        self._allows_null_modes = steady or has_valves(model.case)
        #: The part of every solution that lies in the null space, which no step changes.
        self.kept: Combination = ()
        if len(problem.null):
            x = combine(first.parts, problem.spaces.size)
            mode = null_mode_of(problem, problem.null_part(problem.spaces.split(x).p), 0)
            self.kept = [(1.0, known(mode.x, read))]

    def solve(self, step: Step, data: Array, history: History) -> StepSolution:
        """The solution that follows `history`, under the loads `data` of `Loads.data`."""
        first = self._solve(step, data, history)
        if self._steady or not self._increments.is_outgrown(first.readings, history):
            return first
        loads = data + self.model.loads.compartment_data(first.pressures, step.time)
        again = self._solve(step, data, history, self._increments.reference_at(first.parts, loads))
        return again._replace(iterations=first.iterations + again.iterations)

    def _solve(
        self, step: Step, data: Array, history: History, reference: Reference | None = None
    ) -> StepSolution:
        loads, pressures, t = self.model.loads, history.pressures, step.time
        held = data + loads.compartment_data(pressures, t)
        parts = [*self._increments.solve(held, history.parts, reference), *self.kept]
        iterations = sum(part.iterations for _, part in parts)
        if len(pressures):
            border, spent = self.border(t)
            change = border.change(self.model.circuit.at(t), _readings(parts), history, t)
            parts += zip(change, border.responses, strict=True)
            iterations += spent
            pressures = pressures + change
        scale = max(abs(weight) * part.scale for weight, part in parts)
        residual = sum(abs(weight) * part.residual for weight, part in parts)
        readings = _readings(parts)
        check_finite(scale, residual, readings.sum())
        residual /= scale or 1.0
        statistics = step.dt, iterations, residual, scale
        solution = StepSolution(parts, readings, pressures, self.material, *statistics)
        return self.checked(solution, t, data, history)

    def border(self, t: float) -> tuple[BorderedSystem, int]:
        """The bordered system, and the iterations that this call has spent to build it."""
        if self._border is not None:
            return self._border, 0
        lumps, branches = lumps_of(self.model, t), self.model.circuit.at(t)
        rate = 0.0 if self._steady else 1 / self._tau
        paths = tissue_links(self.model, self.problem)
        self._border = border = BorderedSystem(self.solver, lumps, rate, branches, paths)
        self._balance = BalanceCheck(border, self.problem, self._loads)
        if len(border.null_vectors) and not self._allows_null_modes:
            raise InputError(
                f"{border.key_of(border.null_vectors[0])}: nothing determines its pressure, since "
                "neither it nor the tissue around it can store or lose fluid. Give it a "
                "compliance or a resistance"
            )
        return self._border, sum(response.iterations for response in border.responses)

    def null_modes(self, t: float) -> list[NullMode]:
        """The pressure null modes: the tissue's, and then the compartments'."""
        count = len(self.model.case.compartments)
        modes = [null_mode_of(self.problem, p, count) for p in self.problem.null]
        if count:
            border, _ = self.border(t)
            modes += map(border.null_mode, border.null_vectors)
        return modes

    def checked(
        self, solution: StepSolution, t: float, data: Array, history: History
    ) -> StepSolution:
        """Refuse loads that have no solution. Returns `solution`, with its `enclosed`."""
        problem, sealed = self.problem, len(self.problem.null) > 0
        loads, balance, P = self.model.loads, self._balance, solution.pressures
        if balance and balance.is_needed(branches := self.model.circuit.at(t), P):
            balance.check(branches, solution, history, data + loads.compartment_data(P, t), t)
        if not problem.solid.rigid.modes and not sealed:
            return solution
        data = data + loads.compartment_data(P, t)
        same = self._checked_data is not None and np.array_equal(data, self._checked_data)
        if problem.comm.allreduce(same, op=MPI.LAND) and not sealed:
            return solution
        self._checked_data, b = data, self._loads.assemble(data)
        check_forces(problem, b, t)
        if not sealed:
            return solution
        before = history.weighted([self._enclosed(y) for y in history.solutions])
        return solution._replace(enclosed=check_sources(problem, self.model.case, b, before, t))

    def _enclosed(self, solution: StepSolution) -> Array:
        if solution.enclosed is not None:
            return solution.enclosed
        return self.problem.stored(combine(solution.parts, self.problem.spaces.size))


def _readings(parts: Combination) -> Array:
    (weight, first), *others = parts
    return sum((w * part.readings for w, part in others), weight * first.readings)
