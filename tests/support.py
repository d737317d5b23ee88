"""Ways to start the product, and to find the public meshes, for all tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


def shared_mesh(relative):
    path = SHARED / "meshes" / relative
    if not path.exists():
        pytest.skip(f"the public mesh {relative} is not in ../shared/meshes")
    return path


def command(*args, ranks=1):
    """The command line that runs this interpreter with `args`."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, args)]


def python(*args, ranks=1, cwd=None, timeout=600):
    return subprocess.run(
        command(*args, ranks=ranks),
        cwd=cwd,
        # Not the inherited environment: MPI_Init in this process may have added to it.
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def cli(*args, **options):
    return python("-m", "mpet_app", *args, **options)
