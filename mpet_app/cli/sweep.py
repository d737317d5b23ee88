"""Runs the jobs of `-m` in turn, each into its own folder, whatever befalls the others."""

import contextlib
import gc
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from mpet_app.backend import MPI
from mpet_app.case import Case
from mpet_app.cli import comparison
from mpet_app.cli.expansion import expand
from mpet_app.cli.job import Job
from mpet_app.cli.screen import complain, say
from mpet_app.cli.words import key_of, value_of
from mpet_app.errors import InputError, MpetError, SolverError
from mpet_app.parallel import on_root
from mpet_app.results.durable import write_text, writing
from mpet_app.results.folder import RunFolder
from mpet_app.runner import Interrupted
from mpet_app.runner.signals import SignalWatch
from mpet_app.runner.summary import short_path

TABLE = "sweep.csv"


@dataclass
class _Entry:
    """A job, the values that set it apart, and how it has ended."""

    number: int
    values: dict[str, str]
    job: Job
    case: Case | None = None
    error: BaseException | None = None
    status: str = "not run"
    measures: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        values = " ".join(f"{key}={value}" for key, value in self.values.items())
        return f"job {self.number} ({values})" if values else f"job {self.number}"

    def row(self) -> dict[str, Any]:
        return {"job": self.number, **self.values, "status": self.status, **self.measures}


def sweep(words: Sequence[str]) -> int:
    """Collective. The exit status is that of the first job that did not finish."""
    comm = MPI.COMM_WORLD
    # On one rank, since shuffle() gives each process another order.
    entries = _entries(on_root(comm, lambda: expand(words)))
    cases = _load(entries)
    writes = not entries[0].job.check and entries[0].job.restart is None
    with contextlib.ExitStack() as stack:
        folder = on_root(comm, lambda: _folder(cases, stack)) if writes else None
        signals = stack.enter_context(SignalWatch(forcible=comm.size == 1))
        stack.callback(_compare, entries, folder)
        for entry in entries:
            if received := comm.allreduce(signals.received, op=MPI.MAX):
                raise Interrupted(received, f"The sweep has stopped before {entry}.")
            if entry.case is not None:
                say(f"\nSweep of {len(entries)}: {entry}")
                try:
                    _run(entry, entry.case, folder, entries)
                finally:
                    _save(entries, folder)
                # DOLFINx and PETSc objects in reference cycles hold memory and communicators.
                gc.collect()
    failed = next((entry for entry in entries if entry.error is not None), None)
    return 0 if failed is None else int(getattr(failed.error, "exit_status", 1))


def _entries(jobs: list[list[str]]) -> list[_Entry]:
    swept = [i for i, column in enumerate(zip(*jobs, strict=True)) if len(set(column)) > 1]
    entries = []
    for number, words in enumerate(jobs):
        job = Job.from_words(words)
        named = (f"case={words[i]}" if words[i] == job.source else words[i] for i in swept)
        entries.append(_Entry(number, {key_of(word): value_of(word) for word in named}, job))
    for key in {"output.dir", "check"} & set(entries[0].values):
        raise InputError(f"{key}: a sweep takes one value for all its jobs.")
    restarts = [entry.job.restart for entry in entries]
    if any(restarts) and (None in restarts or len(set(restarts)) < len(restarts)):
        raise InputError(
            "restart: a run goes on in place, so each job of a sweep needs a folder of its own. "
            "Copy the folder, and restart each copy with its own values."
        )
    return entries


def _load(entries: list[_Entry]) -> list[Case]:
    """Read every case before the first is solved. A mistake in all of them is the command's."""
    for entry in entries:
        try:
            entry.case = entry.job.load()
        except InputError as error:
            entry.error, entry.status = error, "refused"
    cases = [entry.case for entry in entries if entry.case is not None]
    if not cases and entries[0].error is not None:
        raise entries[0].error
    for entry in entries:
        if entry.error is not None:
            _report(entry, entries)
    return cases


def _folder(cases: list[Case], stack: contextlib.ExitStack) -> Path:
    given = {case.output.dir for case in cases}
    if len(given) == 1 and (folder := given.pop()) is not None:
        with writing(folder):
            if (folder / TABLE).exists() and not all(case.output.overwrite for case in cases):
                raise InputError(
                    f"output.dir: {folder} already holds a sweep. Choose another folder, or "
                    "replace its runs with output.overwrite=true."
                )
        return folder
    name = cases[0].name if len({case.name for case in cases}) == 1 else "sweep"
    dated = RunFolder(Path("outputs", name, f"{datetime.now():%Y-%m-%d_%H-%M-%S}"))
    # Held as a run holds its folder, since another sweep may start in the same second.
    stack.callback(dated.close)
    dated.claim_unused()
    return dated.path


def _run(entry: _Entry, case: Case, folder: Path | None, entries: list[_Entry]) -> None:
    if folder is not None:
        output = case.output.model_copy(update={"dir": folder / str(entry.number)})
        case = case.model_copy(update={"output": output})
    try:
        entry.job.carry_out(case)
        entry.status = "valid" if entry.job.check else "finished"
    except KeyboardInterrupt:
        entry.status = "interrupted"
        raise
    except MpetError as error:
        # A traceback would keep the failed job's matrices alive.
        entry.error = type(error)(*error.args)
        entry.status = "failed" if isinstance(error, SolverError) else "refused"
        _report(entry, entries)
    except Exception as error:
        # With several ranks, the runner has already ended them all.
        entry.error, entry.status = MpetError(repr(error)), "crashed"
        complain(traceback.format_exc())
    written = entry.job.restart or case.output.dir
    # A refused job's folder may hold an earlier run, whose figures are not this job's.
    if written is not None and entry.status in ("finished", "failed"):
        entry.measures = on_root(MPI.COMM_WORLD, lambda: comparison.measures(written))


def _report(entry: _Entry, entries: list[_Entry]) -> None:
    first = next(other for other in entries if str(other.error) == str(entry.error))
    complain(f"Error in {entry}: {entry.error if first is entry else f'as in job {first.number}.'}")


def _save(entries: list[_Entry], folder: Path | None) -> None:
    if folder is not None and any(entry.measures for entry in entries):
        text = comparison.as_csv([entry.row() for entry in entries])
        on_root(MPI.COMM_WORLD, lambda: write_text(folder / TABLE, [text], sync=False))


def _compare(entries: list[_Entry], folder: Path | None) -> None:
    say(f"\n{comparison.as_text([entry.row() for entry in entries], list(entries[0].values))}")
    if folder is not None and any(entry.measures for entry in entries):
        say(f"Each run is in {short_path(folder)}/<job>, and this table in {TABLE} beside them.")
