"""`make setup`, with stand-ins for the installers. `.ci/check-install` runs the real ones."""

import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest
import support
import yaml

SHELL_TOOLS = "sh make sed tr cksum cat ls rm mv mkdir mktemp ln cp dirname grep uname"
RECORD = '#!/bin/sh\necho "${0##*/} $*" >>"$CALLS"\n'
# It makes the prefix, which is the first argument that is an absolute path, with a Python in it.
INSTALLER = """case $* in *fenics-dolfinx*)
    for word; do case $word in /*) break;; esac; done
    mkdir -p "$word/bin" "$word/conda-meta" && cp "$HOME/python" "$word/bin"
    exit "${STATUS:-0}"
esac
"""
*SPECS, FROM_PYPI = yaml.safe_load((support.ROOT / "environment.yml").read_text())["dependencies"]


@pytest.fixture
def machine(tmp_path):
    """A clone, and a PATH with neither Python nor a compiler."""
    clone, programs, calls = tmp_path / "clone", tmp_path / "bin", tmp_path / "calls"
    shutil.copytree(support.ROOT / "tools", clone / "tools")
    for name in "Makefile", "environment.yml", "pyproject.toml":
        shutil.copy(support.ROOT / name, clone)
    programs.mkdir()
    for name in SHELL_TOOLS.split():
        (programs / name).symlink_to(shutil.which(name))

    def provide(name, script=RECORD + INSTALLER):
        (programs / name).unlink(missing_ok=True)
        (programs / name).write_text(script)
        (programs / name).chmod(0o755)

    def make(folder=clone, **variables):
        calls.write_text("")
        variables |= {"PATH": str(programs), "HOME": str(tmp_path), "CALLS": str(calls)}
        done = subprocess.run(
            ["make", "setup"], cwd=folder, env=variables, capture_output=True, text=True
        )
        done.calls = calls.read_text().splitlines()
        return done

    provide("../python", RECORD)
    return SimpleNamespace(clone=clone, venv=clone / ".venv", provide=provide, make=make)


@pytest.mark.parametrize("present", ["conda mamba micromamba", "conda mamba", "python3 conda"])
def test_the_first_conda_tool_installs_the_pins_from_conda_forge_alone(machine, present):
    for name in present.split():
        machine.provide(name)
    done = machine.make()
    assert done.returncode == 0
    create, libraries, project = (c for c in done.calls if " create " in c or " install " in c)
    assert create.startswith(f"{present.split()[-1]} create ")
    assert create.endswith(f"{machine.venv} --override-channels -c conda-forge {' '.join(SPECS)}")
    assert libraries.endswith(" ".join(FROM_PYPI["pip"]))
    assert "--no-deps" in project
    assert machine.make().calls == []


def test_with_no_conda_tool_python_fetches_rattler(machine):
    done = machine.make()
    assert done.returncode != 0 and "Python 3.8 or later" in done.stderr
    machine.provide("python3.11")
    done = machine.make()
    assert done.returncode == 0 and any("py-rattler" in call for call in done.calls)
    assert (
        f"python3.11 tools/install_with_rattler.py {machine.venv} {' '.join(SPECS)}" in done.calls
    )


def test_an_old_environment_is_replaced_only_by_a_whole_one(machine):
    machine.provide("conda")
    machine.venv.mkdir()
    (machine.venv / "old").touch()
    assert machine.make(STATUS="1").returncode != 0
    assert os.listdir(machine.venv) == ["old"]
    assert machine.make().returncode == 0
    assert list(machine.clone.glob(".venv*")) == [machine.venv]
    assert (machine.venv / "bin/python").exists() and not (machine.venv / "old").exists()


def test_an_environment_that_the_wheel_has_been_mixed_into_is_replaced(machine):
    machine.provide("conda")
    machine.make()
    wheel = machine.venv / "lib/python3.12/site-packages/dolfinx_solver"
    wheel.mkdir(parents=True)
    assert machine.make().returncode == 0 and not wheel.exists()


def test_a_clone_that_is_moved_to_a_path_with_a_space_gets_an_environment_with_none(machine):
    machine.provide("conda")
    machine.make()
    moved = machine.clone.rename(machine.clone.with_name("my clone"))
    assert machine.make(moved).returncode == 0
    assert " " not in str((moved / ".venv/bin/python").resolve(strict=True))


def test_a_mac_is_called_untested_and_not_refused(machine):
    machine.provide("conda")
    machine.provide("uname", "#!/bin/sh\necho Darwin arm64")
    done = machine.make()
    assert done.returncode == 0 and "Only Linux x86_64 is tested" in done.stderr
