"""Takes a run from its case to its pictures, and cleans up however it ends."""

import contextlib
import gc
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from mpet_app import __version__
from mpet_app.backend import MPI, refuse_unconnected_tasks
from mpet_app.case import Case, load_case
from mpet_app.console import FILE_ONLY
from mpet_app.errors import InputError, MpetError
from mpet_app.parallel import collectively, on_root
from mpet_app.results import layout
from mpet_app.results.folder import Provenance, RunFolder
from mpet_app.runner import figures
from mpet_app.runner.failure import failing_together
from mpet_app.runner.inputs import Restart, input_files
from mpet_app.runner.log import logging_to
from mpet_app.runner.loop import advance, how_to_go_on
from mpet_app.runner.petsc_cleanup import releasing
from mpet_app.runner.recorder import Recorder, config_text
from mpet_app.runner.restart import begin, claim_for_restart, restart_case, resume
from mpet_app.runner.signals import Interrupted, SignalWatch
from mpet_app.runner.summary import closing_summary
from mpet_app.stepping import Cache, Simulation
from mpet_app.viewing import Result

logger = logging.getLogger(__name__)

# At how many of the steps to come the loads and coefficients are evaluated beforehand.
_TIMES_BEFORE_A_RUN, _TIMES_IN_A_CHECK = 20, 10_000


def run(
    case: str | PathLike[str] | Mapping[str, Any] | Case | None = None,
    overrides: Sequence[str] = (),
    *,
    restart: str | PathLike[str] | None = None,
    quiet: bool = False,
    cache: Cache | None = None,
) -> Result:
    """Solve a case and write its folder. Under `mpiexec`, call it on every rank.

    Args:
        case: A built-in case's name, a YAML file or a dict. By default the case stored in
            `restart`, or else `brain`.
        overrides: Changes to the case, as on the command line: `["solid.nu=0.49"]`.
        restart: A run's folder, in which to go on from the last saved step.
        quiet: Print only warnings. `run.log` is written all the same.
        cache: What earlier runs have left, and this one leaves for later ones.

    Raises:
        InputError: The case is wrong, or the folder holds another run.
        OutputError: The folder cannot be written.
        SolverError: A step has failed. The steps before it are saved.
        KeyboardInterrupt: SIGINT, SIGTERM or SIGUSR1 has arrived. The last step is saved.
    """
    comm = MPI.COMM_WORLD
    changes = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        if override.startswith("restart="):
            restart = override.removeprefix("restart=")
        else:
            changes.append(override)
    folder = None if restart is None else Path(restart).expanduser().absolute()
    with logging_to(None, quiet=True) as warnings:
        if case is None and folder is not None:
            resolved = restart_case(folder, changes)
        else:
            source = Path(case) if isinstance(case, PathLike) else case
            with collectively(comm):
                resolved = load_case("brain" if source is None else source, changes)
    going_on = None if folder is None else Restart(folder, changes if case is None else None)
    try:
        result = run_case(resolved, restart=going_on, quiet=quiet, cache=cache, warned=warnings)
    finally:
        # DOLFINx and PETSc objects in reference cycles hold memory and MPI communicators.
        gc.collect()
    # Read now, since a later run may go on in this folder or replace it.
    result.series = on_root(comm, lambda: result.series)
    return result


def run_case(
    case: Case,
    *,
    restart: Restart | None = None,
    quiet: bool = False,
    provenance: Provenance | None = None,
    cache: Cache | None = None,
    warned: Sequence[str] = (),
) -> Result:
    """Collective. Raises the same `MpetError` or `Interrupted` on every rank.

    `warned` are the warnings that the reading of the case has shown.
    """
    comm = MPI.COMM_WORLD
    refuse_unconnected_tasks()
    path = restart.folder if restart else case.output.dir or layout.dated_folder(case.name)
    folder = RunFolder(path, provenance)
    with (
        SignalWatch(forcible=comm.size == 1) as signals,
        logging_to(folder.log, quiet=quiet) as warnings,
        releasing(comm) as meshes,
        failing_together(comm),
        contextlib.closing(folder),
    ):
        for text in warned:
            logger.warning("%s", text, extra=FILE_ONLY)
        try:
            _Run(case, folder, restart, cache, signals, quiet, meshes, warnings).carry_out()
        except (MpetError, Interrupted) as error:
            logger.error("%s", error, extra=FILE_ONLY)
            raise
        except Exception:
            logger.exception("The run has ended on an unexpected error.", extra=FILE_ONLY)
            raise
        result = on_root(comm, lambda: Result(folder.path))
        logger.info("%s", closing_summary(result), extra=FILE_ONLY)
        if received := comm.allreduce(signals.received, op=MPI.MAX):
            raise Interrupted(received, "The run had finished, and all its steps are saved.")
    return result


