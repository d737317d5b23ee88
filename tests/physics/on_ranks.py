"""Run under mpiexec: interrupts each folder's case.yaml after two steps, and restarts it."""

import signal
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import pytest
from results.samples import before_step

import mpet_app

for folder in map(Path, sys.argv[1:]):
    with (
        before_step(2, lambda: signal.raise_signal(signal.SIGINT)),
        pytest.raises(KeyboardInterrupt, match="Step 2 is saved"),
    ):
        mpet_app.run(folder / "case.yaml", quiet=True)
    mpet_app.run(restart=folder / "run", quiet=True)
