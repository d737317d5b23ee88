"""Times runs whose operator changes, and a multirun, against one plain run, as whole processes."""

import csv
import json
import tempfile
from pathlib import Path

import cases
import numpy as np
import yaml
from measure import app, header, parts, pressure_difference, python, require, row

N, STEPS = 64, 80


def table():
    case = cases.bracket(2, N, STEPS, "coupled")
    app(cases.bracket(2, 2, 1, "coupled"))  # compiles the forms
    header("Run", "Sweeps", "Factorisations", "Time", "Ratio")
    plain = min((app(case) for _ in range(2)), key=lambda run: run.seconds)

    def show(name, summaries, seconds):
        sums = [sum(each[key] for each in summaries) for key in ("iterations", "factorizations")]
        row(name, *sums, f"{seconds:.1f} s", f"{seconds / plain.seconds:.1f}")

    show("Nothing changes", [plain.summary], plain.seconds)
    times = np.cumsum(1e-4 * 1.1 ** np.arange(STEPS)).tolist()
    for name, change in {
        "Each step is 10% longer": f"time.times={times}",
        "One K swings by ±50%": "networks.p2.conductivity=1e-4 * (1 + 0.5*sin(2*pi*t))",
    }.items():
        run = app(case, change)
        show(name, [run.summary], run.seconds)

    values = [f"networks.p2.conductivity={K:.3g}" for K in np.geomspace(1e-4, 1e-3, 10)]
    sweep = values[0] + "".join(f",{value.partition('=')[2]}" for value in values[1:])
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "case.yaml")).write_text(yaml.safe_dump(case, sort_keys=False))
        seconds, *_ = python(
            "-P", "-m", "mpet_app", "-m", file, sweep, f"hydra.sweep.dir={scratch}/m"
        )
        summaries = [
            json.loads(Path(scratch, f"m/{k}/summary.json").read_text()) for k in range(10)
        ]
        *_, last = csv.DictReader(Path(scratch, "m/9/series.csv").read_text().splitlines())
    show("`-m` over ten values of one K, across a factor of 10", summaries, seconds)
    plain.answer = {name: float(value) for name, value in last.items() if value}
    gap = pressure_difference(app(case, values[-1]), plain)
    require(gap < 1e-6, f"the last job differs from a run of its own by {gap:.1e}")


if __name__ == "__main__":
    parts(__doc__, table=table)
