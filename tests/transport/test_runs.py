"""Tracers in whole runs: files, restarts, ranks and steady flows."""

import numpy as np
import pytest
import yaml
from physics.running import Run, error
from support import ROOT, python
from transport.cases import column, pulsating

import mpet_app
from mpet_app import Simulation


def assert_same(result, run, tolerance):
    columns = list(run.series)
    for name in columns[columns.index("tracer_error") + 1 :]:
        assert error(result.series[name][1:], run[name][1:], 1) < tolerance, name


def saved(case, folder, *overrides):
    changes = [f"output.dir={folder}", "output.figures=false", *overrides]
    return mpet_app.run(case, changes, quiet=True)


def test_a_restarted_run_equals_an_unbroken_one(tmp_path):
    exact = "time.scheme=bdf2", "solver.rtol=1e-11"
    saved(pulsating(), tmp_path, *exact, "time.end=0.3")
    result = mpet_app.run(restart=tmp_path, overrides=["time.end=0.6"], quiet=True)
    run = Run(pulsating(), *exact)
    assert_same(result, run, 1e-8)
    assert result.summary["worst_tracer_error"] == np.nanmax(result.series["tracer_error"]) < 1e-12
    stored = np.sort(result.grid().cell_data["concentration_dye_b"])
    assert error(stored, np.sort(run.states[-1].concentration["dye"]["b"].x.array)) < 1e-8


def test_a_restart_may_add_a_tracer(tmp_path):
    case = column(10, 0.1, 0.01, dt=0.1, end=0.3, scheme="bdf2")
    plain = ["~tracers.dye", "~boundaries.left.concentration.dye"]
    first = saved(case, tmp_path, *plain)
    assert "worst_tracer_error" not in first.summary and "tracer_error" not in first.series
    result = mpet_app.run(
        case, ["time.end=0.6", "output.figures=false"], restart=tmp_path, quiet=True
    )
    assert error(result.series["amount.dye.a"][4:], Run(case)["amount.dye.a"][1:]) < 1e-7


def test_a_steady_flow_is_solved_once_until_a_restart_changes_it(tmp_path):
    case = column(10, 0.1, 0.01, dt=0.1, end=0.2)
    assert saved(case, tmp_path).summary["factorizations"] == 1
    assert (
        mpet_app.run(restart=tmp_path, overrides=["time.end=0.4"], quiet=True).summary[
            "factorizations"
        ]
        == 0
    )
    changes = ["time.end=0.6", "boundaries.left.pressure.a=2"]
    result = mpet_app.run(restart=tmp_path, overrides=changes, quiet=True)
    assert (
        error(result.series["amount.dye.a"][:5], Run(case, "time.end=0.4")["amount.dye.a"]) < 1e-9
    )
    assert result.series["outflow.right.a"][[4, 6]] == pytest.approx([0.02, 0.04], rel=1e-3)


@pytest.mark.parametrize("overrides", [[], ["time.start=given", "networks.a.alpha=0"]])
def test_a_flow_that_stays_the_same_keeps_the_matrix(overrides):
    case = column(10, 0.1, 0.01, dt=0.1, end=1)
    simulation = Simulation(case, [*overrides, "boundaries.left.concentration.dye.a=sin(t)"])
    assert len(list(simulation.steps())) == 11
    assert simulation._tracers.transport.assemblies == 1


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_number_of_ranks_changes_nothing(tmp_path, ranks):
    case = pulsating()
    case["solver"] = {"rtol": 1e-11}
    case["time"] |= {"scheme": "bdf2", "end": 0.5}
    run = Run(case)
    case["output"]["dir"] = "run"
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(case, sort_keys=False))
    done = python(ROOT / "tests" / "physics" / "on_ranks.py", tmp_path, ranks=ranks, timeout=120)
    assert done.returncode == 0, done.stderr
    assert_same(mpet_app.load(tmp_path / "run"), run, 1e-8)
