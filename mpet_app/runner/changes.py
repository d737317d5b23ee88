"""Compares a restart's case with the saved run's. A change is applied or refused, never ignored."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpet_app.case import Case, Value
from mpet_app.case.schema.keys import Section, plain, walk
from mpet_app.case.values.waveform import Table
from mpet_app.errors import InputError

logger = logging.getLogger(__name__)

RULE = "A restart cannot change the mesh, the elements or the networks. Begin a new run for that."

#: The keys, in any section, that set only the state at t = 0.
_INITIAL = {"initial", "water_table"}
_SELECTING = {"tag", "where", "facing", "atlas", "labels"}
_LOADS = {"source", "body_force"}
_LISTED_CHANGES = 8


def check_changes(saved: Case, case: Case, time: float, renewed: set[str]) -> None:
    """Raise `InputError` unless `case` can go on from the state of the `saved` one at `time`.

    `renewed` are the keys whose files have changed, and are read again.
    """
    _check_unknowns(saved, case)
    if case.time.is_steady:
        _check_same_steady_state(saved, case, renewed)
    if case.time.end < time * (1 - 1e-12):
        raise InputError(
            f"time.end: the saved run has already reached t = {time:.12g}, which is after "
            f"{case.time.end:.12g}. Give a later end."
        )
    for key in _changed_start(saved, case, renewed):
        raise InputError(
            f"{key}: differs from the saved run's, but it sets only the state at t = 0, and a "
            f"restart goes on from the saved state at t = {time:.12g}. Begin a new run for that."
        )
    _warn_of_materials(saved, case, renewed)


def selects_as_saved(saved: Case, case: Case) -> bool:
    """Whether the restart adds no condition or coefficient to a selection, and alters none."""
    before, now = (
        comparable({"boundaries": c.boundaries, "regions": c.regions}) for c in (saved, case)
    )
    return all(
        key in before and (entry == before[key] or _SELECTING.isdisjoint(key.split(".")[2:]))
        for key, entry in now.items()
    )


def initial_keys(case: Case) -> list[str]:
    """The dotted keys of the values that set only the state at t = 0, if the case states them."""
    return [
        key
        for section_key, section in walk(case)
        if isinstance(section, Section)
        for name in sorted(_INITIAL & section.model_fields_set)
        for key, item in walk(getattr(section, name), f"{section_key}.{name}")
        if not isinstance(item, dict | tuple)
    ]


def comparable(section: Any) -> dict[str, Any]:
    """Its entries by their dotted keys, less the folders of files, which move with a case file."""
    return {
        key: _comparable(item)
        for key, item in walk(section)
        if not isinstance(item, Section | dict | tuple | None)
    }


def _comparable(item: Any) -> Any:
    if isinstance(item, Value) and (path := getattr(item.source, "path", None)):
        return {k: path.name if v == str(path) else v for k, v in item.plain().items()}
    return item.name if isinstance(item, Path) else plain(item)


def _check_unknowns(saved: Case, case: Case) -> None:
    if set(case.networks) != set(saved.networks):
        raise InputError(
            f"networks: the saved run has {', '.join(saved.networks)}, but this case has "
            f"{', '.join(case.networks)}. {RULE}"
        )
    if case.solid.is_rigid != saved.solid.is_rigid:
        raise InputError(
            f"solid: the saved run's is {'' if saved.solid.is_rigid else 'not '}rigid, which a "
            "restart cannot change. Begin a new run for that."
        )
    earlier, later = ({"discretization": c.discretization, "mesh": c.mesh} for c in (saved, case))
    before, now = comparable(earlier), comparable(later)
    for key in before | now:
        # These two change the body that a 2D mesh stands for, and none of its points.
        is_fixed = key.startswith(("discretization.", "mesh.thickness", "mesh.axisymmetric"))
        if is_fixed and before.get(key) != now.get(key):
            raise InputError(
                f"{key}: {before.get(key, 'none')} in the saved run, but {now.get(key, 'none')} "
                f"now. {RULE}"
            )


def _check_same_steady_state(saved: Case, case: Case, renewed: set[str]) -> None:
    """A restart keeps step 0, which must not pass for the answer to another case."""
    for name, now in case:
        if name not in ("name", "mesh", "solver", "output", "fit") and (
            comparable(now) != comparable(getattr(saved, name))
            or any(key.startswith(f"{name}.") for key in renewed)
        ):
            raise InputError(
                f"{name}: differs from the saved run's, but under time: steady a restart solves "
                "nothing. Begin a new run, or give time.dt and time.end to go on in time."
            )


def _changed_start(saved: Case, case: Case, renewed: set[str]) -> Iterator[str]:
    """The keys by which `case` asks for another start. One that it leaves out asks for nothing."""
    if case.time.start not in ("given", saved.time.start):
        yield "time.start"
    if case.time.start == "periodic" and case.time.period != saved.time.period:
        yield "time.period"
    before, now = comparable(saved), comparable(case)
    for key in initial_keys(case):
        default = None if key.startswith("regions.") else 0.0
        changed = key in renewed or now[key] != before.get(key, default)
        if changed and not _is_of_new_unknown(key, saved, case):
            yield key


def _is_of_new_unknown(key: str, saved: Case, case: Case) -> bool:
    """Whether an initial value is that of a pressure or a concentration that the restart adds."""
    owner, _, holder = key.rpartition(".initial.")
    if "tracers" in owner.split("."):
        holders = [name for name, entry in saved.networks.items() if entry.porosity is not None]
        holders += [name for name, entry in saved.compartments.items() if entry.volume]
        return owner.rpartition(".")[2] not in saved.tracers or holder not in holders
    added = case.compartments.keys() - saved.compartments.keys()
    return any(key == f"compartments.{name}.initial" for name in added)


def _warn_of_materials(saved: Case, case: Case, renewed: set[str]) -> None:
    before, now = _materials(saved), _materials(case)
    changes = [
        f"{key} by its file's new content"
        if before.get(key) == now.get(key)
        else f"{key} from {before.get(key, 'none')} to {now.get(key, 'none')}"
        for key in before | now
        if before.get(key) != now.get(key) or key in renewed
    ]
    if changes:
        more = len(changes) - _LISTED_CHANGES
        logger.warning(
            "The restart changes the materials: %s%s. It goes on from the saved displacement and "
            "pressures, so the stress and the fluid content may jump.",
            "; ".join(changes[:_LISTED_CHANGES]),
            f"; and {more} more" if more > 0 else "",
        )


def _materials(case: Case) -> dict[str, Any]:
    """The coefficients, and the selections of the regions that set any, by their dotted keys."""
    entries = _coefficients(case, "")
    entries |= {
        f"compartments.{n}.volume": c.volume for n, c in case.compartments.items() if c.volume
    }
    for name, region in case.regions.items():
        if own := _coefficients(region, f"regions.{name}."):
            selection = {key: _comparable(getattr(region, key, None)) for key in sorted(_SELECTING)}
            entries |= own | {f"regions.{name}.{k}": v for k, v in selection.items() if v}
    return entries


def _coefficients(owner: Any, prefix: str) -> dict[str, Any]:
    sections = {"solid": owner.solid} | {f"networks.{n}": net for n, net in owner.networks.items()}
    items = {
        f"{section}.{name}": item
        for section, entries in sections.items()
        for name, item in entries
        if name not in _LOADS | _INITIAL
    }
    for key in "transfer", "cross_storage":
        for a, partners in getattr(owner, key, {}).items():
            items |= {f"{key}.{min(a, b)}.{max(a, b)}": entry for b, entry in partners.items()}
    return {
        prefix + key: "a table" if isinstance(item.source, Table) else _comparable(item)
        for key, item in walk(items)
        if isinstance(item, Value)
    }
