"""Abaqus's element types and faces, and elements generated from others."""

import logging
import re

import numpy as np

from mpet_app.arrays import Indices
from mpet_app.mesh import raw
from mpet_app.mesh.formats.abaqus.cards import Card
from mpet_app.mesh.limits import check_cell_count
from mpet_app.mesh.raw import MeshDefect, Shape, Unsupported

log = logging.getLogger(__name__)

# An element type's name, with its number of nodes as the group, and the shapes by that number.
_FAMILIES = {
    r"[A-Z]*C3D(\d+)": {
        **dict.fromkeys([4, 10], raw.TETRA),
        **dict.fromkeys([6, 15], raw.WEDGE),
        **dict.fromkeys([8, 20, 27], raw.HEXAHEDRON),
        **dict.fromkeys([5, 13], raw.PYRAMID),
    },
    r"(?:CPEG?|CPS|[A-Z]*CG?AX|[A-Z]*C2D|S|DS|STRI|M3D|R3D|SFM3D)(\d)": {
        **dict.fromkeys([3, 6], raw.TRIANGLE),
        **dict.fromkeys([4, 8, 9], raw.QUAD),
    },
    r"(?:T[23]D|R2D|DC1D)(\d)": dict.fromkeys([2, 3], raw.LINE),
}
#: Abaqus's faces S1, S2, ... as positions in `Shape.faces`.
FACES = {
    raw.TRIANGLE: (0, 1, 2),
    raw.QUAD: (0, 1, 2, 3),
    raw.TETRA: (3, 0, 1, 2),
    raw.PYRAMID: (4, 0, 1, 2, 3),
    raw.WEDGE: (3, 4, 0, 1, 2),
    raw.HEXAHEDRON: (4, 5, 0, 1, 2, 3),
}

type Table = tuple[Shape, Indices]  # Each row is an element's label, then those of its nodes.


def read_elements(card: Card) -> Table:
    """*ELEMENT."""
    kind = card.option("type").upper().replace(" ", "")
    if kind.startswith("CPS"):
        log.info("Mesh: %s is for plane stress, but a plane mesh is solved in plane strain.", kind)
    if beam := re.match(r"B[23]([123])", kind):  # A further node only orients the beam.
        return raw.LINE, card.table(4 if beam[1] == "2" else 3).astype(np.int64)
    if re.match("SPRING|DASHPOT|MASS|ROTARYI|CONN|DCOUP", kind):  # Discrete: no part of the body.
        table = card.table(3).astype(np.int64)
        return raw.VERTEX, np.column_stack([table[:, 0], table[:, 1:].max(axis=1)])
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind)) and int(match[1]) in shapes:
            return shapes[int(match[1])], card.records(int(match[1]) + 1)
    raise Unsupported(f"the element type {kind!r}")


def generate_elements(row: Indices, tables: list[Table]) -> Table:
    """A line of *ELGEN: a master element's copies, the master first.

    After the master's label come three numbers for a row, for a layer of rows and for a block of
    layers: how many there are, the step in the nodes' labels, and that in the elements'.
    """
    for shape, table in tables:
        if len(copies := table[table[:, 0] == row[0]]):
            for count, node_step, step in np.where(row[1:], row[1:], 1).reshape(3, 3):
                check_cell_count(int(count) * len(copies), "mesh.file: *ELGEN")
                shift = np.array([step] + [node_step] * (table.shape[1] - 1))
                copies = (copies + np.arange(count)[:, None, None] * shift).reshape(-1, len(shift))
            return shape, copies
    raise MeshDefect(f"*ELGEN refers to element {row[0]}, which is not defined before it")
