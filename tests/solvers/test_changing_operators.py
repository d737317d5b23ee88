"""Sweeps and factors outlive a change of step or coefficient, and a run. The answers stay."""

import numpy as np
import pytest
from problems import PROBLEMS, alike, difference, direct, mixed, solve

from mpet_app import Cache, Simulation, SolverError

GROWING = f"time.times={np.cumsum(1e-3 * 1.4 ** np.arange(24)).tolist()}"
STEPS = "time.end=1.2"


def drained(d):
    """No Robin wall, but given fluxes, sources and gravity."""
    case = mixed(d)
    case["boundaries"]["right"] = {"normal_load": "y*t", "pressure": {"b": 2}}
    case["networks"]["a"]["density"] = 0.1
    return case | {"gravity": [0, -2]}


def effort(case, *overrides, cache=None):
    """The sweeps and the factorisations of a run."""
    simulation = Simulation(case, overrides, cache=cache)
    at = simulation.columns.index("iterations")
    sweeps = np.nansum([state.row[at] for state in simulation.steps()])
    return sweeps, simulation.facts["factorizations"]


@pytest.mark.parametrize("linear", ["direct", "multigrid"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_steps_that_all_differ_agree_with_direct(name, linear):
    case = PROBLEMS[name](2)
    run = solve(case, GROWING, f"solver.linear={linear}")
    assert difference(direct(case, GROWING), run)[0] < 1e-6


@pytest.mark.parametrize("case", [drained, mixed, alike])
@pytest.mark.parametrize(
    "change",
    [
        "networks.a.conductivity=0.3*exp(3*sin(4*t))",
        "networks.b.conductivity=0.01*(1 + t)",
        "networks.a.conductivity=0.3*(1 + x*t)",
        "transfer.a.b=4*t^2",
        "transfer.a.b=0.4*(1 + x*t)",
        "transfer.a.b=where(0.3 < t < 0.7, 0, 2)",
    ],
)
def test_coefficients_that_vary_in_time_agree_with_direct(case, change):
    run = solve(case(2), STEPS, change)
    assert difference(direct(case(2), STEPS, change), run)[0] < 1e-6


def test_growing_steps_are_factored_once_for_each_factor_of_three():
    # The steps grow by 1.4²³ = 2,296 = 3^7.04.
    sweeps, factorizations = effort(alike(2), GROWING, "mesh.box.cells=[12,10]")
    assert 2 <= factorizations <= 8
    assert sweeps < effort(alike(2), GROWING, "mesh.box.cells=[12,10]", "solver.recycle=false")[0]


def test_a_conductivity_that_swings_by_half_is_factored_once():
    swinging = "networks.a.conductivity=0.3*(1 + 0.5*sin(6*t))"
    assert effort(alike(2), STEPS, swinging)[1] == 1


def test_the_backward_euler_steps_of_bdf2_cost_no_factorisation_of_their_own():
    steps = "time.scheme=bdf2", "time.end=4", "mesh.box.cells=[12,10]"
    assert effort(alike(2), *steps, "networks.a.source=where(t > 3.05, 1, 0)")[1] == 1


STUDY = [
    [],
    ["networks.a.conductivity=0.5"],
    ["networks.a.conductivity=50", "networks.b.storage=0.2"],
    ["transfer.a.b=0"],
    ["transfer.a.b=7", "time.dt=0.05"],
    ["solid.E=9"],
    ["networks.a.alpha=0.2"],
    ["networks.a.alpha=0.2 + 0.1*x"],
    ["networks.a.storage=0.05 + y"],
    ["boundaries.top.traction=[0.3, 0.1]"],
    ["boundaries.top.traction=[t, 0.1*x]"],
    ["boundaries.bottom.flux.a=0.3"],
    ["networks.a.source=2*y"],
    ["boundaries.left.pressure.b=1"],
    ["interfaces.fault={where: 'near(x, 0.25)', conductance: {a: 0.1}}"],
    ["interfaces.fault={where: 'near(x, 0.75)', conductance: {a: 0.1}}"],
    ["solid.nu=0.45"],
    ["boundaries.right.normal_displacement=0"],
    ["time.start=steady"],
    ["time.start=steady", "networks.a.conductivity=0.4"],
    ["discretization.degree=2"],
    ["mesh.box.size=[1.1, 0.8]"],
]


@pytest.mark.parametrize("case, linear", [(drained, "direct"), (mixed, "multigrid")])
def test_runs_that_share_a_cache_equal_separate_ones(case, linear):
    with Cache() as cache:
        for changes in STUDY:
            shared = solve(case(2), *changes, f"solver.linear={linear}", cache=cache)
            assert difference(direct(case(2), *changes), shared)[0] < 1e-6, changes


@pytest.mark.parametrize("start", ["given", "steady"])
def test_a_later_run_of_a_study_factors_nothing_and_sweeps_less(start):
    case, size = alike(2), ["mesh.box.cells=[12,10]", STEPS, f"time.start={start}"]
    with Cache() as cache:
        first = effort(case, *size, cache=cache)
        again = effort(case, *size, cache=cache)
        other = effort(case, *size, "networks.a.conductivity=0.35", cache=cache)
    assert again[0] <= 2 and again[1] == other[1] == 0 < first[1]
    assert other[0] < first[0]


def test_runs_may_take_turns_with_one_cache_and_may_fail():
    changes = [STEPS], [STEPS, "networks.a.conductivity=0.9", "boundaries.top.traction=[0, 1]"]
    with Cache() as cache:
        with pytest.raises(SolverError):
            solve(drained(2), "solver.max_iterations=1", cache=cache)
        runs = [Simulation(drained(2), words, cache=cache).steps() for words in changes]
        rows = np.array([[state.row for state in pair] for pair in zip(*runs, strict=True)])
    for k, words in enumerate(changes):
        series = direct(drained(2), *words)[0]
        at = list(series).index("mean_pressure.a")
        assert rows[:, k, at] == pytest.approx(series["mean_pressure.a"], rel=1e-7)


def test_a_sealed_body_keeps_its_own_pressure_level_in_every_run_of_a_study():
    case = PROBLEMS["sealed"](2) | {"transfer": {"a": {"b": 0.4}}}
    case["networks"]["a"]["source"], case["networks"]["b"]["source"] = 1, -1
    with Cache() as cache:
        for change in "networks.a.alpha=0.4", "networks.a.alpha=0.6", "transfer.a.b=2":
            shared = solve(case, change, cache=cache)
            assert difference(direct(case, change), shared)[0] < 1e-6, change


def test_a_study_of_flow_alone_shares_its_factors_and_may_shut_its_only_well():
    case = {
        "mesh": {"box": {"size": [1, 1], "cells": [4, 4]}},
        "solid": "rigid",
        "networks": {"a": {"storage": 0.1, "conductivity": 0.3, "initial": 1}},
        "boundaries": {"left": {"pressure": {"a": "t"}}},
        "wells": {"w": {"at": [0.6, 0.3], "rate": {"a": 1}}},
        "time": {"dt": 0.1, "end": 0.3},
    }
    with Cache() as cache:
        assert effort(case, cache=cache)[1] == 1
        assert effort(case, "networks.a.conductivity=0.4", cache=cache)[1] == 0
        *_, shared = Simulation(case, ["wells.w.rate.a=0"], cache=cache).steps()
    *_, alone = Simulation(case, ["wells.w.rate.a=0"]).steps()
    assert shared.pressure["a"].x.array == pytest.approx(alone.pressure["a"].x.array, rel=1e-6)
