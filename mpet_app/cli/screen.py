"""What the command line prints: once, however many ranks run it."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import TextIO

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def say(text: str) -> None:
    _write(text, sys.stdout)


def complain(text: str) -> None:
    _write(text, sys.stderr)


def drop_unread() -> None:
    """Python would report, on exit, what it could not send down a closed pipe."""
    for stream in filter(None, [sys.stdout, sys.stderr]):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """For the reading of a case, which comes before a run's own log."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    handler.setLevel(logging.WARNING)
    logger = logging.getLogger("mpet_app")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _write(text: str, stream: TextIO) -> None:
    if _rank() == 0:
        # A closed pipe must not turn a finished run into a failure.
        with contextlib.suppress(OSError, ValueError):
            encoding = stream.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
            stream.flush()


def _rank() -> int:
    """MPI's word if it has started, or else the launcher's, so that --help need not start it."""
    world = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    if world is not None:
        return int(world.rank)
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)
