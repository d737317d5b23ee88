"""Goes on with the run in a folder: its case, what may change in it, and its last state."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpet_app.backend import MPI
from mpet_app.case import Case, Value, load_case
from mpet_app.case.document import parse, read_document
from mpet_app.case.fields import walk
from mpet_app.case.value import Table
from mpet_app.errors import InputError
from mpet_app.mesh import MeshData, distribute, read_mesh
from mpet_app.parallel import collectively, on_root
from mpet_app.results import layout, stepfile
from mpet_app.results.folder import RunFolder, ended_before_first_save
from mpet_app.results.index import Inventory, take_inventory
from mpet_app.results.writer import read_checkpoint
from mpet_app.runner.recorder import owned_cells
from mpet_app.runner.tables import file_of, table_rows, with_rows
from mpet_app.simulation import Simulation

logger = logging.getLogger(__name__)

_RULE = (
    "A restart may change loads, time, solver and output, but not the mesh, the elements, the "
    "networks or their materials. Begin a new run for that."
)
_LOADS = {"source", "body_force", "initial"}


def restart_case(folder: Path, overrides: Sequence[str] = ()) -> Case:
    """Collective. The folder's case with the overrides; its mesh and tables need not exist."""
    return on_root(MPI.COMM_WORLD, lambda: _folder_case(Path(folder).absolute(), overrides))


def claim_for_restart(case: Case, folder: RunFolder) -> None:
    if case.output.dir is not None and case.output.dir.resolve() != folder.path.resolve():
        raise InputError(
            f"output.dir: a restart goes on in place, in {folder.path}. To keep that run as it "
            f"is, copy its folder to {case.output.dir} and restart the copy."
        )
    if not layout.saved_steps(folder.path):
        _inventory(folder.path)
    folder.claim(overwrite=True)


def resume(case: Case, folder: Path) -> tuple[Simulation, dict[int, float]]:
    """Collective. The simulation from the last whole step, and the times of the saved steps."""
    comm = MPI.COMM_WORLD
    inventory = on_root(comm, lambda: _inventory(folder))
    if not inventory.times:
        logger.info("The run had saved no step yet, so it starts from the beginning.")
        return Simulation(case), {}
    step, time = max(inventory.times.items())
    for message in inventory.damaged.values():
        logger.warning("%s The restart passes over it, and goes on from step %d.", message, step)
    path = folder / layout.step_name(step)
    with collectively(comm):
        data = _checked_mesh(case, path) if comm.rank == 0 else None
    logger.info("Going on from step %d, t = %g.", step, time)
    domain = distribute(data, comm)
    checkpoint = read_checkpoint(comm, path, owned_cells(domain))
    return Simulation(case, domain=domain, restart=checkpoint), inventory.times


def _inventory(folder: Path) -> Inventory:
    if not folder.is_dir():
        raise InputError(f"restart: {folder} is not a folder. Give the output folder of a run.")
    inventory = take_inventory(folder)
    if not inventory.times and not ended_before_first_save(folder):
        damage = "".join(f" {message}" for message in list(inventory.damaged.values())[:3])
        raise InputError(f"restart: {folder} holds no saved step to go on from.{damage}")
    return inventory


def _folder_case(folder: Path, overrides: Sequence[str]) -> Case:
    """`config.yaml` comes first: it has the last restart's changes, and the user's own edits."""
    times, config = _inventory(folder).times, folder / layout.CONFIG
    if not times:
        return load_case(config, overrides)
    step, time = max(times.items())
    path = folder / layout.step_name(step)
    document = read_document(config) if config.exists() else None
    if not isinstance(document, dict):
        document = parse(stepfile.read_header(path).case, str(path))
    tables = stepfile.read_tables(path)
    lost = {name: rows for name, rows in tables.items() if not os.path.isfile(file_of(name))}
    return load_case(with_rows(document, lost), overrides, folder=folder, after_time=time)


def _checked_mesh(case: Case, path: Path) -> MeshData:
    """The step file's mesh, if `case` describes the same body as the step file's own case."""
    header, tables = stepfile.read_header(path), stepfile.read_tables(path)
    saved = load_case(with_rows(parse(header.case, str(path)), tables), after_time=header.time)
    if set(case.networks) != set(saved.networks):
        raise InputError(
            f"networks: the saved run has {', '.join(saved.networks)}, but this case has "
            f"{', '.join(case.networks)}. {_RULE}"
        )
    before, after = _fixed_entries(saved), _fixed_entries(case)
    for key in before | after:
        if before.get(key) != after.get(key):
            raise InputError(
                f"{key}: {before.get(key, 'not given')} in the saved run, but "
                f"{after.get(key, 'not given')} now. {_RULE}"
            )
    if case.time.end < header.time * (1 - 1e-12):
        raise InputError(
            f"time.end: the saved run has already reached t = {header.time:.12g}, which is after "
            f"{case.time.end:.12g}. Give a later end."
        )
    data = MeshData.from_arrays(stepfile.read_mesh_arrays(path))
    if case.mesh != saved.mesh and read_mesh(case.mesh).fingerprint() != data.fingerprint():
        key = next(name for name, entry in case.mesh if entry != getattr(saved.mesh, name))
        raise InputError(f"mesh.{key}: this is not the mesh of the saved run. {_RULE}")
    for name, rows in table_rows(case).items():
        if name in tables and not np.array_equal(rows, tables[name]):
            logger.warning("%s has changed. The restart reads it as it is now.", file_of(name))
    return data


def _fixed_entries(case: Case) -> dict[str, Any]:
    """The elements and the materials, by their dotted keys."""
    entries = {f"discretization.{name}": entry for name, entry in case.discretization}
    entries |= _materials(case, "")
    for name, region in case.regions.items():
        if materials := _materials(region, f"regions.{name}."):
            entries |= materials
            where = None if region.where is None else region.where.text
            entries |= {f"regions.{name}.tag": region.tag, f"regions.{name}.where": where}
    return entries


def _materials(owner: Any, prefix: str) -> dict[str, Any]:
    sections = {"solid": owner.solid} | {f"networks.{n}": net for n, net in owner.networks.items()}
    items = {
        f"{section}.{name}": item
        for section, entries in sections.items()
        for name, item in entries
        if name not in _LOADS
    }
    for a, partners in owner.transfer.items():
        items |= {f"transfer.{min(a, b)}.{max(a, b)}": beta for b, beta in partners.items()}
    return {
        # A longer run may need a longer table.
        prefix + key: "a table" if isinstance(item.source, Table) else item.plain()
        for key, item in walk(items)
        if isinstance(item, Value)
    }
