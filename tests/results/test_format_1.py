"""`format_1/` is a run's folder as version 0.1.0 wrote it. Never make it again.

Its mesh file and table are gone. Its exact solution lies in the spaces of degree 2, and is linear
in time: u = t (x², x y), p_a = t (1 + x + 2 y), p_b = t y, and P = t in the compartment.
"""

import shutil
from pathlib import Path

import numpy as np
from results.samples import restart

import mpet_app

FOLDER = Path(__file__).with_name("format_1")


def assert_exact(result):
    t, x, y = result.series["time"], 1.5, 0.25
    for name, rate in {
        "probe.inside.displacement.x": x * x,
        "probe.inside.displacement.y": x * y,
        "probe.inside.pressure.a": 1 + x + 2 * y,
        "probe.inside.pressure.b": y,
        "compartment.sac": 1,
        "volume_change": 6,
    }.items():
        np.testing.assert_allclose(result.series[name], rate * t, atol=1e-7, err_msg=name)
    grid = result.grid(-1)
    x, y, z = grid.points.T
    np.testing.assert_allclose(grid["displacement"], t[-1] * np.c_[x * x, x * y, z], atol=1e-7)
    y = grid.cell_centers().points[:, 1]
    np.testing.assert_allclose(grid["pressure_b"], t[-1] * y, atol=1e-7)
    assert grid["region"].tolist() == [7, 7, 8, 8]


def test_a_folder_of_format_1_loads():
    result = mpet_app.load(FOLDER)
    assert result.times.tolist() == [0, 1] and result.networks == ["a", "b"]
    assert result.summary["status"] == "finished"
    assert_exact(result)


def test_a_folder_of_format_1_restarts(tmp_path):
    result = restart(shutil.copytree(FOLDER, tmp_path / "run"), "time.end=2")
    assert result.series["time"].tolist() == [0, 0.5, 1, 1.5, 2]
    assert result.summary["restarted_from"] == 2
    assert_exact(result)
