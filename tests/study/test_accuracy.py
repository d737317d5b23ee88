"""`python -m mpet_app.study accuracy`, against series solutions."""

import csv

import numpy as np
import pytest
import support
import yaml
from physics.series_solutions import Mandel, Medium
from problems import floating, sealed
from stepping.lumped import cell, terzaghi, under_cosine

from mpet_app import Simulation
from mpet_app.backend import MPI
from mpet_app.case import load_case
from mpet_app.case.values.units import FORCE
from mpet_app.study.accuracy import advice
from mpet_app.study.accuracy import estimate as accuracy
from mpet_app.study.accuracy.extrapolation import extrapolate
from mpet_app.study.columns import scales
from mpet_app.study.command import main

K = np.pi * (np.arange(100_000) + 0.5)
BOTH = "space", "time"


def measure(case, *overrides):
    return accuracy.measure(load_case(case, overrides), MPI.COMM_SELF)


def decays(rates, times):
    """(rates, steps) What is left of each mode: exactly, and after backward Euler's steps."""
    stepped = np.cumprod(1 / (1 + np.outer(rates, np.diff(times))), axis=1)
    return np.exp(-np.outer(rates, times[1:])), stepped


def terzaghis_columns(times):
    amplitudes = {
        "mean_pressure.w": 2 / K**2,
        "probe.p.pressure.w": 2 * np.sin(K) / K * np.cos(0.7 * K),
        "outflow.top.w": np.full(len(K), 2 * 0.25),
    }
    return [{name: a @ left for name, a in amplitudes.items()} for left in decays(K**2, times)]


def assert_within_a_factor_of_two(found, exact, stepped, causes=BOTH):
    """`stepped` is exact in space, and has the run's own error in time."""
    ratios = []
    for name, values in exact.items():
        own = found.own.columns[name]
        span = np.ptp(np.r_[values, own[:1][np.isfinite(own[:1])]])
        for cause, gap in ("space", own[1:] - stepped[name]), ("time", stepped[name] - values):
            if cause in causes and (true := np.abs(gap).max() / span) > 1e-3:
                ratios.append(found.shares(cause)[name] / true)
                print(f"{name} {cause}: {true:.2%} x {ratios[-1]:.2f}")
    assert len(ratios) >= 3 and min(ratios) > 0.5 and max(ratios) < 2


@pytest.mark.parametrize(
    ("cells", "dt", "cheap", "causes"),
    [
        (8, 0.03, np.inf, BOTH),
        (8, 0.03, 0, BOTH),
        (3, 0.05, np.inf, ["space"]),
        pytest.param(16, 0.001, np.inf, ["space"], marks=pytest.mark.slow),
        pytest.param(16, 0.001, 0, ["space"], marks=pytest.mark.slow),
    ],
)
def test_terzaghis_errors_are_found(cells, dt, cheap, causes, monkeypatch):
    """With no `cheap` unknowns, there is one finer run in space, as on a large mesh.

    Cells that are wider than the first step's drained layer do not have the series' error in time.
    """
    monkeypatch.setattr(accuracy, "_CHEAP_UNKNOWNS", cheap)
    case = terzaghi(cells, dt=dt, end=12 * dt) | {"output": {"probes": {"p": [0.05, 0.7]}}}
    found = measure(case, "mesh.box.size=[0.25, 1]")
    assert_within_a_factor_of_two(found, *terzaghis_columns(found.own.times), causes)


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["time.dt=25", "time.growth=1.3"])
def test_mandels_errors_are_found(steps):
    found = measure("mandel", "mesh.box.cells=[6, 3]", "time.dt=5", steps)
    slab, sides = Mandel(Medium(2.5e6, 3.75e6, 1, 0, 1e-10)), []
    k = slab._k
    for left in decays(k**2, found.own.times / 1000):
        slab._sum = lambda top, _, left=left: top / (k - np.sin(k) * np.cos(k)) @ left
        sides.append(
            {
                "probe.centre.pressure.water": 1e4 * slab.pressure(0, None),
                "probe.halfway.pressure.water": 1e4 * slab.pressure(0.5, None),
                "probe.corner.displacement.x": 1e4 * slab.widening(None),
                "probe.corner.displacement.y": 5e3 * slab.vertical_strain(None),
            }
        )
    assert_within_a_factor_of_two(found, *sides)


