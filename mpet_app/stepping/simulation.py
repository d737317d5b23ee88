"""Steps a case through time.

Each of its `stages` is a plain case of its own, which restarts in memory from the one before.
"""

import logging
import os
import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpet_app.arrays import Indices
from mpet_app.backend import MPI
from mpet_app.case import Case, load_case
from mpet_app.case.schema.keys import walk
from mpet_app.case.schema.staging import stage_cases
from mpet_app.case.values.expression import Expression
from mpet_app.checkpoint import PREVIOUS, Checkpoint
from mpet_app.discretization.data.fields import SLAB_COUNTS
from mpet_app.errors import InputError
from mpet_app.mesh import Domain, build_domain
from mpet_app.parallel import collectively
from mpet_app.stepping.cache import Cache
from mpet_app.stepping.stage import StageRun
from mpet_app.stepping.state import State

logger = logging.getLogger(__name__)

# A stage has ended at a time that is within this fraction of its end.
_AT_END = 1e-12
# Before the run begins, a later stage's values are checked at this many of its steps.
_TIMES_CHECKED = 20


class Simulation:
    """A case on its mesh, checked and ready to step. Under MPI, every rank makes every call.

    Args:
        case: A built-in case's name, a YAML file or a dict.
        overrides: Changes to the case, as on the command line.
        domain: The mesh, if it is already at hand.
        restart: The checkpoint to go on from.
        comm: The ranks to run on; by default all.
        cache: What earlier runs have left, and this one leaves for later ones.
        slabs: Another run's `slabs`, in place of a new choice of wall layers.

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
        cache: Cache | None = None,
        slabs: Indices | None = None,
    ) -> None:
        self.comm: MPI.Comm = comm or (domain.mesh.comm if domain else MPI.COMM_WORLD)
        with collectively(self.comm):
            self.case = load_case(Path(case) if isinstance(case, os.PathLike) else case, overrides)
        self._cache = cache
        self.domain = domain or (cache.domain if cache else build_domain)(self.case.mesh, self.comm)
        if restart is None and self.domain.dim == 2:  # A stored run may use z, and must restart.
            _refuse_z(self.case)
        now = restart.time if restart else 0.0
        every = list(stage_cases(self.case))
        reached = every[:1] + [stage for stage in every[1:] if _has_steps(stage[1], 0.0)]
        ahead = [stage for stage in reached if _has_steps(stage[1], now)]
        (_, first), *self._later = ahead or reached[-1:]
        columns: list[str] = []
        later_steps = 0
        if len(every) > 1:
            self._cache = cache or Cache()
            columns, needed, later_steps = self._check_stages(every)
            saved = restart.cells.get(SLAB_COUNTS) if restart else None
            slabs = slabs if slabs is not None or saved is not None else needed
        self._run = run = self._begin(first, restart, slabs)
        #: The number of the last step, unless the steps are adaptive.
        self.last_step = None if run.last_step is None else run.last_step + later_steps
        #: How many slabs (the thin sub-cells of a wall layer) lie at each side of each local cell.
        self.slabs: Indices = run.slabs
        #: The names of the values in `State.row`, which are the columns of series.csv.
        self.columns: list[str] = columns or run.columns
        self.facts: dict[str, Any] = dict(run.facts)
        self._earlier_seconds = 0.0

    @property
    def setup_seconds(self) -> float:
        """The time that `steps` has spent on the start, on assembly and on factorisation."""
        return self._earlier_seconds + self._run.setup_seconds

    def describe(self) -> str:
        """The problem's size, its scaled parameters, the solver and the memory it will need."""
        return self._run.describe()

    def memory(self) -> tuple[float, float]:
        """The bytes that the run is estimated to need, and those that it may use."""
        return self._run.memory()

    def check_ahead(self, most: int) -> None:
        """Raise `InputError` for a value that is invalid at a later step. Checks up to `most`."""
        self._run.check_ahead(most)
        for _, case in self._later if most > _TIMES_CHECKED else ():
            StageRun(case, self.domain, None, None, self.slabs).check_ahead(most)

    def steps(self) -> Generator[State]:
        """The start, unless this is a restart, and then the state after each step.

        Raises:
            SolverError: A step has not converged.
            InputError: A load or a coefficient has no valid value at some time.
        """
        last = yield from self._steps_of_stage()
        for name, case in self._later:
            logger.info("The stage %s begins at t = %g.", name, case.time.origin)
            began = time.perf_counter() - self._run.setup_seconds
            self._run = self._begin(case, last.checkpoint(), self.slabs)
            self._earlier_seconds += time.perf_counter() - began
            last = yield from self._steps_of_stage()

    def _steps_of_stage(self) -> Generator[State, None, Any]:
        """Yield the stage's states, and return the last. A column that the stage lacks is NaN."""
        run, state = self._run, None
        earlier = self.facts["factorizations"] if run.case.time.origin else 0
        places = [self.columns.index(name) for name in run.columns]
        with closing(run.steps()) as states:
            for state in states:
                self.facts["factorizations"] = earlier + run.facts["factorizations"]
                if run.columns is not self.columns:
                    own, state.row = state.row, np.full(len(self.columns), np.nan)
                    state.row[places] = own
                yield state
        return state

    def _begin(self, case: Case, restart: Checkpoint | None, slabs: Indices | None) -> StageRun:
        if restart and case.time.origin and restart.time <= case.time.origin * (1 + _AT_END):
            restart = _without_history(restart, case.time.origin)
        run = StageRun(case, self.domain, restart, self._cache, slabs)
        run.check_start()
        return run

    def _check_stages(self, stages: list[tuple[str, Case]]) -> tuple[list[str], Indices, int]:
        """Set up each stage, so that its mistakes show before anything is solved.

        Returns:
            The columns and the wall layers that any stage has, and the steps of the later ones.
        """
        columns: dict[str, None] = {}
        slabs, steps = [], 0
        for name, case in stages:
            if not _has_steps(case, 0.0):  # It lies past the end, but a restart may reach it.
                # It is set up with a token duration, only to learn its columns and wall layers.
                brief = case.time.model_copy(update={"end": case.time.origin * (1 + 1e-6)})
                case = case.model_copy(update={"time": brief})
            try:
                run = StageRun(case, self.domain, None, None, None)
            except InputError as error:
                named = not name or str(error).startswith("stages.")
                raise error if named else InputError(f"stages.{name}.{error}") from None
            columns |= dict.fromkeys(run.columns)
            slabs.append(run.slabs)
            if any(case is later for _, later in self._later):
                run.check_ahead(_TIMES_CHECKED)
                steps += run.last_step or 0
        return list(columns), np.max(slabs, axis=0), steps


def _has_steps(case: Case, after: float) -> bool:
    return max(after, case.time.origin) < case.time.end * (1 - _AT_END)


def _without_history(saved: Checkpoint, t: float) -> Checkpoint:
    """The data jump where a stage begins, so the scheme and the step control start anew."""
    cells = {name: array for name, array in saved.cells.items() if not name.startswith(PREVIOUS)}
    stepping = {k: v for k, v in saved.stepping.items() if k not in ("previous_scalars", "control")}
    return replace(saved, time=t, cells=cells, stepping=stepping)


def _refuse_z(case: Case) -> None:
    for key, item in walk(case):
        source = getattr(item, "expression", None) or getattr(item, "source", None)
        if isinstance(source, Expression) and "z" in source.variables:
            raise InputError(
                f"{key}: uses z, but the mesh is 2D, with the coordinates x and y. "
                "In a vertical section the height is y"
            )
