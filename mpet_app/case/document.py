"""YAML text to plain dicts, lists and scalars, within limits.

Scalars follow YAML 1.2, where PyYAML's own loaders follow 1.1: `1e-3` and `-.5` are numbers, `010`
is ten, and `on` and `no` are words. Keys are always text.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mpet_app.case.messages import shown
from mpet_app.case.text import read_text
from mpet_app.errors import InputError

MAX_NESTING = 32
MAX_ITEMS = 1_000_000  # counted with every alias expanded

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")}
_INDENT = re.compile(r"^[ \t]+(?=[^\s#])", re.MULTILINE)
_TOO_DEEP = f"nested more than {MAX_NESTING} levels deep, which is the limit"
_TOO_MANY = f"more than {MAX_ITEMS:,} items once aliases are expanded, which is the limit"


def to_float(text: str) -> float:
    """The value of text that matches `NUMBER`, which admits Fortran's exponent too."""
    return float(text.lower().replace("d", "e"))


def scalar(text: str) -> Any:
    """What an unquoted word stands for."""
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    if re.fullmatch(NUMBER, text):
        return to_float(text)
    return _WORDS.get(text.lower(), text)


def read_document(path: Path) -> Any:
    """The content of a YAML file."""
    text = read_text(path)
    tabbed = next((found for found in _INDENT.finditer(text) if "\t" in found[0]), None)
    if tabbed is None:
        return parse(text, str(path))
    # YAML forbids tabs in indentation. They are harmless if their width does not matter.
    readings, errors = [], []
    for width in (8, 4, 2):
        try:
            readings.append(parse(text.expandtabs(width), str(path)))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if any(reading != readings[0] for reading in readings):
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError(
            f"{path}, line {line}: tabs and spaces are mixed in the indentation, so the nesting "
            "depends on the width of a tab; indent with spaces"
        )
    return readings[0]


def parse(text: str, origin: str) -> Any:
    """The content of YAML text. `origin` names it in messages."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        return _Builder(yaml.parse(text.replace("\t", " "), Loader=loader), origin).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        if "nesting depth" in str(error.problem):  # libyaml's look-ahead has met its own limit
            raise InputError(f"{origin}{place}: {_TOO_DEEP}") from None
        begun = error.context_mark
        context = f" ({error.context} from line {begun.line + 1})" if begun else ""
        raise InputError(f"{origin}{place}: not valid YAML: {error.problem}{context}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}") from None


def detached(tree: Any) -> Any:
    """A copy in plain types that shares nothing, so that an override changes one place only."""
    items = 0

    def copy(item: Any, depth: int) -> Any:
        nonlocal items
        items += 1
        if depth > MAX_NESTING or items > MAX_ITEMS:
            raise InputError(f"the case: {_TOO_DEEP if depth > MAX_NESTING else _TOO_MANY}")
        if isinstance(item, np.ndarray | np.generic):
            item = item.tolist()
        if isinstance(item, Mapping):
            return {str(key): copy(entry, depth + 1) for key, entry in item.items()}
        if isinstance(item, Sequence) and not isinstance(item, str | bytes):
            return [copy(entry, depth + 1) for entry in item]
        return os.fspath(item) if isinstance(item, os.PathLike) else item

    return copy(tree, 0)


def has_interpolation(item: Any) -> bool:
    """Whether any text among the values holds `${`."""
    if isinstance(item, dict | list):
        return any(map(has_interpolation, item.values() if isinstance(item, dict) else item))
    return isinstance(item, str) and "${" in item


def escaped(item: Any) -> Any:
    """With each `${` among the values marked as plain text, which is not to be resolved."""
    if isinstance(item, dict):
        return {name: escaped(entry) for name, entry in item.items()}
    if isinstance(item, list):
        return [escaped(entry) for entry in item]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", item) if has_interpolation(item) else item


class _Builder:
    """Builds from the parser's events, so that a limit stops the parser as soon as it is passed."""

    def __init__(self, events: Iterator[Any], origin: str) -> None:
        self._events = events
        self._origin = origin
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._items = 0

    def document(self) -> Any:
        content = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                built = self._node(event, 0)
                if content is not None and built is not None:
                    raise self._refusal(event, "a second YAML document; a file holds one case")
                content = content if built is None else built
        return content

    def _refusal(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._origin}, line {_line(event)}: {cause}")

    def _node(self, event: Any, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise self._refusal(event, _TOO_DEEP)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refusal(event, f"the alias *{event.anchor} has no anchor before it")
            built, size = self._anchors[event.anchor or ""]
            self._count(event, size)
            return built
        if event.tag is not None and event.tag not in _TAGS:
            raise self._refusal(event, f"the YAML tag {event.tag} has no meaning in a case")
        before = self._items
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            literal = event.style or event.tag == "tag:yaml.org,2002:str"
            built = event.value if literal else scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            built = self._sequence(event, depth)
        else:
            built = self._mapping(event, depth)
        if event.anchor is not None:
            self._anchors[event.anchor] = built, self._items - before
        return built

    def _count(self, event: Any, items: int) -> None:
        self._items += items
        if self._items > MAX_ITEMS:
            raise self._refusal(event, _TOO_MANY)

    def _sequence(self, start: Any, depth: int) -> list[Any]:
        entries: list[Any] = []
        cut = False
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            entry = self._node(event, depth + 1)
            if cut and isinstance(event, yaml.ScalarEvent):
                entry = f"{entries.pop()}, {event.value}"
            entries.append(entry)
            cut = _is_cut(start, event, entry)
        return entries

    def _mapping(self, start: Any, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        lines: dict[str, int] = {}
        inherited: dict[str, Any] = {}
        cut, key = False, ""
        while not isinstance(name := next(self._events), yaml.MappingEndEvent):
            if not isinstance(name, yaml.ScalarEvent):
                raise self._refusal(name, "a key must be a word, not a list, mapping or alias")
            event = next(self._events)
            entry = self._node(event, depth + 1)
            if cut and entry is None:
                entries[key] = f"{entries[key]}, {name.value}"
                cut = _is_cut(start, name, entries[key])
                continue
            key = name.value.strip()
            if key == "<<":
                parents = entry if isinstance(entry, list) else [entry]
                if not all(isinstance(parent, dict) for parent in parents):
                    raise self._refusal(name, "<< takes a mapping or a list of mappings")
                for parent in parents:
                    inherited = parent | inherited
                cut = False
                continue
            if key in entries:
                raise self._refusal(name, f"duplicate key {shown(key)}, also on line {lines[key]}")
            entries[key], lines[key] = entry, _line(name)
            cut = _is_cut(start, event, entry)
        return inherited | entries


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _is_cut(collection: Any, event: Any, entry: Any) -> bool:
    """Whether YAML ended an unquoted `[max(x, y), 0]` at the comma inside the parentheses."""
    unquoted = collection.flow_style and isinstance(event, yaml.ScalarEvent) and not event.style
    if not unquoted or not isinstance(entry, str) or len(entry) > 10_000:
        return False
    return entry.count("(") > entry.count(")")
