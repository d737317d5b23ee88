"""Times Terzaghi's column with a conductivity that strain lowers threefold, against a fixed one."""

import math

import yaml
from measure import ROOT, app, header, parts, require, row

# The drained column has div u = -1e-3.
LAW = f"1e-10 * exp({1000 * math.log(3):.1f} * dilation)"


def compare(meshes):
    column = yaml.safe_load((ROOT / "conf" / "case" / "terzaghi.yaml").read_text())
    column["output"] = {"figures": False, "every": 0}
    header("Cells", "Linear", "Sweeps", "Nonlinear", "Sweeps", "Factorisations", "Ratio")
    for cells in meshes:
        size = [0.25] * (len(cells) - 1) + [1]
        case = column | {"mesh": {"box": {"size": size, "cells": cells}}}
        law = f"networks.water.conductivity={LAW}"
        app(case, law, "time.end=2", f"mesh.box.cells={[1] * len(cells)}")  # compiles the forms
        linear, nonlinear = app(case), app(case, law)
        share = nonlinear.answer["volume_change"] / linear.answer["volume_change"]
        # With K₀ / 3 throughout, the early settlement would be 1 / √3 of that with K₀.
        require(3**-0.5 < share < 0.9, f"the nonlinear column settles by {share:.2f} of the linear")
        row(
            f"{math.prod(cells) * math.factorial(len(cells)):,} in {len(cells)}D",
            f"{linear.seconds:.1f} s",
            linear.summary["iterations"],
            f"{nonlinear.seconds:.1f} s",
            nonlinear.summary["iterations"],
            nonlinear.summary["factorizations"],
            f"{nonlinear.seconds / linear.seconds:.1f}×",
        )


def built_in():
    compare([[10, 40]])


def large():
    compare([[40, 160], [6, 6, 24]])


if __name__ == "__main__":
    parts(__doc__, built_in=built_in, large=large)
