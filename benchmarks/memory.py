"""Sets the estimate of `check=true` and the cap `solver.memory_mb` beside the measured peak."""

import re
import tempfile
from pathlib import Path

import cases
import yaml
from measure import ROOT, app, header, parts, python, require, row
from tracers import clearance_on

BRAIN_MESH = {"file": str(ROOT / "meshes/brain.msh"), "unit": "mm"}
# The estimate should be within this share of the peak.
TOLERANCE = 0.25


def brain():
    case = yaml.safe_load((ROOT / "conf/case/brain.yaml").read_text())
    return case | {"mesh": BRAIN_MESH, "time": case["time"] | {"end": 1}}


def clearance():
    case = clearance_on(BRAIN_MESH, {"tag": "skull"}, {"tag": "ventricles"})
    return case | {"time": case["time"] | {"end": "4 h"}}


def two_tracers():
    case = cases.bracket(2, 96, 20, "coupled")
    for network in case["networks"].values():
        network["porosity"] = 0.1
    diffusion = {"diffusion": dict.fromkeys(cases.NETWORKS, 1e-3)}
    case["boundaries"]["top"]["concentration"] = {"dye": {"p1": 1}, "salt": {"p2": 1}}
    return case | {"tracers": {"dye": diffusion, "salt": diffusion}}


#: Each case, its ranks, and a cap in MiB that is too low for what it would take by itself.
RUNS = {
    "`brain`, 80 steps": (brain, 1, 1100),
    "`clearance` at degree 1, one tracer": (clearance, 1, 1000),
    "2D, N = 96, `coupled`, two tracers": (two_tracers, 1, 900),
    "2D, N = 96, `coupled`, 120 steps": (lambda: cases.bracket(2, 96, 120, "coupled"), 1, 550),
    "3D, N = 12, `paper`, two ranks": (lambda: cases.bracket(3, 12, 10), 2, 1400),
}


def estimate(case, *overrides, ranks):
    """What `check=true` says, in GB."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "case.yaml")).write_text(yaml.safe_dump(case, sort_keys=False))
        *_, said = python("-P", "-m", "mpet_app", file, "check=true", *overrides, ranks=ranks)
    return float(re.search(r"Memory estimate: (\S+) GB", said)[1])


def table(capped):
    header("Case", "Blocks", "Cap", "Estimate", "Peak", "Estimate over peak")
    failures = []
    for name, (make, ranks, cap) in RUNS.items():
        case, changes = make(), ["output.figures=false", *[f"solver.memory_mb={cap}"] * capped]
        guess, run = estimate(case, *changes, ranks=ranks), app(case, *changes, ranks=ranks)
        limit, peak = cap * 2**20 / 1e9, run.gigabytes
        blocks = re.search(r"Solver: \w+, with (.*?) \(", run.output)[1]
        sizes = f"{limit:.2f} GB" * capped, f"{guess:.2f} GB", f"{peak:.2f} GB"
        row(name, blocks, *sizes, f"{guess / peak:.2f}")
        if (capped and peak > limit) or abs(guess / peak - 1) > TOLERANCE:
            failures.append(name)
    require(not failures, f"the cap or the estimate is missed by {'; '.join(failures)}")


if __name__ == "__main__":
    parts(__doc__, free=lambda: table(False), capped=lambda: table(True))
