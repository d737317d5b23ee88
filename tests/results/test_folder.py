"""What a run leaves in its folder, and who may write there."""

import csv
import shlex
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
import support
from results.samples import (
    CASE,
    FAILS_AT_STEP_4,
    assert_same_run,
    before_step,
    case_file,
    contents,
    cut_back,
    restart,
    solve,
    summary,
)

import mpet_app
from mpet_app.results.folder import RunFolder


def test_a_run_leaves_exactly_the_documented_files(unbroken):
    steps = [f"steps/00000{step}.vtkhdf" for step in (0, 2, 4, 6, 8)]
    assert list(contents(unbroken())) == [
        *("config.yaml", "fields.hdf.series", "fields.vtkhdf.series", "run.log", "series.csv"),
        *steps,
        "summary.json",
    ]


def test_the_series_has_the_documented_columns_and_a_row_for_each_step(unbroken):
    with (unbroken("compartment") / "series.csv").open() as file:
        rows = list(csv.DictReader(file))
    per_network = ["mean_pressure", "fluid_content", "source", "probe.tip.pressure"]
    per_network += [f"outflow.{name}" for name in ("left", "top", "right", "bottom")]
    assert set(rows[0]) >= {
        *("step", "time", "dt", "iterations", "residual", "mass_error", "volume_change"),
        *(f"{name}.{network}" for name in per_network for network in "ab"),
        *("transfer.a.b", "probe.tip.displacement.x", "probe.tip.displacement.y"),
        "compartment.sac",
    }
    assert [row["step"] for row in rows] == list("012345678")
    assert [row["time"] for row in rows] == [f"0.{step}" for step in range(9)]
    assert rows[0]["dt"] == rows[0]["residual"] == ""
    assert all(all(row.values()) for row in rows[1:])


def test_the_summary_describes_the_run(unbroken):
    result = mpet_app.load(unbroken())
    facts = result.summary
    assert (facts["status"], facts["steps"], facts["cells"], facts["ranks"]) == (
        "finished",
        8,
        24,
        1,
    )
    # 43 edges with two displacement dofs and two fluxes each, and two pressures in each cell.
    assert facts["unknowns"] == 43 * 4 + 24 * 2
    assert facts["iterations"] == np.nansum(result.series["iterations"]) > 0
    assert facts["worst_residual"] == np.nanmax(result.series["residual"]) <= 1e-10
    assert facts["volume"] == pytest.approx(2)
    assert facts["boundaries"] == pytest.approx({"left": 1, "top": 2, "right": 1})
    assert facts["regions"] == {}
    seconds = facts["seconds"]
    assert seconds["setup"] + seconds["solve"] + seconds["output"] == pytest.approx(
        seconds["total"]
    )
    assert min(seconds.values()) > 0 and facts["peak_memory_mb"] > 20
    assert facts["versions"]["mpet_app"] == mpet_app.__version__


@pytest.mark.parametrize("variant", ["plain", "3d", "degree2"])
def test_pyvista_alone_opens_the_index_and_finds_the_series_in_the_fields(unbroken, variant):
    reader = pyvista.get_reader(unbroken(variant) / "fields.vtkhdf.series")
    assert reader.time_values == [0, 0.2, 0.4, 0.6, 0.8]
    reader.set_active_time_value(0.4)
    grid = reader.read()
    assert grid.point_data["displacement"].shape == (grid.n_points, 3)
    assert {name: array.shape[1:] for name, array in grid.cell_data.items()} == {
        **{"pressure_a": (), "pressure_b": (), "flux_a": (3,), "flux_b": (3,)},
        **{"stress": (6,), "region": ()},
    }
    # The cells of a box are all of one size.
    expected = mpet_app.load(unbroken(variant)).series["mean_pressure.a"][4]
    assert grid["pressure_a"].mean() == pytest.approx(expected, rel=1e-8)


