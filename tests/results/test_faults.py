"""Signals, kills, full disks and damaged files lose no saved step."""

import errno
import io
import os
import random
import shutil
import signal
import subprocess
import time
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import support
from results.samples import (
    assert_same_run,
    assert_tidy,
    assert_whole,
    before_step,
    case_file,
    contents,
    cut_back,
    fields,
    fill,
    indexed,
    restart,
    solve,
    started,
    summary,
    wait_until,
)

import mpet_app
from mpet_app.results import stepfile
from mpet_app.runner import loop, signals

# The load is linear in time, since sampling a sine in each of a million steps would take seconds.
ENDLESS = "time.end=1e5", "boundaries.top.normal_load=0.1 * x * t"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_last_finished_step(tmp_path, unbroken, number):
    handler = signal.getsignal(number)
    with (
        before_step(5, lambda: signal.raise_signal(number)),
        pytest.raises(KeyboardInterrupt, match="Step 5 is saved.*restart="),
    ):
        solve(tmp_path, "output.every=0")
    assert signal.getsignal(number) == handler
    result = mpet_app.load(tmp_path)
    assert result.steps.tolist() == [0, 5] and result.series["step"][-1] == 5
    assert result.summary["status"] == "interrupted"
    assert_same_run(restart(tmp_path).folder, unbroken())


def test_a_second_ctrl_c_quits_at_once_and_keeps_the_saved_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "_ECHO_SECONDS", -1)
    with (
        before_step(4, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)]),
        pytest.raises(KeyboardInterrupt, match="SIGINT"),
    ):
        solve(tmp_path)
    assert mpet_app.load(tmp_path).steps.tolist() == [0, 2]
    assert summary(tmp_path)["status"] == "interrupted"


@pytest.mark.parametrize(
    ("number", "ranks", "status"),
    [
        (signal.SIGINT, 1, 130),
        (signal.SIGTERM, 2, 143),
        pytest.param(signal.SIGTERM, 1, 143, marks=pytest.mark.slow),
        pytest.param(signal.SIGINT, 3, 130, marks=pytest.mark.slow),
    ],
)
def test_a_signalled_command_exits_with_the_signals_status(tmp_path, number, ranks, status):
    out = tmp_path / "out"
    arguments = case_file(tmp_path), *ENDLESS, "output.every=0", f"output.dir={out}"
    with started(*arguments, ranks=ranks) as process:
        series = out / "series.csv"
        wait_until(lambda: series.exists() and series.read_text().count("\n") > 3, process)
        process.send_signal(number)
        printed = process.communicate(timeout=120)[0]
    assert process.returncode == status, printed
    assert printed.count("is saved") == 1 and "Traceback" not in printed
    result = mpet_app.load(out)
    assert result.summary["status"] == "interrupted"
    assert result.steps.tolist() == [0, result.series["step"][-1]] and result.steps[-1] > 1


@pytest.mark.parametrize("seconds_per_step", [45, 400])
def test_a_long_run_saves_at_least_every_ten_minutes(tmp_path, monkeypatch, seconds_per_step):
    clock = count(0, seconds_per_step)  # The loop reads it once in each step.
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    steps = solve(tmp_path, "output.every=0", f"time.end={1200 // seconds_per_step / 10}").steps
    gaps = np.diff(steps) * seconds_per_step
    assert gaps.max() <= 600 and gaps[:-1].min() >= 300


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["steps/000004.vtkhdf", "fields.vtkhdf.series", "summary.json"])
def test_a_full_disk_gives_a_clear_error_and_leaves_the_earlier_steps(tmp_path, unbroken, name):
    with (
        before_step(4, lambda: (tmp_path / f"{name}.partial").symlink_to("/dev/full")),
        pytest.raises(mpet_app.OutputError, match=f"{name}: No space left on device. Free"),
    ):
        solve(tmp_path)
    assert_whole(tmp_path)
    assert mpet_app.load(tmp_path).steps.tolist()[:2] == [0, 2]
    assert summary(tmp_path)["status"] == "failed"
    assert_same_run(restart(tmp_path).folder, unbroken())


