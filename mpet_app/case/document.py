"""YAML text to plain dicts, lists and scalars, within limits.

Scalars follow YAML 1.2, where PyYAML's own loaders follow 1.1: `1e-3` and `-.5` are numbers, `010`
is ten, and `on` and `no` are words. Keys are always text.
"""

import os
import re
from collections.abc import Mapping, Sequence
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
_WORD, _YAML = "!word", "tag:yaml.org,2002:"
_INDENT = re.compile(r"^[ \t]+(?=[^\s#])", re.MULTILINE)
_TOO_DEEP = f"nested more than {MAX_NESTING} levels deep, which is the limit"
_TOO_MANY = (
    f"more than {MAX_ITEMS:,} items once aliases and ${{...}} are expanded, which is the limit"
)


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
    try:
        found = [
            item for item in yaml.load_all(text.replace("\t", " "), _Loader) if item is not None
        ]
    except _Refusal as error:
        raise InputError(f"{origin}, {error}") from None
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
    if len(found) > 1:
        raise InputError(f"{origin} has a second YAML document; a file holds one case")
    return found[0] if found else None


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
    """A copy in which each `${` among the values is escaped, so that it is not resolved."""
    if isinstance(item, dict):
        return {name: escaped(entry) for name, entry in item.items()}
    if isinstance(item, list):
        return [escaped(entry) for entry in item]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", item) if has_interpolation(item) else item


class _Refusal(Exception):
    def __init__(self, place: Any, cause: str) -> None:
        super().__init__(f"line {place.start_mark.line + 1}: {cause}")


class _Loader(yaml.composer.Composer, yaml.CSafeLoader):
    """PyYAML's safe loader, with limits that stop it at once, and with no duplicate keys."""

    yaml_implicit_resolvers = {
        None: [(f"{_YAML}merge", re.compile("<<$")), (_WORD, re.compile(""))]
    }
    yaml_constructors = {
        **{_YAML + n: yaml.SafeLoader.yaml_constructors[_YAML + n] for n in ("str", "seq", "map")},
        **dict.fromkeys(
            (_WORD, *(_YAML + name for name in ("int", "float", "bool", "merge"))),
            lambda _, node: scalar(str(node.value)),
        ),
    }

    def __init__(self, text: str) -> None:
        yaml.CSafeLoader.__init__(self, text)
        yaml.composer.Composer.__init__(self)
        self._depth = self._items = 0
        self._sizes: dict[str, int] = {}  # of the nodes that have an anchor

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()
        before = self._items
        is_alias = isinstance(event, yaml.AliasEvent)
        if is_alias and event.anchor not in self._sizes:
            raise _Refusal(event, f"the alias *{event.anchor} has no anchor before it")
        if not is_alias and event.tag not in (None, *self.yaml_constructors):
            raise _Refusal(event, f"the YAML tag {event.tag} has no meaning in a case")
        self._items += self._sizes[event.anchor] if is_alias else 1
        if self._depth > MAX_NESTING or self._items > MAX_ITEMS:
            raise _Refusal(event, _TOO_DEEP if self._depth > MAX_NESTING else _TOO_MANY)
        if not is_alias and self._sizes.pop(event.anchor, 0):
            del self.anchors[event.anchor]  # YAML lets a later anchor take the name.
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if event.anchor:
            self._sizes[event.anchor] = self._items - before
        return node

    def compose_sequence_node(self, anchor: Any) -> Any:
        node = super().compose_sequence_node(anchor)
        entries, node.value = node.value, []
        for entry in entries:
            if not (node.flow_style and node.value and _rejoin(node.value[-1], entry)):
                node.value.append(entry)
        return node

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        pairs, node.value, lines = node.value, [], dict[str, int]()
        for key, entry in pairs:
            if not isinstance(key, yaml.ScalarNode):
                raise _Refusal(key, "a key must be a word, not a list or a mapping")
            if node.flow_style and lines and not entry.value and _rejoin(node.value[-1][1], key):
                continue
            if (name := key.value.strip()) in lines and name != "<<":
                raise _Refusal(key, f"duplicate key {shown(name)}, also on line {lines[name]}")
            lines[name] = key.start_mark.line + 1
            node.value.append(
                (key if name == "<<" else yaml.ScalarNode(f"{_YAML}str", name), entry)
            )
        return node


def _rejoin(start: yaml.Node, rest: yaml.Node) -> bool:
    """Mend an unquoted `[max(x, y), 0]`, which YAML cuts at the comma inside the parentheses."""
    if start.tag != _WORD or not isinstance(rest, yaml.ScalarNode) or len(start.value) > 10_000:
        return False
    if is_cut := start.value.count("(") > start.value.count(")"):
        start.value += f", {rest.value}"
    return bool(is_cut)