@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 0.1, "scheme": "bdf2"},
        {"dt": 0.02, "growth": 1.2},
        {"times": [0.1, 0.5, 0.6, 1.1, 2]},
        {"dt": 0.1, "tolerance": 1e-2},
    ],
    ids=["bdf2", "growing", "listed", "adaptive"],
)
def test_the_error_of_any_steps_is_found_and_the_advice_is_a_case(steps, monkeypatch):
    monkeypatch.setattr(accuracy, "_CHEAP_UNKNOWNS", 0)
    case, column = cell("cos(3*t)", end=2, **steps), "mean_pressure.w"
    found = measure(case)
    exact = under_cosine(found.own.times)
    true = np.abs(found.own.columns[column] - exact).max() / np.ptp(exact)
    assert found.shares("time")[column] == pytest.approx(true, rel=0.35)
    assert max(found.shares("space").values()) < 1e-5
    if "times" not in steps:
        load_case(case, found.refined["time"].overrides[0].split())


def test_the_error_of_a_pulse_within_one_step_is_found(monkeypatch):
    monkeypatch.setattr(accuracy, "_CHEAP_UNKNOWNS", 0)
    found = measure(cell("1e3 * (0.701 < t < 0.702)", dt=0.5, end=2))
    exact = (found.own.times > 0.7) * np.exp(0.7015 - found.own.times)
    true = np.abs(found.own.columns["mean_pressure.w"] - exact).max() / exact.max()
    assert found.shares("time")["mean_pressure.w"] == pytest.approx(true, rel=0.35)
    assert "follow a pulse in networks.w.source" in advice.report(found)


def test_columns_of_round_off_show_no_error(monkeypatch):
    monkeypatch.setattr(accuracy, "_CHEAP_UNKNOWNS", 0)
    found = measure(sealed(2))
    for name in "volume_change", "outflow.all.a", "fluid_content.b":
        assert found.shares("space")[name] < 1e-6 and found.shares("time")[name] < 1e-6


@pytest.mark.parametrize("rate", [0.5, 1, 2])
def test_any_rate_of_convergence_is_extrapolated(rate):
    runs = [np.array([np.nan, 1 + 0.3 * 2 ** (-rate * level), 2]) for level in range(3)]
    estimate = extrapolate(runs)
    assert estimate.errors[0] == pytest.approx(0.3) and estimate.row == 1 and estimate.converging


def test_changes_that_grow_are_no_convergence():
    assert not extrapolate([np.array([1.0]), np.array([2.0]), np.array([4.0])]).converging


def test_a_force_within_the_solvers_error_is_no_range_but_a_greater_one_is():
    own, swing = {"force.skull.x": np.full(3, 4e-14)}, np.array([1.0, -0.5, 0.2])
    case = load_case("terzaghi")
    assert scales(case, own, {"force.skull.x": 7e-7 * swing}, {FORCE: 70.0})[1] == set(own)
    assert scales(case, own, {"force.skull.x": 7e-4 * swing}, {FORCE: 70.0})[1] == set()


def staged_column(**time):
    load = {"from": 1, "boundaries": {"top": {"normal_load": 2e4}}, "time": {"dt": 0.25}}
    return {
        "mesh": {"box": {"size": [1, 2], "cells": [1, 4]}},
        "gravity": [0, -10],
        "solid": {"E": 1e7, "nu": 0.3, "density": 2000, "initial_stress": {"k0": 0.5}},
        "networks": {"w": {"hydraulic_conductivity": 1e-3, "water_table": 2}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 0, "head": {"w": 2}},
        },
        "stages": {"load": load},
        "time": {"dt": 1, "end": 3, **time},
        "output": {"probes": {"top": [0.5, 2], "base": [0.5, 0]}, "probe_fields": ["head"]},
    }


