"""Measures how the cost of `solver.linear=multigrid` grows with the mesh, on the 3D bracket."""

import cases
from measure import (
    REPORTING,
    app,
    header,
    mechanics_iterations,
    parts,
    pressure_difference,
    require,
    row,
)

TITLES = (
    "Problem",
    "Unknowns",
    "Sweeps",
    "Mechanics iterations",
    "Time",
    "Memory",
)


def multigrid(n, nu=0.3, steps=1, shown=True):
    case = cases.bracket(3, n, steps)
    case["solid"]["lam"] = 2 * cases.MU * nu / (1 - 2 * nu)
    run = app(case, "solver.linear=multigrid", REPORTING)
    if n <= 8:
        difference = pressure_difference(app(case, "solver.linear=direct"), run)
        require(difference < 1e-5, f"multigrid and factors differ by {difference:.1e}")
    if shown:
        row(
            f"N = {n}, ν = {nu}, {steps} step{'s' * (steps > 1)}",
            f"{run.summary['unknowns']:,}",
            run.summary["iterations"],
            mechanics_iterations(run),
            f"{run.seconds:.0f} s",
            f"{run.gigabytes:.2f} GB",
        )


def growth():
    header(*TITLES)
    for nu in 0.3, 0.4999:
        multigrid(2, nu, shown=False)  # compiles the forms
        for n in 8, 12, 24:
            multigrid(n, nu)


if __name__ == "__main__":
    parts(__doc__, growth=growth)