def test_a_read_only_folder_can_be_loaded_and_refuses_writers_clearly(finished):
    # Root ignores permissions, unless it gives up that right.
    humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if humble and (not shutil.which("setpriv") or subprocess.call([*humble, "true"])):
        pytest.skip("root cannot be made to respect permissions here")
    script = """
import sys, mpet_app
folder = sys.argv[1]
print(len(mpet_app.load(folder).steps))
for changes in [f"restart={folder}"], [f"output.dir={folder}"], [f"output.dir={folder}/new"]:
    try:
        mpet_app.run(f"{folder}/config.yaml", [*changes, "time.end=1", "output.overwrite=true"])
    except mpet_app.OutputError as error:
        print(error)
"""
    before = contents(finished)
    for path in finished, finished / "steps":
        path.chmod(0o555)
    command = [*humble, *support.command("-c", script, finished)]
    done = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True)
    for path in finished, finished / "steps":
        path.chmod(0o755)
    steps, *errors = done.stdout.splitlines()
    assert steps == "5" and len(errors) == 3, done.stderr
    assert all(str(finished) in error and "Permission denied" in error for error in errors)
    assert contents(finished) == before


def _cut(path):
    os.truncate(path, path.stat().st_size // 2)


def _empty(path):
    path.write_bytes(b"")


def _alter(path):
    with h5py.File(path, "r+") as file:
        file["mpet_app/state/0"][3] *= 2


@pytest.mark.parametrize("damage", [_cut, _empty, _alter])
def test_a_damaged_last_step_falls_back_with_a_warning(finished, unbroken, damage, capsys, caplog):
    cut_back(finished, 6)
    damage(finished / "steps" / "000006.vtkhdf")
    assert mpet_app.load(finished).steps.tolist() == [0, 2, 4]
    assert "000006.vtkhdf is damaged" in caplog.text
    assert restart(finished).summary["restarted_from"] == 4
    for text in capsys.readouterr().err, (finished / "run.log").read_text():
        assert "000006.vtkhdf is damaged" in text and "from step 4" in text
    assert_same_run(finished, unbroken())
    assert (finished / "steps" / "000006.vtkhdf.damaged").exists()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_step_that_the_user_has_open_is_read(tmp_path, mode):
    fill(tmp_path)
    with h5py.File(tmp_path / "steps" / "000002.vtkhdf", mode):
        result = restart(tmp_path, "time.end=3", "networks.w.source=0")
    assert result.summary["restarted_from"] == 2
    assert result.series["mean_pressure.w"][-1] == pytest.approx(2)


@pytest.mark.parametrize("number", [errno.EMFILE, errno.ESTALE, errno.EIO])
def test_a_step_that_the_system_fails_to_read_stops_a_restart(finished, monkeypatch, number):
    class Failing(io.FileIO):
        def readinto(self, _):
            raise OSError(number, os.strerror(number))

    def opening(path, *args, usual=Path.open, **options):
        return Failing(path) if path.name == "000008.vtkhdf" else usual(path, *args, **options)

    before = contents(finished)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", opening)
        with pytest.raises(mpet_app.InputError, match=f"cannot be read: {os.strerror(number)}"):
            restart(finished, "time.end=1")
    assert contents(finished) == before


def test_a_run_with_only_damaged_steps_is_refused_and_kept(finished):
    for path in (finished / "steps").iterdir():
        _cut(path)
    before = contents(finished)
    with pytest.raises(mpet_app.InputError, match="no saved step.*000008.vtkhdf is damaged"):
        restart(finished)
    assert contents(finished) == before


@pytest.mark.parametrize("name", ["summary.json", "fields.vtkhdf.series", "config.yaml"])
def test_an_emptied_side_file_stops_neither_load_nor_restart(finished, unbroken, name):
    cut_back(finished, 4)
    _empty(finished / name)
    assert mpet_app.load(finished).times.tolist() == [0, 0.2, 0.4]
    assert_same_run(restart(finished).folder, unbroken())


@pytest.mark.parametrize("use", [mpet_app.load, restart])
def test_a_later_format_is_refused_by_name(finished, use):
    with h5py.File(finished / "steps" / "000008.vtkhdf", "r+") as file:
        file["mpet_app"].attrs["format_version"] = 99
    before = contents(finished)
    with pytest.raises(mpet_app.InputError, match="000008.vtkhdf has format version 99.*Upgrade"):
        use(finished)
    assert contents(finished) == before


@pytest.mark.parametrize("writer", ["new", "restart", "overwrite"])
def test_a_kill_at_any_file_operation_leaves_a_run_that_goes_on(tmp_path, monkeypatch, writer):
    folder = tmp_path / "run"
    if writer != "new":
        fill(folder, "time.end=4", "output.every=1")
    if writer == "restart":
        cut_back(folder, 3)
        _cut(folder / "steps" / "000003.vtkhdf")
    remains = []

    def copying(operation):
        def copy_first(path, *args, **options):
            if Path(path).is_relative_to(folder) and os.path.exists(path):
                remains.append(shutil.copytree(folder, tmp_path / str(len(remains))))
            return operation(path, *args, **options)

        return copy_first

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying(os.replace))
        patch.setattr(os, "unlink", copying(os.unlink))
        if writer == "restart":
            restart(folder, "output.every=0")
        else:
            fill(folder, "time.end=4", "output.overwrite=true", "output.every=0")
    assert len(remains) > 6
    if writer == "new":
        # Not even the case was in place, so the folder is as good as new.
        fill(remains.pop(0))
    for copy in remains:
        if (copy / "fields.vtkhdf.series").exists() and writer != "restart":
            assert all((copy / name).exists() for name in indexed(copy))
        result = restart(copy, "output.every=0")
        assert result.summary["status"] == "finished"
        np.testing.assert_allclose(result.series["mean_pressure.w"], range(5))
        np.testing.assert_allclose(fields(copy / "steps" / "000004.vtkhdf")["pressure_w"], 4)
        assert_tidy(result)


