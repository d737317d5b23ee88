"""Centres the facets on the borders that they stand for.

The mesher puts vertices on a border, so that the facets cut inside every bulge: a ball of 5 cells'
radius loses up to 1.5% of its volume, and a tube far more. Here each vertex moves by the mean of
the gap between its facets and the border, unless that would spoil a cell. On a flat face, such as
the end of a core, it moves into the face's plane, so that `near` and rollers work there.
"""

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import angles, measures, signed_volumes
from mpet_app.mesh.scans.borders import Borders, libigl
from mpet_app.mesh.scans.tetrahedra import ENVELOPE

_GOOD_ANGLE, _FAIR_ANGLE = 12.0, 6.0
"""No move takes a dihedral angle under these degrees: on a curved border, and on a flat face."""

_ASKEW = np.sqrt([2, 3, 5, 7])
"""The product with these gives different planes different numbers."""

_HALVINGS = 3
"""How often a move that spoils a cell is halved, before it is given up."""


def fitted_points(mesh: MeshData, parts: Indices, borders: Borders, size: float) -> Array:
    """The mesh's new points."""
    reach = 2 * ENVELOPE * size  # A facet that is further from a border stands for none.
    sides = np.flatnonzero(mesh.opposite > np.arange(mesh.opposite.size))
    facets = mesh.facets(sides[parts[sides // 4] != parts[mesh.opposite[sides] // 4]])
    corners = mesh.points[facets]
    # The mean over the edges' midpoints is that over the facet, for a gap that is quadratic.
    samples = ((corners + np.roll(corners, 1, axis=1)) / 2).reshape(-1, 3)
    nearest = libigl().point_mesh_squared_distance(samples, borders.points, borders.triangles)[2]
    gaps = (nearest - samples).reshape(-1, 3, 3)
    widths = np.linalg.norm(gaps, axis=2).max(axis=1)

    areas = measures(corners)
    moves, weights = np.zeros_like(mesh.points), np.zeros(len(mesh.points))
    np.add.at(moves, facets, ((widths < reach) * areas)[:, None, None] * gaps.mean(1)[:, None])
    np.add.at(weights, facets, areas[:, None])
    moves /= np.where(weights > 0, weights, 1)[:, None]

    on_flat, into_planes = _into_flat_faces(mesh.points, facets[widths < reach], borders, size)
    moves[on_flat] = into_planes * (np.linalg.norm(into_planes, axis=1, keepdims=True) < reach)

    touched = moves[mesh.cells].any(axis=(1, 2))
    cells, inside = mesh.cells[touched], parts[touched] >= 0
    wanted = np.where(np.isin(cells, on_flat).any(axis=1), _FAIR_ANGLE, _GOOD_ANGLE)
    least = np.minimum(angles(mesh.points[cells]).min(axis=1), wanted) * inside
    halvings = np.zeros(len(moves), dtype=int)
    while True:
        points = mesh.points + moves * np.where(halvings > _HALVINGS, 0, 0.5**halvings)[:, None]
        spoilt = (signed_volumes(points[cells]) <= 0) | (angles(points[cells]).min(axis=1) < least)
        blamed = np.unique(cells[spoilt])
        if not (halvings[blamed] <= _HALVINGS).any():
            return points
        halvings[blamed] += 1


def _into_flat_faces(
    points: Array, facets: Indices, borders: Borders, size: float
) -> tuple[Indices, Array]:
    """The vertices of the facets on flat faces, and the shortest move of each into all its planes.

    A flat face is a set of the borders' triangles in one plane, with an area of at least size².
    """
    corners = borders.points[borders.triangles] - points[0]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    doubled = np.linalg.norm(normals, axis=1)
    normals *= (np.sign(normals @ _ASKEW[:3]) / doubled.clip(min=1e-300))[:, None]
    planes = np.column_stack([normals, np.sum(normals * corners[:, 0], axis=1) / size])
    face = np.unique(planes.round(5) @ _ASKEW, return_inverse=True)[1]
    large = np.bincount(face, doubled) >= 2 * size**2

    # The mesher may cut a face's rim, so a facet is judged by points well inside it.
    inner = (points[facets].sum(axis=1, keepdims=True) + points[facets]) / 4
    _, triangles, nearest = libigl().point_mesh_squared_distance(
        inner.reshape(-1, 3), borders.points, borders.triangles
    )
    faces = face[triangles].reshape(-1, 3)
    flat = large[faces[:, 0]] & (faces == faces[:, :1]).all(axis=1)
    facets, normals, origins = facets[flat], normals[triangles[::3][flat]], nearest[::3][flat]

    vertices, numbers = np.unique(facets, return_inverse=True)
    projections = (normals[:, :, None] * normals[:, None, :])[:, None]
    matrices, targets = np.zeros((len(vertices), 3, 3)), np.zeros((len(vertices), 3, 1))
    np.add.at(matrices, numbers, projections)
    np.add.at(targets, numbers, projections @ (origins[:, None] - points[facets])[..., None])
    return vertices, (np.linalg.pinv(matrices, rtol=1e-3) @ targets)[..., 0]
