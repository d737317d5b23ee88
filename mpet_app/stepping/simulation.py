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
from mpet_app.errors import InputError
from mpet_app.mesh import Domain, build_domain
from mpet_app.parallel import collectively
from mpet_app.solvers.base import known
from mpet_app.solvers.blocks.cache import MechanicsCache
from mpet_app.solvers.blocks.plan import choose
from mpet_app.stepping import describe, start
from mpet_app.stepping.integrator import Integrator
from mpet_app.stepping.scheme import Past, StepSolution, TimeScheme
from mpet_app.stepping.series import Series
from mpet_app.stepping.solvability import check_forces, check_sources
from mpet_app.stepping.state import State
from mpet_app.stepping.stepper import load_space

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
        self._scheme = TimeScheme()
        self._start_seconds = 0.0
        self._stepping_seconds = 0.0

        names, stored = list(self.case.networks), restart.scalars if restart else {}
        if restart:
            x = fields.from_cells(model.spaces, names, restart.cells)
        else:
            x = fields.initial_values(self.case, model.spaces, model.regions)
        self._x = x / physical_units(model.spaces, self._problem.scaling)
        entries = self.case.compartments.items()
        self._pressures = np.array([stored.get(name, entry.initial) for name, entry in entries])
        self._check_first_step()

    @property
    def setup_seconds(self) -> float:
        """The time that `steps` has spent on assembly and factorisation."""
        return self._start_seconds + self._stepping_seconds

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
        integrator = Integrator(model, MechanicsCache(model.solid, plan), self.case.solver)
        past: Past = [self._start(integrator)]
        if not self._restarted:
            row = self._series.first_row(past[0], self.case.time.start == "steady")
            yield State(model, self._problem.scaling, Step(0, 0.0, math.nan), past[0], row)
        if self.case.solver.method == "direct":
            # This frees the factor that the start may have needed.
            integrator.cache = MechanicsCache(model.solid, plan)
        for step in self.case.time.steps(*self._after):
            solved = integrator.solve(step, self._scheme.history(step.dt, past))
            past = [solved.solution, *past][: self._scheme.order]
            self._stepping_seconds = integrator.setup_seconds
            yield State(model, solved.scaling, step, solved.solution, self._series.row(solved))

    def _start(self, integrator: Integrator) -> StepSolution:
        began = time.perf_counter()
        self._problem = problem = self._model.problem(self._first)

        def solution(x: np.ndarray, pressures: np.ndarray) -> StepSolution:
            part = known(x, integrator.reader(problem.scaling))
            return StepSolution([(1.0, part)], part.readings, pressures)

        x, pressures = self._x, self._pressures
        kind = "given" if self._restarted else self.case.time.start
        if kind == "steady":
            x, pressures = start.steady_flow(integrator, self._first.dt, solution(x, pressures))
        if kind != "given":
            start.equilibrate(integrator, problem, x := x.copy(), pressures)
        self._start_seconds += time.perf_counter() - began
        return solution(x, pressures)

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
