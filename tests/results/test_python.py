"""The Python interface: what it imports, and that it can be used for as long as one likes."""

import gc
import logging
import os
import pty
import sys
import tracemalloc
import typing

import numpy as np
import pytest
import support
from results.samples import (
    CASE,
    FAILS_AT_STEP_4,
    assert_same_run,
    before_step,
    case_file,
    free_communicators,
    restart,
    solve,
)

import mpet_app
from mpet_app.runner import loop


def imported_by(script, *args):
    done = support.python("-c", f"import sys, mpet_app\n{script}\nprint(*sys.modules)", *args)
    assert done.returncode == 0, done.stderr
    return {name.partition(".")[0] for name in done.stdout.splitlines()[-1].split()}


def test_load_imports_neither_dolfinx_nor_mpi(unbroken):
    modules = imported_by("mpet_app.load(sys.argv[1]).grid(-1)", unbroken())
    assert "pyvista" in modules
    assert not modules & {"dolfinx", "dolfinx_solver", "mpi4py", "petsc4py", "basix", "ufl"}


def test_a_run_with_no_figures_imports_nothing_that_draws(tmp_path):
    script = "mpet_app.run(sys.argv[1], [f'output.dir={sys.argv[2]}'])"
    modules = imported_by(script, case_file(tmp_path), tmp_path / "out")
    assert "dolfinx" in modules
    assert not modules & {"pyvista", "vtk", "vtkmodules", "matplotlib", "hydra", "tqdm"}


def test_every_public_name_exists_and_the_entry_points_are_typed():
    assert all(hasattr(mpet_app, name) for name in mpet_app.__all__)
    assert not hasattr(mpet_app, "runs")
    for function in mpet_app.run, mpet_app.load:
        assert typing.get_type_hints(function)["return"] is mpet_app.Result


def test_a_file_and_a_dict_give_the_same_run(tmp_path, unbroken):
    result = mpet_app.run(case_file(tmp_path), overrides=[f"output.dir={tmp_path / 'out'}"])
    assert_same_run(result.folder, unbroken())


def test_a_result_keeps_its_series_when_the_run_goes_on(tmp_path):
    first = solve(tmp_path, "time.end=0.2")
    restart(tmp_path, "time.end=0.4")
    assert first.series["time"].tolist() == [0, 0.1, 0.2] and first.times.tolist() == [0, 0.2]
    with pytest.raises(IndexError, match="2 steps are saved"):
        first.grid(2)


def test_the_states_of_a_simulation_are_the_rows_of_its_run(tmp_path, monkeypatch, unbroken):
    monkeypatch.chdir(tmp_path)
    simulation = mpet_app.Simulation(CASE)
    rows = np.array([state.row for state in list(simulation.steps())])
    series = mpet_app.load(unbroken()).series
    for name in "time", "volume_change", "probe.tip.pressure.b":
        np.testing.assert_allclose(rows[:, simulation.columns.index(name)], series[name], 1e-8)
    assert not list(tmp_path.iterdir())


def test_progress_is_plain_lines_in_a_log_and_nothing_if_quiet(tmp_path, capsys):
    solve(tmp_path / "quiet")
    assert capsys.readouterr() == ("", "")
    mpet_app.run(CASE, [f"output.dir={tmp_path / 'loud'}"])
    log = (tmp_path / "quiet" / "run.log").read_text()
    for text in capsys.readouterr().out, log:
        assert "Step 8/8, t = 0.8" in text and "left" in text and "\r" not in text


def test_progress_is_a_bar_with_the_time_left_on_a_terminal(tmp_path, monkeypatch):
    screen, terminal = pty.openpty()
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        pytest.importorskip("termios").tcsetwinsize(terminal, (24, 100))
        patch.setattr(sys, "stderr", stream)
        mpet_app.run(CASE, [f"output.dir={tmp_path}"])
        stream.flush()
        os.set_blocking(screen, False)
        shown = os.read(screen, 2**16).decode()
    os.close(screen)
    assert "100%|" in shown and "step 8/8, t = 0.8, 00:00 left" in shown


def test_repeated_runs_keep_no_objects_files_handlers_or_communicators(tmp_path):
    def one_of_each(number):
        folder = solve(tmp_path / f"{number}", f"solid.E={10 + number}", "time.end=0.1").folder
        restart(folder, "time.end=0.2", "solver=direct")
        with pytest.raises(mpet_app.SolverError):
            solve(tmp_path / f"failed{number}", *FAILS_AT_STEP_4, "output.every=0")
        gc.collect()
        kinds = [type(item).__module__ for item in gc.get_objects()]
        return {
            "objects": sum(str(kind).startswith(("dolfinx", "petsc4py", "mpet")) for kind in kinds),
            "files": len(os.listdir("/dev/fd")),
            "handlers": len(logging.getLogger("mpet_app").handlers),
            "communicators": free_communicators(),
        }

    _, second, third = map(one_of_each, range(3))
    assert third == second


@pytest.mark.slow
def test_hundreds_of_runs_do_not_grow_the_process(tmp_path):
    script = """
import sys, psutil, mpet_app
for number in range(200):
    changes = [f"solid.E={10 + number}", "mesh.refine=2", "time.end=0.2", "output.overwrite=true"]
    mpet_app.run(sys.argv[1], [*changes, f"output.dir={sys.argv[2]}"], quiet=True)
    print(psutil.Process().memory_info().rss / 2**20)
"""
    done = support.python("-c", script, case_file(tmp_path), tmp_path / "out", timeout=1800)
    assert done.returncode == 0, done.stderr
    megabytes = np.array(done.stdout.split(), dtype=float)
    assert megabytes[-50:].mean() - megabytes[50:100].mean() < 3


@pytest.mark.parametrize("steps", [1600, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_long_run_keeps_nothing_of_its_earlier_steps(tmp_path, monkeypatch, steps):
    monkeypatch.setattr(loop, "FLUSH_SECONDS", 0.02)
    held = []

    def measure():
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])

    # The solver remembers its latest 800 steps, so that much is traced before the first measure.
    with (
        before_step(100, tracemalloc.start),
        before_step(1000, measure),
        before_step(steps, measure),
    ):
        try:
            result = solve(tmp_path, "time.dt=1", f"time.end={steps}", "output.every=0")
        finally:
            tracemalloc.stop()
    assert result.series["step"].tolist() == list(range(steps + 1))
    # The rows alone would take 700 bytes a step.
    assert held[1] - held[0] < 150_000
