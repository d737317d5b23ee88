"""Compiles forms into a cache that survives a killed process and serves many at once."""

import fcntl
import os
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import ufl
from dolfinx import fem

from mpet_app.backend import MPI
from mpet_app.errors import MpetError
from mpet_app.parallel import on_root


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """`fem.form`, with one process at a time compiling each form."""
    with ExitStack() as held:
        folder = on_root(comm, lambda: _claim(form.signature()[:24], held))
        try:
            return fem.form(form, jit_options={"cache_dir": folder})
        except Exception as error:
            raise MpetError(
                f"a form could not be compiled in {folder}: {error}. DOLFINx needs a C compiler "
                "and Python's headers at run time (Debian, Ubuntu: apt install gcc python3-dev)"
            ) from error


def _claim(name: str, held: ExitStack) -> Path:
    """Lock the form's folder, and clear what an interrupted compilation left there."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = cache / "mpet_app" / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = held.enter_context((folder / "lock").open("w"))
    except OSError:  # no home folder that can be written
        return Path(tempfile.mkdtemp(prefix="mpet_app-"))
    with suppress(OSError):  # some network file systems have no locks
        fcntl.flock(lock, fcntl.LOCK_EX)
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
    return folder
