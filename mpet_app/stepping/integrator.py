"""Solves one step from any history. A step that is then rejected needs no rollback."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from mpet_app.arrays import Array
from mpet_app.case import SolverSettings, Step
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.discretization.readings.outputs import Reader
from mpet_app.errors import SolverError
from mpet_app.physics.scaling import Material, Scaling
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.stepping.estimate import PressureSketch
from mpet_app.stepping.nonlinear import NonlinearStepper
from mpet_app.stepping.scheme import History, StepSolution, TimeScheme
from mpet_app.stepping.stepper import FixedOperatorStepper

type Stepper = FixedOperatorStepper | NonlinearStepper

# The loosest tolerance of a start, since its error would set a model at rest in motion.
_START_RTOL = 1e-10


class SolvedStep(NamedTuple):
    """A step, what it was solved from, and its solution in the units of `scaling`."""

    step: Step
    history: History
    data: Array  # the loads, as `Loads.data` gives them
    scaling: Scaling
    solution: StepSolution
    # The time at which the inputs were evaluated: the step's end, or just before a jump there.
    # It may be a `StepTime`, which is a float that also carries the inputs' means over the step.
    read_at: float


type SolveStep = Callable[[Step, History], SolvedStep]


class Integrator:
    """Builds each step's static problem, and keeps its solver while the operator stays the same.

    All methods are collective.

    Args:
        model: The case on its mesh.
        cache: What the solvers of successive operators share.
        settings: How each step is solved.
        sketch: If given, its sums are appended to the model's own readings.
    """

    def __init__(
        self,
        model: DiscreteModel,
        cache: SolverCache,
        settings: SolverSettings,
        sketch: PressureSketch | None = None,
    ) -> None:
        self.model, self.cache, self.settings = model, cache, settings
        self.sketch = sketch
        #: The time spent on assembly and factorisation.
        self.setup_seconds = 0.0
        self._stepper: Stepper | None = None
        self._scheme = TimeScheme(model.case.time.scheme)
        self._order = self._scheme.order  # of the last step
        self._count_offset = -cache.factorizations  # The cache may have served an earlier run.

    @property
    def factorizations(self) -> int:
        """How often the flow, or the whole system, has been factored."""
        return self._count_offset + self.cache.factorizations

    def release(self) -> None:
        """Free all factorisations."""
        self._count_offset, self._stepper = self.factorizations, None
        self.cache = SolverCache(self.model.solid, self.cache.plan)

    def solve(self, step: Step, history: History) -> SolvedStep:
        """The solution at `step.time`. Raises `SolverError` if it has not converged."""
        try:
            data = self.model.loads.data(step.time)
            stepper = self._stepper_for(step, history)
            solution = stepper.solve(step, data, history)
        except SolverError as error:
            raise SolverError(f"step {step.index}, t = {step.time:g}: {error}") from None
        return SolvedStep(step, history, data, stepper.scaling, solution, step.time)

    def reader(self, scaling: Scaling, material: Material) -> Reader:
        """The function that evaluates the readings of unknowns in the units of `scaling`."""
        read, sketch = self.model.readings.reader(material, scaling), self.sketch
        return read if sketch is None else lambda x: np.append(read(x), sketch.read(scaling, x))

    def start_settings(self) -> SolverSettings:
        """The settings for a steady flow or a `Resolvent`, whichever method the time steps use."""
        rtol = min(self.settings.rtol, _START_RTOL)
        update = {"method": "fixed_stress", "L": "auto", "rtol": rtol}
        return self.settings.model_copy(update=update)

    def stepper(
        self,
        problem: StepOperator,
        settings: SolverSettings,
        first: History,
        t: float,
        steady: bool = False,
    ) -> Stepper:
        """A new stepper for the operator of the time `t`. See `FixedOperatorStepper`."""
        model, cache = self.model, self.cache
        if model.materials.nonlinear:
            return NonlinearStepper(model, problem, cache, settings, self.reader, first, t, steady)
        material = model.materials.at(t)
        read = self.reader(problem.scaling, material)
        return FixedOperatorStepper(model, problem, material, cache, settings, read, first, steady)

    def _stepper_for(self, step: Step, history: History) -> Stepper:
        if len(history.weights) < self._order:
            self._factor_ahead(step, history)
        self._order = len(history.weights)
        problem = self.model.problem(step._replace(dt=history.tau))
        if self._stepper is None or self._stepper.problem is not problem:
            began = time.perf_counter()
            self._stepper = None  # Free the old factorisation before the new one is made.
            PETSc.garbage_cleanup(problem.comm)
            self._stepper = self.stepper(problem, self.settings, history, step.time)
            self.setup_seconds += time.perf_counter() - began
        return self._stepper

    def _factor_ahead(self, step: Step, history: History) -> None:
        """BDF2 starts, and restarts after a jump, with backward Euler, whose τ is longer.

        The default solver can make that step with the factors of the later steps, so it is given
        their operator first.
        """
        if self.settings.method != "fixed_stress" or self.model.materials.nonlinear:
            return
        began, (tau, _) = time.perf_counter(), self._scheme.coefficients(step.dt, step.dt)
        self._stepper, problem = None, self.model.problem(step._replace(dt=tau))
        self.stepper(problem, self.settings, replace(history, tau=tau), step.time)
        self.setup_seconds += time.perf_counter() - began
