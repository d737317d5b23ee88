"""The steps that share one static operator, and with it the factors and the recycled basis."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import SolverSettings, Step
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.solvers.base import Combination, LoadSpace, check_finite, combine, known
from mpet_app.solvers.blocks.cache import MechanicsCache
from mpet_app.solvers.methods import METHODS
from mpet_app.stepping.compartments import Compartments
from mpet_app.stepping.solvability import check_forces, check_sources


class StepSolution(NamedTuple):
    """The unknowns at one time, and what it took to find them."""

    parts: Combination
    readings: Array
    pressures: Array  # in the compartments
    iterations: int = 0
    residual: float = 0.0


def load_space(model: DiscreteModel, problem: StepOperator, dt: float) -> LoadSpace:
    """The system's loads, for steps of length `dt`."""
    assemble = partial(model.loads.assemble, tau=dt, fixed_v=problem.fixed_v)
    return LoadSpace(assemble, model.loads.owner, model.loads.count)


class FixedOperatorStepper:
    """Begins with the step of length `dt` that follows `start`. All methods are collective."""

    def __init__(
        self,
        model: DiscreteModel,
        problem: StepOperator,
        blocks: MechanicsCache,
        settings: SolverSettings,
        dt: float,
        start: StepSolution,
        steady: bool = False,
    ) -> None:
        self.model, self.problem = model, problem
        self._dt, self._steady = dt, steady
        self._loads = load_space(model, problem, dt)
        read = model.readings.reader(model.materials.latest, problem.scaling)
        # A step's residual is the sum of those of the tissue's solve and of each response.
        share = settings.rtol / (1 + len(model.case.compartments))
        settings = settings.model_copy(update={"rtol": share})
        self.solver = METHODS[settings.method](problem, blocks, settings, self._loads, read)
        self._compartments: Compartments | None = None
        self._checked: Array | None = None
        self._kept: Combination = ()
        if len(problem.null):
            x = combine(start.parts, problem.spaces.size)
            self._history = problem.stored(x)
            level = problem.null_part(problem.spaces.split(x).p).ravel()
            self._kept = [(1.0, known(np.pad(level, (len(x) - len(level), 0)), read))]

    def advance(self, step: Step, data: Array, last: StepSolution) -> StepSolution:
        """The level that follows `last`, under the loads `data`."""
        loads, pressures = self.model.loads, last.pressures
        solution = self.solver.solve(data + loads.compartment_data(pressures), last.parts)
        parts = [(1.0, solution), *self._kept]
        iterations = solution.iterations
        if len(pressures):
            if self._compartments is None:
                self._compartments = Compartments(self.model, self.solver, self._dt, self._steady)
                iterations += sum(r.iterations for r in self._compartments.responses)
            change = self._compartments.change(step, pressures, _readings(parts), last.readings)
            parts += zip(change, self._compartments.responses, strict=True)
            pressures = pressures + change
        self._check(step, data + loads.compartment_data(pressures))
        scale = max(abs(weight) * part.scale for weight, part in parts)
        residual = sum(abs(weight) * part.residual for weight, part in parts)
        readings = _readings(parts)
        check_finite(scale, residual, readings.sum())
        return StepSolution(parts, readings, pressures, iterations, residual / (scale or 1.0))

    def _check(self, step: Step, data: Array) -> None:
        problem = self.problem
        floats = bool(problem.solid.rigid.modes)
        if not floats and not len(problem.null):
            return
        same = self._checked is not None and np.array_equal(data, self._checked)
        if problem.comm.allreduce(same, op=MPI.LAND) and not len(problem.null):
            return
        self._checked, b = data, self._loads.assemble(data)
        check_forces(problem, b, step.time)
        if len(problem.null):
            names = list(self.model.case.networks)
            self._history = check_sources(problem, names, b, self._history, step.time)


def _readings(parts: Combination) -> Array:
    (weight, first), *others = parts
    return sum((w * part.readings for w, part in others), weight * first.readings)