def test_each_value_in_a_step_file_stands_at_its_own_point_or_cell(tmp_path):
    start = ["solid.initial=[0.01 * y, 0.03 * x]", "networks.a.initial=x + 10 * y"]
    grid = solve(tmp_path, *start, "boundaries.left.displacement=[0.01 * y, 0]").grid(0)
    x, y, z = grid.points.T
    np.testing.assert_allclose(grid["displacement"], np.c_[0.01 * y, 0.03 * x, z], atol=1e-12)
    np.testing.assert_allclose(grid["pressure_a"], grid.cell_centers().points @ [1, 10, 0])
    shear = 10 / (2 * 1.3) * 0.04
    np.testing.assert_allclose(grid["stress"] - [0, 0, 0, shear, 0, 0], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("every", "end", "saved"),
    [(0, 0.5, [0, 5]), (3, 0.7, [0, 3, 6, 7]), ("null", 5, list(range(0, 51, 2)))],
)
def test_output_every_chooses_the_saved_steps(tmp_path, every, end, saved):
    result = solve(tmp_path, f"output.every={every}", f"time.end={end}")
    assert result.steps.tolist() == saved
    assert result.series["step"].tolist() == list(range(saved[-1] + 1))


def test_config_yaml_runs_again_from_anywhere_and_overwrites_nothing(tmp_path, unbroken):
    config = solve(tmp_path / "first", "output.overwrite=true").folder / "config.yaml"
    assert str(tmp_path) not in config.read_text()
    again = [f"output.dir={tmp_path / 'again'}"]
    assert_same_run(mpet_app.run(config, again).folder, unbroken())
    with pytest.raises(mpet_app.InputError, match="already holds a run"):
        mpet_app.run(config, again)


def test_runs_with_no_folder_given_each_get_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = {mpet_app.run(CASE, ["time.end=0.1"]).folder for _ in range(3)}
    assert folders == set((tmp_path / "outputs" / "slab").iterdir()) and len(folders) == 3


def test_a_new_run_refuses_a_folder_that_holds_another(finished):
    before = contents(finished)
    with pytest.raises(mpet_app.InputError, match="restart=.*output.overwrite=true"):
        solve(finished)
    assert contents(finished) == before


def test_overwrite_deletes_only_the_runs_own_files(finished):
    mine = ["notes.txt", "steps/mine.vtkhdf", "figures/mine.png", "data/series.csv"]
    for name in mine:
        (finished / name).parent.mkdir(exist_ok=True)
        (finished / name).write_text("mine")
    result = solve(finished, "output.overwrite=true", "time.end=0.1")
    assert result.steps.tolist() == result.series["step"].tolist() == [0, 1]
    assert [(finished / name).read_text() for name in mine] == ["mine"] * 4
    assert (finished / "run.log").read_text().count("Finished") == 1


def test_the_runs_own_figures_are_recorded_and_go_with_it(tmp_path, monkeypatch):
    def draw(folder):
        assert summary(folder)["status"] == "finished"
        (folder / "figures").mkdir()
        (folder / "figures" / "pressure.png").touch()
        return [folder / "figures" / "pressure.png"]

    monkeypatch.setattr("mpet_app.plot.default_figures", draw)
    solve(tmp_path, "time.end=0.1", "output.figures=true")
    result = restart(tmp_path, "time.end=0.2", "output.figures=false")
    assert result.summary["figures"] == ["figures/pressure.png"]
    solve(tmp_path, "time.end=0.1", "output.overwrite=true")
    assert not (tmp_path / "figures").exists()


MISTAKES = ["output.probes.tip=[9, 9]", "networks.a.source=log(0.05 - t)", "boundaries.top.tag=9"]


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_neither_replaces_a_run_nor_leaves_a_folder(finished, tmp_path, mistake):
    before = contents(finished)
    for folder in finished, tmp_path / "new" / "run":
        with pytest.raises(mpet_app.InputError):
            solve(folder, mistake, "output.overwrite=true")
    assert contents(finished) == before
    assert not (tmp_path / "new").exists()


def test_a_file_is_no_output_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    for folder in tmp_path / "file", tmp_path / "file" / "run":
        with pytest.raises(
            mpet_app.MpetError, match="not a (folder|directory)|Not a dir"
        ) as raised:
            solve(folder)
        assert raised.value.exit_status == 2
    assert (tmp_path / "file").read_text() == "mine"


