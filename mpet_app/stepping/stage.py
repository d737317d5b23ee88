"""Steps a case through one stretch of time, in which its conditions stay the same."""

import logging
import math
import time
from collections.abc import Generator
from functools import partial
from typing import Any

# isort: split
from petsc4py import PETSc

from mpet_app.arrays import Indices
from mpet_app.case import Case, SolverSettings, Step
from mpet_app.checkpoint import Checkpoint
from mpet_app.discretization.model import DiscreteModel
from mpet_app.mesh import Domain
from mpet_app.parallel import on_root
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.blocks.plan import choose
from mpet_app.stepping import describe, slips
from mpet_app.stepping.bordered import check_pressures
from mpet_app.stepping.cache import Cache
from mpet_app.stepping.compartments import lumps_of
from mpet_app.stepping.control.adaptive import ControlState, StepControl
from mpet_app.stepping.control.given import GivenSteps
from mpet_app.stepping.control.signals import watched_points
from mpet_app.stepping.estimate import PressureSketch
from mpet_app.stepping.integrator import Integrator
from mpet_app.stepping.scheme import History, Past, TimeScheme
from mpet_app.stepping.series import Series
from mpet_app.stepping.solvability import check_forces, check_sources
from mpet_app.stepping.starts import start
from mpet_app.stepping.starts.period import check_period
from mpet_app.stepping.starts.periodic import periodic_state
from mpet_app.stepping.starts.steady import steady_state
from mpet_app.stepping.state import State
from mpet_app.stepping.stepper import load_space
from mpet_app.stepping.tracers import TracerStepping
from mpet_app.stepping.valves import has_valves

logger = logging.getLogger(__name__)

# The loosest solver.rtol with a periodic start, whose slow drift must stand out from the error.
_PERIODIC_RTOL = 1e-10
# With adaptive steps, solver.rtol is at most this fraction of time.tolerance.
_OF_TOLERANCE = 1e-3
# It is not lowered below this, which round-off would not let the solver reach.
_LEAST_RTOL = 1e-11


