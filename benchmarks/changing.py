"""Times runs whose operator changes, and a multirun, against one plain run, as whole processes."""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import cases
import numpy as np
import yaml
from measure import (
    Measured,
    app,
    fastest,
    header,
    last_row,
    parts,
    pressure_difference,
    python,
    release,
    require,
    row,
)

N, STEPS = 64, 80
KEY, COUNTS = "networks.p2.conductivity", ("iterations", "factorizations")
VALUES = [f"{K:.3g}" for K in np.geomspace(1e-4, 1e-3, 10)]
NO_SLABS = {"discretization": {"wall_layers": 0}}


def multirun(case, interpreter=sys.executable):
    """With the last job's answer, and the counts of all."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "case.yaml")).write_text(yaml.safe_dump(case, sort_keys=False))
        words = file, f"{KEY}={','.join(VALUES)}", f"hydra.sweep.dir={scratch}/m"
        seconds, gigabytes, _ = python(
            "-P", "-m", "mpet_app", "-m", *words, interpreter=interpreter
        )
        folders = [Path(scratch, f"m/{k}") for k in range(len(VALUES))]
        summaries = [json.loads((folder / "summary.json").read_text()) for folder in folders]
        counts = {key: sum(summary[key] for summary in summaries) for key in COUNTS}
        return Measured(seconds, gigabytes, last_row(folders[-1]), counts)


def table():
    case = cases.bracket(2, N, STEPS, "coupled") | NO_SLABS
    app(cases.bracket(2, 2, 1, "coupled"))  # compiles the forms
    times = np.cumsum(1e-4 * 1.1 ** np.arange(STEPS)).tolist()
    runs = {
        "Nothing changes": partial(app, case),
        "Each step is 10% longer": partial(app, case, f"time.times={times}"),
        "One K swings by ±50%": partial(app, case, f"{KEY}=1e-4 * (1 + 0.5*sin(2*pi*t))"),
        "`-m` over ten values of one K, across a factor of 10": partial(multirun, case),
    }
    measured = fastest(*runs.values())
    header("Run", "Sweeps", "Factorisations", "Time", "Ratio")
    for name, run in zip(runs, measured, strict=True):
        ratio = run.seconds / measured[0].seconds
        row(name, *(run.summary[key] for key in COUNTS), f"{run.seconds:.1f} s", f"{ratio:.1f}")
    gap = pressure_difference(app(case, f"{KEY}={VALUES[-1]}"), measured[-1])
    require(gap < 1e-6, f"the last job differs from a run of its own by {gap:.1e}")


def against():
    """One run and the multirun, beside those of another checkout."""
    case = cases.bracket(2, N, STEPS, "coupled")
    sides = {"Other": (case, release()), "This one": (case | NO_SLABS, sys.executable)}
    runs = []
    for own, interpreter in sides.values():
        app(cases.bracket(2, 2, 1, "coupled"), interpreter=interpreter)  # compiles the forms
        runs += [partial(run, own, interpreter=interpreter) for run in (app, multirun)]
    measured = fastest(*runs)
    header("Checkout", "One run", "Ten values", "Their sweeps", "Ratio")
    for name, one, ten in zip(sides, measured[::2], measured[1::2], strict=True):
        times = (f"{run.seconds:.1f} s" for run in (one, ten))
        row(name, *times, ten.summary["iterations"], f"{ten.seconds / one.seconds:.1f}")
    gap = pressure_difference(*measured[1::2])
    require(gap < 1e-6, f"the two checkouts' last jobs differ by {gap:.1e}")


if __name__ == "__main__":
    parts(__doc__, table=table, against=against)
