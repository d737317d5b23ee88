import os
import shlex

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import mpet_app
from mpet_app.case import load_case, presets
from mpet_app.case.json_schema import SHIPPED


def final_pressure(folder):
    return mpet_app.load(folder).series["mean_pressure.water"][-1]


def test_help_lists_the_cases_and_solvers(command):
    done = command("--help")
    assert done.status == 0
    for group in "case", "solver":
        assert all(f"\n  {name} " in done.out for name in presets.names(group))


def test_the_commands_in_the_help_are_valid(command):
    examples = [line for line in command("--help").out.splitlines() if "mpet_app case=" in line]
    assert len(examples) >= 3
    for example in examples:
        assert command(example.partition("mpet_app")[2].partition("--")[0] + " -c job").status == 0


def test_version_and_schema_are_printed(command):
    assert command("--version").out == f"mpet_app {mpet_app.__version__}\n"
    assert command("--schema").out == SHIPPED.read_text()


@pytest.mark.parametrize(
    "words", ["", "case=cantilever solver=minres", "case=terzaghi solver=plain"]
)
def test_the_groups_choose_what_hydra_composes(command, folder, words):
    with initialize_config_dir(str(presets.FOLDER), version_base=None):
        groups = OmegaConf.to_container(compose("config", words.split()))
    composed = groups["case"] | {"solver": groups["solver"], "name": "a"}
    (folder / "printed.yaml").write_text(command(f"{words} name=a --cfg job").out)
    assert load_case("printed.yaml") == load_case(composed, folder=presets.FOLDER / "case")


@pytest.mark.parametrize("name", ["config.yaml", "ma tête, v=2.yml", "brain.yaml"])
def test_a_users_file_is_never_shadowed_or_misread_for_its_name(command, folder, name):
    (folder / "column.yaml").rename(name)
    for word in name, f"case={name}":
        assert "water:" in command(f"time.end=3 {shlex.quote(word)} --cfg job").out


def test_a_run_leaves_one_dated_folder_and_ends_with_a_summary(command, folder):
    done = command("column.yaml networks.water.storage=0.5")
    assert (done.status, done.err) == (0, "")
    assert sorted(os.listdir()) == ["column.yaml", "outputs"]
    (run,) = (folder / "outputs" / "column").iterdir()
    assert [path.name for path in run.rglob(".*")] == [".hydra"]
    assert final_pressure(run) == pytest.approx(2)
    assert done.out.count("worst residual") == 1
    assert done.out.endswith(f"python -m mpet_app.plot {run.relative_to(folder)}\n")


def test_a_restart_goes_on_in_place_with_its_overrides(command):
    command("column.yaml hydra.run.dir=out")
    assert command("restart=out time.end=3 boundaries.top.normal_load=8").status == 0
    series = mpet_app.load("out").series
    assert series["mean_pressure.water"] == pytest.approx([0, 3, 3, 4])


def test_a_restart_from_a_file_needs_tables_only_for_the_time_to_come(command):
    command("column.yaml output.dir=out")
    load = "'boundaries.top.normal_load={table: [[2, 6], [4, 10]]}'"
    assert command(f"column.yaml restart=out time.end=4 {load}").status == 0
    assert final_pressure("out") == pytest.approx(5)


def test_check_describes_the_problem_and_writes_nothing(command):
    done = command("column.yaml check=true output.dir=out")
    assert done.status == 0 and os.listdir() == ["column.yaml"]
    assert all(word in done.out.lower() for word in ("18", "bottom", "quality", "memory"))


def test_a_failed_solve_exits_3_and_leaves_the_steps_before_it(command):
    done = command("case=cantilever solver=plain solver.max_iterations=1 output.dir=out")
    assert done.status == 3 and done.err.count("Error:") == 1
    assert mpet_app.load("out").summary["status"] == "failed"


MISTAKES = {
    "case=terzagi": "did you mean 'terzaghi'?",
    "colum.yaml": "colum.yaml: No such file",
    "column.yaml case=brain": "a run takes one case",
    "column.yaml chek=true": "did you mean 'check'?",
    "column.yaml check=maybe": "expected true or false",
    "column.yaml check": "write check=true",
    "column.yaml --check": "Keys take no dashes",
    "column.yaml solid.mu=3 kPa": 'in quotes: "solid.mu=3 kPa"',
    "column.yaml solid.mu = 3": "no space around =",
    "column.yaml solid.mu 3": "write solid.mu=VALUE",
    "column.yaml solid.mu=1,2": "Add -m to sweep",
    "column.yaml hydra/launcher=jobib": "Available options in 'hydra/launcher'",
    "column.yaml hydra.run.dri=out": "hydra.run.dri",
    "column.yaml --resolve": "go with --cfg",
    "column.yaml --cfg job -p solid.muu": "did you mean 'mu'?",
    "column.yaml -cd nowhere": "nowhere is not a folder",
    "-cn colum": "holds no 'colum'",
    "column.yaml 'output.dir=$a' b": "in quotes: 'output.dir=$a b'",
    "column.yaml solid.nu=0.5": "solid.nu: must be",
    "column.yaml boundaries.top.tag=tpo": "you mean 'top'? Valid choices: left",
    "column.yaml 'networks.water.source=log(x - 0.5)'": "networks.water.source",
    "column.yaml output.probes.far=[2,0]": "output.probes.far",
    "column.yaml mesh.box.cells=[1000000,1000000]": "the limit is",
    "column.yaml output.dir=column.yaml": "is a file",
    "restart=nowhere": "nowhere is not a folder",
    "restart=": "no value follows",
    "-m column.yaml solid.muu=1,2": "did you mean 'mu'?",
    "-m column.yaml 'solid.mu=range(1,1e9)'": "more than 10,000 jobs",
    "-m column.yaml 'solid.mu=shuffle(range(1,1000000000))'": "more than 10,000 jobs",
    "-m column.yaml 'solid.mu=sort(shuffle(float(range(1,1e300))))'": "more than 10,000 jobs",
    "-m column.yaml 'solid.mu=tag(a,shuffle(range(9e9,0,-1)))'": "more than 10,000 jobs",
    "-m column.yaml 'solid.mu=shuffle(range(1,2,0.0))'": "cannot sweep over",
    "-m column.yaml hydra/launcher=submitit_local hydra.launcher.tasks_per_node=2": "Give 1",
    "-m column.yaml --cfg job": "cannot be combined",
    "-m column.yaml hydra/launcher=basic,joblib": "one value for all its jobs",
    "-m column.yaml solid.mu=1,2 hydra.sweep.subdir=a": "a folder of its own",
    "-m column.yaml solid.mu=1,2 'output.dir=a${solid.mu}'": "hydra.sweep.subdir",
    "-m column.yaml 'solid.mu=interval(1,2)'": "cannot sweep over",
    "-m column.yaml 'solid.mu=range(2,1)'": "holds no value",
    "-m column.yaml output.dir=a,b": "one value for all its jobs",
    "-m column.yaml solid.mu=1 kPa,2 kPa": "put that in quotes",
    "-m restart=out time.end=3,4": "a folder of its own",
}


@pytest.mark.parametrize(("line", "cause"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_exits_2_with_one_message_and_leaves_nothing(command, line, cause):
    done = command(line)
    assert done.status == 2
    assert done.err.startswith("Error: ") and done.err.count("\n") == 1 and cause in done.err
    assert os.listdir() == ["column.yaml"]
