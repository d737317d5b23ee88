"""Writes a simulation's states to its folder, and accounts for the time that the run takes."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpet_app.case import Case
from mpet_app.case.document import escaped
from mpet_app.case.schema.case import as_yaml
from mpet_app.mesh import Domain
from mpet_app.parallel import on_root, total
from mpet_app.results import layout
from mpet_app.results.blocks import Rows
from mpet_app.results.folder import RunFolder
from mpet_app.results.ownership import recorded_figures
from mpet_app.results.result import read_summary
from mpet_app.results.serieswriter import SeriesWriter
from mpet_app.results.writer import Snapshot, StepWriter
from mpet_app.runner.inputs import Digests
from mpet_app.runner.summary import peak_memory_mb, versions
from mpet_app.runner.tables import image_rows, table_rows, without_long_rows
from mpet_app.stepping import Simulation, State


class PreparedRun(NamedTuple):
    """A simulation, the times of the saved steps before it, and the digests of its inputs."""

    simulation: Simulation
    earlier: dict[int, float]
    inputs: Digests


def owned_cells(domain: Domain) -> Rows:
    """Where this rank's cells stand in the mesh's original order."""
    topology = domain.mesh.topology
    owned = topology.index_map(domain.dim).size_local
    return Rows(domain.mesh.comm, np.array(topology.original_cell_index[:owned], dtype=np.int64))


def config_text(case: Case) -> str:
    """The case for `config.yaml`."""
    return as_yaml(escaped(_document(case)))


def _step_case(case: Case) -> str:
    return as_yaml(without_long_rows(_document(case)))


def _document(case: Case) -> dict[str, Any]:
    """Neither the folder nor the leave to overwrite it passes on to another run."""
    output = case.output.model_copy(update={"overwrite": False, "dir": None})
    return case.model_copy(update={"output": output}).to_dict()


class Recorder:
    """Nothing reaches the folder before `begin`. Methods are collective unless they say otherwise.

    `started` is the moment at which the run's set-up began, and `warnings` a list that the log
    goes on adding to.
    """

    def __init__(
        self, prepared: PreparedRun, folder: RunFolder, started: float, warnings: list[str]
    ) -> None:
        simulation, earlier, inputs = prepared
        case, domain = simulation.case, simulation.domain
        self.folder = folder
        self.begun = False
        self.step, self.time = max(earlier.items(), default=(0, 0.0))
        self.saved = self.step if earlier else None
        self.series = SeriesWriter(folder.path / layout.SERIES, simulation.columns)
        self.figures: list[str] = []
        self._simulation = simulation
        self._comm = simulation.comm
        self._earlier = earlier
        self._warnings = warnings
        self._earlier_warnings: list[str] = []
        self._waiting: list[Snapshot] = []
        self._writer = StepWriter(
            comm=self._comm,
            cells=owned_cells(domain),
            dimension=domain.dim,
            networks=list(case.networks),
            case=_step_case(case),
            mesh={} if domain.data is None else domain.data.to_arrays(),
            tables={**table_rows(case), **image_rows(case, domain.images)},
            inputs=inputs,
        )
        self._started = started
        self._setup_seconds = time.perf_counter() - started
        self._output_seconds = 0.0
        self._memory_mb = 0.0

    def begin(self) -> None:
        """Put this run in the place of what the folder held, and write what has waited for that."""
        if not self.begun:
            self._measure_memory()
            with self.timed():
                on_root(self._comm, self._prepare_folder)
            self.begun = True
            self._write_waiting()

    def add(self, state: State) -> None:
        """Take a state's row of the series. Not collective."""
        self.step, self.time = state.step, state.time
        if self._comm.rank == 0:
            self.series.add(state.row.tolist())

    def flush(self) -> None:
        """Let readers see the rows so far."""
        if self.begun:
            with self.timed():
                on_root(self._comm, self.series.flush)

    def save(self, state: State) -> None:
        """Write the step file of the state that was added last, unless it has one."""
        if state.step != self.saved:
            with self.timed():
                fields = state.checkpoint(), state.cell_data(), *state.vertex_displacement()
            self._waiting.append(Snapshot(*fields))
            if self.begun:
                self._write_waiting()

    def conclude(self, status: str) -> None:
        self._measure_memory()
        on_root(self._comm, lambda: self.write_summary(status))

    def write_summary(self, status: str, message: str | None = None) -> None:
        """For rank 0 alone."""
        seconds = time.perf_counter() - self._started
        setup = self._setup_seconds + self._simulation.setup_seconds
        summary = {
            "status": status,
            **({"message": message} if message else {}),
            "case": self._simulation.case.name,
            "solver": self._simulation.case.solver.method,
            "steps": self.step,
            "time": self.time,
            "restarted_from": max(self._earlier, default=None),
            "ranks": self._comm.size,
            **{key: value for key, value in vars(self.series.totals).items() if value is not None},
            **self._simulation.facts,
            "seconds": {
                "setup": setup,
                "solve": max(seconds - setup - self._output_seconds, 0.0),
                "output": self._output_seconds,
                "total": seconds,
            },
            "peak_memory_mb": self._memory_mb,
            "figures": self.figures,
            "warnings": list(dict.fromkeys([*self._earlier_warnings, *self._warnings])),
            "versions": versions(),
        }
        self.folder.write_summary(summary, sync=status != "running")

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """Count the block's time as output. Not collective."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self._output_seconds += time.perf_counter() - start

    def _prepare_folder(self) -> None:
        config = config_text(self._simulation.case)
        if self._earlier:
            self.figures = recorded_figures(self.folder.path)
            # The series goes on, so what was said of its earlier rows still holds.
            said = read_summary(self.folder.path).get("warnings")
            self._earlier_warnings = list(map(str, said)) if isinstance(said, list) else []
            self.folder.rewind(config, self._earlier)
            self.series.resume(max(self._earlier))
        else:
            self.folder.clear(config)
            self.series.start()
        self.write_summary("running")

    def _write_waiting(self) -> None:
        while self._waiting:
            with self.timed():
                self._write(self._waiting.pop(0))

    def _write(self, snapshot: Snapshot) -> None:
        saved = snapshot.checkpoint
        # The rows reach the disk first, so a step file is never ahead of the series.
        on_root(self._comm, lambda: self.series.flush(sync=True))
        self._writer.write(self.folder.path / layout.step_name(saved.step), snapshot)
        self.saved = saved.step
        on_root(self._comm, lambda: self.folder.index_step(saved.step, saved.time))
        self.conclude("running")

    def _measure_memory(self) -> None:
        self._memory_mb = round(float(total(self._comm, [peak_memory_mb()])[0]), 1)
