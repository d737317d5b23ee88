"""Turns SIGINT, SIGTERM and SIGUSR1 into a request that the time loop honours between two steps.

Open MPI's `mpirun` kills its ranks a second after passing on either of the first two.
"""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any, Self

# Launchers pass on a signal that their children also get directly, so one request may come twice.
_ECHO_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the run. Like Ctrl-C, this passes through `except Exception`."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(f"Interrupted by {signal.Signals(number).name}. {advice}".strip())
        self.signal = number
        self.exit_status = 128 + number


class SignalWatch:
    """Holds the number of the first signal in `received`, which is 0 until then.

    If `forcible`, a second Ctrl-C raises `KeyboardInterrupt` without waiting for the step.
    """

    def __init__(self, *, forcible: bool) -> None:
        self.received = 0
        self._forcible = forcible
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: FrameType | None) -> None:
        forcing = number == signal.SIGINT and self._forcible
        if not self.received:
            self.received, self._since = number, time.monotonic()
            if forcing and os.isatty(2):
                # Not `print`, which the signal may have interrupted.
                os.write(2, b"\nFinishing this step. Ctrl-C again quits without saving it.\n")
        elif forcing and time.monotonic() - self._since > _ECHO_SECONDS:
            raise KeyboardInterrupt
