"""Hydra's own options and settings."""

import os
import shlex
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import pytest
import support
import yaml

import mpet_app
from mpet_app.case import load_case, presets


def read(path):
    return yaml.safe_load(Path(path).read_text())


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.mark.parametrize("name", presets.names("case"))
def test_hydra_composes_a_built_in_case_as_it_is_written(command, name):
    assert command(f"case={name} --cfg job").out == load_case(name).to_yaml()


def test_a_runs_folder_records_the_command_and_holds_resolved_values(command, folder, monkeypatch):
    monkeypatch.setenv("LOAD", "8")
    load = "boundaries.top.normal_load=${oc.env:LOAD} Pa"
    years = {str(datetime.now().year)}
    assert command(f"column.yaml '{load}' 'hydra.run.dir=é ${{name}}/${{now:%Y}}'").status == 0
    (run,) = (folder / "é column").iterdir()
    assert run.name in years | {str(datetime.now().year)}
    assert read(run / ".hydra/hydra.yaml")["hydra"]["runtime"]["output_dir"] == str(run)
    assert read(run / ".hydra/overrides.yaml") == [load]
    assert load_case(run / ".hydra/config.yaml") == load_case(run / "config.yaml")
    assert "${" not in (run / "config.yaml").read_text()
    monkeypatch.delenv("LOAD")
    assert command(f"'restart={run}' 'time.end=3*${{time.dt}}'").status == 0
    assert mpet_app.load(run).series["mean_pressure.water"] == pytest.approx([0, 4, 4, 4])


@pytest.mark.parametrize("format_1", [False, True])
def test_a_run_whose_name_looks_like_an_interpolation_restarts(command, format_1):
    assert command(r"column.yaml 'name=\${a}' output.dir=out").status == 0
    if format_1:
        write("out/config.yaml", Path("out/config.yaml").read_text().replace("\\$", "$"))
    assert command("restart=out time.end=3").status == 0
    assert load_case("out/config.yaml").name == "${a}"


def test_a_refused_run_leaves_the_record_of_the_earlier_one(command):
    command("column.yaml solid.mu=2 output.dir=out")
    assert command("column.yaml solid.mu=3 output.dir=out").status == 2
    assert read("out/.hydra/overrides.yaml") == ["solid.mu=2", "output.dir=out"]


def test_a_file_may_hold_hydras_settings_for_the_command_and_for_python(command):
    write("in/a.yaml", Path("column.yaml").read_text() + "hydra: {run: {dir: 'r${time.end}'}}")
    assert command("in/a.yaml hydra.output_subdir=null hydra/job_logging=disabled").status == 0
    assert not Path("r2/.hydra").exists()
    assert mpet_app.run("in/a.yaml", ["time.end=1"], quiet=True).folder == Path("r1").absolute()
    assert sorted(os.listdir()) == ["column.yaml", "in", "r1", "r2"]


def test_hydras_settings_name_the_folders_and_the_values_of_a_multirun(command):
    settings = """\
defaults: [column]
hydra:
  mode: MULTIRUN
  sweep: {dir: 'all_${name}', subdir: '${hydra.job.num}_${solid.lam}_${hydra.job.override_dirname}'}
  sweeper:
    params:
      solid.mu: 1,2
"""
    write("a.yaml", settings)
    assert command("a.yaml").status == 0
    assert sorted(os.listdir("all_a")) == ["0_2_solid.mu=1", "1_2_solid.mu=2", "sweep.csv"]
    assert read("all_a/1_2_solid.mu=2/.hydra/hydra.yaml")["hydra"]["job"]["num"] == 1


def test_a_multirun_goes_through_the_users_own_group(command):
    for load in 2, 4:
        write(f"load/{load}.yaml", f"# @package boundaries.top\nnormal_load: {load}")
    done = command("-m column.yaml 'load=glob(*)' hydra.sweep.dir=out")
    assert [float(line.split()[-1]) for line in done.out.splitlines()[-3:-1]] == pytest.approx(
        [1, 2]
    )


@pytest.mark.parametrize(
    "line",
    [
        "--config-dir mine",
        "--config-dir mine --config-name config",
        "--config-name {folder}/mine/config.yaml",
        "-cp mine -cn config.yaml case=own",
        "-cd groups case=own solid.mu=7",
        "-cn column solid.mu=7",
        "column.yaml -cd groups +solid=stiff",
        "mine/config.yaml case=own",
    ],
)
def test_the_options_find_the_users_configs(command, folder, line):
    for place in "mine", "groups":
        write(f"{place}/case/own.yaml", Path("column.yaml").read_text())
    write("groups/solid/stiff.yaml", "mu: 7")
    write("mine/config.yaml", "defaults: [case: own, _self_]\nsolid: {mu: 7}")
    solid = yaml.safe_load(command(f"{line.format(folder=folder)} -c job").out)["solid"]
    assert (solid["lam"], solid["mu"]) == (2, 7)


def test_cfg_prints_the_part_that_is_asked_for(command):
    line = "column.yaml 'time.end=${time.dt}' 'hydra.run.dir=a${solid.lam}' --cfg"
    job, settings, both = (
        yaml.safe_load(command(f"{line} {p}").out) for p in ("job", "hydra", "all")
    )
    assert both == job | settings and list(settings) == ["hydra"]
    assert (job["time"]["end"], settings["hydra"]["run"]["dir"]) == ("${time.dt}", "a${solid.lam}")
    resolved = yaml.safe_load(command(f"{line} all --resolve").out)
    assert (resolved["time"]["end"], resolved["hydra"]["run"]["dir"]) == (1, "a2")
    assert command(f"{line} job -p time").out == "# @package time\ndt: 1\nend: ${time.dt}\n"
    assert command(f"{line} hydra --package hydra.run.dir --resolve").out == "a2\n"
    assert os.listdir() == ["column.yaml"]


