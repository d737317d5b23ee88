"""What all commands share: printing once on any number of ranks, and ending with an exit status."""

import argparse
import contextlib
import logging
import os
import shlex
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, TextIO

from mpet_app.errors import InputError, MpetError

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_BACKEND = ("dolfinx", "mpi4py", "petsc4py", "basix", "ufl", "ffcx")

FILE_ONLY = {"file_only": True}
"""As the `extra` of a message to the log, keeps it off the screen."""


class Parser(argparse.ArgumentParser):
    """Prints its help on one rank, and raises `InputError` for a wrong argument."""

    def print_help(self, file: Any = None) -> None:
        say(self.format_help().rstrip())

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help.")


def run_command(command: Callable[[], int | None]) -> int:
    """Carry out a command, report how it has failed, and return its exit status."""
    try:
        return command() or 0
    except MpetError as error:
        complain(f"Error: {error}")
        return error.exit_status
    except KeyboardInterrupt as interruption:
        complain(str(interruption) or "Interrupted.")
        return int(getattr(interruption, "exit_status", 128 + signal.SIGINT))
    except SystemExit as stop:  # argparse, after --help
        return int(stop.code or 0)
    except ModuleNotFoundError as error:
        if error.name not in _BACKEND:
            raise
        complain(
            f"Error: a run needs DOLFINx 0.11, but {error.name} is missing; see docs/install.md."
        )
        return 1
    finally:
        _drop_unread()


def say(text: object) -> None:
    """Print to the standard output, on rank 0."""
    _write(str(text), sys.stdout)


def complain(text: str) -> None:
    """Print to the standard error, on rank 0."""
    _write(text, sys.stderr)


def aligned(lines: Sequence[Sequence[str]], justify: Callable[[str, int], str] = str.ljust) -> str:
    """A table for the screen, from the cells of its heading and of each row."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(justify, line, widths)).rstrip() for line in lines)


def short_path(path: Path) -> Path:
    """The path from the working directory, if it lies within."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def as_argument(path: Path, key: str | None = None) -> str:
    """A path as a shell passes it on to our commands, alone or as the value of `key`."""
    text = str(short_path(path))
    # These would pass for an option, a home folder, a quoted text, a list or no value.
    if not text[0].isalnum() and text[0] not in "./_" or text == "null":
        text = f"./{text}"
    return shlex.quote(text) if key is None else f"{key}={shlex.quote(text)}"


@contextlib.contextmanager
def showing_messages(
    level: int = logging.WARNING, inform: Callable[[str], None] = complain
) -> Iterator[list[str]]:
    """Print the package's log from this level up, and list its warnings. Each is shown once.

    `inform` prints what is less than a warning.
    """
    screen = _Screen(level, inform)
    with handling(screen):
        yield screen.warnings


@contextlib.contextmanager
def handling(handler: logging.Handler) -> Iterator[None]:
    """Give the package's log to `handler`, from its level up, or else from INFO up."""
    logger = logging.getLogger("mpet_app")
    earlier = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), handler.level or logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier)


class _Screen(logging.Handler):
    def __init__(self, level: int, inform: Callable[[str], None]) -> None:
        super().__init__(level)
        self._inform = inform
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        if record.levelno == logging.WARNING:
            if text in self.warnings:
                return
            self.warnings.append(text)
        if getattr(record, "file_only", False):
            return
        if record.levelno < logging.WARNING:
            self._inform(text)
        else:
            complain(f"Warning: {text}")


def _write(text: str, stream: TextIO) -> None:
    if _rank() == 0:
        # A closed pipe must not turn a finished run into a failure.
        with contextlib.suppress(OSError, ValueError):
            encoding = stream.encoding or "utf-8"
            text = text.encode(encoding, "backslashreplace").decode(encoding)
            wipe_progress_bar = "\r\x1b[K" if stream.isatty() else ""
            print(wipe_progress_bar + text, file=stream, flush=True)


def _drop_unread() -> None:
    """Python would report, on exit, what it could not send down a closed pipe."""
    for stream in filter(None, [sys.stdout, sys.stderr]):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _rank() -> int:
    """MPI's word if it has started, or else the launcher's, so that --help need not start it."""
    world = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    if world is not None:
        return int(world.rank)
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)