def test_a_second_writer_is_refused_and_harms_nothing(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr("mpet_app.results.folder.LOCK_PATIENCE_SECONDS", 0.05)

    def intrude():
        for second in (
            lambda: solve(tmp_path),
            lambda: solve(tmp_path, "output.overwrite=true"),
            lambda: restart(tmp_path),
        ):
            with pytest.raises(mpet_app.InputError, match="Another run is writing"):
                second()
        shutil.copytree(tmp_path / "steps", tmp_path / "intruded")

    with before_step(4, intrude):
        solve(tmp_path)
    assert list(contents(tmp_path / "intruded")) == ["000000.vtkhdf", "000002.vtkhdf"]
    assert_same_run(tmp_path, unbroken())


def claim_that_ends_while_another_waits(folder, monkeypatch):
    holder = RunFolder(folder)
    holder.claim(overwrite=True)
    clock = SimpleNamespace(monotonic=lambda: 0.0, sleep=lambda _: holder.close())
    monkeypatch.setattr("mpet_app.results.folder.time", clock)


def test_a_restart_waits_for_a_writer_that_is_ending(tmp_path, unbroken, monkeypatch):
    cut_back(shutil.copytree(unbroken(), tmp_path / "run"), 2)
    claim_that_ends_while_another_waits(tmp_path / "run", monkeypatch)
    assert_same_run(restart(tmp_path / "run").folder, unbroken())


def test_a_run_takes_over_a_folder_that_another_gives_up(tmp_path, unbroken, monkeypatch):
    claim_that_ends_while_another_waits(tmp_path / "run", monkeypatch)
    assert_same_run(solve(tmp_path / "run").folder, unbroken())
    assert "Finished" in (tmp_path / "run" / "run.log").read_text()


def test_results_can_be_read_and_plotted_during_the_run(tmp_path):
    seen = []

    def look():
        result = mpet_app.load(tmp_path)
        seen.append((result, result.grid(-1), result.plot_series("volume_change")))

    with before_step(5, look):
        final = solve(tmp_path)
    ((result, grid, pictures),) = seen
    assert result.summary["status"] == "running"
    assert result.steps.tolist() == [0, 2, 4] and len(result.series["step"]) == 5
    np.testing.assert_array_equal(grid["pressure_a"], final.grid(2)["pressure_a"])
    assert pictures[0].read_bytes().startswith(b"\x89PNG")


def test_a_failed_solve_exits_3_and_saves_only_converged_steps(tmp_path):
    out = tmp_path / "out"
    done = support.cli(case_file(tmp_path), *FAILS_AT_STEP_4, f"output.dir={out}")
    assert done.returncode == 3 and "Traceback" not in done.stderr
    result = mpet_app.load(out)
    assert result.steps.tolist() == [0, 2, 3] and result.series["step"].tolist() == [0, 1, 2, 3]
    assert (result.summary["status"], result.summary["steps"]) == ("failed", 3)
    assert result.summary["message"] in done.stderr
    assert result.summary["message"] in (out / "run.log").read_text()

    restart(out, "solver.max_iterations=200")
    assert_same_run(out, solve(tmp_path / "whole", *FAILS_AT_STEP_4[:-1]).folder)
    assert "message" not in summary(out)


def test_a_mistake_that_shows_late_keeps_the_steps_before_it(tmp_path):
    with pytest.raises(mpet_app.InputError, match="networks.a.source.*not finite"):
        # Not one of the few times at which values are checked before the run.
        solve(tmp_path, "networks.a.source=1/(1 - near(t, 0.4))", "time.end=100")
    result = mpet_app.load(tmp_path)
    assert result.steps.tolist() == [0, 2, 3] and result.summary["status"] == "failed"


def test_paraview_5_11_finds_the_same_index_under_the_suffix_that_it_knows(unbroken):
    old, new = (unbroken() / f"fields.{suffix}.series" for suffix in ("hdf", "vtkhdf"))
    assert old.read_bytes() == new.read_bytes()


def test_a_suggested_restart_can_be_pasted_into_a_shell(finished):
    folder = finished.rename(finished.with_name("Ann's run (2)"))
    for attempt in lambda: solve(folder), lambda: mpet_app.run(folder):
        with pytest.raises(mpet_app.InputError) as raised:
            attempt()
        suggested = shlex.split(str(raised.value).partition("restart=")[2])[0]
        assert suggested.removesuffix(",") == str(folder)
