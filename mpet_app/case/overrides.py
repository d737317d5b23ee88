"""Overrides such as `solid.nu=0.49`, applied to a case before it is validated.

An override displaces what it contradicts in the case: `mesh.file` a box, a `traction` a
`displacement`. Two overrides that contradict each other are left for the schema to refuse.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpet_app.case import presets
from mpet_app.case.boundaries import FLUID_CONDITIONS, SOLID_CONDITIONS
from mpet_app.case.document import MAX_NESTING, detached, parse, scalar
from mpet_app.case.materials import MODULI
from mpet_app.case.messages import nearest, shown, unknown
from mpet_app.case.quantity import FORMS, OverrideText, Quantity
from mpet_app.case.schema_types import spread_unit
from mpet_app.case.settings import METHODS, SolverSettings
from mpet_app.case.text import plain_typography
from mpet_app.case.units import PRESSURE, PURE
from mpet_app.errors import InputError

type Key = tuple[str, ...]

_TEXT_KEYS = ("name", "dir", "file", "facets", "table", "image")
_FORM_KEYS = (*FORMS, "compartment")


def apply_overrides(document: dict[str, Any], overrides: Sequence[str]) -> None:
    """Change `document` in place, by each override in turn."""
    if isinstance(document.get("solver"), str):
        document["solver"] = {"method": document["solver"]}
    changes = [change for text in overrides for change in _changes(*_parse(text))]
    _refuse_misspelt_names(document, changes, overrides)
    assigned = {key for key, entry in changes if entry is not None}
    for key, entry in changes:
        if entry is None and key[:2] != ("solver", "petsc"):
            _remove(document, key, must_exist=True)
            continue
        _switch_moduli(document, key, assigned)
        if key == ("solver", "method"):
            _drop_method_defaults(document, assigned)
        if key == ("time", "dt") and (times := spread_unit(_get(document, ("time", "times")))):
            document["time"].setdefault("end", times[-1] if isinstance(times, list) else None)
        for rival in _rivals(key):
            if not any(other[: len(rival)] == rival for other in assigned):
                _remove(document, rival)
        _assign(document, key, entry)


def _parse(override: str) -> tuple[Key, Any]:
    """The key and the new entry, which is None to remove the key."""
    name, equals, text = plain_typography(str(override)).partition("=")
    name, text = name.strip(), text.strip()
    # Hydra's prefixes: + and ++ add a key, which needs no prefix here, and ~ removes one.
    key = tuple(re.sub(r"\[(-?\d+)\]", r".\1", name.lstrip("+~")).split("."))
    if not all(key) or len(key) > MAX_NESTING or not (equals or name.startswith("~")):
        raise InputError(f"{shown(override)} is not an override; write key=value, as in time.end=2")
    if name.startswith("~"):
        return key, None
    if not text:
        raise InputError(f"{name}: no value follows =; write {name}=null for the default")
    if text[0] in "[{" or text[0] in "'\"" and text[-1] == text[0]:
        # Hydra writes {a:1}, where YAML needs a space.
        spaced = re.sub(r"""("[^"]*"|'[^']*')|:(?=\S)""", lambda found: found[1] or ": ", text)
        entry = detached(parse(spaced, f"the override {name}"))
    else:
        entry = text if key[-1] in _TEXT_KEYS and text != "null" else scalar(text)
    if key == ("solver",) and not isinstance(entry, dict | None):
        return ("solver", "method"), presets.path("solver", text.strip("'\"").lower()).stem
    return key, _marked(entry)


