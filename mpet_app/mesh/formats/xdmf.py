"""XDMF as meshio, DOLFINx and legacy FEniCS write it, with its data in HDF5, inline or binary.

meshio cannot read the files of DOLFINx, and DOLFINx may not read those that meshio compresses.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from mpet_app.mesh import raw
from mpet_app.mesh.formats.parsing import add_cell_data, numbers, runs, xml
from mpet_app.mesh.raw import MeshDefect, RawMesh, Shape
from mpet_app.mesh.topology import Indices

_SHAPES = {
    **{"polyvertex": raw.VERTEX, "polyline": raw.LINE, "edge": raw.LINE, "tri": raw.TRIANGLE},
    **{"quad": raw.QUAD, "tet": raw.TETRA, "pyramid": raw.PYRAMID, "wedge": raw.WEDGE},
    "hex": raw.HEXAHEDRON,
}
# The codes of a mixed topology. Points and lines are followed by their number of nodes.
_MIXED = {
    **{1: (raw.VERTEX, 0), 2: (raw.LINE, 0), 4: (raw.TRIANGLE, 3), 5: (raw.QUAD, 4)},
    **{6: (raw.TETRA, 4), 7: (raw.PYRAMID, 5), 8: (raw.WEDGE, 6), 9: (raw.HEXAHEDRON, 8)},
    **{34: (raw.LINE, 3), 35: (raw.QUAD, 9), 36: (raw.TRIANGLE, 6), 37: (raw.QUAD, 8)},
    **{38: (raw.TETRA, 10), 39: (raw.PYRAMID, 13), 40: (raw.WEDGE, 15), 41: (raw.WEDGE, 18)},
    **{48: (raw.HEXAHEDRON, 20), 49: (raw.HEXAHEDRON, 24), 50: (raw.HEXAHEDRON, 27)},
}
_KIND = "([_-]?(regions?|tags|mesh|markers|function))?"
_FACET_WORDS = f"(facets?|boundar(y|ies)|surfaces?|lines?){_KIND}|mf|mt|ft"
_CELL_WORDS = "subdomains|physical_region|cell[_-]?(tags|markers)|cf|ct"
# XDMF's Tensor6 is xx, xy, xz, yy, yz, zz.
_FULL_TENSOR = [0, 1, 2, 1, 3, 4, 2, 4, 5]


def read(path: Path) -> RawMesh:
    grids = list(_grids(path))
    meshes = [_mesh(path, grid, None) for grid in grids if _has(grid, "Geometry", "Topology")]
    if not meshes:
        raise MeshDefect("it has no grid with both a topology and a geometry")
    mesh = max(meshes, key=lambda candidate: (candidate.dim, candidate.size))
    own = np.arange(mesh.size)
    for other in meshes:
        if other is not mesh:
            mesh.overlay(other, mesh.locate(other))
    for grid in grids:
        if not _has(grid, "Topology"):  # A function on the mesh's cells, such as a coefficient.
            mesh.attach(own, _cell_arrays(path, grid))
        elif not _has(grid, "Geometry"):
            mesh.overlay(_mesh(path, grid, mesh), np.arange(len(mesh.points)))
    return mesh


def read_tags(path: Path, mesh: RawMesh) -> None:
    """Add a second file. If it has no geometry, it numbers the points as the mesh's file does."""
    frame = mesh
    parts = []
    for grid in _grids(path):
        if _has(grid, "Topology"):
            frame = _mesh(path, grid, frame)
            if frame.groups:
                parts.append((frame, mesh.locate(frame)))
    for part, node in parts:
        mesh.overlay(part, node)


def companions(path: Path, facets: bool) -> list[Path]:
    """Such as `head_facets.xdmf` beside `head.xdmf`, or `mf.xdmf` beside `mesh.xdmf`."""
    stem = re.escape(path.stem)
    base = re.escape(re.sub(r"(^|[_-])(mesh|domain|cells|volume)$", "", path.stem))
    beside = sorted(path.parent.glob(f"*{path.suffix}"))

    def named(pattern: str) -> list[Path]:
        return [other for other in beside if re.fullmatch(pattern, other.stem, re.IGNORECASE)]

    found = []
    for words in (_CELL_WORDS, _FACET_WORDS) if facets else (_CELL_WORDS,):
        found += named(f"({stem}|{base})[_-]({words})|({words})[_-]{stem}") or named(words)
    return found


