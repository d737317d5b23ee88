"""Abaqus input files: element sets, node sets and surfaces, in parts and instances too.

meshio reads neither surfaces nor assemblies.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpet_app.mesh import raw
from mpet_app.mesh.data import Group
from mpet_app.mesh.formats.parsing import Labels, decode, numbers
from mpet_app.mesh.geometry import Reals
from mpet_app.mesh.raw import MeshDefect, RawMesh, Shape
from mpet_app.mesh.topology import Indices

log = logging.getLogger(__name__)

# An element type's name, with its number of nodes as the group, and the shapes by that number.
_FAMILIES = {
    r"[A-Z]*C3D(\d+)": {
        **dict.fromkeys([4, 10], raw.TETRA),
        **dict.fromkeys([6, 15], raw.WEDGE),
        **dict.fromkeys([8, 20, 27], raw.HEXAHEDRON),
        **dict.fromkeys([5, 13], raw.PYRAMID),
    },
    r"(?:CPEG?|CPS|CAX|[A-Z]*C2D|S|DS|STRI|M3D|R3D|SFM3D)(\d)": {
        **dict.fromkeys([3, 6], raw.TRIANGLE),
        **dict.fromkeys([4, 8, 9], raw.QUAD),
    },
    r"(?:T[23]D|R2D|DC1D)(\d)": dict.fromkeys([2, 3], raw.LINE),
}
# Abaqus's faces S1, S2, ... as positions in `Shape.faces`.
_FACES = {
    raw.TRIANGLE: (0, 1, 2),
    raw.QUAD: (0, 1, 2, 3),
    raw.TETRA: (3, 0, 1, 2),
    raw.PYRAMID: (4, 0, 1, 2, 3),
    raw.WEDGE: (3, 4, 0, 1, 2),
    raw.HEXAHEDRON: (4, 5, 0, 1, 2, 3),
}
_DEEPEST_INCLUDE = 8


@dataclass(frozen=True)
class _Card:
    keyword: str
    options: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        lines = (line.strip().rstrip(",") for line in self.data.splitlines())
        return [[word.strip().strip('"') for word in line.split(",")] for line in lines if line]

    def numbers(self, dtype: type) -> np.ndarray:
        return numbers(self.data.replace(",", " ").lower().replace("d", "e"), dtype)


@dataclass
class _Scope:
    """An instance, or the model outside any: each has labels and set names of its own."""

    cards: list[_Card] = field(default_factory=list)
    placement: list[list[str]] = field(default_factory=list)
    #: For "nset" and "elset": the labels, and the number in the mesh of the first.
    labels: dict[str, tuple[Labels, int]] = field(default_factory=dict)
    sets: dict[tuple[str, str], Indices] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)  # Names ignore case; the first is kept.


def read(path: Path) -> RawMesh:
    cards = list(_cards(_text(path, 0)))
    scopes = _scopes(cards)
    points, offset = [], 0
    for scope in scopes.values():
        table = _nodes(scope)
        scope.labels["nset"] = Labels(table[:, 0], "node"), offset
        points.append(_placed(table[:, 1:], scope.placement))
        offset += len(table)
    mesh = RawMesh(np.concatenate(points))
    for scope in scopes.values():
        _add_elements(mesh, scope)
    for scope in scopes.values():
        for card in scope.cards:
            if card.keyword == "surface":
                _add_surface(mesh, card, scope, scopes)
            for kind, owner in (("nset", "node"), ("elset", "element")):
                if card.keyword in (kind, owner) and kind in card.options:
                    _add_set(mesh, card, kind, scope, scopes)
    _check_end(mesh, cards)
    return mesh


def _check_end(mesh: RawMesh, cards: list[_Card]) -> None:
    """The format has no counts and no last word: a cut shows only in nodes that are left over."""
    if not mesh.blocks:
        last = f" after *{cards[-1].keyword.upper()}" if cards else ""
        raise MeshDefect(f"it has no *ELEMENT data; the file is truncated{last}, or not Abaqus's")
    unused = np.ones(len(mesh.points), dtype=bool)
    for block in mesh.blocks:
        unused[block.nodes] = False
    if cards[-1].keyword == "element" and unused.any():
        sign = f"it ends in *ELEMENT data, and no element uses {unused.sum()} of its nodes"
        if not cards[-1].data.rstrip(" \t").endswith("\n"):
            raise MeshDefect(f"the file is truncated in the middle of a line: {sign}")
        log.warning("Mesh: the file may be truncated: %s.", sign)


def _text(path: Path, depth: int) -> str:
    """The file without comments, and with the files that it includes in place."""

    def include(line: re.Match[str]) -> str:
        other = path.parent / line[1].strip().strip('"').replace("\\", "/")
        if not other.is_file() or depth == _DEEPEST_INCLUDE:
            raise MeshDefect(f"the included file {other.name} is missing, or includes itself")
        return _text(other, depth + 1)

    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", decode(path.read_bytes()))
    return re.sub(r"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)", include, text)


def _cards(text: str) -> Iterator[_Card]:
    for chunk in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, _, data = chunk.partition("\n")
        while line.rstrip().endswith(",") and re.match(r".*=", data):
            more, _, data = data.partition("\n")
            line += more
        keyword, *options = (word.partition("=") for word in line.split(","))
        named = {key.strip().lower(): value.strip().strip('"') for key, _, value in options}
        yield _Card(" ".join(keyword[0].lower().split()), named, data)


def _scopes(cards: list[_Card]) -> dict[str, _Scope]:
    """The instances by name, then the rest of the model as ''. Without instances, the parts."""
    parts: dict[str, _Scope] = {}
    instances: dict[str, _Scope] = {}
    current = model = _Scope()
    for card in cards:
        name = card.options.get("name", "").lower()
        if card.keyword == "part":
            current = parts[name] = _Scope()
        elif card.keyword == "instance":
            part = parts[card.options["part"].lower()]
            current = instances[name] = _Scope(list(part.cards), card.rows())
        elif card.keyword in ("end part", "end instance"):
            current = model
        else:
            current.cards.append(card)
    if current is not model:
        raise MeshDefect("the file is truncated: it ends inside a part or an instance")
    return {**(instances or parts), "": model}


def _node_table(card: _Card) -> Reals:
    width = card.data.strip().partition("\n")[0].strip().rstrip(",").count(",") + 1
    table = _table(card, np.float64, width)[:, :4]
    return np.pad(table, ((0, 0), (0, 4 - table.shape[1])))


def _nodes(scope: _Scope) -> Reals:
    tables = [_node_table(card) for card in scope.cards if card.keyword == "node"]
    return np.concatenate([np.empty((0, 4)), *tables])


def _table(card: _Card, dtype: type, width: int) -> np.ndarray:
    values = card.numbers(dtype)
    if values.size % width:
        raise MeshDefect(f"the file is truncated or damaged in its *{card.keyword.upper()} data")
    return values.reshape(-1, width)


def _placed(points: Reals, placement: list[list[str]]) -> Reals:
    """An instance is translated, then turned by an angle about the line through two points."""
    if placement:
        points = points + np.pad(np.array(placement[0], dtype=float), (0, 3 - len(placement[0])))
    if len(placement) > 1:
        from scipy.spatial.transform import Rotation

        start, end, angle = np.split(np.array(placement[1], dtype=float), [3, 6])
        vector = (end - start) / np.linalg.norm(end - start) * np.radians(angle)
        points = start + Rotation.from_rotvec(vector).apply(points - start)
    return points


def _element_table(card: _Card) -> tuple[Shape, Indices]:
    kind = card.options.get("type", "").upper()
    if beam := re.match(r"B[23]([12])", kind):
        return raw.LINE, _table(card, np.int64, int(beam[1]) + 2)
    if re.match("SPRING|DASHPOT|MASS|ROTARYI|CONN|DCOUP", kind):  # Discrete: no part of the body.
        return raw.VERTEX, _table(card, np.int64, len(card.rows()[0]))
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind)) and int(match[1]) in shapes:
            return shapes[int(match[1])], _table(card, np.int64, int(match[1]) + 1)
    raise MeshDefect(f"the element type {kind!r} is not read")


def _add_elements(mesh: RawMesh, scope: _Scope) -> None:
    labels, start = [np.empty(0, dtype=np.int64)], mesh.size
    for card in scope.cards:
        if card.keyword == "element":
            shape, table = _element_table(card)
            nodes = _numbered(scope, "nset", table[:, 1:])
            if shape is raw.LINE and nodes.shape[1] == 3:
                # Abaqus puts the middle node second, and meshio puts it last.
                reach = np.linalg.norm(
                    mesh.points[nodes[:, 1:]] - mesh.points[nodes[:, :1]], axis=2
                )
                nodes = np.where(reach[:, :1] < reach[:, 1:], nodes[:, [0, 2, 1]], nodes)
            mesh.add(shape, nodes)
            labels.append(table[:, 0])
    scope.labels["elset"] = Labels(np.concatenate(labels), "element"), start


def _numbered(scope: _Scope, kind: str, labels: Indices) -> Indices:
    position, offset = scope.labels[kind]
    return position(labels) + offset


def _members(word: str, kind: str, scope: _Scope, scopes: dict[str, _Scope]) -> Indices:
    """What a label or a set's name stands for, with or without an instance's name before it."""
    instance, _, rest = word.lower().partition(".")
    if rest and instance in scopes:
        scope, word = scopes[instance], rest
    if word.isdigit():
        return _numbered(scope, kind, np.array([int(word)]))
    if (kind, word.lower()) not in scope.sets:
        raise MeshDefect(f"it refers to the {kind} {word!r}, which it does not define")
    return scope.sets[kind, word.lower()]


def _add_set(
    mesh: RawMesh, card: _Card, kind: str, scope: _Scope, scopes: dict[str, _Scope]
) -> None:
    source = scopes[card.options["instance"].lower()] if "instance" in card.options else scope
    if card.keyword == "node":
        parts = [_numbered(source, kind, _node_table(card)[:, 0].astype(np.int64))]
    elif card.keyword == "element":
        parts = [_numbered(source, kind, _element_table(card)[1][:, 0])]
    elif "generate" in card.options:
        spans = ([*map(int, row), 1] for row in card.rows())
        parts = [_numbered(source, kind, np.arange(a, b + 1, step)) for a, b, step, *_ in spans]
    elif re.fullmatch(r"[\d,\s]*", card.data):
        parts = [_numbered(source, kind, card.numbers(np.int64))]
    else:
        parts = [_members(word, kind, source, scopes) for row in card.rows() for word in row]
    name = scope.spellings.setdefault(card.options[kind].lower(), card.options[kind])
    members = np.concatenate([scope.sets.get((kind, name.lower()), np.empty(0, np.int64)), *parts])
    scope.sets[kind, name.lower()] = members
    if "internal" not in card.options:
        (mesh.node_sets if kind == "nset" else mesh.groups).append(Group(name, None, members))


def _add_surface(mesh: RawMesh, card: _Card, scope: _Scope, scopes: dict[str, _Scope]) -> None:
    name, kind = card.options["name"], card.options.get("type", "element").lower()
    if kind == "node":
        nodes = [_members(row[0], "nset", scope, scopes) for row in card.rows()]
        mesh.node_sets.append(Group(name, None, np.concatenate(nodes)))
    if kind != "element":
        return
    by_face: dict[str, list[Indices]] = {}
    for word, *rest in card.rows():
        by_face.setdefault("".join(rest).upper(), []).append(_members(word, "elset", scope, scopes))
    for face, parts in by_face.items():
        elements = np.concatenate(parts)
        for block in list(mesh.blocks):
            inside = elements[(elements >= block.start) & (elements <= block.elements[-1])]
            if not inside.size:
                continue
            if block.shape.dim < mesh.dim:  # A skin or a shell is the surface itself.
                mesh.groups.append(Group(name, None, inside))
            elif numbered := re.fullmatch(r"[SE](\d)", face):
                side = np.full(inside.size, _FACES[block.shape][int(numbered[1]) - 1])
                mesh.groups.append(Group(name, None, mesh.add_sides(inside, side)))
            else:  # With no face named, the surface is the free faces of the elements.
                count = len(block.shape.faces)
                sides = mesh.add_sides(inside.repeat(count), np.tile(np.arange(count), inside.size))
                mesh.groups.append(Group(name, None, sides))
                mesh.exterior_only.add(name)
