"""Goes on with the run in a folder: its case and its last state."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpet_app.backend import MPI
from mpet_app.case import Case
from mpet_app.checkpoint import Checkpoint
from mpet_app.errors import InputError
from mpet_app.mesh import distribute
from mpet_app.parallel import collectively, on_root
from mpet_app.results import layout
from mpet_app.results.folder import RunFolder
from mpet_app.results.index import Inventory, take_inventory
from mpet_app.results.ownership import ended_before_first_save
from mpet_app.results.writer import read_checkpoint
from mpet_app.runner.changed_files import ChangedFiles
from mpet_app.runner.changes import check_changes, selects_as_saved
from mpet_app.runner.inputs import Restart, digests, input_files
from mpet_app.runner.recorder import PreparedRun, owned_cells
from mpet_app.runner.stored import folder_case, step_case, with_earlier_elements
from mpet_app.stepping import Cache, Simulation

logger = logging.getLogger(__name__)


def restart_case(folder: Path, overrides: Sequence[str] = ()) -> Case:
    """Collective. The folder's case with the overrides; its mesh and tables need not exist."""

    def read(folder: Path) -> Case:
        return folder_case(folder, max(_inventory(folder).times, default=None), overrides)

    return on_root(MPI.COMM_WORLD, lambda: read(Path(folder).absolute()))


def claim_for_restart(case: Case, folder: RunFolder) -> None:
    if case.output.dir is not None and case.output.dir.resolve() != folder.path.resolve():
        raise InputError(
            f"output.dir: a restart goes on in place, in {folder.path}. To keep that run as it "
            f"is, copy its folder to {case.output.dir} and restart the copy."
        )
    if not layout.saved_steps(folder.path):
        _inventory(folder.path)
    folder.claim(overwrite=True)


def begin(case: Case, cache: Cache | None = None) -> PreparedRun:
    """Collective. The simulation from t = 0."""
    inputs = on_root(MPI.COMM_WORLD, lambda: digests(input_files(case)))
    return PreparedRun(Simulation(case, cache=cache), {}, inputs)


def resume(case: Case, restart: Restart) -> PreparedRun:
    """Collective. The simulation from the last whole step."""
    comm = MPI.COMM_WORLD
    inventory = on_root(comm, lambda: _inventory(restart.folder))
    if not inventory.times:
        logger.info("The run had saved no step yet, so it starts from the beginning.")
        return begin(case)
    step, time = max(inventory.times.items())
    for message in inventory.damaged.values():
        logger.warning("%s The restart passes over it, and goes on from step %d.", message, step)
    path = restart.folder / layout.step_name(step)
    saved = on_root(comm, lambda: step_case(path))
    case = with_earlier_elements(case, saved)
    files = on_root(comm, lambda: ChangedFiles(case, saved, path, restart))
    with collectively(comm):
        check_changes(saved, case, time, files.changed & files.given)
        data, images = None, {}
        if comm.rank == 0:
            files.check()
            data, images = files.mesh(), files.kept_images()
    logger.info("Going on from step %d, t = %g.", step, time)
    if passed := sorted(t for t in {*case.output.times} - {*saved.output.times} if t < time):
        logger.warning("output.times: the run is past t = %g, and cannot save it now.", passed[0])
    domain = distribute(data, comm, case.mesh.axisymmetric)
    domain.kept_images, domain.restored = images, selects_as_saved(saved, case)
    checkpoint = read_checkpoint(comm, path, owned_cells(domain))
    checkpoint = _without_outdated(checkpoint, saved, case, files.renewed)
    simulation = Simulation(case, domain=domain, restart=checkpoint)
    return PreparedRun(simulation, inventory.times, files.digests())


def _without_outdated(
    checkpoint: Checkpoint, saved: Case, case: Case, renewed: set[str]
) -> Checkpoint:
    """Less what the time stepping remembers, where that would overrule a change of the case."""
    stepping = dict(checkpoint.stepping)
    of_flow = (key for key in input_files(case.without_tracers()) if not key.startswith("mesh."))
    if "tracers" in stepping and not renewed.isdisjoint(of_flow):
        stepping["tracers"] = stepping["tracers"] | {"steady_flow": None}
    if "control" in stepping and case.time.dt not in (None, saved.time.dt):
        stepping["control"] = stepping["control"] | {"size": case.time.dt}
    return replace(checkpoint, stepping=stepping)


def _inventory(folder: Path) -> Inventory:
    if not folder.is_dir():
        raise InputError(f"restart: {folder} is not a folder. Give the output folder of a run.")
    inventory = take_inventory(folder)
    if not inventory.times and not ended_before_first_save(folder):
        damage = "".join(f" {message}" for message in list(inventory.damaged.values())[:3])
        raise InputError(f"restart: {folder} holds no saved step to go on from.{damage}")
    return inventory
