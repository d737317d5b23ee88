"""Cuts quadrilaterals, pyramids, wedges and hexahedra into simplices that fit together.

In 3D every quadrilateral face is cut through its vertex of least number, so that the cells on
its two sides agree. A cell is then the union of the cones from one point to its faces.
"""

import numpy as np
from numpy.typing import NDArray

from mpet_app.mesh.geometry import Reals, first_shortest, signed_volumes
from mpet_app.mesh.raw import QUAD, Shape
from mpet_app.mesh.topology import Indices

_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


def split_cells(shape: Shape, corners: Indices, points: Reals) -> tuple[Indices, Indices, Reals]:
    """The simplices, the row of `corners` that each came from, and the points with any new ones."""
    if shape.corners == shape.dim + 1:
        return corners, np.arange(len(corners)), points
    if shape is QUAD:
        simplices = _split_quadrilaterals(corners, points)
    else:
        simplices, points = _split_solids(shape, corners, points)
    keep = _distinct(simplices)
    keep[~keep.any(axis=1), 0] = True  # A cell that has collapsed altogether is refused later.
    return simplices[keep], np.nonzero(keep)[0], points


def split_faces(corners: Indices) -> tuple[Indices, Indices]:
    """The facets that these faces become, and the row of `corners` that each came from."""
    facets = _triangles(corners) if corners.shape[1] == 4 else corners[:, None]
    keep = _distinct(facets)
    return facets[keep], np.nonzero(keep)[0]


def _distinct(simplices: Indices) -> NDArray[np.bool_]:
    """Which simplices repeat no vertex. Some files write a wedge as a collapsed hexahedron."""
    return (np.diff(np.sort(simplices, axis=-1), axis=-1) != 0).all(axis=-1)


def _triangles(faces: Indices) -> Indices:
    """An array (face, triangle, vertex), in the faces' orientation."""
    if faces.shape[1] == 3:
        return faces[:, None]
    return faces[np.arange(len(faces))[:, None, None], _HALVES[faces.argmin(axis=1) % 2]]


def _split_quadrilaterals(corners: Indices, points: Reals) -> Indices:
    """Along the shorter diagonal, unless that lies outside."""
    options = corners[:, _HALVES]
    areas = signed_volumes(points[options.reshape(-1, 3)]).reshape(-1, 2, 2)
    sound = (areas > 1e-6 * np.abs(areas).sum(axis=2, keepdims=True)).all(axis=2)
    sound |= (areas < -1e-6 * np.abs(areas).sum(axis=2, keepdims=True)).all(axis=2)
    lengths = np.linalg.norm(points[corners[:, :2]] - points[corners[:, 2:]], axis=2)
    return options[np.arange(len(corners)), first_shortest(np.where(sound, lengths, np.inf))]


def _split_solids(shape: Shape, corners: Indices, points: Reals) -> tuple[Indices, Reals]:
    """Cones from the least vertex; from a new point at the centre where those would be flat."""
    surface = np.concatenate([_triangles(corners[:, face]) for face in shape.faces], axis=1)
    apex = np.broadcast_to(corners.min(axis=1)[:, None, None], (*surface.shape[:2], 1))
    cones = np.concatenate([apex, surface], axis=2)
    volumes = signed_volumes(points[cones.reshape(-1, 4)]).reshape(len(corners), -1)
    total = volumes.sum(axis=1, keepdims=True)
    flat = volumes * np.sign(total) < 0.02 * np.abs(total)
    warped = np.flatnonzero((flat & _distinct(cones)).any(axis=1))
    cones[warped, :, 0] = len(points) + np.arange(len(warped))[:, None]
    return cones, np.concatenate([points, points[corners[warped]].mean(axis=1)])
