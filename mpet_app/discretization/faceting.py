"""How far the facets of a wall may be from the smooth surface that they stand for."""

import numpy as np
import scipy.sparse as sp

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.spaces import Spaces

# Facets that meet at more than this angle form a real edge, and at less than that one a plane.
_EDGE, _PLANE = np.radians(40), 1e-4


def normal_uncertainty(spaces: Spaces, chosen: Indices) -> Array:
    """For each chosen facet, the angle between its normal and the true wall's: 0 on a flat wall.

    A wall is curved if it joins three or more planes by gentle kinks. Each plane is then uncertain
    by half its greatest kink, however finely it is divided.
    """
    numbers = np.asarray(spaces.domain.mesh.geometry.input_global_indices)
    facets = spaces.facets
    parts = spaces.comm.gather((numbers[facets.vertices[chosen]], facets.normal[chosen]))
    shares = None
    if parts is not None:
        vertices, normals = (np.concatenate(part) for part in zip(*parts, strict=True))
        ends = np.cumsum([len(part[0]) for part in parts])
        shares = np.split(_half_kinks(vertices, normals) if ends[-1] else np.empty(0), ends[:-1])
    return spaces.comm.scatter(shares)


def _half_kinks(vertices: Indices, normals: Array) -> Array:
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    count, d = vertices.shape
    ordered = np.sort(vertices, axis=1)
    ridges = np.concatenate([np.delete(ordered, k, axis=1) for k in range(d)])
    order = np.lexsort(ridges.T)
    shared = np.flatnonzero((ridges[order[1:]] == ridges[order[:-1]]).all(axis=1))
    a, b = order[shared] % count, order[shared + 1] % count
    kink = 2 * np.arcsin(np.minimum(np.linalg.norm(normals[a] - normals[b], axis=1) / 2, 1))

    def joined(by: Mask) -> Indices:
        graph = sp.coo_array((np.ones(by.sum()), (a[by], b[by])), shape=(count, count))
        return connected_components(graph, directed=False)[1]

    plane, wall = joined(kink < _PLANE), joined(kink < _EDGE)
    gentle = (kink >= _PLANE) & (kink < _EDGE)
    greatest = np.zeros(count)
    np.maximum.at(greatest, plane[np.r_[a[gentle], b[gentle]]], np.tile(kink[gentle], 2))
    planes = np.bincount(wall[np.unique(plane, return_index=True)[1]])
    return np.where(planes[wall] >= 3, greatest[plane] / 2, 0.0)
