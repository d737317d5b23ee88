"""Runs the `brain` case's networks on a mesh from MRI, with the skull's conditions all round."""

import argparse
from pathlib import Path

import yaml
from measure import ROOT, app, compile_sources, header, pressure_difference, require, row


def case_on(mesh):
    case = yaml.safe_load((ROOT / "conf/case/brain.yaml").read_text())
    return case | {
        "mesh": {"file": str(mesh.resolve()), "unit": "mm"},
        "boundaries": {"all": case["boundaries"]["skull"]},
        "output": {"units": ["mmHg"]},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", type=Path, help="a mesh in mm, such as MRI2FEM's ernie.xdmf")
    parser.add_argument("overrides", nargs="*", help="changes to the case")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    compile_sources()
    app({**case_on(options.mesh), "mesh": {"box": {"size": [9] * 3, "cells": [2] * 3}}})
    header("Ranks", "Sweeps", "Set-up", "Solve", "Output", "Whole", "Gain", "Memory")
    first = None
    for ranks in options.ranks:
        run = app(case_on(options.mesh), *options.overrides, ranks=ranks)
        first = first or run
        require(pressure_difference(first, run) < 1e-6, "the ranks change the answer")
        row(
            ranks,
            run.summary["iterations"],
            *(f"{run.summary['seconds'][part]:.0f} s" for part in ("setup", "solve", "output")),
            f"{run.seconds:.0f} s",
            f"{first.seconds / run.seconds:.2f}×",
            f"{run.gigabytes:.1f} GB",
        )


if __name__ == "__main__":
    main()
