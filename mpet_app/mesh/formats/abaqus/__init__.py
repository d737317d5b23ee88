"""Abaqus input files: element sets, node sets and surfaces, in parts and instances too.

meshio reads neither surfaces nor assemblies, and skips the keywords that generate or move nodes.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpet_app.arrays import Indices
from mpet_app.mesh import raw
from mpet_app.mesh.data import Group
from mpet_app.mesh.formats.abaqus.cards import Card, constraints, read_cards
from mpet_app.mesh.formats.abaqus.elements import FACES, Table, generate_elements, read_elements
from mpet_app.mesh.formats.abaqus.nodes import Nodes, placed
from mpet_app.mesh.formats.abaqus.ties import apply_ties
from mpet_app.mesh.formats.parsing import Labels, check_leftovers
from mpet_app.mesh.limits import check_cell_count
from mpet_app.mesh.raw import MeshDefect, RawMesh, Unsupported

log = logging.getLogger(__name__)

_NONE = np.empty(0, dtype=np.int64)


@dataclass(eq=False)
class _Scope:
    """An instance, or the model outside any: each has labels and set names of its own."""

    name: str = ""
    cards: list[Card] = field(default_factory=list)
    placement: Card = field(default_factory=lambda: Card("instance", {}, ""))
    nodes: Nodes = field(default_factory=Nodes)
    elements: list[Table] = field(default_factory=list)
    #: By "nset" or "elset" and name: the members' labels, piece by piece, with their scope.
    sets: dict[tuple[str, str], list[tuple["_Scope", Indices]]] = field(default_factory=dict)
    #: The sets that are not internal. Names ignore case; the first spelling is kept.
    spellings: dict[tuple[str, str], str] = field(default_factory=dict)
    #: For "nset" and "elset": the labels, and the number in the mesh of the first.
    labels: dict[str, tuple[Labels, int]] = field(default_factory=dict)


type _Members = list[tuple[_Scope, Indices]]


def read(path: Path) -> RawMesh:
    cards = read_cards(path)
    scopes = _scopes(cards)
    points, offset = [], 0
    for scope in scopes.values():
        for card in scope.cards:
            _apply(card, scope, scopes)
        scope.labels["nset"] = Labels(scope.nodes.labels, "node"), offset
        points.append(placed(scope.nodes.points, scope.placement))
        offset += len(points[-1])
    mesh = RawMesh(np.concatenate(points))
    for scope in scopes.values():
        _add_elements(mesh, scope)
    _check_end(mesh, cards)
    _add_groups(mesh, scopes)
    mesh.axisymmetric = _axisymmetric_type(cards)
    mesh.ties, mesh.couplings = constraints(cards)
    apply_ties(mesh, [card for card in cards if card.keyword == "tie"])
    return mesh


def _scopes(cards: list[Card]) -> dict[str, _Scope]:
    """The instances by name, then the rest of the model as ''. Without instances, the parts."""
    parts: dict[str, _Scope] = {}
    instances: dict[str, _Scope] = {}
    current = model = _Scope()
    for card in cards:
        if card.keyword in ("part", "instance"):
            name, known = card.option("name"), parts if card.keyword == "part" else instances
            if name.lower() in known:
                raise MeshDefect(f"it has two {card} of the name {name!r}")
            current = known[name.lower()] = _Scope(name)
        if card.keyword == "instance":
            if (part := parts.get(card.option("part").lower())) is None:
                raise MeshDefect(f"it does not define the part {card.option('part')!r}")
            # A part's *SYSTEM ends with the part.
            current.cards, current.placement = [*part.cards, Card("system", {}, "")], card
        elif card.keyword in ("endpart", "endinstance"):
            current = model
        else:
            current.cards.append(card)
    count = Counter(card.keyword for card in cards)
    if current is not model or count["assembly"] > count["endassembly"]:
        raise MeshDefect("the file is truncated: it ends inside a part, instance or assembly")
    return {**(instances or parts), "": model}


def _apply(card: Card, scope: _Scope, scopes: dict[str, _Scope]) -> None:
    """Define what the card defines, and add it to the set that the card names."""
    members: _Members = []
    match card.keyword:
        case "system":
            scope.nodes.set_system(card)
        case "node":
            members = [(scope, scope.nodes.read(card))]
        case "ngen":
            members = [(scope, scope.nodes.generate(card))]
        case "nfill":
            members = [(scope, _fill(card, row, scope, scopes)) for row in card.rows()]
        case "element":
            scope.elements.append(read_elements(card))
            members = [(scope, scope.elements[-1][1][:, 0])]
        case "elgen":
            for line in card.table(10).astype(np.int64):
                shape, copies = generate_elements(line, scope.elements)
                scope.elements.append((shape, copies[1:]))
                members.append((scope, copies[:, 0]))
        case "nset" | "elset":
            members = _listed(card, scope, scopes)
    kind = "elset" if card.keyword.startswith("el") else "nset"
    if kind in card.options:
        key = kind, card.option(kind).lower()
        scope.sets[key] = [*scope.sets.get(key, ()), *members]
        if "internal" not in card.options:
            scope.spellings.setdefault(key, card.option(kind))


def _fill(card: Card, row: list[str], scope: _Scope, scopes: dict[str, _Scope]) -> Indices:
    """A line of *NFILL: two node sets, the number of intervals, and the step in the labels."""
    if any("unsorted" in other.options for other in scope.cards):
        raise Unsupported("*NFILL together with UNSORTED sets")
    first, last = (
        np.unique(np.concatenate([labels for _, labels in _named(word, "nset", scope, scopes)]))
        for word in row[:2]
    )
    if len(first) != len(last):
        raise Unsupported(f"*NFILL between {row[0]} and {row[1]}, which differ in length,")
    intervals, step = (int(word or 1) for word in [*row, "", ""][2:4])
    return scope.nodes.fill(first, last, intervals, step, float(card.options.get("bias", 1)))


def _named(word: str, kind: str, scope: _Scope, scopes: dict[str, _Scope]) -> _Members:
    """What a label or a set's name stands for, with or without an instance's name before it."""
    instance, _, rest = word.lower().partition(".")
    if rest and instance in scopes:
        scope, word = scopes[instance], rest.strip('"')
    if word.isdigit():
        return [(scope, np.array([int(word)]))]
    if (kind, word.lower()) not in scope.sets:
        raise MeshDefect(f"it refers to the {kind} {word!r}, which it does not define")
    return scope.sets[kind, word.lower()]


def _listed(card: Card, scope: _Scope, scopes: dict[str, _Scope]) -> _Members:
    """The members of an *NSET or *ELSET."""
    if "instance" in card.options:
        if card.option("instance").lower() not in scopes:
            raise MeshDefect(f"it does not define the instance {card.option('instance')!r}")
        scope = scopes[card.option("instance").lower()]
    if card.keyword == "nset" and "elset" in card.options:  # The nodes of these elements.
        names = [*filter(None, [card.options["elset"]]), *card.words()]
        return [
            (owner, table[np.isin(table[:, 0], labels), 1:].ravel())
            for name in names
            for owner, labels in _named(name, "elset", scope, scopes)
            for _, table in owner.elements
        ]
    if "generate" in card.options:
        spans = card.table(3).astype(np.int64)
        if (spans[:, 1] < spans[:, 0]).any():
            raise MeshDefect(f"the file is truncated or damaged in a range of {card}, GENERATE")
        check_cell_count(int(np.sum(np.diff(spans[:, :2]).T // spans[:, 2].clip(1))), str(card))
        return [(scope, np.arange(first, last + 1, step or 1)) for first, last, step in spans]
    if re.fullmatch(r"[\d,\s]*", card.data):
        return [(scope, card.numbers(np.int64))]
    return [piece for word in card.words() for piece in _named(word, card.keyword, scope, scopes)]


def _numbered(members: _Members, kind: str) -> Indices:
    """The numbers in the mesh of these nodes or elements."""
    pieces = (scope.labels[kind][0](labels) + scope.labels[kind][1] for scope, labels in members)
    return np.concatenate([_NONE, *pieces])


def _add_elements(mesh: RawMesh, scope: _Scope) -> None:
    labels = np.concatenate([_NONE, *(table[:, 0] for _, table in scope.elements)])
    values, counts = np.unique(labels, return_counts=True)
    if (counts > 1).any():
        raise MeshDefect(f"it defines element {values[counts > 1][0]} more than once")
    scope.labels["elset"] = Labels(labels, "element"), mesh.size
    position, offset = scope.labels["nset"]
    for shape, table in scope.elements:
        nodes = position(table[:, 1:]) + offset
        if shape is raw.LINE and nodes.shape[1] == 3:
            # Abaqus puts the middle node second, and meshio puts it last.
            reach = np.linalg.norm(mesh.points[nodes[:, 1:]] - mesh.points[nodes[:, :1]], axis=2)
            nodes = np.where(reach[:, :1] < reach[:, 1:], nodes[:, [0, 2, 1]], nodes)
        mesh.add(shape, nodes)


def _axisymmetric_type(cards: list[Card]) -> str:
    """An element type for the section of a round body, if the file has one."""
    kinds = {card.option("type").upper() for card in cards if card.keyword == "element"}
    if any(card.keyword == "heading" and "written by meshio" in card.data for card in cards):
        kinds.discard("CAX4P")  # meshio calls every quadrilateral that.
    return min((kind for kind in kinds if "AX" in kind), default="")


def _check_end(mesh: RawMesh, cards: list[Card]) -> None:
    """The format has no counts and no last word, so a cut shows only in what is left over."""
    if not mesh.blocks:
        last = f" after {cards[-1]}" if cards else ""
        raise MeshDefect(f"it has no *ELEMENT data; the file is truncated{last}, or not Abaqus's")
    end = cards[-1]
    of_elements = end.keyword == "nset" and "elset" in end.options  # It needs no data lines.
    if end.keyword in ("element", "nset", "elset", "surface") and not (
        end.data.strip() or of_elements
    ):
        raise MeshDefect(f"the file is truncated: it ends in {end}, with no data")
    if end.keyword == "element":
        check_leftovers(mesh, "delete those nodes, or list them in an *NSET at its end")


def _add_groups(mesh: RawMesh, scopes: dict[str, _Scope]) -> None:
    """A name that several scopes use is also given as `instance.name`.

    The bare name is then the assembly's own set if it has one, and else all of them together.
    """
    found = [(scope, *group) for scope in scopes.values() for group in _groups(mesh, scope, scopes)]
    owners: dict[tuple[str, str], set[str]] = {}
    for scope, kind, name, _ in found:
        owners.setdefault((kind, name.lower()), set()).add(scope.name)
    for scope, kind, name, members in found:
        sharing = owners[kind, name.lower()]
        names = [name] if not scope.name or "" not in sharing else []
        if scope.name and len(sharing) > 1:
            names.append(f"{scope.name}.{name}")
        if name in mesh.exterior_only:
            mesh.exterior_only.update(names)
        groups = mesh.node_sets if kind == "nset" else mesh.groups
        groups += [Group(label, None, members) for label in names]


def _groups(
    mesh: RawMesh, scope: _Scope, scopes: dict[str, _Scope]
) -> Iterator[tuple[str, str, Indices]]:
    """The kind, name and members of each set and surface of a scope."""
    for (kind, key), name in scope.spellings.items():
        yield kind, name, _numbered(scope.sets[kind, key], kind)
    for card in scope.cards:
        if card.keyword != "surface":
            continue
        name, kind = card.option("name"), card.options.get("type", "element").lower()
        if kind == "node":
            nodes = [
                piece for row in card.rows() for piece in _named(row[0], "nset", scope, scopes)
            ]
            yield "nset", name, _numbered(nodes, "nset")
        elif kind == "element":
            by_face: dict[str, _Members] = {}
            for word, *rest in card.rows():
                face = "".join(rest[:1]).upper()
                by_face.setdefault(face, []).extend(_named(word, "elset", scope, scopes))
            for face, members in by_face.items():
                yield "surface", name, _faces(mesh, name, _numbered(members, "elset"), face)
        else:
            log.info("Mesh: ignored the surface %s, whose type %s has no facets.", name, kind)


def _faces(mesh: RawMesh, name: str, elements: Indices, face: str) -> Indices:
    """Add the face of this name of each element, and return the new elements."""
    added: list[Indices] = [_NONE]
    for block in list(mesh.blocks):
        inside = elements[(elements >= block.start) & (elements < block.start + len(block.nodes))]
        if not inside.size:
            continue
        numbered, count = re.fullmatch(r"[SE]([1-9])", face), len(block.shape.faces)
        if numbered and int(numbered[1]) <= count:
            side = FACES[block.shape][int(numbered[1]) - 1]
            if block.shape.dim == mesh.dim or face[0] == "E":
                added.append(mesh.add_sides(inside, np.full(inside.size, side)))
                continue
        if block.shape.dim < mesh.dim:  # A skin or a shell is the surface itself.
            added.append(inside)
        elif not face:  # With no face named, the surface is the free faces of the elements.
            added.append(mesh.add_sides(inside.repeat(count), np.tile(range(count), inside.size)))
            mesh.exterior_only.add(name)
        elif face in ("SPOS", "SNEG"):
            defect = f"its faces {face} are cells of a 2D mesh; select with `where` alone"
            mesh.groups.append(Group(name, None, _NONE, defect))
        else:
            raise Unsupported(f"the face {face} of {block.shape.plural}, in the surface {name},")
    return np.concatenate(added)
