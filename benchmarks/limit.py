"""The least that a linear run must spend: its factorisations, and a solve for each dimension.

    python benchmarks/limit.py DIM N STEPS [paper | coupled]

runs the bracket of `cases.py` with no wall layers, and prints the CPU time of these alone. The
*dimension* is the number of fields whose span holds all steps' pressures to the default tolerance.
"""

import json
import sys
import time
from collections import Counter
from unittest import mock

import cases
import numpy as np

from mpet_app import Simulation
from mpet_app.solvers.blocks.ksp import KSP

TOLERANCE = 1e-8
# The pressures are reduced to this many sums with random signs, which keeps their dimension.
SUMS = 1000


def timed(method, seconds):
    original = getattr(KSP, method)

    def wrapper(*args):
        began = time.process_time()
        result = original(*args)
        seconds[method] += time.process_time() - began
        return result

    return mock.patch.object(KSP, method, wrapper)


def limit(dim, n, steps, parameters="paper"):
    # The solver's own error must not count as a dimension.
    overrides = "discretization.wall_layers=0", f"solver.rtol={TOLERANCE / 100}"
    simulation = Simulation(cases.bracket(dim, n, steps, parameters), overrides)
    seconds, sums, sweeps, draws = Counter(), [], 0, None
    with timed("__init__", seconds), timed("__call__", seconds):
        for state in simulation.steps():
            p = np.concatenate([field.x.array for field in state.pressure.values()])
            if draws is None:
                draws = np.random.default_rng(0).integers(2 * SUMS, size=len(p))
            sums.append(np.subtract(*np.bincount(draws, p, 2 * SUMS).reshape(2, SUMS)))
            sweeps += np.nan_to_num(state.row[simulation.columns.index("iterations")])
    dimension = int(np.linalg.matrix_rank(np.array(sums), rtol=TOLERANCE))
    solving = dimension * seconds["__call__"] / sweeps
    return {"dimension": dimension, "factoring": seconds["__init__"], "solving": solving}


if __name__ == "__main__":
    print(json.dumps(limit(*map(int, sys.argv[1:4]), *sys.argv[4:])))
