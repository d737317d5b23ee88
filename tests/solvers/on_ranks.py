"""Run under mpiexec: prints how far each problem's answer is from that of one rank."""

import gc
import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from problems import PROBLEMS, compressed, difference, leanest, planned, short, solve

from mpet_app.backend import MPI
from mpet_app.solvers.blocks.plan import choose

gc.freeze()  # Collections then pass over the libraries.
comm = MPI.COMM_WORLD
runs = []
for name, dim, *overrides in json.loads(sys.argv[1]):
    case, label = PROBLEMS[name](dim), " ".join([name, str(dim), *overrides])
    with planned(
        next((p for p in (leanest, short, compressed) if f"name={p.__name__}" in overrides), choose)
    ):
        runs.append((label, case, overrides, solve(case, *overrides)))

# The ranks share out the serial runs.
found = {}
for label, case, overrides, together in runs[comm.rank :: comm.size]:
    alone = solve(case, *overrides, "solver.linear=direct", comm=MPI.COMM_SELF)
    found[label] = difference(alone, together)
found = {label: worst for part in comm.allgather(found) for label, worst in part.items()}
if comm.rank == 0:
    print(json.dumps(found))
