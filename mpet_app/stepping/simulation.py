"""Steps a case through time."""

import logging
import math
import os
import time
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpet_app.backend import MPI

# isort: split
from petsc4py import PETSc

from mpet_app.case import Case, Step, load_case
from mpet_app.checkpoint import Checkpoint
from mpet_app.discretization import fields
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.outputs import physical_units
from mpet_app.errors import InputError, SolverError
from mpet_app.mesh import Domain, build_domain
from mpet_app.parallel import collectively
from mpet_app.solvers.base import known
from mpet_app.solvers.blocks.cache import MechanicsCache
from mpet_app.solvers.blocks.plan import choose
from mpet_app.stepping import describe, start
from mpet_app.stepping.series import Series
from mpet_app.stepping.solvability import check_forces, check_sources
from mpet_app.stepping.state import State
from mpet_app.stepping.stepper import FixedOperatorStepper, StepSolution, load_space

logger = logging.getLogger(__name__)


class Simulation:
    """A case on its mesh, checked and ready to step. Under MPI, every rank makes every call.

    Args:
        case: A built-in case's name, a YAML file or a dict.
        overrides: Changes to the case, as on the command line.
        domain: The mesh, if it is already at hand.
        restart: The checkpoint to go on from.
        comm: The ranks to run on; by default all.

    Raises:
        InputError: The case is wrong.
    """

    def __init__(
        self,
        case: str | os.PathLike[str] | Mapping[str, Any] | Case,
        overrides: Sequence[str] = (),
        *,
        domain: Domain | None = None,
        restart: Checkpoint | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.comm: MPI.Comm = comm or (domain.mesh.comm if domain else MPI.COMM_WORLD)
        with collectively(self.comm):
            self.case = load_case(Path(case) if isinstance(case, os.PathLike) else case, overrides)
        self.domain = domain or build_domain(self.case.mesh, self.comm)
        self._after = (restart.step, restart.time) if restart else (0, 0.0)
        self._restarted = restart is not None
        self._first = next(self.case.time.steps(*self._after), Step(*self._after, 1.0))
        self._model = model = DiscreteModel(self.case, self.domain, self._first)
        self._problem = model.problem(self._first)
        self._plan = choose(self._problem, self.case.solver)
        self._series = Series(model)
        #: The names of the values in `State.row`, which are the columns of series.csv.
        self.columns: list[str] = self._series.columns
        self.facts: dict[str, Any] = {
            "cells": self.domain.mesh.topology.index_map(self.domain.dim).size_global,
            "unknowns": model.spaces.unknowns,
            "volume": model.spaces.volume,
            **model.measures(),
        }
        #: The time that `steps` has spent on assembly and factorisation.
        self.setup_seconds = 0.0

        names, stored = list(self.case.networks), restart.scalars if restart else {}
        if restart:
            x = fields.from_cells(model.spaces, names, restart.cells)
        else:
            x = fields.initial_values(self.case, model.spaces, model.regions)
        self._x = x / physical_units(model.spaces, self._problem.scaling)
        entries = self.case.compartments.items()
        self._pressures = np.array([stored.get(name, entry.initial) for name, entry in entries])
        self._check_first_step()

    def describe(self) -> str:
        """The problem's size, its scaled parameters, the solver and the memory it will need."""
        return describe.describe(self._model, self._problem, self._plan, self._first.dt)

    def check_ahead(self, most: int) -> None:
        """Raise `InputError` for a value that is invalid at any of `most` of the steps to come."""
        model = self._model
        for t in self.case.time.sample(most, *self._after):
            model.loads.data(t)
            model.materials.at(t)
            model.conditions.leaks(t)
            for entry in self.case.compartments.values():
                entry.inflow(None, t)
                entry.outlet(None, t)

    def steps(self) -> Generator[State]:
        """The start, unless this is a restart, and then the state after each step.

        Raises:
            SolverError: A step has not converged.
            InputError: A load or a coefficient has no valid value at some time.
        """
        model, plan = self._model, self._plan
        self._check_memory()
        for note in [*describe.singular_notes(self._problem), describe.solver_note(model, plan)]:
            logger.info("%s.", note)
        PETSc.garbage_cleanup(self.comm)
        blocks = MechanicsCache(model.solid, plan)
        level = self._start(blocks)
        if not self._restarted:
            row = self._series.first_row(level, self.case.time.start == "steady")
            yield self._state(Step(0, 0.0, math.nan), level, row)
        if self.case.solver.method == "direct":
            blocks = MechanicsCache(
                model.solid, plan
            )  # frees the factor that the start may have needed
        stage: FixedOperatorStepper | None = None
        for step in self.case.time.steps(*self._after):
            try:
                data, self._problem = model.loads.data(step.time), model.problem(step)
                if stage is None or stage.problem is not self._problem:
                    stage = None  # its factors go before the next ones come
                    stage = self._stage(blocks, step, level)
                last, level = level, stage.advance(step, data, level)
            except SolverError as error:
                raise SolverError(f"step {step.index}, t = {step.time:g}: {error}") from None
            yield self._state(step, level, self._series.row(step, data, level, last))

    def _start(self, blocks: MechanicsCache) -> StepSolution:
        began, model = time.perf_counter(), self._model
        self._problem = problem = model.problem(self._first)
        read = model.readings.reader(model.materials.latest, problem.scaling)
        x, pressures = self._x, self._pressures
        kind = "given" if self._restarted else self.case.time.start
        if kind == "steady":
            given = known(x, read)
            level = StepSolution([(1.0, given)], given.readings, pressures)
            x, pressures = start.steady_flow(model, blocks, self._first.dt, level)
            read = model.readings.reader(model.materials.latest, problem.scaling)
        if kind != "given":
            start.equilibrate(model, problem, blocks, x := x.copy(), pressures)
        self.setup_seconds += time.perf_counter() - began
        solution = known(x, read)
        return StepSolution([(1.0, solution)], solution.readings, pressures)

    def _stage(
        self, blocks: MechanicsCache, step: Step, level: StepSolution
    ) -> FixedOperatorStepper:
        began = time.perf_counter()
        PETSc.garbage_cleanup(self.comm)
        stage = FixedOperatorStepper(
            self._model, self._problem, blocks, self.case.solver, step.dt, level
        )
        self.setup_seconds += time.perf_counter() - began
        return stage

    def _state(self, step: Step, level: StepSolution, row: np.ndarray) -> State:
        return State(self._model, self._problem.scaling, step, level.parts, level.pressures, row)

    def _check_first_step(self) -> None:
        """Find what is wrong with the loads before anything is factored."""
        model, problem, step = self._model, self._problem, self._first
        data = model.loads.data(step.time)
        if self.case.compartments or not (problem.solid.rigid.modes or len(problem.null)):
            return
        b = load_space(model, problem, step.dt).assemble(data)
        check_forces(problem, b, step.time)
        if len(problem.null) and (self._restarted or self.case.time.start == "given"):
            check_sources(problem, list(self.case.networks), b, problem.stored(self._x), step.time)

    def _check_memory(self) -> None:
        plan = self._plan
        if plan.memory > 2 * plan.at_hand:
            cure = (
                "more machines" if plan.multigrid else "solver=fixed_stress solver.linear=multigrid"
            )
            raise InputError(
                f"solver: this run needs about {plan.memory / 1e9:.0f} GB, and "
                f"{plan.at_hand / 1e9:.0f} GB are at hand. Use a coarser mesh, or {cure}"
            )
