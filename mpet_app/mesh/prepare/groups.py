"""Carries a file's groups, node sets and arrays over to the repaired mesh."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.mesh import topology
from mpet_app.mesh.data import Group, MeshData
from mpet_app.mesh.geometry import place
from mpet_app.mesh.prepare.split import split_faces
from mpet_app.mesh.raw import MeshDefect, RawMesh

log = logging.getLogger(__name__)

# Files that list every facet mark the untagged ones with 0, or with -1 in some integer type.
UNTAGGED = (0, -1, 2**31 - 1, 2**32 - 1, 2**63 - 1, 2**64 - 1, 2**64)
_EVERY_NODE = (
    "this node set holds every node of the mesh, and so covers every exterior facet. Narrow it "
    "with `where`, or give tag: all"
)


class ElementMap:
    """Which cells, or which sides, each of a file's elements became."""

    def __init__(self, elements: Indices, targets: Indices) -> None:
        order = np.argsort(elements, kind="stable")
        self.elements, self.targets = elements[order], targets[order]

    def expand(self, elements: Indices) -> tuple[Indices, Indices]:
        """Pairs of a position in `elements` and one of that element's targets."""
        start = np.searchsorted(self.elements, elements, side="left")
        count = np.searchsorted(self.elements, elements, side="right") - start
        rows = np.repeat(np.arange(len(elements)), count)
        return rows, self.targets[np.arange(len(rows)) + (start + count - count.cumsum())[rows]]


def carry_groups(
    raw: RawMesh, mesh: MeshData, cell_of: ElementMap, side_of: ElementMap, strays: Indices
) -> tuple[tuple[Group, ...], tuple[Group, ...]]:
    """The cell groups and the facet groups. `strays` are the faces that belong to no cell."""
    cell_groups, facet_groups, ignored = [], [], []
    repeated = 0
    for group in _merged(raw.groups):
        name, number, elements = group.name, group.number, group.members
        cells, listed = cell_of.expand(elements)[1], side_of.expand(elements)[1]
        if name in raw.exterior_only:
            listed = listed[mesh.opposite[listed] < 0]
        sides = np.unique(listed)
        repeated += listed.size - sides.size
        if cells.size:
            cell_groups.append(replace(group, members=np.unique(cells)))
        filler = name is None and number in UNTAGGED and (mesh.opposite[sides] >= 0).any()
        if (lost := elements[np.isin(elements, strays)]).size:
            group = replace(group, defect=_stray_defect(raw, lost))
        if not filler and (sides.size or lost.size or (group.defect and not cells.size)):
            facet_groups.append(replace(group, members=sides))
        elif name and elements.size and not cells.size and not sides.size:
            ignored.append(name)

    if repeated:
        log.info("Mesh: merged %d facets that were listed twice.", repeated)
    if ignored:
        log.info("Mesh: ignored groups with neither cells nor facets: %s.", ", ".join(ignored))
    if not (cell_groups or facet_groups or raw.node_sets):
        log.info("Mesh: no groups; select with all, outer, inner or `where`.")
    _log_overlaps("cell", cell_groups, len(mesh.cells))
    _log_overlaps("facet", facet_groups, mesh.cells.size)
    return _ordered(cell_groups), _ordered(facet_groups)


def carry_node_sets(raw: RawMesh, mesh: MeshData, vertex: Indices) -> tuple[Group, ...]:
    """For each node set, the exterior sides whose face in the file has all its corners in it."""
    if not raw.node_sets:
        return ()
    # Half of a quadrilateral face counts only if the fourth corner is in the set too.
    corners = mesh.facets(mesh.exterior)
    corners = np.hstack([corners, corners[:, -1:]])
    quadrilaterals = [
        block.corners[:, face]
        for block in raw.blocks
        for face in block.shape.faces
        if len(face) == 4
    ]
    if quadrilaterals:
        faces = np.concatenate(quadrilaterals)
        halves, face = split_faces(faces)
        half = topology.find(corners[:, :3], vertex[halves])
        corners[half >= 0] = vertex[faces[face[half[half >= 0]]]]

    sets = []
    for group in _merged(raw.node_sets):
        if ((group.members < 0) | (group.members >= len(raw.points))).any():
            raise MeshDefect(f"the node set {group} has nodes that do not exist")
        inside = np.zeros(len(mesh.points) + 1, dtype=bool)
        inside[vertex[group.members]] = True
        # The nodes of a thin slab's two faces are all of its nodes, and so cover its rim too.
        thin = inside[:-1].all() and np.unique(corners).size == len(mesh.points)
        sides = mesh.exterior[inside[corners].all(axis=1)]
        sets.append(Group(group.name, group.number, sides, _EVERY_NODE * bool(thin)))
    return tuple(sets)


def carry_arrays(raw: RawMesh, mesh: MeshData, cell_of: ElementMap) -> dict[str, Array]:
    """The cell arrays, with NaN for cells that the file gives no value."""
    arrays: dict[str, Array] = {}
    for name, elements, values in raw.arrays:
        rows, cells = cell_of.expand(elements)
        if cells.size:
            if name not in arrays or arrays[name].shape[1:] != values.shape[1:]:
                arrays[name] = np.full((len(mesh.cells), *values.shape[1:]), np.nan)
            arrays[name][cells] = values[rows]
    return arrays


def _stray_defect(raw: RawMesh, faces: Indices) -> str:
    block = next(block for block in reversed(raw.blocks) if block.start <= faces[0])
    example = raw.points[block.corners[faces[0] - block.start], : raw.dim].mean(axis=0)
    return (
        f"{len(faces)} of its faces belong to no cell, such as the one at {place(example)} in the "
        "file's unit. Mesh them with the body, or select with `where` alone"
    )


def _merged(groups: list[Group]) -> list[Group]:
    """Readers add a group piece by piece: join those with the same name and number."""
    pieces: dict[tuple[str | None, int | None], list[Group]] = {}
    for group in groups:
        if group.name is not None or group.number is not None:
            pieces.setdefault((group.name, group.number), []).append(group)
    return [
        Group(
            *label,
            np.unique(np.concatenate([group.members for group in alike])),
            max(group.defect for group in alike),
        )
        for label, alike in pieces.items()
    ]


def _ordered(groups: list[Group]) -> tuple[Group, ...]:
    return tuple(sorted(groups, key=lambda group: (group.number is None, group.number or 0)))


def _log_overlaps(noun: str, groups: Sequence[Group], size: int) -> None:
    count = np.zeros(size, dtype=np.int64)
    for group in groups:
        count[group.members] += 1
    if overlapping := [str(group) for group in groups if (count[group.members] > 1).any()]:
        log.info(
            "Mesh: these %s groups overlap, and each is whole: %s.", noun, ", ".join(overlapping)
        )