@pytest.mark.parametrize("kills", [3, pytest.param(50, marks=pytest.mark.slow)])
def test_kills_at_random_moments_lose_no_saved_step(tmp_path, kills):
    out, chance = tmp_path / "out", random.Random(kills)
    arguments = [case_file(tmp_path), *ENDLESS, "output.every=3", f"output.dir={out}"]
    saved = {}
    for kill in range(kills):
        ranks = 2 if kill % 3 == 1 else 3 if kill % 9 == 5 else 1
        files = len(saved)
        with started(*arguments, ranks=ranks) as process:
            # Every fourth falls in the set-up or the rewinding, the others among the steps.
            if kill % 4 == 2:
                assert any("writes to" in line for line in process.stdout)
            else:
                wait_until(lambda n=files: len(list(out.glob("steps/*.vtkhdf"))) > n, process)
            time.sleep(chance.uniform(0, 0.3))
            assert process.poll() is None, process.stdout.read()
        arguments = [f"restart={out}"]
        now = contents(out, "steps/*.vtkhdf")
        assert saved.items() <= now.items()
        for name in now.keys() - saved.keys():
            stepfile.verify(out / name)
        saved, result = now, mpet_app.load(out)
        rows = result.series["step"].tolist()
        assert rows == list(range(len(rows))) and rows[-1] >= result.steps[-1]
        assert result.steps.tolist() == list(range(0, 3 * len(saved), 3))
    end = f"time.end={result.times[-1] + 0.2:.1f}"
    restart(out, end)
    assert_same_run(out, solve(tmp_path / "whole", *ENDLESS, end, "output.every=0").folder)
