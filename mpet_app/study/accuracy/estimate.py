"""Estimates the error in each column of a case's series, by refining in space and in time."""

import gc
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import Case
from mpet_app.case.values.units import Dimension
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import on_root
from mpet_app.runner.petsc_cleanup import releasing
from mpet_app.stepping import Simulation
from mpet_app.stepping.control.signals import find_signals, watched_points
from mpet_app.study.accuracy import refinements
from mpet_app.study.accuracy.extrapolation import Estimate, extrapolate
from mpet_app.study.accuracy.refinements import Refinement
from mpet_app.study.columns import field_sizes, run_in_memory, scales

logger = logging.getLogger(__name__)

# Runs after the first in space, or the second in time, only sharpen an estimate, and must be cheap.
_CHEAP_UNKNOWNS = 250_000
_LOOSEST_RTOL = 1e-8
# A finer run plans for this many bytes, or for twice the case's own need if that is more. So a
# study leaves room on a small machine, at the price of a slower solver.
_MODEST_MEMORY = 3.6e9


class Run(NamedTuple):
    """A run's series, and what the study must know besides.

    Attributes:
        times: (rows,)
        columns: The physical columns, each (rows,).
        fields: The size of a pressure, a length, a volume, a flow and a force in the last step.
        dim, unknowns: The size of the problem.
        pulses: The keys of the data that have a pulse which even half steps cannot follow.
        slabs: The wall layers of this rank's cells.
        memory: The bytes that it was estimated to need, and those that it could use.
    """

    times: Array
    columns: dict[str, Array]
    fields: dict[Dimension, float]
    dim: int
    unknowns: int
    pulses: list[str]
    slabs: Indices
    memory: tuple[float, float]

    def at(self, times: Array) -> dict[str, Array]:
        """The columns in the rows that are nearest to `times`."""
        rows = np.rint(np.interp(times, self.times, np.arange(len(self.times)))).astype(int)
        return {name: values[rows] for name, values in self.columns.items()}


@dataclass
class RefinedRuns:
    """Ever finer runs, for one cause of error.

    Attributes:
        runs: The columns of each, at the same times. The first is the case's own.
        overrides: What sets each of the finer ones apart.
        obstacle: Why a further run, which was needed, could not be made.
    """

    runs: list[dict[str, Array]]
    overrides: list[str] = field(default_factory=list)
    obstacle: str = ""

    def estimates(self) -> dict[str, Estimate]:
        """The error of each column. There are none without a finer run."""
        names = self.runs[0] if self.overrides else ()
        return {name: extrapolate([run[name] for run in self.runs]) for name in names}


class Accuracy(NamedTuple):
    """What the study has found.

    Attributes:
        own: The case's own run.
        refined: For `space` and for `time`.
        scales: What each column's error is a share of.
        without_range: The columns for which that is not their range.
    """

    own: Run
    refined: dict[str, RefinedRuns]
    scales: dict[str, float]
    without_range: set[str]

    def shares(self, cause: str) -> dict[str, float]:
        """Each column's worst error from `cause`, unless that could not be estimated."""
        if cause == "time" and len(self.own.times) == 1:
            return dict.fromkeys(self.scales, 0.0)
        estimates = self.refined[cause].estimates().items()
        return {name: float(e.errors[0]) / self.scales[name] for name, e in estimates}


