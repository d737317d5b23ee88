"""VTK's unstructured grids, and the boundary files that OpenGeoSys keeps beside them."""

import mmap
import re
from os.path import commonprefix
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from mpet_app.mesh import raw
from mpet_app.mesh.data import Group
from mpet_app.mesh.formats.parsing import add_cell_data, decode
from mpet_app.mesh.raw import MeshDefect, RawMesh

_TYPES = {
    raw.VERTEX: (1, 2),
    raw.LINE: (3, 21, 35, 68),
    raw.TRIANGLE: (5, 22, 34, 69),
    raw.QUAD: (8, 9, 23, 28, 70),
    raw.TETRA: (10, 24, 71),
    raw.HEXAHEDRON: (11, 12, 25, 29, 72),
    raw.WEDGE: (13, 26, 32, 73),
    raw.PYRAMID: (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_POLYGON, _POLYGONS = 7, {3: raw.TRIANGLE, 4: raw.QUAD}
_CORNER_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_BULK_NODES = "bulk_node_ids"
_SHORT_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}


def read(path: Path) -> RawMesh:
    return _mesh(_grid(path))


def read_tags(path: Path, mesh: RawMesh) -> None:
    """Add a file of boundary cells. One from OpenGeoSys, or with no tags, is one named group."""
    grid = _grid(path)
    part = _mesh(grid)
    node = _arrays(grid.GetPointData()).get(_BULK_NODES)
    if node is not None or not part.groups:
        part.arrays = []
        part.groups = [Group(name, None, np.arange(part.size)) for name in _names(path)]
    # The numbers tell coincident nodes apart, but may be those of another mesh in the folder.
    if node is None or node.max() >= len(mesh.points) or (mesh.points[node] != part.points).any():
        node = mesh.locate(part)
    mesh.overlay(part, node.astype(np.int64))
    if part.dim == 0:
        mesh.node_sets += [Group(group.name, None, node.astype(np.int64)) for group in part.groups]


def companions(path: Path, facets: bool) -> list[Path]:
    """The files beside `path` that refer to a bulk mesh."""
    return [other for other in sorted(path.parent.glob("*.vtu")) if _refers_to_bulk(other)]


def _refers_to_bulk(path: Path) -> bool:
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
            found = re.search(b"<AppendedData|" + _BULK_NODES.encode(), content)
            return found is not None and found[0] != b"<AppendedData"
    except (OSError, ValueError):
        return False


def _names(path: Path) -> list[str]:
    """`rock_physical_group_top.vtu` is the group of that name, and `top` too."""
    others = [other.stem for other in path.parent.glob("*.vtu") if other != path]
    shared = max(
        (commonprefix([path.stem + "_", other + "_"]) for other in others), key=len, default=""
    )
    short = path.stem.rpartition("physical_group_")[2]
    if short == path.stem:
        short = path.stem[shared.rfind("_") + 1 :]
    return [name for name in dict.fromkeys([short, path.stem]) if name]


def _grid(path: Path) -> Any:
    legacy, content = path.suffix.lower() == ".vtk", path.read_bytes()
    plain = _plain(content, legacy)
    if plain == content:
        return _read_grid(path, legacy)
    with TemporaryDirectory() as folder:
        Path(folder, "mesh").write_bytes(plain)
        return _read_grid(Path(folder, "mesh"), legacy)


def _plain(content: bytes, legacy: bool) -> bytes:
    """The file as VTK's readers need it: in UTF-8, and without meshio's own names for integers."""
    if not re.search(rb'(?m)^BINARY\s*$|<AppendedData\s+encoding="raw"', content):
        content = decode(content).lstrip().encode()
        if legacy:  # The title is free text, but must be the second line.
            content = re.sub(rb"(?s)\A(.*?\n).*?\n(?=ASCII\s)", rb"\1title\n", content, count=1)
    if not legacy:
        return content
    return re.sub(
        rb" vtktype(u?)int(8|16|32)\b",
        lambda name: b" " + b"unsigned_" * len(name[1]) + _SHORT_INTEGERS[name[2]],
        content,
    )


def _read_grid(path: Path, legacy: bool) -> Any:
    reader: Any = vtkXMLUnstructuredGridReader()
    if legacy:
        reader = vtkUnstructuredGridReader()
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    reader.SetFileName(str(path))
    # VTK prints its errors and goes on with what it has; catch them instead.
    window, messages = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(verbosity)
    if problem := re.search(
        r"(?:ERROR|Warning).*\n(?:vtk\w+ \(\w+\): )?(.*)", messages.GetOutput()
    ):
        raise ValueError(problem[1].replace(f" for file: {path}", ""))
    if not reader.GetOutput().GetNumberOfCells():
        raise MeshDefect("it has no cells; it is truncated, or not an unstructured grid")
    return reader.GetOutput()


def _mesh(grid: Any) -> RawMesh:
    mesh = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()))
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types = vtk_to_numpy(grid.GetCellTypes()).astype(np.int64)
    widths = np.diff(offsets)
    elements = np.empty(len(types), dtype=np.int64)
    for key in np.unique(widths * 256 + types):
        width, kind = divmod(int(key), 256)
        shape = _POLYGONS.get(width) if kind == _POLYGON else _SHAPES.get(kind)
        if shape is None:
            raise MeshDefect(f"VTK's cell type {kind}, with {width} nodes, is not read")
        rows = np.flatnonzero((types == kind) & (widths == width))
        columns = _CORNER_ORDER.get(kind, np.arange(width))
        elements[rows] = mesh.add(shape, nodes[offsets[rows, None] + columns])
    add_cell_data(mesh, elements, _arrays(grid.GetCellData()))
    return mesh


def _arrays(data: Any) -> dict[str, NDArray[Any]]:
    arrays = [data.GetArray(index) for index in range(data.GetNumberOfArrays())]
    return {array.GetName(): vtk_to_numpy(array).copy() for array in arrays if array is not None}
