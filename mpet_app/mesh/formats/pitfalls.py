"""What meshio would skip or misread in silence, format by format."""

import re
from itertools import count
from pathlib import Path

import h5py
import numpy as np

from mpet_app.mesh.formats.parsing import hdf5, numbers
from mpet_app.mesh.raw import MeshDefect, RawMesh, Unsupported

_COMMENTS = {
    **{"flac3d": r"^\*.*", "mdpa": "//.*", "permas": "^!.*", "su2": "%.*", "tecplot": "^#.*"},
    "netgen": r"^face_transparencies\n[\d\s.e+-]*",
}
# Each pattern's first group, if it has one, goes into the name of what is refused.
_REFUSED = {
    "ansys": {
        r"\(12 ?\((?!0 )\w+ \w+ \w+ (0 \w|\w 0)\)": "a dead or mixed zone among lists of cells"
    },
    "flac3d": {r"^(?!(?:G|Z|F|ZGROUP|FGROUP) )([A-Za-z]\S*)": "the keyword {}"},
    "mdpa": {
        r"(?s)Begin Nodes.*Begin Nodes": "a second block of Nodes",
        r"^Begin (?!Nodes|Elements|Conditions|Properties|Table|Mesh|SubModelPart|\w+Data)(\w+)": (
            "the block {}"
        ),
        r"^Begin Elements (\w*Axi\w*)": "the axisymmetric element type {}",
    },
    "netgen": {r"(?s)^points$.*^points$": "a second section of points"},
    "permas": {
        r"(?is)\$COOR.*\$COOR": "a second $COOR",
        r"(?i)\$COOR.*(CYL|SPH|RSYS)": "$COOR with {}",
        r"(?i)^(\$(?!(?:ENTER|STRUCTURE|COOR|ELEMENT|[NE]SET|END|EXIT|FIN)\b)\w+)": "the entry {}",
    },
    "su2": {r"(?s)NPOIN=.*NPOIN=": "a second zone"},
    "tecplot": {r"(?is)^ZONE\b.*^ZONE\b": "a second ZONE", r"\A#!TDV": "Tecplot's binary format"},
}
# How a whole file ends. meshio would take a part for the whole.
_ENDS = {"ansys": r"\)", "netgen": r"endmesh(?s:.*)", "mdpa": r"End \w+", "permas": r"\$FIN"}
# Kratos's names for shapes, by dimension and number of nodes.
_KRATOS = {
    **{(1, 2): "Line2D2", (1, 3): "Line2D3", (2, 3): "Triangle2D3", (2, 6): "Triangle2D6"},
    **{(2, 4): "Quadrilateral2D4", (2, 8): "Quadrilateral2D8", (2, 9): "Quadrilateral2D9"},
}


def made_safe(text: str, kind: str) -> str:
    """The text as meshio needs it: with no comments, blank lines or stray spaces."""
    text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]{2,}|\t", " ", text))
    if kind == "su2":
        text = _numbered_markers(text.replace(" =", "="))
    elif kind == "flac3d":
        text = re.sub(r"(?m)^(G)RIDPOINT |^(Z)ONE |^(F)ACE ", r"\1\2\3 ", text)
    for pattern, what in _REFUSED.get(kind, {}).items():
        if found := re.search(pattern, text, re.MULTILINE):
            raise Unsupported(what.format(*found.groups()))
    if kind in _COMMENTS:
        text = re.sub(_COMMENTS[kind], "", text, flags=re.MULTILINE)
    text = re.sub(r" ?\n\s*", "\n", text).strip()
    if kind in _ENDS and not re.search(_ENDS[kind] + r"\Z", text):
        raise MeshDefect("the file is truncated: its last section does not end")
    if kind == "flac3d":  # meshio ends a group's members only at a comment or another group.
        text = re.sub(r"(?m)^(\d.*\n)(?=[A-Z])", r"\1*\n", text)
    return (_kratos(text) if kind == "mdpa" else text) + "\n"


def check_binary(path: Path, kind: str) -> None:
    """Refuse the dialects of a binary format that meshio would misread."""
    if kind == "cgns":
        if not h5py.is_hdf5(path):
            raise Unsupported("CGNS in another container than HDF5")
        with hdf5(path) as file:
            parts = {*file.get("Base", ()), *file.get("Base/Zone1", ())}
        if parts != {"Zone1", "GridCoordinates", "GridElements"}:
            raise Unsupported("CGNS other than meshio's own, with one zone of tetrahedra,")
    elif kind == "h5m":
        with hdf5(path) as file:
            if file["tstt/nodes/coordinates"].attrs.get("start_id", 1) != 1:
                raise Unsupported("a MOAB file whose nodes are not numbered from 1")


def check_counts(text: str, kind: str, mesh: RawMesh) -> None:
    """meshio takes as many of SU2's elements as there are."""
    if kind == "su2":
        stated = sum(map(int, re.findall(r"(?m)^\s*(?:NELEM|MARKER_ELEMS)\s*=\s*(\d+)", text)))
        if stated != mesh.size:
            raise MeshDefect(f"the file is truncated: it has {mesh.size} of {stated} elements")


def group_names(text: str, kind: str, dim: int) -> dict[tuple[int, int], str]:
    """The groups' names by dimension and number, which meshio loses for SU2 and Netgen."""
    names = {}
    if kind == "su2" and not all(map(str.isdigit, markers := _markers(text))):
        names = {(dim - 1, number): name for number, name in enumerate(markers, 1)}
    elif kind == "netgen":
        for below, section in enumerate(["materials", "bcnames"]):
            found = re.search(rf"(?m)^\s*{section}\s+\d+\s*\n((\s*\d.*\n)*)", text)
            for number, name in re.findall(r"(\d+)[ \t]+(\S.*)", found[1] if found else ""):
                names[dim - below, int(number)] = name.strip()
    return names


def _markers(text: str) -> list[str]:
    return re.findall(r"(?m)^\s*MARKER_TAG\s*=\s*(\S+)", text)


def _numbered_markers(text: str) -> str:
    if all(map(str.isdigit, _markers(text))):
        return text
    number = count(1)
    return re.sub(r"(?m)^MARKER_TAG=.*", lambda _: f"MARKER_TAG={next(number)}", text)


def _kratos(text: str) -> str:
    """meshio ignores the nodes' labels, and takes any element of four nodes for a tetrahedron."""
    nodes = re.search(r"(?s)Begin Nodes(.*?)End Nodes", text)
    labels = numbers(nodes[1] if nodes else "")[::4]
    if not np.array_equal(labels, np.arange(1, len(labels) + 1)):
        raise Unsupported("a block of Nodes that are not numbered 1, 2, 3, ...")

    def named(header: re.Match[str]) -> str:
        dim = int(header[2]) - (header[1] == "Conditions")
        return f"Begin {header[1]} {_KRATOS.get((dim, int(header[3])), '')}"

    return re.sub(r"Begin (Elements|Conditions) \w*([23])D(\d+)N\w*", named, text)
