"""Reads surfaces, and closes their holes."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.images import freesurfer
from mpet_app.images.volume import MILLIMETRE
from mpet_app.mesh import topology
from mpet_app.mesh.formats import blaming
from mpet_app.mesh.geometry import measures, place
from mpet_app.mesh.raw import MeshDefect
from mpet_app.mesh.scans.borders import Borders, Part, check_size, libigl

log = logging.getLogger(__name__)

_FREESURFER_TRIANGLES = b"\xff\xff\xfe"
_UNKNOWN_SPACE = 0  # of a GIFTI file's points

type Surface = tuple[Array, Indices]


def borders_of_surfaces(
    files: Mapping[str, Sequence[Path]], size: float, mesh_unit: float, in_surface_ras: bool
) -> Borders:
    """A part for each entry of `files`, numbered from 1.

    Args:
        in_surface_ras: The caller will move the mesh out of FreeSurfer's surface coordinates.
    """
    points, parts = np.empty((0, 3)), []
    for number, (name, paths) in enumerate(files.items(), 1):
        own = []
        for path in paths:
            with blaming(f"mesh.surfaces.{name}", path):
                corners, triangles = _closed(*_welded(*_read(path, mesh_unit, in_surface_ras)))
            own.append(len(points) + triangles)
            points = np.concatenate([points, corners])
        parts.append(Part(name, number, np.concatenate(own)))
    check_size(size, np.ptp(points, axis=0), " (STL and PLY files are in mesh.unit)")
    return Borders(points, np.concatenate([part.triangles for part in parts]), parts)


def _read(path: Path, mesh_unit: float, in_surface_ras: bool) -> Surface:
    """The surface in a file, in metres."""
    if not path.is_file():
        raise MeshDefect("it is a folder" if path.is_dir() else "no such file")
    if path.suffix.lower() in (".stl", ".ply"):
        points, triangles = _stl_or_ply(path)
        return points * mesh_unit, triangles
    with path.open("rb") as file:
        is_freesurfer = file.read(3) == _FREESURFER_TRIANGLES
    if not is_freesurfer and not path.name.lower().endswith((".gii", ".gii.gz")):
        raise MeshDefect("it is not a surface in STL, PLY, GIFTI or FreeSurfer's format")
    (points, triangles), image = _freesurfer(path) if is_freesurfer else _gifti(path)
    if image is not None and not in_surface_ras:
        points = freesurfer.to_scanner(points, image[:3], image[3])
        log.info("%s is moved to the scanner's coordinates, by %s mm.", path, place(image[3]))
    return points.astype(float) * MILLIMETRE, triangles


def _stl_or_ply(path: Path) -> Surface:
    import meshio

    kind, content = path.suffix.lower()[1:], path.read_bytes()
    # What is missing from a file that is cut short must not pass for a hole.
    if kind == "ply":
        whole = b"end_header" in content  # meshio would wait for it for ever.
    else:
        binary_size = 84 + 50 * int.from_bytes(content[80:84], "little")
        whole = len(content) == binary_size or b"endsolid" in content[-1000:]
    if not whole:
        raise MeshDefect(f"it is truncated, or not in the format {kind.upper()}")
    with np.errstate(over="ignore"):  # meshio reads text as a count, to see if it is binary.
        mesh = getattr(meshio, kind).read(str(path))
    polygons = [block.data for block in mesh.cells if block.dim == 2]
    fans = [rows[:, [0, i - 1, i]] for rows in polygons for i in range(2, rows.shape[1])]
    return mesh.points.astype(float), np.concatenate([np.empty((0, 3), dtype=int), *fans])


def _freesurfer(path: Path) -> tuple[Surface, Array | None]:
    """The surface and, if it is in surface coordinates, the axes and centre of its image."""
    from nibabel.freesurfer import read_geometry

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a surface that names no image
        points, triangles, image = read_geometry(path, read_metadata=True)  # type: ignore[misc]
    # nibabel gives no image for a surface that is marked as being in the scanner's coordinates.
    if not image.get("valid", "").startswith("1"):
        return (points, triangles), None
    return (points, triangles), np.array([image[key] for key in ("xras", "yras", "zras", "cras")])


def _gifti(path: Path) -> tuple[Surface, Array | None]:
    """As `_freesurfer`. mris_convert copies the image's geometry, and leaves the space unknown."""
    import nibabel

    file: Any = nibabel.load(path)
    arrays = [file.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if not all(arrays):
        raise MeshDefect("it holds values on a surface, and not the surface's points and triangles")
    points, triangles = (found[0] for found in arrays)
    if "VolGeomC_R" not in points.meta or points.coordsys.dataspace != _UNKNOWN_SPACE:
        return (points.data, triangles.data), None
    image = [[float(points.meta[f"VolGeom{row}_{axis}"]) for axis in "RAS"] for row in "XYZC"]
    return (points.data, triangles.data), np.array(image)


def _welded(points: Array, triangles: Indices) -> Surface:
    """The surface with duplicate points and triangles merged."""
    corners = points[triangles.astype(np.int64)]
    if not np.isfinite(corners).all():
        raise MeshDefect("some of its coordinates are not finite")
    points, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    triangles = numbers.reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    if not len(triangles):
        raise MeshDefect("it has no triangles")
    return points, triangles[np.unique(topology.keys(triangles), return_index=True)[1]]


def _closed(points: Array, triangles: Indices) -> Surface:
    """The surface facing outward, and with a fan of triangles over each hole."""
    # Each patch keeps the side that most of its area faces, so that a cavity stays one.
    turned, patch = libigl().bfs_orient(triangles)
    same = (np.roll(turned, 1, axis=1)[:, None, :] == triangles[:, :, None]) & (
        turned[:, None, :] == np.roll(triangles, -1, axis=1)[:, :, None]
    )
    agreeing = np.where(same.any(axis=(1, 2)), 1, -1) * measures(points[triangles])
    triangles = np.where((np.bincount(patch, agreeing) < 0)[patch, None], turned[:, ::-1], turned)

    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    _, edge, count = np.unique(topology.keys(edges), return_inverse=True, return_counts=True)
    start, end = edges[count[edge] == 1].T
    _, hole = np.unique(topology.components(len(points), start, end)[start], return_inverse=True)
    if hole.size:
        log.info("Closed %d holes in a surface.", hole.max() + 1)
        sums = np.column_stack([np.bincount(hole, x) for x in points[start].T])
        triangles = np.concatenate([triangles, np.column_stack([end, start, len(points) + hole])])
        points = np.concatenate([points, sums / np.bincount(hole)[:, None]])

    a, b, c = np.moveaxis(points[triangles] - points.mean(axis=0), 1, 0)
    volume = np.sum(np.cross(a, b) * c) / 6
    if abs(volume) < 1e-9 * np.ptp(points, axis=0).max() ** 3:
        raise MeshDefect("it encloses no volume")
    return points, triangles if volume > 0 else triangles[:, ::-1]
