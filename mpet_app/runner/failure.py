"""Ends all ranks when one of them fails alone, since the others would wait for it for ever."""

import contextlib
import logging
import sys
import time
import traceback
from collections.abc import Iterator

from mpet_app.backend import MPI
from mpet_app.console import FILE_ONLY
from mpet_app.errors import MpetError
from mpet_app.runner.signals import Interrupted

logger = logging.getLogger(__name__)

PATIENCE_SECONDS = 30.0
"""How long a rank with an error waits for the others to raise it too."""


@contextlib.contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Let an error out if every rank has raised one that it can explain, and otherwise abort."""
    if comm.size == 1:
        yield
        return
    # Its own communicator, as the others may be inside any collective operation on `comm`.
    meeting = comm.Dup()
    try:
        yield
    except (MpetError, Interrupted) as error:
        if not _all_arrive(meeting):
            _abort(comm, f"Error on rank {comm.rank}: {error}", error.exit_status)
        raise
    except BaseException:
        _abort(comm, f"Rank {comm.rank} has failed.\n{traceback.format_exc()}", 1)
        raise
    finally:
        meeting.Free()


def _all_arrive(comm: MPI.Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _abort(comm: MPI.Comm, message: str, status: int) -> None:
    logger.error("%s", message, extra=FILE_ONLY)
    print(message, file=sys.stderr, flush=True)
    time.sleep(0.2)  # The launcher drops output that it has not yet passed on.
    comm.Abort(status)