def measure(case: Case, comm: MPI.Comm, say: Callable[[str], None] = logger.info) -> Accuracy:
    """Collective. Run `case` and its refinements, and `say` which is running. Nothing is written.

    Raises:
        InputError, SolverError: The case itself fails. A finer run's failure is an `obstacle`.
    """
    case = refinements.changed(case, "solver", rtol=min(case.solver.rtol, _LOOSEST_RTOL))
    own = _run(Refinement(case, "the case as it is"), comm, say)
    adaptive, steady = case.time.tolerance is not None, len(own.times) == 1
    budget = min(max(_MODEST_MEMORY, 2 * own.memory[0]), own.memory[1])
    space, time = RefinedRuns([own.columns]), RefinedRuns([own.columns])

    def ranges() -> tuple[dict[str, float], set[str]]:
        best = {k: y + time.runs[-1][k] - own.columns[k] for k, y in space.runs[-1].items()}
        # What vanishes with the cells' size is not brought back by the error in time.
        vanishing = () if own.pulses else scales(case, own.columns, space.runs[-1], own.fields)[1]
        best |= {k: space.runs[-1][k] for k in vanishing}
        return scales(case, own.columns, best, own.fields)

    def refine(refined: RefinedRuns, finer: Iterable[Refinement], least: int, growth: int) -> None:
        """Make `least` runs, and more while needed and cheap. Each costs `growth` times more."""
        # Shorter steps would get more wall layers, whose effect is no error in time.
        slabs = own.slabs if refined is time else None
        for refinement in finer:
            try:
                run = _run(refinement, comm, say, slabs, budget)
            except (InputError, SolverError) as error:
                refined.obstacle = f"{refinement.overrides}: {error}"
                return
            refined.runs.append(run.at(own.times))
            refined.overrides.append(refinement.overrides)
            sizes, estimates = ranges()[0], refined.estimates()
            settled = len(refined.runs) > 2 and all(
                estimates[k].is_settled(sizes[k]) for k in sizes
            )
            dear = len(refined.overrides) >= least and growth * run.unknowns > _CHEAP_UNKNOWNS
            if comm.bcast(settled) or dear:
                return

    coarse = case
    if adaptive and not steady:
        coarse = refinements.with_same_steps(case, own.times)
        space.runs = [_run(Refinement(coarse, "the same steps again"), comm, say).at(own.times)]
    refine(space, refinements.in_space(coarse), least=1, growth=2**own.dim)
    if not steady:
        finer = refinements.in_time(case, own.times, adaptive or bool(own.pulses))
        refine(time, finer, least=2, growth=2)
    return Accuracy(own, {"space": space, "time": time}, *ranges())


def _run(
    refinement: Refinement,
    comm: MPI.Comm,
    say: Callable[[str], None],
    slabs: Indices | None = None,
    budget: float | None = None,
) -> Run:
    """Run one case, within a `budget` of bytes if any solver can keep to it."""
    gc.collect()  # The run before may hold its factors in a cycle.
    with releasing(comm) as meshes:
        return _solve(_planned(refinement.case, comm, slabs, budget), refinement, say, meshes)


def _planned(case: Case, comm: MPI.Comm, slabs: Indices | None, budget: float | None) -> Simulation:
    if budget is not None:
        modest = refinements.changed(case, "solver", memory_mb=budget / 2**20)
        simulation = Simulation(modest, comm=comm, slabs=slabs)
        if simulation.memory()[0] <= budget:
            return simulation
        del simulation
    return Simulation(case, comm=comm, slabs=slabs)


def _solve(
    simulation: Simulation, refinement: Refinement, say: Callable[[str], None], meshes: list[Any]
) -> Run:
    meshes.append(simulation.domain.mesh)
    unknowns, (needed, at_hand) = simulation.facts["unknowns"], simulation.memory()
    if needed > at_hand:
        raise InputError(
            f"the run would not fit in memory. It needs about {needed / 1e9:.2g} GB, and "
            f"{at_hand / 1e9:.2g} GB are at hand"
        )
    say(f"Running {refinement.overrides}: {unknowns:,} unknowns, about {needed / 1e9:.2g} GB")
    series, last = run_in_memory(simulation)
    fields, pulses = field_sizes(simulation, last), _pulses(simulation, series.times)
    dim, slabs = simulation.domain.dim, simulation.slabs
    return Run(*series, fields, dim, unknowns, pulses, slabs, (needed, at_hand))


def _pulses(simulation: Simulation, times: Array) -> list[str]:
    if len(times) == 1 or simulation.case.time.tolerance is not None:
        return []
    points = watched_points(simulation.domain)
    halves = np.union1d(times, (times[1:] + times[:-1]) / 2)

    def passed_over() -> list[str]:
        signals = find_signals(simulation.case, points, times[-1])
        return [signal.key for signal in signals if signal.has_pulse_between(halves)]

    return on_root(simulation.comm, passed_over)
