"""A long table is kept once in a run's folder, and a restart needs no more."""

import numpy as np
import pytest

import mpet_app
from mpet_app.results import layout


def case(table, folder):
    """With no coupling and a high conductivity, the pressure is the table's everywhere."""
    return {
        "mesh": {"box": {"size": [1, 1], "cells": [1, 1]}},
        "solid": {"E": 1e3, "nu": 0.3},
        "networks": {"w": {"conductivity": 1, "alpha": 0}},
        "boundaries": {"all": {"displacement": [0, 0], "pressure": {"w": table}}},
        "time": {"dt": 0.25, "end": 0.5},
        "output": {"figures": False, "dir": str(folder)},
    }


def ramp(path, rows):
    """p = 3 t, with time in the second column."""
    path.write_text("p,clock\n" + "".join(f"{3 * i / 1000},{i / 1000}\n" for i in range(rows)))
    return {"table": str(path), "time_column": "clock"}


def pressure_after(folder, end):
    result = mpet_app.run(restart=folder, overrides=[f"time.end={end}"], quiet=True)
    return result.series["mean_pressure.w"][-1]


def test_a_run_with_360_000_rows_restarts_without_its_table(tmp_path):
    table, folder = tmp_path / "icp.csv", tmp_path / "run"
    mpet_app.run(case(ramp(table, 360_000), folder), quiet=True)
    assert pressure_after(folder, 1) == pytest.approx(3)
    table.unlink()
    folder = folder.rename(tmp_path / "moved")
    assert pressure_after(folder, 1.5) == pytest.approx(4.5)
    assert pressure_after(folder, 2) == pytest.approx(6)
    assert len(layout.kept_tables(folder)) == 1
    assert max(path.stat().st_size for path in (folder / "steps").iterdir()) < 50_000


def test_a_long_table_in_the_case_itself_stays_out_of_the_step_files(tmp_path):
    rows = np.arange(5000)[:, None] * [0.001, 0.003]
    mpet_app.run(case({"table": rows}, tmp_path), quiet=True)
    assert max(path.stat().st_size for path in (tmp_path / "steps").iterdir()) < 50_000
    (tmp_path / "config.yaml").unlink()
    assert pressure_after(tmp_path, 1) == pytest.approx(3)


def test_a_damaged_copy_is_never_used_and_is_renewed_from_the_table(tmp_path):
    table, folder = tmp_path / "icp.csv", tmp_path / "run"
    mpet_app.run(case(ramp(table, 2000), folder), quiet=True)
    (kept,) = layout.kept_tables(folder)
    whole = kept.read_bytes()
    kept.write_bytes(whole[:-1000] + bytes(1000))
    table.rename(tmp_path / "away")
    with pytest.raises(mpet_app.InputError, match="cannot read .*icp.csv"):
        pressure_after(folder, 1)
    (tmp_path / "away").rename(table)
    assert pressure_after(folder, 1) == pytest.approx(3)
    assert kept.read_bytes() == whole


def test_overwriting_deletes_the_kept_table_and_none_of_the_users(tmp_path):
    (tmp_path / "tables").mkdir()
    mpet_app.run(case(ramp(tmp_path / "tables" / "icp.csv", 2000), tmp_path), quiet=True)
    mpet_app.run(case(0, tmp_path), ["output.overwrite=true"], quiet=True)
    assert [path.name for path in (tmp_path / "tables").iterdir()] == ["icp.csv"]


def test_a_beat_that_starts_late_keeps_its_period_across_a_restart(tmp_path):
    beat = {"table": [[0.25, 10], [0.5, 0], [0.75, -10], [1, 0]], "period": 1}
    mpet_app.run(case(beat, tmp_path), quiet=True)
    assert pressure_after(tmp_path, 2.25) == pytest.approx(10)
