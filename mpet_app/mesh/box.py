"""Rectangles and boxes, cut into simplices as DOLFINx cuts its unit square and cube."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from mpet_app.mesh.data import Group, MeshData
from mpet_app.mesh.geometry import signed_volumes

_SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}


def box(size: Sequence[float], counts: Sequence[int]) -> MeshData:
    """The box from the origin to `size`, with its sides as facet groups."""
    dim = len(counts)
    shape = np.array(counts) + 1
    grid = np.indices(tuple(shape[::-1])).reshape(dim, -1)[::-1].T  # x runs fastest
    stride = np.cumprod([1, *shape[:-1]])

    # Kuhn's simplices: one for each path along the edges from a block's first corner to its last.
    steps = np.eye(dim)[list(permutations(range(dim)))]
    paths = np.concatenate([np.zeros_like(steps[:, :1]), steps.cumsum(axis=1)], axis=1)
    clockwise = signed_volumes(paths) < 0
    paths[clockwise, -2:] = paths[clockwise, :-3:-1]
    first_corners = np.flatnonzero((grid < counts).all(axis=1))
    cells = (first_corners[:, None, None] + paths.astype(np.int64) @ stride).reshape(-1, dim + 1)

    sides = []
    for axis, names in enumerate(_SIDES[dim]):
        for name, level in zip(names, (0, counts[axis]), strict=True):
            on_side = (grid[:, axis] == level)[cells]
            touching = np.flatnonzero(on_side.sum(axis=1) == dim)
            sides.append(Group(name, None, (dim + 1) * touching + on_side[touching].argmin(axis=1)))
    points = np.ascontiguousarray(grid / counts * np.array(size, dtype=np.float64))
    return MeshData(points, cells, facet_groups=tuple(sides))
