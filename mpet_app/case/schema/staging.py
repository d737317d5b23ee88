"""Turns a case with `stages` into one plain case for each stretch of time."""

from collections.abc import Iterator
from typing import Any

from mpet_app.case.messages import Mistake, under, unknown
from mpet_app.case.schema.boundaries import HELD, Boundary, Installed
from mpet_app.case.schema.circuit import Link
from mpet_app.case.schema.field_units import with_water_densities
from mpet_app.case.schema.interior import Interface, Well
from mpet_app.case.schema.keys import Section, keys_of
from mpet_app.case.schema.materials import RegionNetwork
from mpet_app.case.schema.sections import Sections
from mpet_app.case.schema.stages import (
    Stage,
    StageBoundary,
    StageCompartment,
    StageInterface,
    StageLink,
    StageNetwork,
    StageRegion,
    StageWell,
)
from mpet_app.case.schema.timegrid import LaterTime
from mpet_app.case.values.expression import Expression, parse_expression
from mpet_app.case.values.value import Value

# What a stage's entry becomes if the case has none of its name. The others must be there.
_NEW: dict[type[Section], type[Section]] = {
    StageBoundary: Boundary,
    StageInterface: Interface,
    StageWell: Well,
    StageLink: Link,
    StageNetwork: RegionNetwork,
}
_ENTRIES: tuple[type[Section], ...] = (*_NEW, StageCompartment, StageRegion)
_SECTIONS = [key for key in keys_of(Stage) if key not in ("from", "ramp", "remove", "time")]
# Where the case gives none of these, it is zero, and so a ramp starts from there.
_ZERO_IF_NONE = {
    *("traction", "normal_load", "flux", "displacement", "normal_displacement"),
    *("rate", "flow", "transfer"),
}


def stage_cases[C: Sections](case: C) -> Iterator[tuple[str, C]]:
    """The case before its stages, named "", and then each stage's, even those past the end.

    Each has the steps of its own stretch of time. Raises `Mistake`.
    """
    if not case.stages:
        yield "", case
        return
    stages, time = sorted(case.stages.items(), key=lambda item: item[1].from_), case.time
    ends = [*(min(stage.from_, time.end) for _, stage in stages), time.end]
    case = with_water_densities(case)
    case = case.model_copy(update={"stages": {}, "time": time.model_copy(update={"end": ends[0]})})
    yield "", case
    for (name, stage), end in zip(stages, ends[1:], strict=True):
        with under(f"stages.{name}"):
            case = _after(case, stage, end)
        yield name, case


def _after[C: Sections](case: C, stage: Stage, end: float) -> C:
    if stage.from_ == case.time.origin:
        raise Mistake("from", "another stage begins at the same time; join the two")
    for key in stage.remove:
        if not _is_changeable(key):
            raise Mistake(key, "a stage cannot remove this")
        case = _without(case, key, "")
    for section, known in ("networks", case.networks), ("compartments", case.compartments):
        for name in getattr(stage, section).keys() - known.keys():
            raise Mistake(f"{section}.{name}", unknown(section[:-1], name, known))
    for name in stage.regions.keys() - case.regions.keys():
        raise Mistake(f"regions.{name}", unknown("region", name, case.regions))
    changed = {
        key: _merged(getattr(case, key), getattr(stage, key), key, stage) for key in _SECTIONS
    }
    changed["boundaries"] = {
        name: _installed(entry, case.boundaries.get(name), stage.from_)
        for name, entry in changed["boundaries"].items()
    }
    for section in "boundaries", "interfaces", "wells", "links":
        for name, entry in changed[section].items():
            _check_again(entry, f"{section}.{name}")
    steps: dict[str, Any] = dict(case.time)
    steps |= {"begins": stage.from_, "end": end, "start": "given", "period": None}
    if stage.time and stage.time.dt and case.time.times is None:
        steps["dt"] = stage.time.dt
    return case.model_copy(update=changed | {"time": LaterTime.model_construct(**steps)})