def check_case(case: Case, restart: Restart | None = None) -> str:
    """Collective. Check the case on its mesh, and describe the problem; write nothing."""
    comm = MPI.COMM_WORLD
    with logging_to(None), failing_together(comm):
        _remark(case)
        simulation = Simulation(case) if restart is None else resume(case, restart)[0]
        simulation.check_ahead(_TIMES_IN_A_CHECK)
        return f"{simulation.domain.describe()}\n{simulation.describe()}"


@dataclass(frozen=True)
class _Run:
    """`meshes` are released when the run ends, and the log adds to `warnings`."""

    case: Case
    folder: RunFolder
    restart: Restart | None
    cache: Cache | None
    signals: SignalWatch
    quiet: bool
    meshes: list[Any]
    warnings: list[str]

    def carry_out(self) -> None:
        with contextlib.ExitStack() as until_drawn:
            simulation, recorder = self._solve(until_drawn)
            recorder.conclude("finished")
            if self.case.output.figures:
                with recorder.timed():
                    drawn = figures.draw(simulation, self.folder.path, self.cache)
                recorder.figures = sorted({*recorder.figures, *drawn})
                recorder.conclude("finished")

    def _solve(self, until_drawn: contextlib.ExitStack) -> tuple[Simulation, Recorder]:
        case, folder, restart, comm = self.case, self.folder, self.restart, MPI.COMM_WORLD
        started, recorder = time.perf_counter(), None
        fresh, folder.path = on_root(comm, lambda: (_claim(case, folder, restart), folder.path))
        try:
            prepared = resume(case, restart) if restart else begin(case, self.cache)
            simulation = prepared.simulation
            self.meshes.append(simulation.domain.mesh)
            simulation.check_ahead(_TIMES_BEFORE_A_RUN)
            recorder = Recorder(prepared, folder, started, self.warnings)
            if prepared.earlier and (received := comm.allreduce(self.signals.received, op=MPI.MAX)):
                raise Interrupted(received, how_to_go_on(recorder))
            if fresh:
                recorder.begin()
            until_drawn.enter_context(figures.getting_ready(simulation))
            advance(simulation, recorder, self.signals, self.quiet)
        except BaseException as error:
            if comm.rank == 0:
                _note_failure(error, folder, recorder, fresh)
            received = self.signals.received
            if comm.size == 1 and received and not isinstance(error, Interrupted | MpetError):
                # Ctrl-C also ends the C compiler, whose failure is then no news.
                raise Interrupted(received) from error
            raise
        return simulation, recorder


def _note_failure(
    error: BaseException, folder: RunFolder, recorder: Recorder | None, fresh: bool
) -> None:
    """Undo a new run that has solved nothing, or record how it has ended. Not collective."""
    solved_nothing = recorder is None or (recorder.step == 0 and isinstance(error, InputError))
    with contextlib.suppress(MpetError):
        if fresh and solved_nothing:
            folder.remove()
        elif recorder is not None and recorder.begun:
            status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            recorder.write_summary(status, str(error))


def _claim(case: Case, folder: RunFolder, restart: Restart | None) -> bool:
    """Take the folder, and say whether it held no run."""
    folder.check_inputs(input_files(case))
    fresh, config = False, "" if restart else config_text(case)
    if restart:
        claim_for_restart(case, folder)
    elif case.output.dir is None:
        folder.claim_unused()
        fresh = True
    else:
        folder.check_users_files(config, figures.names_in_the_way(case, folder.path))
        fresh = not folder.claim(overwrite=case.output.overwrite)
    logger.info("mpet_app %s writes to %s", __version__, folder.path)
    _remark(case)
    if fresh:
        # With the case in place, even a run that is killed during its set-up can be restarted.
        folder.clear(config)
    return fresh


def _remark(case: Case) -> None:
    """Say how its tables were read, which was before the log began."""
    for remark in case.remarks():
        logger.info("%s", remark)