class StageRun:
    """A case with no `stages`, ready to step. The arguments are those of `Simulation`."""

    def __init__(
        self,
        case: Case,
        domain: Domain,
        restart: Checkpoint | None,
        cache: Cache | None,
        slabs: Indices | None,
    ) -> None:
        self.case, self.domain, self.comm, self._cache = case, domain, domain.mesh.comm, cache
        # The number and the time of the step that this run goes on from.
        self._after = (restart.step, restart.time) if restart else (0, case.time.origin)
        self._restarted = restart is not None
        self._saved_control = restart.stepping.get("control") if restart else None
        points = watched_points(self.domain)
        self._given = on_root(self.comm, lambda: GivenSteps(self.case, points, self._after))
        #: The number of the last step, unless the steps are adaptive.
        self.last_step: int | None = None
        if self.case.time.tolerance is None:
            self.last_step = self._after[0] + self.case.time.count(*self._after, self._given.stops)
        self._first = next(iter(self._given), Step(*self._after, 1.0))
        self._model = model = DiscreteModel(
            self.case, self.domain, self._first, saved=restart, slabs=slabs
        )
        #: How many slabs (the thin sub-cells of a wall layer) lie at each side of each local cell.
        self.slabs: Indices = model.spaces.slabs.counts
        self._problem = model.problem(self._first)
        self._settings = solver_settings(self.case)
        for key in self._settings.ignored():
            logger.warning("solver.%s: solver=%s does not use it.", key, self._settings.method)
        periodic = self.case.time.start == "periodic" and not self._restarted
        steps, tracers = self._step_count(), len(self.case.tracers)
        self._plan = choose(self._problem, self._settings, steps, periodic, tracers)
        self._series = Series(model)
        #: The names of the values in `State.row`, which are the columns of series.csv.
        self.columns: list[str] = self._series.columns
        self._tracers: TracerStepping | None = None
        if self.case.tracers:
            self._tracers = TracerStepping(model, restart, self._plan.budget - self._plan.memory)
            self.columns = [*self.columns, *self._tracers.outputs.columns]
        self.facts: dict[str, Any] = {
            "cells": self.domain.mesh.topology.index_map(self.domain.dim).size_global,
            "unknowns": model.spaces.unknowns,
            "wall_layers": model.most_slabs,
            **model.measures(),
            "factorizations": 0,
        }
        self._scheme = TimeScheme(self.case.time.scheme)
        self._start_seconds = 0.0
        self._stepping_seconds = 0.0
        scaling = self._problem.scaling
        self._initial = (
            start.restored(model, scaling, restart) if restart else start.given(model, scaling)
        )

    def check_start(self) -> None:
        """Raise `InputError` for loads that have no solution, and warn of likely mistakes."""
        self._check_first_step()
        if not self._restarted:
            slips.warn_of_weightless_fluid(self._model)
            slips.warn_of_unbalanced_stress(
                self._model, self._first.time, self._initial[0].pressures
            )

    @property
    def setup_seconds(self) -> float:
        """The time that `steps` has spent on the start, on assembly and on factorisation."""
        return self._start_seconds + self._stepping_seconds

    def describe(self) -> str:
        """The problem's size, its scaled parameters, the solver and the memory it will need."""
        dt, stops = self._first.dt, self._given.stops
        return describe.describe(self._model, self._problem, self._plan, dt, stops)

    def memory(self) -> tuple[float, float]:
        """The bytes that the run is estimated to need, and those that it may use."""
        return self._plan.memory, self._plan.at_hand

    def check_ahead(self, most: int) -> None:
        """Raise `InputError` for a value that is invalid at a later step. Checks up to `most`."""
        model = self._model
        for t in self.case.time.sample(most, *self._after):
            model.loads.data(t)
            model.materials.at(t)
            model.conditions.leaks(t)
            model.circuit.at(t)
            if self._tracers:
                self._tracers.transport.check(t)

    def steps(self) -> Generator[State]:
        """The start, unless this is a restart, and then the state after each step.

        Raises:
            SolverError: A step has not converged.
            InputError: A load or a coefficient has no valid value at some time.
        """
        model, plan, tracers = self._model, self._plan, self._tracers
        plan.check()
        notes = [*describe.wall_layer_notes(model), *describe.singular_notes(self._problem)]
        for note in [*notes, describe.solver_note(model, plan)]:
            logger.info("%s.", note)
        PETSc.garbage_cleanup(self.comm)
        sketch = None if self.case.time.tolerance is None else PressureSketch(model)
        integrator = Integrator(model, self._solver_cache(), self._settings, sketch)
        past, solve = self._start(integrator), integrator.solve
        if tracers:
            past, solve = tracers.start(past, self._problem.scaling), partial(tracers.solve, solve)
        self._record_costs(integrator)
        strain = slips.StrainWatch(self.case, model)
        strain.check(past[0].readings, self._after[1], known=self._restarted)
        if not self._restarted:
            row = self._series.first_row(past[0], self.case.time.start in ("steady", "periodic"))
            row = tracers.extend(row, past[0], 0.0) if tracers else row
            at_start = Step(0, 0.0, math.nan)
            yield State(model, self._problem.scaling, at_start, past, row, tracers=tracers)
        if self.case.solver.method == "direct" or (tracers and tracers.steady):
            integrator.release()  # Free the factorisations that the start may have needed.
        control = None
        if sketch is not None:
            saved = self._saved_control and ControlState.from_plain(self._saved_control)
            control = StepControl(integrator, solve, self._scheme, sketch, past, saved)
        marching = control.march(past, *self._after) if control else self._given.march(solve, past)
        for solved, past in marching:
            strain.check(solved.solution.readings, solved.step.time)
            self._record_costs(integrator)
            row, chosen = self._series.row(solved), control.state if control else None
            row = tracers.extend(row, solved.solution, solved.read_at) if tracers else row
            yield State(model, solved.scaling, solved.step, past, row, chosen, tracers)
            if tracers or solved.solution.iterations:  # A step that only recycles takes no memory.
                plan.check_use(self.comm)

    def _solver_cache(self) -> SolverCache:
        if self._cache is None:
            return SolverCache(self._model.solid, self._plan)
        return self._cache.blocks(self._model.solid, self._plan, self._settings.method)

    def _start(self, integrator: Integrator) -> Past:
        began = time.perf_counter()
        self._problem = problem = self._model.problem(self._first)
        past = self._initial[: self._scheme.order]
        kind = "given" if self._restarted else self.case.time.start
        if kind == "steady":
            past = [steady_state(integrator, problem, self._first.dt, past[0])]
        elif kind == "periodic":
            past = periodic_state(integrator, self._scheme, problem, past)
        elif kind == "equilibrium":
            past = [start.equilibrium(integrator, problem, past[0])]
        self._start_seconds += time.perf_counter() - began - integrator.setup_seconds
        # A given start has no flow yet, so its data need not be defined at t = 0.
        t = self._first.time if kind == "given" else 0.0
        solution, *earlier = past
        now = solution.solution(integrator, problem, t)
        return [now, *(y.solution(integrator, problem, t, now.material) for y in earlier)]

    def _record_costs(self, integrator: Integrator) -> None:
        self._stepping_seconds = integrator.setup_seconds
        self.facts["factorizations"] = integrator.factorizations

    def _check_first_step(self) -> None:
        """Find what is wrong with the loads before anything is factored."""
        model, problem, step = self._model, self._problem, self._first
        data = model.loads.data(self._given.read_at(step, History(step.dt, (1.0,), ())))
        if self.case.time.start == "periodic" and not self._restarted:
            check_period(model)
        if self._restarted or self.case.time.start != "steady":
            origin = "the pressure that the restart goes on from" if self._restarted else None
            check_pressures(lumps_of(model, step.time), self._initial[0].pressures, origin)
        if model.case.compartments or not (problem.solid.rigid.modes or len(problem.null)):
            return
        b = load_space(model, problem, step.dt).assemble(data)
        check_forces(problem, b, step.time)
        is_first = self._restarted or self.case.time.start == "given"
        if len(problem.null) and is_first and not has_valves(self.case):
            stored = problem.stored(self._initial[0].x)
            check_sources(problem, self.case, b, stored, step.time)

    def _step_count(self) -> float:
        return self.case.time.count() if self.case.time.tolerance is None else math.inf


def solver_settings(case: Case) -> SolverSettings:
    """Tighten rtol, so that the solver's error hides neither the time error nor a slow drift."""
    rtol = min(case.solver.rtol, _PERIODIC_RTOL if case.time.start == "periodic" else 1)
    if case.time.tolerance is not None:
        rtol = min(rtol, max(_OF_TOLERANCE * case.time.tolerance, _LEAST_RTOL))
    return case.solver.model_copy(update={"rtol": rtol})