@pytest.mark.parametrize("growth", [1, 1.3])
def test_a_staged_case_in_heads_is_judged(growth, monkeypatch):
    monkeypatch.setattr(accuracy, "_CHEAP_UNKNOWNS", 0)
    found = measure(case := staged_column(growth=growth))
    for cause in "space", "time":
        shares = found.shares(cause)
        for probe in "top", "base":
            expected = shares[f"probe.{probe}.pressure.w"]
            assert shares[f"probe.{probe}.head.w"] == pytest.approx(expected, abs=1e-9)
    # The advised steps are those of the finer run, in the stage too.
    refined = found.refined["time"]
    advised = Simulation(case, refined.overrides[0].split())
    assert advised.last_step == pytest.approx(2 * (len(found.own.times) - 1), abs=2)


def written(folder):
    with open(folder / "accuracy.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_a_finer_run_that_would_not_fit_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Simulation, "memory", lambda self: (1e7 * self.facts["unknowns"], 3e9))
    words = "terzaghi", "mesh.box.cells=[2, 8]", "time.dt=100", f"output.dir={tmp_path}"
    words += ("time.scheme=backward_euler", "discretization.wall_layers=0")
    assert main(["accuracy", *words]) == 0
    printed, rows = capsys.readouterr().out, written(tmp_path)
    assert "Space: not estimated" in printed and "would not fit" in printed and "5.5 GB" in printed
    assert "Set time.scheme=bdf2 time.dt=" in printed
    assert list(rows[0]) == ["column", "space", "time"] and rows[0]["column"] == "volume_change"
    assert rows[0]["space"] == "" and 0.01 < float(rows[0]["time"]) < 0.2
    assert (tmp_path / "accuracy.png").stat().st_size > 10_000


def test_a_wrong_case_is_refused(tmp_path, capsys):
    assert main(["accuracy", "terzaghi", "time.dt=-1", f"output.dir={tmp_path}"]) == 2
    assert "time.dt" in capsys.readouterr().err


@pytest.mark.slow
def test_two_ranks_find_the_same_errors(tmp_path):
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(floating(2)))
    tables = []
    for ranks in 1, 2:
        words = "-m", "mpet_app.study", "accuracy", "case.yaml", f"output.dir={ranks}"
        done = support.python(*words, ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        tables.append(
            [[float(r["space"]), float(r["time"])] for r in written(tmp_path / str(ranks))]
        )
    np.testing.assert_allclose(*tables, rtol=1e-3, atol=1e-5)


def test_a_steady_state_has_no_error_in_time():
    """-p″ = 1 with p = 0 on top has the mean 1/3."""
    case = terzaghi(2) | {"time": "steady"}
    found = measure(case, "networks.w.source=1")
    true = abs(3 * found.own.columns["mean_pressure.w"][0] - 1)
    assert found.shares("space")["mean_pressure.w"] == pytest.approx(true, rel=0.1) and true > 1e-3
    assert set(found.shares("time").values()) == {0} and "Time: no column" in advice.report(found)


def test_a_tracers_errors_are_found():
    """It diffuses into the column as Terzaghi's pressure does out of it."""
    case = terzaghi(6, 0, dt=0.03, end=0.3, start="steady") | {
        "tracers": {"c": {"diffusion": {"w": 1}}}
    }
    case["networks"]["w"]["porosity"] = 0.5
    case["boundaries"]["top"]["concentration"] = {"c": {"w": 1}}
    found = measure(case)
    full = 0.5 / 6
    exact, stepped = (full * (1 - c["mean_pressure.w"]) for c in terzaghis_columns(found.own.times))
    own = found.own.columns["amount.c.w"][1:]
    for cause, gap in ("space", own - stepped), ("time", stepped - exact):
        assert 0.5 < found.shares(cause)["amount.c.w"] * exact.max() / np.abs(gap).max() < 2


def test_the_error_of_a_periodic_state_is_found(monkeypatch):
    monkeypatch.setattr(accuracy, "_CHEAP_UNKNOWNS", 0)
    found = measure(cell("sin(2*pi*t)", dt=0.125, end=1, start="periodic", period=1))
    exact = (np.exp(2j * np.pi * found.own.times) / (2j * np.pi + 1)).imag
    true = np.abs(found.own.columns["mean_pressure.w"] - exact).max() / np.ptp(exact)
    assert found.shares("time")["mean_pressure.w"] == pytest.approx(true, rel=0.2)