def _grids(path: Path) -> Iterator[Element]:
    """The file's grids; of a time series, only the first."""

    def below(parent: Element) -> Iterator[Element]:
        grids = parent.findall("Grid")
        for grid in grids[: 1 if parent.get("CollectionType") == "Temporal" else None]:
            yield from below(grid) if grid.find("Grid") is not None else [grid]

    for domain in xml(path.read_bytes()).iter("Domain"):
        yield from below(domain)


def _has(grid: Element, *parts: str) -> bool:
    """Whether a grid has data of its own for these parts, rather than references to others'."""
    items = [grid.find(f"{part}/DataItem") for part in parts]
    return all(item is not None and "Reference" not in item.attrib for item in items)


def _mesh(path: Path, grid: Element, frame: RawMesh | None) -> RawMesh:
    """One grid, on the points of `frame` if it has none of its own."""
    if frame is not None and not _has(grid, "Geometry"):
        mesh = RawMesh(frame.points)
    else:
        geometry = grid.findall("Geometry")[0]
        columns = [_data(path, item) for item in geometry.findall("DataItem")]
        width = 2 if geometry.get("GeometryType", geometry.get("Type")) == "XY" else 3
        points = np.column_stack(columns)
        mesh = RawMesh(points if points.shape[1] > 1 else points.reshape(-1, width))

    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", ""))
    nodes = _data(path, topology.findall("DataItem")[0]).astype(np.int64)
    offset = int(topology.get("BaseOffset", 0))
    if kind.lower() == "mixed":
        for table in runs(nodes.ravel(), _mixed_record):
            shape, width = _MIXED[table[0, 0]]
            mesh.add(shape, table[:, 1 if width else 2 :] - offset)
    elif nodes.size:
        shape = _shape(kind)
        width = int(topology.get("NodesPerElement") or kind.partition("_")[2] or shape.corners)
        mesh.add(shape, (nodes if nodes.ndim == 2 else nodes.reshape(-1, width)) - offset)
    if mesh.size:
        add_cell_data(mesh, np.arange(mesh.size), _cell_arrays(path, grid))
    return mesh


def _shape(kind: str) -> Shape:
    for prefix, shape in _SHAPES.items():
        if kind.lower().startswith(prefix):
            return shape
    raise MeshDefect(f"the topology type {kind!r} is not read")


def _mixed_record(row: Indices) -> tuple[int, slice]:
    if row[0] not in _MIXED:
        raise MeshDefect(f"the cell type {row[0]} of its mixed topology is not read")
    width = _MIXED[row[0]][1]
    return (1 + width, slice(0, 1)) if width else (2 + row[1], slice(0, 2))


def _cell_arrays(path: Path, grid: Element) -> dict[str, NDArray[Any]]:
    arrays = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values = _data(path, attribute.findall("DataItem")[0])
        if attribute.get("AttributeType", attribute.get("Type")) == "Tensor6":
            values = values.reshape(-1, 6)[:, _FULL_TENSOR]
        arrays[attribute.get("Name", "")] = values
    return arrays


def _data(path: Path, item: Element) -> NDArray[Any]:
    text = (item.text or "").strip()
    storage = item.get("Format", "XML")
    if storage == "HDF":
        name, _, dataset = text.rpartition(":")
        try:
            with h5py.File(_data_file(path, name), "r", locking=False) as file:
                return np.asarray(file[dataset])
        except KeyError:
            raise MeshDefect(f"its data file {name} has no dataset {dataset}") from None
        except OSError as error:
            raise MeshDefect(f"its data file {name} is truncated or unreadable: {error}") from None
    letter = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(
        item.get("DataType", item.get("NumberType", "Float")), "f"
    )
    shape = tuple(map(int, item.get("Dimensions", "-1").split()))
    if storage == "Binary":
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{letter}{item.get('Precision', 4)}"
        offset, count = int(item.get("Seek", 0)), int(np.prod(shape))
        values = np.fromfile(_data_file(path, text), dtype, count, offset=offset)
        if values.size < count:
            raise MeshDefect(f"its data file {text} is truncated")
        return values.reshape(shape)
    return numbers(text, np.float64 if letter == "f" else np.int64).reshape(shape)


def _data_file(path: Path, name: str) -> Path:
    """The file that holds the arrays: where it is said to be, or, if both were moved, beside."""
    for candidate in (path.parent / name, path.parent / PureWindowsPath(name).name):
        if candidate.is_file():
            return candidate
    raise MeshDefect(f"its data file {name} is missing")
