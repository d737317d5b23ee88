"""Refuses those of Hydra's settings with which a case file could run code, or that go unused.

Of all that Hydra can instantiate from a config, only the launcher ever is.
"""

import re
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from mpet_app.case.messages import shown, unknown
from mpet_app.errors import InputError

IN_TURN = {"_target_": "hydra._internal.core_plugins.basic_launcher.BasicLauncher"}
"""The config of the launcher that runs the jobs one after another, in this process."""

NO_SEARCHPATH = (
    "hydra.searchpath: this can import code, so it is refused. Add a folder with --config-dir."
)

_RUNS_CODE = "this can run code, so it is refused"
_OWN_LOG = "a run writes its own run.log, so Hydra's logging is not used"
_UNSET = {
    "callbacks": _RUNS_CODE,
    "job.env_set": f"{_RUNS_CODE}. Set variables in the shell",
    "job.env_copy": "jobs inherit the shell's variables",
    "job.chdir": "a run stays in the working directory",
    "sweeper.max_batch_size": "the jobs are launched in one batch",
    "verbose": _OWN_LOG,
    "launcher.setup": f"{_RUNS_CODE}. Jobs inherit the shell's variables, so load modules there",
    "launcher.additional_parameters": _RUNS_CODE,
}
_SILENT_LOGGING = {"version": 1, "root": {"level": "ERROR"}, "disable_existing_loggers": True}
_BASIC_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"


def check_settings(settings: dict[str, Any]) -> None:
    """`settings` is the `hydra` section, as composed."""
    for key, reason in _UNSET.items():
        entry: Any = settings
        for name in key.split("."):
            entry = entry.get(name) if isinstance(entry, dict) else None
        if entry:
            raise InputError(f"hydra.{key}: {reason}.")
    for key in "job_logging", "hydra_logging":
        entry = settings[key]
        if not isinstance(entry, dict) or any(
            item and item != _SILENT_LOGGING.get(name) for name, item in entry.items()
        ):
            raise InputError(f"hydra.{key}: {_OWN_LOG}.")
    sweeper = settings["sweeper"]
    if not isinstance(sweeper, dict) or sweeper.get("_target_") != _BASIC_SWEEPER:
        raise InputError("hydra.sweeper: only Hydra's basic sweeper is used.")
    if not isinstance(sweeper.get("params") or {}, dict):
        raise InputError("hydra.sweeper.params: expected keys with values, as in solid.nu: 0.3,0.4")
    subdir = settings["output_subdir"]
    if subdir is not None and not re.fullmatch(r"\.?\w[\w.-]*", subdir):
        raise InputError(f"hydra.output_subdir: expected a plain name or null, got {shown(subdir)}")
    _check_launcher_keys(settings["launcher"])


def check_launcher(launcher: dict[str, Any]) -> None:
    """Check the resolved launcher, whose values are instantiated and go into batch scripts."""
    _check_launcher_keys(launcher)
    if launcher["_target_"].endswith(".LocalLauncher") and launcher.get("tasks_per_node", 1) != 1:
        raise InputError(
            "hydra.launcher.tasks_per_node: MPI does not connect the tasks of submitit_local, so "
            "each would solve the whole case. Give 1."
        )
    for name, value in launcher.items():
        is_text = isinstance(value, str) and value.isprintable() and "${" not in value
        if value and not (is_text or isinstance(value, int | float)):
            raise InputError(
                f"hydra.launcher.{name}: expected a number or a line of text, got {shown(value)}"
            )


def _check_launcher_keys(launcher: Any) -> None:
    """It must be an installed launcher, with only the keys that that one declares."""
    installed = ConfigStore.instance().repo["hydra"]["launcher"]
    target = launcher.get("_target_") if isinstance(launcher, dict) else None
    declared = (OmegaConf.to_container(stored.node) for stored in installed.values())
    keys = next((k for k in declared if isinstance(k, dict) and k.get("_target_") == target), None)
    if keys is None:
        names = ", ".join(sorted(name.removesuffix(".yaml") for name in installed))
        raise InputError(
            f"hydra.launcher._target_: {shown(target)} is no installed launcher. Choose one with "
            f"hydra/launcher=NAME: {names}"
        )
    for name in launcher.keys() - keys.keys():
        raise InputError(f"hydra.launcher.{name}: {unknown('key', name, map(str, keys))}")
