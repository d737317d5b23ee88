"""The time loop of a run: which states are saved, and how it ends."""

import contextlib
import shlex
import time

from mpet_app.backend import MPI
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import total
from mpet_app.runner.failure import failing_together
from mpet_app.runner.progress import Progress
from mpet_app.runner.recorder import Recorder
from mpet_app.runner.signals import Interrupted, SignalWatch
from mpet_app.runner.summary import short_path
from mpet_app.stepping import Simulation, State

SAVED_STEPS = 25
"""About how many steps are saved if `output.every` is not given."""

SAVE_SECONDS = 540.0
"""Under ten minutes by a margin for the writing, and for a step that is slower than the last."""

FLUSH_SECONDS = 0.25


def advance(simulation: Simulation, recorder: Recorder, signals: SignalWatch, quiet: bool) -> None:
    """Step to the end. On a signal or a failed step, save the last finished one and raise."""
    loop = _Loop(simulation, recorder, signals, quiet)
    with contextlib.closing(simulation.steps()) as states, contextlib.closing(loop):
        try:
            # Saving after an error is collective, so all ranks must have raised it.
            with failing_together(simulation.comm):
                for state in states:
                    loop.take(state)
                    if loop.signal:
                        break
        except (SolverError, InputError) as error:
            if isinstance(error, SolverError) or loop.has_stepped:
                loop.save_last()
            raise
        loop.save_last()
    if loop.signal:
        raise Interrupted(loop.signal, how_to_go_on(recorder))


def how_to_go_on(recorder: Recorder) -> str:
    folder = shlex.quote(str(short_path(recorder.folder.path)))
    return f"Step {recorder.saved} is saved. Go on with: python -m mpet_app restart={folder}"


class _Loop:
    """Decides what becomes of each state. Most cost only a row of the series, held in memory."""

    def __init__(
        self, simulation: Simulation, recorder: Recorder, signals: SignalWatch, quiet: bool
    ) -> None:
        case = simulation.case
        self.signal = 0
        self._comm = simulation.comm
        self._recorder = recorder
        self._signals = signals
        self._shown = self._comm.rank == 0 and not quiet
        self._last_step = recorder.step + case.time.count(recorder.step, recorder.time)
        by_default = max(1, round(self._last_step / SAVED_STEPS))
        self._every = by_default if case.output.every is None else case.output.every
        self._state: State | None = None
        self._progress: Progress | None = None
        self._stepped_at = self._saved_at = self._flushed_at = time.monotonic()

    @property
    def has_stepped(self) -> bool:
        return self._progress is not None

    def take(self, state: State) -> None:
        recorder, step = self._recorder, state.step
        if self._progress is None and step > 0:
            # Only now is the input known to be good enough to replace an earlier run.
            recorder.begin()
            self._progress = Progress(step, self._last_step, shown=self._shown)
        recorder.add(state)
        now = time.monotonic()
        next_end = now + (now - self._stepped_at)
        self._state, self._stepped_at = state, now
        self.signal, overdue, stale = _agree(
            self._comm,
            self._signals.received,
            next_end - self._saved_at >= SAVE_SECONDS,
            now - self._flushed_at >= FLUSH_SECONDS,
        )
        if overdue or step in (0, self._last_step) or (self._every and step % self._every == 0):
            recorder.save(state)
            self._saved_at = now
        if stale or step == self._last_step:
            recorder.flush()
            self._flushed_at = now
            if self._progress is not None:
                self._progress.update(step, state.time, recorder.series.totals.iterations)

    def save_last(self) -> None:
        self._recorder.begin()
        if self._state is not None:
            self._recorder.save(self._state)

    def close(self) -> None:
        if self._progress is not None:
            self._progress.close()


def _agree(comm: MPI.Comm, *values: int) -> tuple[int, ...]:
    """The greatest of each value over the ranks, whose clocks and signals differ."""
    return values if comm.size == 1 else tuple(map(int, total(comm, values, MPI.MAX)))
