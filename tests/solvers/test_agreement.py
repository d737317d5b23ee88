"""Solvers, rank counts and units do not change the answer."""

import json
from pathlib import Path

import numpy as np
import pytest
from problems import PROBLEMS, difference, direct, mixed, solve
from support import python

ITERATIVE = [["solver.method=fixed_stress"], ["solver.method=plain"], ["solver.method=minres"]]
DEGREE_2 = "discretization.degree=2"


def assert_agree(case, common, variants, bound=1e-6):
    reference = direct(case, *common)
    for variant in variants:
        solution = solve(case, *variant, "solver.L=auto", *common)
        error, where = difference(reference, solution)
        assert error < bound, (variant, where)
        assert np.nanmax(solution[0]["residual"]) <= 1e-10
        assert np.nanmax(solution[0]["mass_error"]) < 1e-6


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_four_solvers_agree(name, dim, degree):
    assert_agree(PROBLEMS[name](dim), [f"discretization.degree={degree}"], ITERATIVE)


@pytest.mark.parametrize(
    ("dim", "degree", "family"), [(2, 2, "BDFM"), (3, 2, "BDFM"), (2, 3, "BDM")]
)
def test_the_four_solvers_agree_on_other_elements(dim, degree, family):
    elements = [f"discretization.degree={degree}", f"discretization.displacement={family}"]
    assert_agree(mixed(dim), elements, ITERATIVE)


@pytest.mark.parametrize("nu", [0.3, 0.49999])
@pytest.mark.parametrize(
    ("name", "dim"),
    [("alike", 3), ("mixed", 2), ("layered", 3), ("pressed", 2), ("floating", 3), ("sealed", 2)],
)
def test_multigrid_agrees_with_direct(name, dim, nu, caplog):
    assert_agree(PROBLEMS[name](dim), [f"solid.nu={nu}"], [["solver.linear=multigrid"]], 1e-5)
    assert "factored instead" not in caplog.text


@pytest.mark.parametrize("method", ["fixed_stress", "plain", "minres"])
def test_multigrid_serves_every_solver_at_degree_2(method):
    variant = ["solver.linear=multigrid", f"solver.method={method}"]
    assert_agree(mixed(2), [DEGREE_2, "time.end=0.1"], [variant])


@pytest.mark.parametrize(
    ("ranks", "runs"),
    [
        (
            2,
            [
                *([name, 3] for name in PROBLEMS),
                ["mixed", 2, "solver.method=direct", DEGREE_2],
                ["floating", 2, "solver.method=minres"],
                ["sealed", 2, "solver.method=direct"],
                ["layered", 2, "solver.method=plain", "solver.L=auto", DEGREE_2],
                ["pressed", 3, "solver.linear=multigrid", "time.end=0.1"],
                ["mixed", 2, "solver.linear=multigrid", "solid.nu=0.4999", "time.end=0.1"],
                ["mixed", 2, "name=leanest", "mesh.box.cells=[8,6]", "time.end=0.1"],
                ["layered", 3, "name=short", "time.end=0.1"],
                ["mixed", 3, "name=compressed", "time.end=0.1"],
                ["floating", 2, "solver.linear=multigrid", "time.times=[0.01,0.03,0.4,9,10]"],
                ["alike", 2, "networks.a.conductivity=0.3*(1 + 9*t)", "transfer.a.b=t"],
            ],
        ),
        (
            3,
            [
                ["mixed", 3, DEGREE_2, "discretization.displacement=BDFM", "time.end=0.1"],
                ["pressed", 2, "time.end=0.1"],
                # Two cells leave one rank with none.
                ["mixed", 2, "mesh.box.cells=[1,1]", "time.end=0.1"],
                ["mixed", 2, "mesh.box.cells=[1,1]", "solver.linear=multigrid", "transfer.a.b=t"],
                ["floating", 2, "mesh.box.cells=[1,1]", "solver.method=direct", "time.end=0.1"],
            ],
        ),
    ],
)
def test_ranks_do_not_change_the_answer(ranks, runs):
    done = python(Path(__file__).with_name("on_ranks.py"), json.dumps(runs), ranks=ranks)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert len(found) == len(runs)
    assert not {run: worst for run, worst in found.items() if not worst[0] < 1e-6}


@pytest.mark.parametrize("dim", [2, 3])
def test_units_change_neither_the_answer_nor_the_sweeps(dim):
    def posed(m, Pa, s):
        """The same problem, with a metre, a pascal and a second worth these numbers."""
        K = m**2 / (Pa * s)
        return {
            "mesh": {"box": {"size": [0.2 * m, 0.1 * m, 0.1 * m][:dim], "cells": [4, 2, 2][:dim]}},
            "solid": {"E": 1500 * Pa, "nu": 0.4},
            "networks": {
                "a": {"alpha": 0.5, "storage": 1e-4 / Pa, "conductivity": 1e-6 * K},
                "b": {"alpha": 0.2, "conductivity": 1e-9 * K, "source": 0.01 / s},
            },
            "transfer": {"a": {"b": 1e-5 / (Pa * s)}},
            "boundaries": {
                "left": {"displacement": [1e-4 * m] * dim, "flux": {"b": 1e-5 * m / s}},
                "top": {"normal_load": 20 * Pa, "pressure": {"a": 100 * Pa}},
                "right": {"robin": {"b": {"conductance": 1e-7 * K / m, "pressure": 5 * Pa}}},
            },
            "time": {"dt": 0.5 * s, "end": 1.5 * s},
            "solver": {"rtol": 1e-10},
            "output": {"probes": {"p": [0.13 * m, 0.04 * m, 0.03 * m][:dim]}},
        }

    si, other = solve(posed(1, 1, 1))[0], solve(posed(1e3, 1e-6, 1 / 60))[0]
    factors = {
        "probe.p.pressure.b": 1e-6,
        "probe.p.displacement.x": 1e3,
        "fluid_content.a": 1e3**dim,
        "outflow.right.b": 60 * 1e3**dim,
    }
    for column, factor in factors.items():
        assert other[column][1:] / factor == pytest.approx(si[column][1:], rel=1e-6, abs=0)
    assert other["iterations"].tolist() == si["iterations"].tolist()
