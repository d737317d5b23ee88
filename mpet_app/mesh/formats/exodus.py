"""Exodus II: blocks, side sets, node sets and element variables. meshio reads no side sets."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from mpet_app.mesh import raw
from mpet_app.mesh.data import Group
from mpet_app.mesh.raw import MeshDefect, RawMesh

# By the first three letters of a block's element type.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR"], raw.VERTEX),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], raw.LINE),
    **dict.fromkeys(["QUA", "SHE"], raw.QUAD),
    **{"TRI": raw.TRIANGLE, "TET": raw.TETRA, "PYR": raw.PYRAMID, "WED": raw.WEDGE},
    "HEX": raw.HEXAHEDRON,
}


def read(path: Path) -> RawMesh:
    # From disk, netCDF would read the missing end of a truncated file as zeros.
    with netCDF4.Dataset("mesh", memory=path.read_bytes()) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        data = {}
        for key, stored in file.variables.items():
            try:
                data[key] = stored[:]
            except RuntimeError:
                raise MeshDefect(f"the file is truncated in its variable {key!r}") from None
        kinds = {name: getattr(item, "elem_type", "") for name, item in file.variables.items()}

    axes = (
        data["coord"]
        if "coord" in data
        else [data[f"coord{x}"] for x in "xyz" if f"coord{x}" in data]
    )
    mesh = RawMesh(np.transpose(axes))
    variables = _names(data, "name_elem_var")
    for index, name, number in _entries(data, "eb", "connect"):
        kind, nodes = kinds[f"connect{index}"].upper(), data[f"connect{index}"]
        shape = raw.TRIANGLE if kind == "SHELL3" else _SHAPES.get(kind[:3])
        if shape is None:
            raise MeshDefect(f"the element type {kind!r} of block {number} is not read")
        elements = mesh.add(shape, nodes - 1)
        mesh.groups.append(Group(name, number, elements))
        for position, variable in enumerate(variables, 1):
            if len(steps := data.get(f"vals_elem_var{position}eb{index}", ())):
                mesh.attach(elements, {variable: steps[-1]})
        for position, attribute in enumerate(_names(data, f"attrib_name{index}")):
            if attribute:
                mesh.attach(elements, {attribute: data[f"attrib{index}"][:, position]})

    # A triangle or quadrilateral with three coordinates may be a shell, whose sides 1 and 2 are
    # its faces.
    shells = any("SHELL" in kind.upper() for kind in kinds.values()) or (
        len(axes) == 3 and any(block.shape is raw.TRIANGLE for block in mesh.blocks)
    )
    side_sets = _entries(data, "ss", "elem_ss")
    after_faces = (
        mesh.dim == 2 and shells and all(data[f"side_ss{i}"].min() > 2 for i, *_ in side_sets)
    )
    for index, name, number in side_sets:
        faces = data[f"side_ss{index}"] - (3 if after_faces else 1)
        mesh.groups.append(Group(name, number, mesh.add_sides(data[f"elem_ss{index}"] - 1, faces)))
    for index, name, number in _entries(data, "ns", "node_ns"):
        mesh.node_sets.append(Group(name, number, data[f"node_ns{index}"].astype(np.int64) - 1))
    return mesh


def _entries(data: dict[str, Any], kind: str, content: str) -> list[tuple[int, str | None, int]]:
    """The index, name and number of each block or set that is not empty."""
    names = dict(enumerate(_names(data, f"{kind}_names"), 1))
    return [
        (index, names.get(index) or None, int(number))
        for index, number in enumerate(data.get(f"{kind}_prop1", ()), 1)
        if f"{content}{index}" in data
    ]


def _names(data: dict[str, Any], key: str) -> list[str]:
    rows = data.get(key, ())
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
