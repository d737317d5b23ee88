"""Run under mpiexec: interrupts each folder's case.yaml after two steps, and restarts it."""

import gc
import signal
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import pytest
from results.samples import before_step

from mpet_app import run

gc.freeze()  # The collections that end each run then pass over the libraries.
for folder in map(Path, sys.argv[1:]):
    with (
        before_step(2, lambda: signal.raise_signal(signal.SIGINT)),
        pytest.raises(KeyboardInterrupt, match="Step 2 is saved"),
    ):
        run(folder / "case.yaml", quiet=True)
    run(restart=folder / "run", quiet=True)
