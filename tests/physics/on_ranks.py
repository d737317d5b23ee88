"""Run under mpiexec: solves each folder's case.yaml up to t = 0.2, and restarts it up to 0.5."""

import sys
from pathlib import Path

import mpet_app

for folder in map(Path, sys.argv[1:]):
    mpet_app.run(folder / "case.yaml", ["time.end=0.2"], quiet=True)
    mpet_app.run(restart=folder / "run", overrides=["time.end=0.5"], quiet=True)
