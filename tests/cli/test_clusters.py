"""Launchers, Slurm's variables, and the signals of a queue."""

import csv
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
import support

import mpet_app

ENDLESS = ["column.yaml", "time.end=1e6", "output.dir=out", "output.every=1000000"]


def table(folder):
    with open(f"{folder}/sweep.csv") as file:
        return [{k: v for k, v in row.items() if k != "seconds"} for row in csv.DictReader(file)]


def signalled(number, series, *arguments, ranks=1):
    """The status of a command that is sent the signal once it has written to `series`."""
    line = support.command("-m", "mpet_app", *arguments, ranks=ranks)
    with subprocess.Popen(line, env=dict(os.environ), stdin=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 120
            while not Path(series).exists() or Path(series).read_text().count("\n") < 3:
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            process.send_signal(number)
            return process.wait(120)
        finally:
            process.terminate()


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_gives_the_table_that_jobs_in_turn_give(command, launcher):
    jobs = ["-m", "column.yaml", "boundaries.top.tag=top,tpo", "solid.mu=1 kPa"]
    in_turn = command(" ".join(f"'{word}'" for word in [*jobs, "output.dir=a"]))
    done = support.cli(*jobs, f"hydra/launcher={launcher}", "hydra.sweep.dir=b")
    assert (done.returncode, done.stderr) == (2, in_turn.err)
    assert table("b") == table("a")
    assert [row["status"] for row in table("b")] == ["finished", "refused"]
    assert float(table("b")[0]["mean_pressure.water"]) == pytest.approx(6 / (1 + 2002 / 4))
    assert done.stdout.splitlines()[-4].split() == in_turn.out.splitlines()[-4].split()
    assert set(os.listdir("b")) - {".submitit"} == {"0", "sweep.csv"}
    assert f"hydra/launcher: {launcher}" in Path("b/0/.hydra/hydra.yaml").read_text()


def test_a_signal_to_the_command_saves_the_launched_jobs_and_starts_no_more():
    jobs = ["-m", "solid.mu=1,2,3", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    assert signalled(signal.SIGTERM, "out/0/series.csv", *ENDLESS, *jobs) == 143
    result = mpet_app.load("out/0")
    assert result.summary["status"] == "interrupted"
    assert result.times[-1] == result.series["time"][-1] > 0
    assert not Path("out/2").exists()


def test_a_launcher_is_refused_under_mpiexec(command, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "1")
    done = command("-m column.yaml solid.mu=1,2 hydra/launcher=joblib")
    assert done.status == 2 and "leave out mpiexec" in done.err
    assert os.listdir() == ["column.yaml"]


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_sigusr1_saves_the_last_step_and_stops(ranks):
    assert (
        signalled(signal.SIGUSR1, "out/series.csv", *ENDLESS, ranks=ranks) == 128 + signal.SIGUSR1
    )
    result = mpet_app.load("out")
    assert result.summary["status"] == "interrupted"
    assert result.times[-1] == result.series["time"][-1] > 0


@pytest.mark.parametrize(
    ("variables", "status"),
    [
        ("SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=4 SLURM_STEP_ID=0 SLURM_PROCID=0", 2),
        ("SLURM_NTASKS=4 SLURM_PROCID=3", 2),
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=4", 2),
        ("SLURM_NTASKS=4 SLURM_PROCID=0", 0),
        ("SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=1 SLURM_STEP_ID=0", 0),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", 0),
    ],
    ids=["srun", "srun's last task", "another MPI", "batch script", "srun -n 1", "srun --pty"],
)
def test_only_tasks_that_srun_has_left_unconnected_are_refused(
    command, monkeypatch, variables, status
):
    for assignment in variables.split():
        monkeypatch.setenv(*assignment.split("="))
    done = command("column.yaml output.dir=out")
    assert done.status == status
    if status:
        assert "srun --mpi=" in done.err and os.listdir() == ["column.yaml"]
        with pytest.raises(mpet_app.InputError, match="srun has started 4 tasks"):
            mpet_app.run("column.yaml")


def test_the_wheel_beside_an_official_dolfinx_is_refused(folder):
    (folder / "dolfinx_solver.py").write_text("raise SystemExit('the wheel was loaded')")
    (folder / "fenics_dolfinx-0.11.0.dist-info").mkdir()
    (folder / "fenics_dolfinx-0.11.0.dist-info/METADATA").write_text("Name: fenics-dolfinx\n")
    done = support.cli("column.yaml")
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert "both fenics-dolfinx and the third-party wheel" in done.stderr
