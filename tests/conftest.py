import gc
import os
import sys
from pathlib import Path

import pytest

# Several test processes, and the ranks that they start, share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# MPICH's ranks sleep once they have polled this often in vain. A rank that never slept would keep
# its partner from the core, and one that slept at once would make a small run four times as long.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "300")
# There DOLFINx is told to compile with -O1, in a third of the time. The tests' meshes are tiny.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))
# Otherwise each process that a test starts would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# Python's default of 700 new objects between collections slows the imports and UFL.
gc.set_threshold(100_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """Free what the last test left, and spare later collections a search of all that lives on.

    Every run ends with a collection, which would otherwise take a third of a small run's time.
    """
    gc.collect()
    gc.freeze()
