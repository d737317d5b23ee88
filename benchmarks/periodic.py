"""Times the built-in brain from its periodic state against its plain run, as whole processes."""

import re

from measure import app, header, parts, require, row

from mpet_app.case import load_case

PERIODIC = "time.start=periodic", "time.period=1"


def compare(case):
    plain, periodic = app(case), app(case, *PERIODIC)
    found = re.search(r"in (\d+) periods of (\d+) steps, with (\d+) iterations", periodic.output)
    require(found, "the log does not say that the periodic state was found")
    periods, steps, sweeps = map(int, found.groups())
    header("Start", "Steps", "Sweeps", "Factorisations", "Cost", "Ratio")
    for name, run, more in (
        ("given", plain, (0, 0)),
        ("periodic", periodic, (periods * steps, sweeps)),
    ):
        row(
            f"`{name}`",
            run.summary["steps"] + more[0],
            run.summary["iterations"] + more[1],
            run.summary["factorizations"],
            f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB",
            f"{run.seconds / plain.seconds:.1f}",
        )


def brain():
    case = load_case("brain").to_dict()
    app(case, "time.end=0.0125", "output.figures=false")  # compiles the forms
    compare(case)


def column():
    load = "boundaries.top.normal_load=1e4 * (1 + sin(2*pi*t))"
    changes = [load, "time.dt=0.05", "time.end=3", "output.figures=false"]
    compare(load_case("terzaghi", changes).to_dict())


if __name__ == "__main__":
    parts(__doc__, brain=brain, column=column)
