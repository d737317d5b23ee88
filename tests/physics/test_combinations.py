"""Features together: against a solver of one dimension, and across solvers, ranks and restarts."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from physics.running import Run, assert_close, error, in_2d_and_3d
from physics.shapes import height, upward
from physics.showcase import SHOWCASE
from support import python

import mpet_app

every_case = pytest.mark.parametrize("name", SHOWCASE)
TIGHT = ["solver.rtol=1e-10", "solver.max_iterations=3000"]


def finite_volumes(times, n=200):
    """The column of the next test, from its steady start: rows of (P, mean a, mean b, strain)."""
    y, h, eye = (np.arange(n) + 0.5) / n, 1 / n, np.eye(n)
    upper = y > 0.5
    modulus, density = np.where(upper, 12.0, 4.0), np.where(upper, 1.0, 2.0)
    weight = h * (np.cumsum(density[::-1])[::-1] - density / 2)
    alpha = np.vstack([0.6 * eye, np.diag(np.where(upper, 0, 0.3)), np.zeros(n)])
    storage = np.r_[np.zeros(n), np.full(n, 0.1), 0.2 / h]
    capacity = h * (np.diag(storage) + alpha / modulus @ alpha.T)
    # Fluid moves along links: between cells, between networks, to the sac and to the outside.
    unknowns = np.eye(2 * n + 1)
    a, b, sac = unknowns[:n], unknowns[n:-1], unknowns[-1:]
    drop = np.vstack([a[:-1] - a[1:], b[:-1] - b[1:], a - b, a[-1:], b[:1] - sac, sac])
    head = np.r_[np.full(n - 1, -0.5 * h), np.zeros(2 * n - 1), -0.25 * h - 1, 0, 0]

    def flow(t):
        half_a, half_b = h / 2 / np.where(upper, 0.05 * (1 + t), 0.3), h / 2 / 0.2
        across = 1 / (half_a[:-1] + half_a[1:]), np.full(n - 1, 0.5 / half_b)
        ends = 1 / (half_a[-1] + 1 / 2), 1 / half_b, 1 / 3
        links = drop.T * np.r_[*across, np.full(n, h * 0.4 * np.exp(-t)), *ends]
        return links @ drop, sac[0] * (0.5 + np.sin(t)) - links @ head

    p, rows = np.linalg.solve(*flow(0)), []
    for t, dt in zip(times, np.diff(times, prepend=0), strict=True):
        if dt:
            matrix, supply = flow(t)
            squeezed = h * alpha @ (2 * dt / modulus)
            p = np.linalg.solve(capacity + dt * matrix, capacity @ p + dt * supply + squeezed)
        strain = (p @ alpha - 1 - 2 * t - weight) / modulus
        rows.append([p[-1], p[:n].mean(), p[n:-1].mean(), strain.mean()])
    return np.array(rows).T


@in_2d_and_3d
def test_a_layered_column_under_a_plate_and_over_a_compartment_matches_finite_volumes(dim):
    area = (1 / 32) ** (dim - 1)
    cap = {"a": {"conductivity": "0.05*(1 + t)"}, "b": {"alpha": 0}}
    case = {
        "mesh": {"box": {"size": upward(dim, 1, 1 / 32), "cells": upward(dim, 32, 1)}},
        "gravity": upward(dim, -1),
        "solid": {"lam": 2, "mu": 1, "density": 2},
        "networks": {
            "a": {"alpha": 0.6, "conductivity": 0.3, "density": 0.5},
            "b": {"alpha": 0.3, "storage": 0.1, "conductivity": 0.2},
        },
        "transfer": {"a": {"b": "0.4*exp(-t)"}},
        "regions": {
            "cap": {
                "where": f"{height(dim)} > 0.5",
                "solid": {"lam": 10, "density": 1},
                "networks": cap,
            }
        },
        "boundaries": {
            "all": {"normal_displacement": 0},
            "bottom": {"pressure": {"b": {"compartment": "sac"}}},
            "top": {
                "plate": {"force": f"{area}*(1 + 2*t)"},
                "robin": {"a": {"conductance": 2, "pressure": 1}},
            },
        },
        "compartments": {
            "sac": {
                "compliance": 0.2 * area,
                "resistance": 3 / area,
                "inflow": f"{area}*(0.5 + sin(t))",
            }
        },
        "time": {"dt": 0.05, "growth": 1.5, "dt_max": 0.4, "end": 2, "start": "steady"},
    }
    run = Run(case)
    assert run["time"][-1] == 2 and run["dt"][1:].max() == 0.4
    names = "compartment.sac", "mean_pressure.a", "mean_pressure.b", "volume_change"
    computed = np.array([run[name] for name in names]) / [[1], [1], [1], [area]]
    errors = list(map(error, computed, finite_volumes(run["time"])))
    print(errors)
    # Both are of second order in space, and h² is 1e-3.
    assert np.max(errors) < 1e-3


def assert_same(series, reference):
    """Each column against the greatest of its kind, since some of them vanish."""
    assert list(series) == list(reference)

    def kind(name):
        return name.split(".")[0], "displacement" in name

    for name in reference.keys() - {"iterations", "residual", "mass_error"}:
        scale = np.nanmax([np.abs(v) for k, v in reference.items() if kind(k) == kind(name)])
        assert np.isfinite(reference[name][1:]).all(), name
        np.testing.assert_allclose(
            series[name], reference[name], 0, 1e-6 * scale + 1e-12, True, name
        )


@pytest.fixture(
    scope="module", params=list(itertools.product(SHOWCASE, [2, 3])), ids="{0[0]}-{0[1]}".format
)
def solved_directly(request, tmp_path_factory):
    """A case, with the direct solver's series and displacement."""
    name, dim = request.param
    case = SHOWCASE[name](dim, tmp_path_factory.mktemp(name))
    run = Run(case, *TIGHT, "solver.method=direct")
    return case, run.series, run.displacement()


