"""Conductivity and transfer that depend on strain or pressure."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from physics.running import Run, assert_close, error, in_2d_and_3d
from physics.shapes import upward
from physics.test_combinations import assert_same
from scipy.integrate import solve_ivp
from support import python

import mpet_app
from mpet_app.case import load_case
from mpet_app.errors import InputError, SolverError


def column(K, dim=2, layers=16):
    """Of unit height and constrained modulus, under a unit load, and drained at the top."""
    return {
        "mesh": {"box": {"size": upward(dim, 1, 1 / layers), "cells": upward(dim, layers, 1)}},
        "solid": {"lam": 0.4, "mu": 0.3},
        "networks": {"a": {"conductivity": K}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 1, "pressure": {"a": 0}},
        },
        "time": {"dt": 0.02, "end": 0.1},
    }


@in_2d_and_3d
@pytest.mark.parametrize("law", ["exp(2*dilation)", "exp(2*(p_a - 1))"])
def test_steady_flow_through_a_column_matches_the_kirchhoff_transform(law, dim):
    """With div u = p - 1, K is linear in the height, from 1 at the bottom to e^-2 at the top."""
    top = np.exp(-2)
    exact = [(1 - top) / 2, (top * 3 - 1) / (2 * (1 - top))]  # the flux, and ∫ div u = ∫ ln K / 2
    errors = []
    for layers in 8, 16:
        overrides = "boundaries.bottom.pressure.a=1", "time.start=steady", "time.end=0.02"
        run = Run(column(law, dim, layers), *overrides)
        found = np.array([run["outflow.top.a"], run["volume_change"]]) * layers ** (dim - 1)
        assert_close(found[:, 1], found[:, 0])  # a step leaves it as it is
        errors.append(np.abs(found[:, 0] / exact - 1))
    print(errors)
    assert (errors[1] < 0.01).all() and (errors[1] < errors[0] / 2).all()


def test_a_conductivity_that_grows_ten_thousandfold_under_injection_is_found():
    """The Kirchhoff transform (exp(γ p) - 1) / γ is the depth, so the mean p is an integral.

    K varies 150-fold within the top cell, which bounds the accuracy.
    """
    injected = "boundaries.bottom.flux.a=-1", "boundaries.top.normal_load=0"
    run = Run(column("exp(1e4*p_a)", layers=64), *injected, "time.start=steady")
    exact = ((1 + 1e4) * np.log(1 + 1e4) - 1e4) / 1e8
    assert run["mean_pressure.a"][0] == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
def test_a_transfer_that_follows_the_pressures_keeps_the_order_of_the_scheme(scheme, order):
    """In two stores with no flow, the difference w of the pressures obeys w' = -2 (1 + w²) w."""
    store = {"alpha": 0, "storage": 1, "conductivity": 1}
    case = column(1, layers=1) | {
        "networks": {"a": store | {"initial": 2}, "b": store},
        "transfer": {"a": {"b": "1 + (p_a - p_b)^2"}},
        "boundaries": {"all": {"normal_displacement": 0}},
    }
    exact = solve_ivp(lambda t, w: -2 * (1 + w**2) * w, (0, 0.1), [2], rtol=1e-11).y[0, -1]
    errors = []
    for dt in 0.004, 0.002:
        run = Run(case, f"time.dt={dt}", f"time.scheme={scheme}")
        w = run["mean_pressure.a"] - run["mean_pressure.b"]
        assert_close(run["transfer.a.b"], (1 + w**2) * w)
        errors.append(abs(w[-1] - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_a_law_that_is_constant_gives_the_linear_answer():
    assert_same(Run(column("0.5 + t + 0*dilation")).series, Run(column("0.5 + t")).series)


def everything(dim):
    """A tensor, a region, a transfer, gravity, a Robin wall and a compartment."""
    return {
        "mesh": {"box": {"size": [1] * dim, "cells": [5 - dim] * dim}},
        "gravity": upward(dim, -0.3),
        "solid": {"lam": 2, "mu": 1},
        "networks": {
            "a": {"alpha": 0.7, "conductivity": upward(dim, "exp(4*dilation)", 0.5), "density": 1},
            "b": {"alpha": 0.3, "storage": 0.1, "conductivity": 0.2},
        },
        "transfer": {"a": {"b": "0.5 + (p_a - p_b)^2 + t"}},
        "regions": {"part": {"where": "x < 0.5", "networks": {"b": {"conductivity": "exp(p_a)"}}}},
        "boundaries": {
            "bottom": {"displacement": [0] * dim, "robin": {"b": {"conductance": 2}}},
            "top": {
                "normal_load": {"compartment": "sac"},
                "pressure": {"a": {"compartment": "sac"}},
            },
        },
        "compartments": {"sac": {"compliance": 0.2, "resistance": 3, "inflow": "0.3 + 6*t"}},
        "time": {"dt": 0.1, "end": 0.5, "start": "steady", "scheme": "bdf2"},
        "solver": {"rtol": 1e-10},
        "output": {"probes": {"middle": [0.4] * dim}, "figures": False},
    }


@cache
def direct_series(dim):
    return Run(everything(dim), "solver.method=direct").series


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "solver", ["method=fixed_stress", "method=plain L=auto", "method=minres", "linear=multigrid"]
)
def test_every_solver_agrees_with_direct_and_conserves_fluid(solver, dim):
    run = Run(everything(dim), *(f"solver.{setting}" for setting in solver.split()))
    assert_same(run.series, direct_series(dim))
    assert run["mass_error"][1:].max() < 1e-6


def test_the_default_tolerance_balances_tissue_and_compartment_together():
    rollers = (f"boundaries.{side}.normal_displacement=0" for side in ("left", "right"))
    run = Run(everything(2), "solver.rtol=1e-8", "time.scheme=backward_euler", *rollers)
    P, t = run["compartment.sac"], run["time"]
    held = run["fluid_content.a"] + run["fluid_content.b"] + 0.2 * P - run["volume_change"]
    supplied = 0.3 + 6 * t - P / 3 - run["outflow.bottom.b"]
    assert_close(np.diff(held), 0.1 * supplied[1:])


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_run_on_two_ranks_and_restarted_agrees_with_an_unbroken_one(dim, tmp_path):
    case = everything(dim)
    case["output"]["dir"] = str(tmp_path / "run")
    (tmp_path / "case.yaml").write_text(json.dumps(case))
    done = python(Path(__file__).with_name("on_ranks.py"), tmp_path, ranks=2, timeout=200)
    assert done.returncode == 0, done.stderr
    assert_same(mpet_app.load(tmp_path / "run").series, Run(tmp_path / "case.yaml").series)


def test_a_smooth_run_needs_few_sweeps_and_keeps_its_factors():
    run = Run(column("exp(1.1*dilation)", layers=32), "time.dt=0.005", "time.end=0.6")
    assert run["iterations"].mean() < 3 and run.facts["factorizations"] < 10
    assert np.nanmax(run["mass_error"]) < 1e-6 and np.nanmax(run["residual"]) <= 1e-8


def test_soft_pockets_cost_few_sweeps_and_lose_no_fluid():
    inside = " and ".join(f"0.09 < mod({x}, 0.25) < 0.24 and {x} < 0.75" for x in "xy")
    case = {
        "mesh": {"box": {"size": [1, 1], "cells": [12, 12]}},
        "solid": {"E": 1, "nu": 0.3},
        "networks": {"a": {"conductivity": "1e-5 * exp(dilation)"}},
        "regions": {"soft": {"where": inside, "solid": {"E": 1e-4}}},
        "boundaries": {
            "bottom": {"displacement": [0, 0]},
            "top": {"normal_load": 1e-3, "pressure": {"a": 0}},
        },
        "time": {"dt": 0.1, "end": 0.3},
    }
    run = Run(case)
    assert run["iterations"].max() < 40 and np.nanmax(run["mass_error"]) < 1e-6


def test_a_fixed_step_that_does_not_converge_fails_and_an_adaptive_one_is_cut():
    case = column("exp(6*dilation)") | {"time": {"dt": 1, "end": 1}}
    ramp, few = "boundaries.top.normal_load=t", "solver.max_iterations=12"
    with pytest.raises(SolverError, match="step 1, t = 1: the nonlinear iteration has not conv"):
        Run(case, ramp, few)
    cut = Run(case, ramp, few, "time.tolerance=1e-2")
    assert (
        error(cut["volume_change"][-1], Run(case, ramp, "time.dt=0.02")["volume_change"][-1]) < 0.05
    )


@pytest.mark.parametrize("steps", [[], ["time.tolerance=1e-2"]])
def test_a_coefficient_that_turns_invalid_names_its_place_and_time(steps):
    """Undrained, the pressure is the load, which passes 0.05 at t = 0.05."""
    overrides = "boundaries.top.normal_load=t", "boundaries.top.pressure=null"
    place = r"at \([\d.]+, [\d.]+\), t = 0.0(5|6)\d*, where p_a = 0.0"
    with pytest.raises(InputError, match=f"networks.a.conductivity: must be positive.* {place}"):
        Run(column("0.05 - p_a"), *overrides, *steps)


def test_a_law_that_is_invalid_at_a_drained_wall_does_not_seal_it():
    """The drained top has div u = -1."""
    place = r"at \([\d.]+, 0.9\d*\), t = 0.02, where dilation = -0.[6-9]"
    with pytest.raises(InputError, match=f"conductivity: must be positive.* {place}"):
        Run(column("1 + 1.5*dilation"))


def test_a_law_may_vanish_on_a_wall():
    """Dupuit's flow, with K = p: the flux is the difference of p² / 2."""
    steady = "boundaries.bottom.pressure.a=1", "networks.a.initial=1", "time.start=steady"
    run = Run(column("p_a", layers=64), *steady, "time.end=0.02")
    assert 64 * run["outflow.top.a"][0] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("networks.a.conductivity=exp(p_c)", "networks.a.conductivity: unknown name 'p_c'"),
        ("networks.a.conductivity=2*p_c", "networks.a.conductivity: unknown name 'p_c'"),
        ("networks.a.conductivity=exp(dilatation)", "conductivity: .* did you mean 'dilation'"),
        ("networks.a.conductivity=2*dilatation", "conductivity: .*dilatation"),
        ("networks.a.storage=2*dilation", "networks.a.storage: cannot depend on dilation; only"),
        ("solid.mu=1+p_a", "solid.mu: cannot depend on p_a"),
        ("boundaries.top.pressure.a=p_a", "boundaries.top.pressure.a: cannot depend on p_a"),
        ("boundaries.top.where=p_a>0", "boundaries.top.where: a selection cannot depend on p_a"),
    ],
)
def test_a_mistake_names_its_key(override, message):
    with pytest.raises(InputError, match=message):
        load_case(column(1), [override])


@pytest.mark.parametrize("time", ["steady", {"dt": 1e3, "end": 3e3}])
def test_flow_through_a_rigid_column_matches_the_kirchhoff_transform(time):
    case = column("exp(2*(p_a - 1)) + dilation") | {"solid": "rigid", "time": time}
    case["boundaries"] = {"bottom": {"pressure": {"a": 1}}, "top": {"pressure": {"a": 0}}}
    assert 16 * Run(case)["outflow.top.a"][-1] == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-3)