def test_info_and_hydras_help_are_printed(command):
    write("a.yaml", "defaults: [case: mandel, _self_]")
    assert "  a.yaml:\n    case: mandel\n" in command("a.yaml --info defaults-tree").out
    printed = command("a.yaml 'solid.E=3 kPa' --info").out
    assert all(text in printed for text in ("JoblibLauncher", "case/mandel", "E: 3 kPa"))
    printed = command("--hydra-help").out
    assert "--config-dir" in printed and "joblib, submitit_local, submitit_slurm" in printed


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("mpet_app case=te", "case=terzaghi"),
        ("python -m mpet_app case=mandel solid.n", "solid.nu="),
        ("mpet_app column.yaml 'solid.mu=3 Pa' networks.", "networks.water."),
        ("mpet_app -m hydra/launcher=j", "hydra/launcher=joblib"),
    ],
)
def test_the_shell_is_offered_choices_and_keys(command, monkeypatch, line, offered):
    monkeypatch.setenv("COMP_LINE", line)
    assert command("-sc query=bash").out.split() == [offered]


def test_bash_completes_with_the_script_that_is_printed(command, folder):
    write("mpet_app", f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m mpet_app "$@"')
    os.chmod("mpet_app", 0o755)
    script = command("-sc install=bash").out + "COMP_LINE='mpet_app solver=m' COMP_CWORD=1\n"
    script += "hydra_bash_completion; echo $COMPREPLY"
    variables = dict(os.environ, PATH=f"{folder}{os.pathsep}{os.environ['PATH']}")
    done = subprocess.run(["bash", "-c", script], env=variables, capture_output=True, text=True)
    assert done.stdout == "solver=minres\n"


TOUCH = "{_target_: os.mkdir, path: touched}"
SLURM = "defaults: [override hydra/launcher: submitit_slurm]\nhydra: "
CODE = {
    "hydra.callbacks": f"hydra: {{callbacks: {{a: {TOUCH}}}}}",
    "hydra.searchpath": "hydra: {searchpath: ['pkg://touching']}",
    "hydra: expected keys": "a: {searchpath: ['pkg://touching']}\nhydra: ${a}",
    "hydra.job_logging": "hydra: {job_logging: {handlers: {a: {(): os.mkdir, path: touched}}}}",
    "hydra.hydra_logging": "defaults: [override hydra/hydra_logging: hydra_debug]",
    "hydra.job.env_set": "hydra: {job: {env_set: {CC: mkdir touched}}}",
    "hydra.sweeper": "hydra: {sweeper: {_target_: os.mkdir}}",
    "hydra.launcher._target_": "hydra: {launcher: {_target_: os.mkdir}}",
    "hydra.launcher.python": "defaults: [override hydra/launcher: own]",
    "hydra.launcher.setup": SLURM + "{launcher: {setup: [mkdir touched]}}",
    "hydra.launcher.comment": SLURM + '{launcher: {comment: "a\\nmkdir touched"}}',
    "hydra.launcher.qos": SLURM + f"{{launcher: {{qos: '${{oc.create:{TOUCH}}}'}}}}",
    "hydra.output_subdir": "hydra: {output_subdir: ../../touched}",
    "_target_": "_target_: os.mkdir",
}


@pytest.mark.parametrize(("key", "text"), CODE.items(), ids=CODE)
def test_no_case_file_can_run_code(command, folder, monkeypatch, key, text):
    monkeypatch.setattr("mpet_app.cli.multirun.launch", lambda *_: pytest.fail("launched"))
    monkeypatch.syspath_prepend(folder)
    write("touching/__init__.py", "import os; os.mkdir('touched')")
    target = "hydra_plugins.hydra_submitit_launcher.submitit_launcher.LocalLauncher"
    write("hydra/launcher/own.yaml", f"{{_target_: {target}, python: mkdir touched}}")
    write("a.yaml", Path("column.yaml").read_text() + text)
    done = command("-m a.yaml solid.mu=1,2")
    assert done.status == 2 and key in done.err
    assert sorted(os.listdir()) == ["a.yaml", "column.yaml", "hydra", "touching"]


@pytest.mark.parametrize(
    "override",
    ["hydra.searchpath=[pkg://touching]", "+hydra.callbacks.a={_target_:os.mkdir,path:touched}"],
)
def test_no_override_can_run_code(command, override):
    done = command(f"column.yaml '{override}'")
    assert done.status == 2 and "code, so it is refused" in done.err


def test_two_ranks_share_one_clock_one_folder_and_one_record(folder):
    write("a.yaml", "defaults: [column]\ntime: {end: '${time.dt}'}")
    done = support.cli("a.yaml", "hydra.run.dir=out/${now:%S.%f}", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    (run,) = (folder / "out").iterdir()
    assert sorted(os.listdir(run / ".hydra")) == ["config.yaml", "hydra.yaml", "overrides.yaml"]
    assert mpet_app.load(run).summary["ranks"] == 2 and mpet_app.load(run).times[-1] == 1
