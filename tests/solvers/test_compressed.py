"""The mechanics' factors in single precision, and what takes over where they are too inexact."""

from dataclasses import replace

import numpy as np
import pytest
from problems import PROBLEMS, compressed, difference, direct, first_problem, mixed, planned, solve

from mpet_app import Simulation
from mpet_app.case import SolverSettings
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.blocks.ksp import has_single_precision
from mpet_app.solvers.blocks.plan import choose
from mpet_app.solvers.blocks.ways import Ways

pytestmark = pytest.mark.skipif(
    not has_single_precision(), reason="MUMPS has only double precision"
)


@pytest.mark.parametrize("name", ["layered", "pressed", "floating"])
def test_compressed_factors_keep_every_digit_of_a_nearly_incompressible_solid(name, caplog):
    case, changes = PROBLEMS[name](3), ["solid.nu=0.4999", "time.end=0.1"]
    with planned(compressed):
        ours = solve(case, *changes)
    assert difference(direct(case, *changes), ours)[0] < 1e-6
    assert "too inexact" not in caplog.text


def test_a_pass_gains_a_digit_or_more_and_is_not_exact():
    problem = first_problem(mixed(3), "mesh.box.cells=[6,5,4]", "solid.nu=0.4999")
    mechanics = SolverCache(problem.solid, compressed(problem, SolverSettings())).mechanics()
    mechanics(0.0, np.random.default_rng(0).random(problem.spaces.Bu.shape[0]), 1e-10)
    assert 1 < mechanics.linear.ksp.solves <= 10


def beam(length):
    """Pulled along its axis, so that the stress is 1 everywhere. It may bend freely."""
    return {
        "mesh": {"box": {"size": [length, 1, 1], "cells": [40, 1, 1]}},
        "solid": {"E": 1e6, "nu": 0},
        "networks": {"w": {"conductivity": 1}},
        "boundaries": {
            "all": {"pressure": {"w": 0}},
            "left": {"displacement": [0, 0, 0]},
            "right": {"traction": [1, 0, 0]},
        },
        "time": {"dt": 1e9, "end": 1e9},
    }


@pytest.mark.parametrize("fit, successor", [(True, "factored instead"), (False, "Multigrid takes")])
def test_another_method_takes_over_in_a_slender_beam(fit, successor, caplog):
    with planned(lambda *args: replace(compressed(*args), factors_fit=fit)):
        series, _ = solve(beam(300))
    assert series["volume_change"][-1] == pytest.approx(300 / 1e6, rel=1e-6)
    assert successor in caplog.text


@pytest.mark.parametrize(
    "change", ["solid.nu=0.4999999", "solver.linear=direct", "solver.petsc.mechanics.pc_type=lu"]
)
def test_the_factors_are_never_compressed_with(change):
    def allowed(*changes):
        settings = Simulation(mixed(3), changes).case.solver
        ways = Ways(first_problem(mixed(3), *changes), settings, 1, False, 0)
        return "compressed factors" in {way.mechanics for way in ways.allowed()}

    assert allowed() and not allowed(change)


def test_a_small_body_has_exact_factors_until_they_do_not_fit():
    problem = first_problem(mixed(3), "mesh.box.cells=[14,14,14]")
    roomy = choose(problem, SolverSettings(), 100)
    tight = choose(problem, SolverSettings(memory_mb=0.75 * roomy.memory / 2**20), 100)
    assert roomy.choice == "factors for both blocks" and tight.compressed
