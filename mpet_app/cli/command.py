"""The options, and the exit status of each way in which a command can end."""

import argparse
import gc
import os
import signal
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

from mpet_app import __version__
from mpet_app.cli.screen import complain, drop_unread, say
from mpet_app.errors import InputError, MpetError

_BACKEND = ("dolfinx", "mpi4py", "petsc4py", "basix", "ufl", "ffcx")

_HELP = """\
usage: python -m mpet_app [CASE.yaml] [key=value ...] [options]

Simulate multiple-network poroelasticity.

Built-in cases (case=NAME; the default is {default}):
{cases}

Solvers (solver=NAME):
{solvers}

Arguments:
  CASE.yaml       Your own case file, in place of a built-in case.
  key=value       Change any key of the case, as in solid.nu=0.49 or "solid.E=3 kPa".
  check=true      Validate the case and describe it, with no solve.
  restart=FOLDER  Go on with the run in that folder, from its last saved step.

Options:
  -m, --multirun  Run every combination of key=a,b,c or key='range(a,b,step)', and compare them.
  --cfg job       Print the resolved case as a case file, and run nothing.
  --schema        Print the JSON Schema of the case file, for completion in editors.
  --version       Print the version.
  -h, --help      Print this help.

Examples:
  python -m mpet_app case=terzaghi time.dt=5 solver=minres output.dir=out
  python -m mpet_app restart=out time.end=1000
  python -m mpet_app case=terzaghi --cfg job > my_case.yaml
  python -m mpet_app my_case.yaml check=true
  python -m mpet_app -m case=cantilever solid.lam=1e5,1e6
  mpiexec -n 4 python -m mpet_app case=brain
  python -m mpet_app.plot out

Exit status: 0 finished, 2 bad input, 3 a solver failed, 130 or 143 interrupted."""


def program(arguments: Sequence[str]) -> int:
    """`main`, for a process that does nothing else."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, _leave)
    # Imports make many objects and no garbage, so the collector need not search them so often,
    # nor at all when the interpreter shuts down.
    gc.set_threshold(100_000)
    status = main(arguments)
    drop_unread()
    gc.freeze()
    return status


def main(arguments: Sequence[str]) -> int:
    """Carry out a command, and return its exit status. Under `mpiexec`, call it on every rank."""
    try:
        return _carry_out(_Parser().parse_intermixed_args(arguments))
    except MpetError as error:
        complain(f"Error: {error}")
        return error.exit_status
    except KeyboardInterrupt as interruption:
        complain(str(interruption) or "Interrupted.")
        return int(getattr(interruption, "exit_status", 128 + signal.SIGINT))
    except ModuleNotFoundError as error:
        if error.name not in _BACKEND:
            raise
        complain(
            f"Error: a run needs DOLFINx 0.11, but {error.name} is missing; see docs/install.md."
        )
        return 1


class _Parser(argparse.ArgumentParser):
    def __init__(self) -> None:
        super().__init__(add_help=False, allow_abbrev=False)
        self.add_argument("words", nargs="*")
        self.add_argument("-m", "--multirun", action="store_true")
        self.add_argument("-c", "--cfg", choices=["job"])
        self.add_argument("--schema", action="store_true")
        self.add_argument("--version", action="store_true")
        self.add_argument("-h", "--help", action="store_true")

    def error(self, message: str) -> NoReturn:
        raise InputError(
            f"{message}. Keys take no dashes, as in check=true or time.end=2; see --help."
        )


def _carry_out(options: argparse.Namespace) -> int:
    if options.help:
        say(_help())
    elif options.version:
        say(f"mpet_app {__version__}")
    elif options.schema:
        from mpet_app.case.json_schema import SHIPPED

        say(SHIPPED.read_text(encoding="utf-8").rstrip())
    else:
        return _run(options)
    return 0


def _run(options: argparse.Namespace) -> int:
    # First, since it sets the number of threads before NumPy is loaded.
    from mpet_app.backend import MPI

    # isort: split
    from mpet_app.cli.job import Job

    launched = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or "1"
    if launched != "1" and MPI.COMM_WORLD.size == 1:
        complain(
            f"Warning: {launched} processes were launched, but each runs alone. Use the mpiexec "
            "of the MPI library that DOLFINx was built with, such as .venv/bin/mpiexec."
        )
    if options.multirun:
        if options.cfg:
            raise InputError("--cfg prints one case, so it cannot be combined with -m.")
        from mpet_app.cli.sweep import sweep

        return sweep(options.words)
    job = Job.from_words(options.words)
    case = job.load()
    if options.cfg:
        say(case.to_yaml().rstrip())
    else:
        job.carry_out(case)
    return 0


def _help() -> str:
    from mpet_app.case import presets

    def listed(group: str) -> str:
        return "\n".join(f"  {n:<14}  {presets.summary(group, n)}" for n in presets.names(group))

    return _HELP.format(
        default=presets.default("case"), cases=listed("case"), solvers=listed("solver")
    )


def _leave(number: int, _: FrameType | None) -> None:
    """Outside a run, which has its own handlers, there is nothing to save.

    An exception could be swallowed by an import, or leave the other ranks waiting.
    """
    try:
        complain(f"Interrupted by {signal.Signals(number).name}.")
    finally:
        os._exit(128 + number)
