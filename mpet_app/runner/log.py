"""Sends a run's messages to the screen and to `run.log`, from rank 0 only."""

import contextlib
import logging
from collections.abc import Callable, Iterator

from mpet_app.backend import MPI
from mpet_app.console import handling, say, showing_messages


class _File(logging.Handler):
    def __init__(self, write: Callable[[str], None] | None) -> None:
        super().__init__()
        self._write = write
        self.setFormatter(
            logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
        )

    def emit(self, record: logging.LogRecord) -> None:
        if self._write and MPI.COMM_WORLD.rank == 0:
            self._write(self.format(record) + "\n")


@contextlib.contextmanager
def logging_to(write: Callable[[str], None] | None, *, quiet: bool = False) -> Iterator[list[str]]:
    """Show messages, or only warnings if `quiet`, and give each line of the log to `write`.

    The list that this yields gains the text of each warning.
    """
    logger, level = logging.getLogger("mpet_app"), logging.WARNING if quiet else logging.NOTSET
    # The calling program's own handlers would show each message again.
    propagate, logger.propagate = logger.propagate, False
    try:
        with showing_messages(level, say) as warnings, handling(_File(write)):
            yield warnings
    finally:
        logger.propagate = propagate
