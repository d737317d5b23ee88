"""The surface of an axisymmetric body: its section in x ≥ 0, turned about the y axis."""

import numpy as np
import pyvista as pv

from mpet_app.arrays import Array, Indices
from mpet_app.plot.body import Body
from mpet_app.plot.section import Section

# The angles at which the section stands, every 4.5°. At that the outline looks round.
_FULL_TURN = np.linspace(0, 2 * np.pi, 81)
_THREE_QUARTERS = _FULL_TURN[:61]


class TurnedSection(Section):
    """If it is `opened`, the quarter with x > 0 and z > 0 is cut away, which bares the section."""

    def __init__(self, body: Body, opened: bool) -> None:
        angles, cells = _THREE_QUARTERS if opened else _FULL_TURN, np.arange(len(body.cells))
        ends = [_surface(turn(body.points, angle), body.cells, cells) for angle in angles[[0, -1]]]
        super().__init__(body, _swept_border(body, angles), ends if opened else [])

    def vectors(self, corners: Array) -> Array:
        places = self.points[self.triangles]
        # A corner on the axis has no angle of its own, and takes that of its triangle.
        x, _, z = (places + 1e-12 * places.mean(axis=1, keepdims=True)).reshape(-1, 3).T
        return turn(self.sample(corners), np.arctan2(-z, x))

    def _in_mesh(self, points: Array) -> Array:
        return turn_back(points)


def turn(vectors: Array, angles: Array) -> Array:
    """Points or vectors (..., 3) of the plane z = 0, turned about the y axis."""
    x, y = vectors[..., 0], vectors[..., 1]
    return np.stack(np.broadcast_arrays(x * np.cos(angles), y, -x * np.sin(angles)), axis=-1)


def turn_back(points: Array) -> Array:
    """The points of the section that lie on the same circles about the axis as these (..., 3)."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack([np.hypot(x, z), y, 0 * z], axis=-1)


def _swept_border(body: Body, angles: Array) -> pv.PolyData:
    """Two triangles for each side on the section's border, between each angle and the next."""
    a, b, c = np.moveaxis(body.points[body.cells], 1, 0)
    # All are wound one way, so that neighbours are shaded as one smooth surface.
    cells = np.where(np.cross(b - a, c - a)[:, 2:] > 0, body.cells, body.cells[:, ::-1])
    sides = cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    keys = sides.min(axis=1) * len(body.points) + sides.max(axis=1)
    _, first, count = np.unique(keys, return_index=True, return_counts=True)
    border = first[count == 1]
    points = turn(body.points[sides[border]], angles[:, None, None])
    numbers = np.arange(points.size // 3).reshape(len(angles), -1, 2)
    quadrilaterals = np.concatenate([numbers[:-1], numbers[1:]], axis=-1)
    triangles = quadrilaterals[..., [[0, 2, 1], [1, 2, 3]]]
    owners = np.broadcast_to(border[:, None] // 3, triangles.shape[:-1])
    return _surface(points.reshape(-1, 3), triangles.reshape(-1, 3), owners.ravel())


def _surface(points: Array, triangles: Indices, cells: Indices) -> pv.PolyData:
    surface = pv.PolyData.from_regular_faces(points, triangles)
    surface.cell_data["cell"] = cells
    return surface
