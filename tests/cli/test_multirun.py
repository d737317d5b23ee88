import csv
import os
import signal

import pytest

import mpet_app
from mpet_app.cli.expansion import expand
from mpet_app.cli.job import Job
from mpet_app.cli.sources import Sources


def table(folder):
    with open(f"{folder}/sweep.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("word", "values"),
    [
        ("a=1e5,1e6", ["1e5", "1e6"]),
        ("a=1 µm^2/(Pa*s), max(x, y)", ["1 µm^2/(Pa*s)", "max(x, y)"]),
        ("+a=1,2", ["1", "2"]),
        ("a=[1,2],[3,4]", ["[1,2]", "[3,4]"]),
        ("a={value: t, unit: kPa}", ["{value: t, unit: kPa}"]),
        ("a='x,y',it's", ["'x,y'", "it's"]),
        ("a=range(1,4)", ["1", "2", "3"]),
        ("a=range(0.1,0.4,0.1)", ["0.1", "0.2", "0.3"]),
        ("solver=glob(*,exclude=[plain,f*])", ["direct", "minres"]),
    ],
)
def test_a_multirun_gives_a_key_each_value_as_typed(word, values):
    jobs = expand([word], lambda source: Sources().composer(source).loader)
    assert jobs == [[f"{word.partition('=')[0]}={value}"] for value in values]


def test_each_combination_runs_in_its_own_folder_and_one_table_compares_them(command):
    loads, storages = "boundaries.top.normal_load", "networks.water.storage"
    done = command(f"-m column.yaml {loads}=6,12 {storages}=0.25,0.5 output.dir=out")
    assert done.status == 0
    assert sorted(os.listdir()) == ["column.yaml", "out"]
    assert sorted(os.listdir("out")) == ["0", "1", "2", "3", "sweep.csv"]
    rows = table("out")
    assert [row[loads] for row in rows] == ["6", "6", "12", "12"]
    assert [float(row["mean_pressure.water"]) for row in rows] == pytest.approx([3, 2, 6, 4])
    assert mpet_app.load("out/3").series["mean_pressure.water"][-1] == pytest.approx(4)
    assert "force.top.y" in done.out
    assert [float(row["force.top.y"]) for row in rows] == pytest.approx([-6, -6, -12, -12])
    header, *lines, _ = done.out.rpartition("\n\n")[2].splitlines()
    assert header.split()[:4] == ["job", loads, storages, "status"]
    assert [float(line.split()[-1]) for line in lines] == pytest.approx([3, 2, 6, 4])


def test_several_files_are_swept_into_a_dated_folder(command, folder):
    (folder / "other.yaml").write_text((folder / "column.yaml").read_text())
    assert command("-m column.yaml other.yaml").status == 0
    (dated,) = (folder / "outputs" / "sweep").iterdir()
    assert sorted(os.listdir(dated)) == ["0", "1", "sweep.csv"]
    assert [row["case"] for row in table(dated)] == ["column.yaml", "other.yaml"]


def test_a_job_that_fails_or_is_refused_loses_no_other(command):
    sweep = "solver=plain solver.max_iterations=1,0,200 boundaries.top.pressure.water=0"
    done = command(f"-m column.yaml {sweep} output.dir=out")
    assert done.status == 3
    assert [row["status"] for row in table("out")] == ["failed", "refused", "finished"]
    assert done.err.count("Error in job") == 2 and "Traceback" not in done.err
    assert mpet_app.load("out/2").times[-1] == 2


def test_a_mistake_that_only_the_mesh_shows_is_spelt_out_once(command):
    done = command("-m column.yaml boundaries.top.tag=tpo solid.mu=1,2")
    assert done.status == 2 and done.err.count("'tpo'") == 1
    assert os.listdir() == ["column.yaml"]


def test_a_second_multirun_needs_leave_to_replace_the_first(command):
    line = "-m column.yaml output.dir=out boundaries.top.normal_load="
    command(line + "2,4")
    assert command(line + "6,8").status == 2
    assert float(table("out")[0]["mean_pressure.water"]) == pytest.approx(1)
    assert command(line + "6,8 output.overwrite=true").status == 0
    assert float(table("out")[0]["mean_pressure.water"]) == pytest.approx(3)


def test_a_multirun_can_be_checked_and_its_runs_restarted(command):
    assert command("-m column.yaml solid.mu=1,2 check=true").out.count("is valid") == 2
    assert os.listdir() == ["column.yaml"]
    command("-m column.yaml solid.mu=1,2 output.dir=out")
    assert command("-m restart=out/0,out/1 time.end=3").status == 0
    assert [mpet_app.load(f"out/{job}").times[-1] for job in (0, 1)] == [3, 3]


def test_a_signal_between_jobs_stops_the_multirun_and_keeps_its_table(command, monkeypatch):
    carry_out = Job.carry_out

    def carry_out_and_signal(job, **options):
        carry_out(job, **options)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Job, "carry_out", carry_out_and_signal)
    done = command("-m column.yaml solid.mu=1,2 output.dir=out")
    assert done.status == 143 and "not run" in done.out
    assert [row["status"] for row in table("out")] == ["finished", "not run"]
