"""What jumps in the material cost the default solver."""

import json
from functools import cache

import numpy as np
import pytest
import support
from physics.running import Run, assert_close, in_2d_and_3d
from physics.shapes import height
from problems import first_problem

import mpet_app
from mpet_app.discretization.constraints.inclusions import find_inclusions
from mpet_app.solvers.recycling import preconditioner
from mpet_app.solvers.recycling.inclusions import Deflation

DIRECT = "solver.method=direct"


def assert_same_fields(run, direct):
    assert_close(run.cells()["pressure_w"], direct.cells()["pressure_w"])
    assert_close(run.displacement(), direct.displacement())


def block_with(shape, dim, conductivity, stiffness):
    inside = {
        "layer": f"{height(dim)} < 0.5",
        "inclusion": " and ".join(f"0.25 < {axis} < 0.75" for axis in "xyz"[:dim]),
        "throughout": "x > -1",
    }[shape]
    return {
        "mesh": {"box": {"size": [1] * dim, "cells": [16 if dim == 2 else 4] * dim}},
        "solid": {"E": 1e7, "nu": 0.3},
        "networks": {"w": {"storage": 1e-10, "conductivity": 1e-10}},
        "regions": {
            "inclusion": {
                "where": inside,
                "solid": {"E": 1e7 * stiffness},
                "networks": {"w": {"conductivity": 1e-10 * conductivity}},
            }
        },
        "boundaries": {
            "bottom": {"displacement": [0] * dim},
            "top": {"normal_load": "1e4*(1 + x)", "pressure": {"w": 0}},
        },
        "time": {"dt": 10, "end": 10},
    }


@in_2d_and_3d
@pytest.mark.parametrize(
    ("conductivity", "stiffness"),
    [(1e6, 1), (1e-6, 1), (1, 1e3), (1, 1e-3), (1e6, 1e3), (1e-6, 1e3), (1e6, 1e-3), (1e-6, 1e-3)],
)
@pytest.mark.parametrize("shape", ["layer", "inclusion"])
def test_jumps_at_most_double_the_sweeps_and_leave_the_answer_right(
    shape, dim, conductivity, stiffness
):
    case = block_with(shape, dim, conductivity, stiffness)
    run = Run(case)
    assert_same_fields(run, Run(case, DIRECT))
    sweeps, uniform = run["iterations"][1], uniform_sweeps(dim)
    print(f"{sweeps:.0f} sweeps against {uniform:.0f}", end=" ")
    assert sweeps <= 2 * uniform


@cache
def uniform_sweeps(dim):
    return Run(block_with("throughout", dim, 1, 1))["iterations"][1]


def block_with_inclusions():
    """Three enclosed soft squares, and a fourth that is open at the side."""
    case = block_with("inclusion", 2, 1e-6, 1e-3)
    squares = (0.25, 0.25, 0.13), (0.75, 0.75, 0.07), (0.25, 0.75, 0.13), (1, 0.25, 0.13)
    case["regions"]["inclusion"]["where"] = " or ".join(
        f"(abs(x - {x}) < {r} and abs(y - {y}) < {r})" for x, y, r in squares
    )
    return case


def block_with_many_inclusions():
    """Sixteen soft squares of four by four boxes each."""
    case = block_with("inclusion", 2, 1e-6, 1e-3)
    case["mesh"]["box"]["cells"] = [32, 32]
    case["regions"]["inclusion"]["where"] = "cos(8*pi*x) < 0 and cos(8*pi*y) < 0"
    return case


few_and_many = pytest.mark.parametrize("block", [block_with_inclusions, block_with_many_inclusions])


def test_many_inclusions_at_most_double_the_sweeps():
    sweeps = Run(block_with_many_inclusions())["iterations"][1]
    print(f"{sweeps:.0f} sweeps against {uniform_sweeps(2):.0f}", end=" ")
    assert sweeps <= 2 * uniform_sweeps(2)


@few_and_many
@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["discretization.degree=2"],
        ["solver.linear=multigrid"],
        ["networks.b={conductivity: 1e-9, alpha: 0.3, storage: 0}", "transfer={w: {b: 1e-9}}"],
        ["time.end=50", "solver.recycle=false"],
    ],
)
def test_inclusions_solved_apart_save_sweeps_and_leave_the_answer_right(
    block, overrides, monkeypatch
):
    run, direct = (Run(block(), *overrides, *more) for more in ([], [DIRECT]))
    assert_same_fields(run, direct)
    monkeypatch.setattr(
        preconditioner, "inclusion_correction", lambda sweep, body, _: Deflation(sweep, body, [])
    )
    assert (run["iterations"] < Run(block(), *overrides)["iterations"])[1:].all()


@few_and_many
def test_inclusions_in_a_sealed_rigid_box_agree_with_direct(block):
    case = block()
    case["networks"]["w"] |= {"storage": 0, "source": "1e-5*(x - 0.5)"}
    case["boundaries"] = {
        side: {"displacement": [0, 0]} for side in ("left", "right", "bottom", "top")
    }
    assert_same_fields(Run(case), Run(case, DIRECT))


@few_and_many
def test_inclusions_after_a_steady_start_agree_with_direct(block):
    case = block()
    case["time"]["start"] = "steady"
    case["boundaries"]["bottom"]["pressure"] = {"w": "1e3*(1 + t)"}
    assert_same_fields(Run(case), Run(case, DIRECT))


@pytest.mark.parametrize(
    ("side", "cells"), [("normal_load", [8, 32, 32]), ("normal_displacement", [8, 16, 32, 32])]
)
def test_a_soft_body_is_an_inclusion_unless_it_reaches_a_free_boundary(side, cells):
    case = block_with_inclusions()
    case["boundaries"]["right"] = {side: 0}
    body, inclusions = find_inclusions(first_problem(case).solid)
    assert sorted(np.sum(body == k) for k in inclusions) == cells


@few_and_many
def test_inclusions_that_ranks_share_take_the_serial_sweeps(block, tmp_path):
    case = block()
    case["regions"]["inclusion"]["where"] += " or abs(x - 0.53) < 0.04 and 0.1 < y < 0.9"
    case["output"] = {"figures": False, "dir": str(tmp_path / "run")}
    (tmp_path / "case.yaml").write_text(json.dumps(case))
    done = support.cli(tmp_path / "case.yaml", ranks=3)
    assert done.returncode == 0, done.stderr
    series, serial = mpet_app.load(tmp_path / "run").series, Run(case)
    assert series["iterations"][1] == pytest.approx(serial["iterations"][1], abs=1)
    assert_close(series["mean_pressure.w"], serial["mean_pressure.w"])
