"""Medit's text and binary formats. The references of the elements are their groups."""

import re
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import numpy as np

from mpet_app.mesh import raw
from mpet_app.mesh.formats.parsing import add_cell_data, decode, numbers
from mpet_app.mesh.raw import MeshDefect, RawMesh

# The keyword, meshio's name, the shape and its nodes.
_ELEMENTS = [
    ("edges", "line", raw.LINE, 2),
    ("triangles", "triangle", raw.TRIANGLE, 3),
    ("quadrilaterals", "quad", raw.QUAD, 4),
    ("tetrahedra", "tetra", raw.TETRA, 4),
    ("pyramids", "pyramid", raw.PYRAMID, 5),
    ("prisms", "wedge", raw.WEDGE, 6),
    ("hexahedra", "hexahedron", raw.HEXAHEDRON, 8),
    ("edgesp2", "line3", raw.LINE, 3),
    ("trianglesp2", "triangle6", raw.TRIANGLE, 6),
    ("tetrahedrap2", "tetra10", raw.TETRA, 10),
]


def read(path: Path) -> RawMesh:
    return _read_binary(path) if path.suffix.lower() == ".meshb" else _read_text(path)


def _read_text(path: Path) -> RawMesh:
    """meshio refuses keywords that it does not know, and meshers add many."""
    text = re.sub(r"#.*", "", decode(path.read_bytes())).lower()
    parts = re.split(r"(?<!\S)([a-z]\w{2,})", text)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    if "vertices" not in sections or "dimension" not in sections:
        raise MeshDefect("the file is truncated or not Medit's: it lacks Dimension or Vertices")

    def table(keyword: str, width: int) -> np.ndarray:
        values = numbers(sections[keyword].replace("d", "e"))  # Fortran writes 1.0D+00.
        if not values.size or values.size - 1 != values[0] * width:
            raise MeshDefect(f"the file is truncated or damaged in its section of {keyword}")
        return values[1:].reshape(-1, width)

    mesh = RawMesh(table("vertices", int(sections["dimension"]) + 1)[:, :-1])
    for keyword, _, shape, nodes in _ELEMENTS:
        if keyword in sections:
            rows = table(keyword, nodes + 1).astype(np.int64)
            add_cell_data(mesh, mesh.add(shape, rows[:, :-1] - 1), {"medit:ref": rows[:, -1]})
    return mesh


def _read_binary(path: Path) -> RawMesh:
    from meshio import medit  # meshio.read would exit the process on a damaged file.

    with redirect_stderr(StringIO()) as warnings:
        file = medit.read(str(path))
    if "End-of-file" in warnings.getvalue():
        raise MeshDefect("the file is truncated: it ends before the keyword End")
    shapes = {name: shape for _, name, shape, _ in _ELEMENTS}
    mesh = RawMesh(file.points)
    for block, references in zip(file.cells, file.cell_data["medit:ref"], strict=True):
        add_cell_data(mesh, mesh.add(shapes[block.type], block.data), {"medit:ref": references})
    return mesh
