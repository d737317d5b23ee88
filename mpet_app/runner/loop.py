"""The time loop of a run: which states are saved, and how it ends."""

import contextlib
import shlex
import time

from mpet_app.backend import MPI
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import total
from mpet_app.runner.progress import Progress
from mpet_app.runner.recorder import Recorder
from mpet_app.runner.signals import Interrupted, SignalWatch
from mpet_app.runner.summary import short_path
from mpet_app.simulation import Simulation, State

SAVED_STEPS = 25
"""About how many steps are saved if `output.every` is not given."""

SAVE_SECONDS = 540.0
"""Under ten minutes by a margin for the writing, and for a step that is slower than the last."""

FLUSH_SECONDS = 0.25


def advance(simulation: Simulation, recorder: Recorder, signals: SignalWatch, quiet: bool) -> None:
    """Step to the end. On a signal or a failed step, save the last finished one and raise."""
    case, comm = simulation.case, simulation.comm
    last_step = recorder.step + case.time.count(recorder.step, recorder.time)
    every = case.output.every
    if every is None:
        every = max(1, round(last_step / SAVED_STEPS))
    state: State | None = None
    progress: Progress | None = None
    received = 0
    stepped = saved = flushed = time.monotonic()
    with contextlib.ExitStack() as stack:
        try:
            for state in stack.enter_context(contextlib.closing(simulation.steps())):
                if progress is None and state.step > 0:
                    # Only now is the input known to be good enough to replace an earlier run.
                    recorder.begin()
                    progress = Progress(state.step, last_step, shown=comm.rank == 0 and not quiet)
                    stack.callback(progress.close)
                recorder.add(state)
                now = time.monotonic()
                next_end, stepped = now + (now - stepped), now
                received, overdue, stale = _agree(
                    comm,
                    signals.received,
                    next_end - saved >= SAVE_SECONDS,
                    now - flushed >= FLUSH_SECONDS,
                )
                regular = state.step in (0, last_step) or (every > 0 and state.step % every == 0)
                if regular or overdue:
                    recorder.save(state)
                    saved = now
                if received:
                    break
                if stale or state.step == last_step:
                    recorder.flush()
                    flushed = now
                    if progress is not None:
                        progress.update(state.step, state.time, recorder.series.totals.iterations)
            _finish(recorder, state)
        except (SolverError, InputError) as error:
            if isinstance(error, SolverError) or progress is not None:
                _finish(recorder, state)
            raise
    if received:
        raise Interrupted(received, how_to_go_on(recorder))


def how_to_go_on(recorder: Recorder) -> str:
    folder = shlex.quote(str(short_path(recorder.folder.path)))
    return f"Step {recorder.saved} is saved. Go on with: python -m mpet_app restart={folder}"


def _finish(recorder: Recorder, state: State | None) -> None:
    recorder.begin()
    if state is not None:
        recorder.save(state)


def _agree(comm: MPI.Comm, *values: int) -> tuple[int, ...]:
    """The greatest of each value over the ranks, whose clocks and signals differ."""
    return values if comm.size == 1 else tuple(map(int, total(comm, values, MPI.MAX)))