def _merged(old: Any, new: Any, key: str, stage: Stage) -> Any:
    """Entries and mappings merge key by key. Anything else is replaced."""
    if isinstance(new, dict):
        entries = dict(old or {})
        for name, item in new.items():
            if key.endswith("transfer"):  # A pair may have been given the other way round.
                for other in item.keys() & entries.keys():
                    if name in (partners := dict(entries[other])):
                        entries[name] = entries.get(name, {}) | {other: partners.pop(name)}
                        entries[other] = partners
            entries[name] = _merged(entries.get(name), item, f"{key}.{name}", stage)
        return entries
    if not isinstance(new, _ENTRIES):
        return _ramped(old, new, key, stage) if stage.ramp else new
    old = _NEW[type(new)].model_construct() if old is None else old
    given = {name: item for name, item in new if item not in (None, {})}
    fields = {
        name: _merged(getattr(old, name, None), given[name], f"{key}.{name}", stage)
        for name in given
    }
    for name in given:
        for other in new.displaces.get(name, ()):
            if (rival := other.removesuffix(".*")) == name:
                continue
            if rival != other:  # Only for the same networks.
                held = fields.get(rival, getattr(old, rival)).items()
                gone = given[name].keys() - given.get(rival, {}).keys()
                fields[rival] = {net: item for net, item in held if net not in gone}
            elif rival not in given and getattr(old, rival) is not None:
                fields[rival] = None
    if (
        isinstance(old, Boundary)
        and "curved" not in given
        and not fields.get("normal_displacement", True)
    ):
        fields["curved"] = None
    return old.model_copy(update=fields)


def _ramped(old: Any, new: Any, key: str, stage: Stage) -> Any:
    """What goes linearly from `old` to `new`. What cannot vary in time changes at once."""
    if old is None and not _ZERO_IF_NONE.isdisjoint([key.split(".")[0], *key.split(".")[2:]]):
        old = (Value(0.0),) * len(new) if isinstance(new, tuple) else Value(0.0)
    if isinstance(new, Section) and type(old) is type(new) and not key.endswith(".spring"):
        parts = {name: _ramped(getattr(old, name), item, key, stage) for name, item in new}
        return new.model_copy(update=parts)
    if isinstance(new, tuple) and isinstance(old, tuple) and len(old) == len(new):
        return tuple(_ramped(a, b, key, stage) for a, b in zip(old, new, strict=True))
    if not (isinstance(old, Value) and isinstance(new, Value)) or old == new:
        return new
    share = f"clip((t - {stage.from_!r}) / {stage.ramp!r}, 0, 1)"
    text = f"(1 - {share}) * {_in_si(old, key)} + {share} * {_in_si(new, key)}"
    return Value(parse_expression(text), key=new.key)


def _in_si(value: Value, key: str) -> str:
    if isinstance(value.source, Expression):
        return f"(({value.source.text}) * {value.unit.factor!r})"
    if value.constant is None:
        raise Mistake(key, "a ramp joins numbers and expressions, but no table or cell array")
    return f"({value.constant!r})"


def _installed(entry: Boundary, before: Boundary | None, time: float) -> Boundary:
    """A spring or a given displacement that is new counts from where the body is at `time`."""
    kinds = (kind for kind in (*HELD, "spring") if getattr(entry, kind) is not None)
    if any(getattr(before, kind, None) is None for kind in kinds):
        return Installed.model_construct(None, **dict(entry) | {"since": time})
    return entry


def _is_changeable(key: str) -> bool:
    section, *rest = key.split(".")
    if section == "regions":
        section, *rest = rest[1:] or [""]
        return bool(section == "transfer" and rest or section == "networks" and rest[1:])
    if section in ("networks", "compartments"):
        return rest[1:] in (["source"], ["inflow"], ["resistance"], ["outlet"])
    return section in _SECTIONS and bool(rest)


def _without(item: Any, key: str, above: str) -> Any:
    """`item` less what the dotted `key` names in it. A key that has a default takes it again."""
    entries = item if isinstance(item, dict) else dict(item) if isinstance(item, Section) else {}
    entries = {name: entry for name, entry in entries.items() if entry is not None}
    name = next((n for n in entries if key == n or key.startswith(f"{n}.")), None)
    if name is None:
        raise Mistake(above + key, f"cannot remove {unknown('key', key.split('.')[0], entries)}")
    if name != key:
        changed = _without(entries[name], key.removeprefix(f"{name}."), f"{above}{name}.")
    elif isinstance(item, dict):
        return {other: entry for other, entry in item.items() if other != name}
    elif (field := type(item).model_fields[name]).is_required():
        raise Mistake(above + key, "has no default, so remove the whole entry")
    else:
        changed = Value(0.0) if field.default == 0 else field.default
    return (
        item | {name: changed}
        if isinstance(item, dict)
        else item.model_copy(update={name: changed})
    )


def _check_again(entry: Section, key: str) -> None:
    """The checks that span a section's keys, which a copy with other values has skipped."""
    for name, attribute in keys_of(type(entry)).items():
        if not hasattr(entry, attribute):
            raise Mistake(f"{key}.{name}", "missing; a new entry needs it")
    for validator in type(entry).__pydantic_decorators__.model_validators.values():
        if validator.info.mode == "after":
            with under(key):
                validator.func(entry)