def _marked(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {name: _marked(item) for name, item in entry.items()}
    if isinstance(entry, list):
        return [_marked(item) for item in entry]
    return OverrideText(entry) if isinstance(entry, str) else entry


def _changes(key: Key, entry: Any) -> Iterator[tuple[Key, Any]]:
    """A mapping merges into its section, as in Hydra, unless it is empty or is itself a value."""
    if isinstance(entry, dict) and entry and not any(form in entry for form in _FORM_KEYS):
        for name, item in entry.items():
            yield from _changes((*key, name), item)
    else:
        yield key, entry


def _refuse_misspelt_names(
    document: dict[str, Any], changes: list[tuple[Key, Any]], overrides: Sequence[str]
) -> None:
    """No later check could tell a misspelt network or compartment from a new one."""
    added = {_parse(text)[0][:2] for text in overrides if str(text).lstrip().startswith("+")}
    keys = [key for key, entry in changes if entry is not None and key[:2] not in added]
    for key in keys:
        names = document.get(key[0])
        if key[0] not in ("networks", "compartments") or len(key) < 3:
            continue
        if not isinstance(names, dict) or key[1] in names:
            continue
        # Neither net3 beside net2, nor blood_b beside blood, is a slip.
        others = [n for n in names if _lettered(n) != _lettered(key[1]) and n not in key[1][:-2]]
        is_whole = key[0] == "compartments" or any(
            k[:3] == (*key[:2], "conductivity") for k in keys
        )
        if nearest(key[1], others) or not is_whole:
            raise InputError(
                f"{'.'.join(key[:2])}: {unknown(key[0][:-1], key[1], names)}. To add one, put + "
                f"before the key{'' if is_whole else ', and give its conductivity'}"
            )


def _lettered(name: str) -> str:
    return re.sub(r"\d", "", name)


def _rivals(key: Key) -> list[Key]:
    """The keys that cannot stand beside `key`."""
    rivals: list[Key] = []
    match key:
        case ("mesh", "file"):
            rivals = [("mesh", "box"), ("mesh", "facets")]
        case ("mesh", "box", *_):
            rivals = [("mesh", "file"), ("mesh", "facets")]
        case ("time", "times"):
            rivals = [("time", name) for name in ("dt", "end", "growth", "dt_max")]
        case ("time", "dt"):
            rivals = [("time", "times")]
        case ("boundaries", name, kind, *_) if kind in SOLID_CONDITIONS:
            rivals = [("boundaries", name, other) for other in SOLID_CONDITIONS]
        case ("boundaries", name, kind, network, *_) if kind in FLUID_CONDITIONS:
            rivals = [("boundaries", name, other, network) for other in FLUID_CONDITIONS]
        case ("compartments", _, "compliance", "elastance" | "reference" | "threshold"):
            rivals = [(*key[:3], other) for other in FORMS["value"]]
        case ("transfer", a, b) | ("regions", _, "transfer", a, b):
            rivals = [(*key[:-2], b, a)]
    if key[-1] in _FORM_KEYS:
        kept = FORMS.get(key[-1], ())
        others = {*_FORM_KEYS, *FORMS["table"], *FORMS["image"]} - {*kept}
        rivals += [(*key[:-1], other) for other in others]
    return rivals


def _switch_moduli(document: dict[str, Any], key: Key, assigned: set[Key]) -> None:
    """Restate a solid in the pair that `key` belongs to: `lam=` keeps the mu of E and nu."""
    section, name = key[:-1], key[-1]
    solid = _get(document, section)
    if section[-1:] != ("solid",) or not isinstance(solid, dict) or name not in sum(MODULI, ()):
        return
    new, old = MODULI if name in MODULI[0] else MODULI[::-1]
    if not any(item in solid for item in old) or any((*section, item) in assigned for item in old):
        return
    given = {item: solid.pop(item, _get(document, ("solid", item))) for item in old}
    (partner,) = set(new) - {name}
    if (*section, partner) in assigned:
        return
    try:
        a, b = (
            Quantity(PURE if item == "nu" else PRESSURE).read(entry, Path())(None, 0.0)
            for item, entry in given.items()
        )
        if old == ("E", "nu"):
            restated = {"lam": a * b / ((1 + b) * (1 - 2 * b)), "mu": a / (2 * (1 + b))}
        else:
            restated = {"E": b * (3 * a + 2 * b) / (a + b), "nu": a / (2 * (a + b))}
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"{'.'.join(key)}: the case gives {' and '.join(old)}, but not as two valid constants "
            f"from which {partner} follows; override {partner} too"
        ) from None
    solid[partner] = restated[partner]


def _drop_method_defaults(document: dict[str, Any], assigned: set[Key]) -> None:
    """A resolved case spells out its method's defaults, which must not bind the next method."""
    solver = document.get("solver")
    if not isinstance(solver, dict) or solver.get("method") not in METHODS:
        return
    preset = presets.solver(solver["method"])
    for name, field in SolverSettings.model_fields.items():
        if solver.get(name) == preset.get(name, field.default) and ("solver", name) not in assigned:
            solver.pop(name, None)


def _get(document: Any, key: Key) -> Any:
    for name in key:
        document = document.get(name) if isinstance(document, dict) else None
    return document


def _remove(document: dict[str, Any], key: Key, *, must_exist: bool = False) -> None:
    parent = _get(document, key[:-1])
    if isinstance(parent, dict) and key[-1] in parent:
        del parent[key[-1]]
    elif must_exist:
        if _is_named(key):
            choices = parent if isinstance(parent, dict) else ()
            raise InputError(f"{'.'.join(key)}: cannot remove {unknown('name', key[-1], choices)}")
        # The schema takes an empty key as its default, and refuses a misspelt one.
        _assign(document, key, None)


def _is_named(key: Key) -> bool:
    """Whether the key's last part is a name of the user's own."""
    by_name = ("networks", "regions", "boundaries", "compartments", "links", "probes", "transfer")
    return len(key) > 1 and key[-2] in (*by_name, *FLUID_CONDITIONS) or key[-3:-2] == ("transfer",)


def _assign(document: dict[str, Any], key: Key, entry: Any) -> None:
    parent: Any = document
    for depth, name in enumerate(key):
        slot: Any = _position(parent, key[: depth + 1]) if isinstance(parent, list) else name
        if depth == len(key) - 1:
            parent[slot] = entry
            return
        child = parent[slot] if isinstance(parent, list) else parent.get(slot)
        below = key[depth + 1]
        if re.fullmatch(r"-?\d+", below):
            child = spread_unit(child)
        if below == "unit" and not isinstance(child, dict | None):
            child = {"value": child}
        elif not isinstance(child, dict | list) or below in _FORM_KEYS and isinstance(child, list):
            child = {}
        parent[slot] = child
        parent = child


def _position(entries: list[Any], key: Key) -> int:
    if not re.fullmatch(r"-?\d{1,9}", key[-1]) or not -len(entries) <= int(key[-1]) < len(entries):
        raise InputError(
            f"{'.'.join(key)}: {'.'.join(key[:-1])} is a list, whose entries are numbered from 0 "
            f"to {len(entries) - 1}"
        )
    return int(key[-1])
