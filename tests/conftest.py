import gc
import os
import sys

import pytest

# Several test processes, and the ranks that they start, share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # MPICH's waiting ranks do not spin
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