@pytest.mark.parametrize(
    "solver",
    ["method=fixed_stress", "method=plain L=auto", "method=minres", "linear=multigrid"],
)
def test_every_solver_agrees_with_direct(solved_directly, solver):
    case, series, displacement = solved_directly
    run = Run(case, *TIGHT, *(f"solver.{setting}" for setting in solver.split()))
    assert_same(run.series, series)
    assert_close(run.displacement(), displacement)
    assert run["mass_error"][1:].max() < 1e-6


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_run_begun_on_several_ranks_and_restarted_agrees_with_an_unbroken_one(ranks, tmp_path):
    folders = []
    for name, build in SHOWCASE.items():
        for dim in 2, 3:
            (folder := tmp_path / f"{name}{dim}").mkdir()
            case = build(dim, folder)
            case["output"] |= {"figures": False, "dir": str(folder / "run")}
            case["solver"] = {"rtol": 1e-10}
            (folder / "case.yaml").write_text(json.dumps(case))
            folders.append(folder)
    done = python(Path(__file__).with_name("on_ranks.py"), *folders, ranks=ranks)
    assert done.returncode == 0, done.stderr
    for folder in folders:
        restarted = mpet_app.load(folder / "run")
        assert restarted.summary["restarted_from"] and restarted.summary["ranks"] == ranks
        assert_same(restarted.series, Run(folder / "case.yaml").series)


@in_2d_and_3d
@every_case
def test_most_steps_need_no_sweep_while_the_operator_stays_the_same(name, dim, tmp_path):
    case = {**SHOWCASE[name](dim, tmp_path), "time": {"dt": 0.05, "end": 6}}
    sweeps = Run(case)["iterations"]
    print(sweeps[1], sweeps[1:].sum(), sweeps[-40:].sum(), end=" ")
    assert sweeps[1] > 1
    assert np.median(sweeps[-40:]) == 0
