"""The surface that a picture paints: a body's outside, a cut-away of it, or slices through it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyvista as pv

from mpet_app.arrays import Array, Indices
from mpet_app.errors import InputError
from mpet_app.plot.body import Body
from mpet_app.plot.units import quantity

_CREASE = np.cos(np.radians(50))


@dataclass(frozen=True)
class Plane:
    axis: int
    position: float
    side: float
    """+1 or -1: the side of it that a cut removes."""

    @property
    def normal(self) -> Array:
        return self.side * np.eye(3)[self.axis]

    @property
    def origin(self) -> Array:
        return self.position * np.eye(3)[self.axis]


def read_planes(key: str, text: str, body: Body, centre: Array, eye: Array) -> list[Plane]:
    """The planes of `x=10mm,y`. One with no position goes through `centre`."""
    planes: list[Plane] = []
    for entry in text.split(","):
        name, _, given = (part.strip() for part in entry.partition("="))
        if name not in ("x", "y", "z") or any(p.axis == "xyz".index(name) for p in planes):
            words = "none, corner, or " if key == "cut" else ""
            raise InputError(
                f"{key}: cannot read '{text}'. "
                f"Give {words}up to one plane for each axis, as in z or x=10mm,y."
            )
        axis = "xyz".index(name)
        position = quantity(key, given, "m") if given else centre[axis]
        low, high = body.low[axis], body.high[axis]
        # A plane that runs along faces of the mesh has no one cell to take its values from.
        nudge = 1e-5 * (high - low)
        if not low - nudge <= position <= high + nudge:
            raise InputError(
                f"{key}: {entry} misses the body, whose {name} runs from {low:g} to {high:g} m."
            )
        side = 1.0 if eye[axis] >= 0 else -1.0
        position = np.clip(position - side * nudge, low + nudge, high - nudge)
        planes.append(Plane(axis, float(position), side))
    return planes


class Section:
    """Triangles, each inside one cell, so that any step's fields are sampled without cutting again.

    Attributes:
        outline: The edges along borders, cuts, creases and the joins of regions.
        edges: The edges between cells.
        on_planes: Whether each triangle lies in a plane that cuts the body.
    """

    def __init__(self, body: Body, boundary: pv.PolyData, faces: Sequence[pv.PolyData]) -> None:
        filled = [piece for piece in (boundary, *faces) if piece.n_cells]
        if not filled:
            raise InputError("Nothing of the body is left to draw. Move the cut or the slice.")
        corners = np.concatenate([piece.points[piece.regular_faces] for piece in filled])
        cells = np.concatenate([piece.cell_data["cell"] for piece in filled])
        sources = np.repeat(np.arange(len(filled)), [piece.n_cells for piece in filled])

        keys = np.round((corners.reshape(-1, 3) - body.low) / (1e-9 * body.extent.max()))
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        triangles = inverse.reshape(-1, 3)
        proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)

        self.points: Array = corners.reshape(-1, 3)[first]
        self.triangles: Indices = triangles[proper]
        self.on_planes = np.flatnonzero(proper) >= boundary.n_cells
        self._cells: Indices = cells[proper]
        self._weights = body.barycentric(self._in_mesh(corners[proper]), self._cells)
        self.outline, self.edges = self._lines(body, sources[proper])

    def sample(self, corners: Array) -> Array:
        """Values at the corners of the cells, at those of the triangles: (3 triangles, ...)."""
        values = np.einsum("tkc,tc...->tk...", self._weights, corners[self._cells])
        return values.reshape(-1, *corners.shape[2:])

    def vectors(self, corners: Array) -> Array:
        """`sample`, for a vector field."""
        return self.sample(corners)

    def at_points(self, corners: Array) -> Array:
        """A continuous vector field at `points`."""
        values = np.zeros((len(self.points), 3))
        values[self.triangles.ravel()] = self.vectors(corners)
        return values

    def _in_mesh(self, points: Array) -> Array:
        """The points of the mesh whose values these show."""
        return points

    def _lines(self, body: Body, sources: Indices) -> tuple[Indices, Indices]:
        sides = np.sort(self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
        keys = sides[:, 0] * len(self.points) + sides[:, 1]
        _, first, count = np.unique(keys, return_index=True, return_counts=True)
        last = np.argsort(keys, kind="stable")[np.cumsum(count) - 1]
        edges, a, b = sides[first], first // 3, last // 3

        normals = unit_normals(self.points, self.triangles)
        cosines = np.abs((normals[a] * normals[b]).sum(axis=1))
        between = self._cells[a] != self._cells[b]
        # Only at the rim of a flat face: a rough surface, such as a cortex, is creased all over.
        level = between & (cosines > 1 - 1e-9)
        flat = np.bincount(np.r_[a[level], b[level]], minlength=len(normals)) > 0
        creases = (cosines < _CREASE) & (flat[a] | flat[b] | body.axisymmetric)
        regions = body.regions[self._cells]
        outline = (count != 2) | creases | (sources[a] != sources[b]) | (regions[a] != regions[b])
        return edges[outline], edges[between]


def cut_away(body: Body, planes: Sequence[Plane]) -> Section:
    """The body less what lies beyond all of `planes`; with none, the whole body."""
    if not planes:
        return Section(body, body.boundary, [])
    faces = [
        _part(face, [other for other in planes if other != plane], beyond=True)
        for plane, face in zip(planes, _faces(body, planes), strict=True)
    ]
    return Section(body, _part(body.boundary, planes, beyond=False), faces)


def slices(body: Body, planes: Sequence[Plane]) -> Section:
    return Section(body, pv.PolyData(), _faces(body, planes))


def unit_normals(points: Array, triangles: Indices) -> Array:
    a, b, c = np.moveaxis(points[triangles], 1, 0)
    normals = np.cross(b - a, c - a)
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def _faces(body: Body, planes: Sequence[Plane]) -> list[pv.PolyData]:
    grid = body.grid(body.points)
    return [grid.slice(p.normal, origin=p.origin, generate_triangles=True) for p in planes]


def _part(surface: pv.PolyData, planes: Sequence[Plane], beyond: bool) -> pv.PolyData:
    """The part of `surface` that lies beyond all of `planes`, or else the rest of it."""
    if not surface.n_cells or not planes:
        return surface
    # Splitting all of it along every plane leaves no vertex in the middle of another's edge.
    for plane in planes:
        halves = surface.clip(plane.normal, origin=plane.origin, return_clipped=True)
        surface = pv.merge([half for half in halves if half.n_cells], merge_points=False)
    surface = surface.triangulate()
    centres = surface.points[surface.regular_faces].mean(axis=1)
    kept = np.all([(centres - p.origin) @ p.normal > 0 for p in planes], axis=0) == beyond
    part = pv.PolyData.from_regular_faces(surface.points, surface.regular_faces[kept])
    if kept.any():
        part.cell_data["cell"] = surface.cell_data["cell"][kept]
    return part
