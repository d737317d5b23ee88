"""Times the default solver against its baselines, as whole processes on one core."""

from functools import partial
from pathlib import Path

import cases
from measure import app, fastest, header, parts, pressure_difference, release, require, row, script

TAYLOR_HOOD, LIMIT = (Path(__file__).with_name(name) for name in ("taylor_hood.py", "limit.py"))
# The baselines cannot resolve the boundary layers, so the comparisons leave the slabs out.
NO_SLABS = "discretization.wall_layers=0"
BRACKETS = [
    (2, 128, 240, "paper"),
    (2, 128, 240, "coupled"),
    (3, 12, 240, "paper"),
    (2, 64, 2400, "paper"),
]


def compile_forms(dim):
    for method in "fixed_stress", "direct":
        app(cases.bracket(dim, 2, 1), f"solver={method}")
    script(TAYLOR_HOOD, dim, 2, 1)


def cost(run):
    return f"{run.seconds:.1f} s, {run.gigabytes:.2f} GB"


def agree(first, second):
    """The same discrete problem, solved in two ways."""
    difference = pressure_difference(first, second)
    require(difference < 1e-6, f"the mean pressures differ by {difference:.1e}")
    return f"{difference:.0e}"


def table():
    for dim in 2, 3:
        compile_forms(dim)
    header("Problem", "Sweeps", "Default", "`direct`", "Gain", "Difference", "Taylor–Hood", "Gain")
    for dim, n, steps, parameters in BRACKETS:
        case = cases.bracket(dim, n, steps, parameters)
        ours, direct = app(case, NO_SLABS), app(case, NO_SLABS, "solver=direct")
        theirs = script(TAYLOR_HOOD, dim, n, steps, parameters)
        # Neither element resolves the `paper` case's boundary layers, so they differ by O(h).
        apart = pressure_difference(ours, theirs)
        require(apart < 3 / n, f"Taylor-Hood's mean pressures differ by {apart:.1e}")
        row(
            f"{dim}D, N = {n}, {steps:,} steps, `{parameters}`",
            ours.summary["iterations"],
            cost(ours),
            cost(direct),
            f"{direct.seconds / ours.seconds:.1f}×",
            agree(direct, ours),
            cost(theirs),
            f"{theirs.seconds / ours.seconds:.1f}×",
        )


def against():
    """The table's default column, beside that of another checkout."""
    header("Problem", "Other checkout", "Sweeps", "This one", "Sweeps", "Ratio", "Difference")
    for dim, n, steps, parameters in BRACKETS:
        case, both = cases.bracket(dim, n, steps, parameters), [{"interpreter": release()}, {}]
        for side in both:
            app(cases.bracket(dim, 2, 1), **side)
        theirs, ours = fastest(partial(app, case, **both[0]), partial(app, case, NO_SLABS))
        row(
            f"{dim}D, N = {n}, {steps:,} steps, `{parameters}`",
            *(cell for run in (theirs, ours) for cell in (cost(run), run.summary["iterations"])),
            f"{ours.seconds / theirs.seconds:.2f}",
            agree(theirs, ours),
        )


def limit():
    """The factorisations of the table's problems, and the solves that their steps need at least."""
    header("Problem", "Dimension", "Factorisations", "Solves", "Limit")
    for dim, n, steps, parameters in BRACKETS:
        found = script(LIMIT, dim, n, steps, parameters).answer
        times = found["factoring"], found["solving"], found["factoring"] + found["solving"]
        name = f"{dim}D, N = {n}, {steps:,} steps, `{parameters}`"
        row(name, found["dimension"], *(f"{seconds:.1f} s" for seconds in times))


def layers():
    """What the wall layers add to the table's default column."""
    header("Problem", "Sweeps", "With slabs", "Time", "Memory")
    for dim, n, steps, parameters in BRACKETS:
        case = cases.bracket(dim, n, steps, parameters)
        app(cases.bracket(dim, 2, 1, parameters))
        plain, ours = fastest(partial(app, case, NO_SLABS), partial(app, case))
        row(
            f"{dim}D, N = {n}, {steps:,} steps, `{parameters}`",
            *(run.summary["iterations"] for run in (plain, ours)),
            f"{ours.seconds / plain.seconds:.2f}×",
            f"{ours.gigabytes / plain.gigabytes:.2f}×",
        )


def general():
    compile_forms(2)
    header("Problem", "Sweeps", "Cost", "Difference from `direct`")
    moving = cases.travelling(64, 240)
    runs = {
        "Travelling load, N = 64, 240 steps": (moving,),
        "The same with `solver.recycle=false`": (moving, "solver.recycle=false"),
        "`coupled`, N = 32, 2,000 steps": (cases.bracket(2, 32, 2000, "coupled"),),
        "The same for 20,000 steps": (cases.bracket(2, 32, 20_000, "coupled"),),
        "Strip footing, 2 × 64² triangles, 50 steps": (cases.strip_footing(),),
    }
    direct = {}
    for name, (case, *overrides) in runs.items():
        if id(case) not in direct:
            direct[id(case)] = app(case, NO_SLABS, "solver=direct")
        ours = app(case, NO_SLABS, *overrides)
        row(name, ours.summary["iterations"], cost(ours), agree(direct[id(case)], ours))


if __name__ == "__main__":
    parts(__doc__, table=table, limit=limit, layers=layers, general=general, against=against)
