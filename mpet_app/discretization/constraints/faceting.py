"""Which walls stand for a curved surface, and how far their facets may be from it.

Coplanar facets form a plane, and planes that meet at gentle kinks form a wall. A wall is taken for
curved if it has many planes, or if it bends at nearly every vertex. A few large planes are a
polygon, and so is one large plane among small ones, such as a floor between two fillets.
"""

import logging
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.constraints.conditions import Patch, joined
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.parallel import total

logger = logging.getLogger(__name__)

# Facets that meet at more than this angle form a real edge, and at less than that one a plane.
_EDGE, _PLANE = np.radians(40), 1e-4
_EDGE_IF_CURVED = np.radians(75)  # on a wall that the case calls curved

_FEW_PLANES = {2: 8, 3: 16}
_LARGE = 5  # a large plane has so many times the area of its largest neighbour


class Faceting(NamedTuple):
    """Arrays over some facets.

    Attributes:
        uncertainty: The angle between the normal and the true wall's, which is half the plane's
            greatest kink, however finely the plane is divided. It is 0 where the wall is flat.
        centre: The centroid of the facet's plane: (facets, d).
        axis: If the plane is a strip between parallel kinks, their direction, along which the wall
            is surely straight; otherwise zero: (facets, d).
        stated: Whether the case says that the wall is curved, or that it is not.
        kinked: Whether the plane meets another at a gentle kink.
        divided: Whether the wall's planes have several facets across, as a polygon's would.
        rough: Whether it may be one of many triangles that stand askew on a smooth surface.
    """

    uncertainty: Array
    centre: Array
    axis: Array
    stated: Mask
    kinked: Mask
    divided: Mask
    rough: Mask


def roller_faceting(spaces: Spaces, patches: list[Patch]) -> tuple[Indices, Faceting]:
    """The facets on rollers, and their faceting. Collective."""
    rollers = [patch for patch in patches if patch.kind.holds == "normal"]
    stated = [np.full(len(p.facets), np.nan if p.curved is None else p.curved) for p in rollers]
    chosen = joined(rollers)
    found = _faceting(spaces, chosen, np.concatenate([np.empty(0), *stated]))
    guessed = found.uncertainty[found.kinked & ~found.stated]
    curved, flat = total(spaces.comm, [np.sum(guessed > 0), np.sum(guessed == 0)])
    if curved or flat:
        logger.info(
            "Of the rollers' facets beside gentle kinks, %d are taken for a curved wall and %d "
            "for planes. The boundary key `curved` overrules that.",
            *(curved, flat),
        )
    return chosen, found


def normal_uncertainty(spaces: Spaces, curved: bool | None = None) -> Array:
    """`Faceting.uncertainty` of all exterior facets. Collective."""
    count = spaces.facets.count
    stated = np.full(count, np.nan if curved is None else curved, dtype=float)
    return _faceting(spaces, np.arange(count), stated).uncertainty


def _faceting(spaces: Spaces, chosen: Indices, stated: Array) -> Faceting:
    """`stated` is 1 where the case says curved, 0 where it says flat, and otherwise NaN."""
    geometry, facets = spaces.domain.mesh.geometry, spaces.facets
    vertices = facets.vertices[chosen]
    middles = geometry.x[vertices].mean(axis=1)[:, : spaces.cells.dim]
    numbers = np.asarray(geometry.input_global_indices)[vertices]
    parts = spaces.comm.gather(
        (numbers, facets.normal[chosen], facets.measure[chosen], middles, stated)
    )
    shares = None
    if parts is not None:
        ends = np.cumsum([len(part[0]) for part in parts])
        if ends[-1]:
            whole = _judge(*(np.concatenate(part) for part in zip(*parts, strict=True)))
        else:
            whole = Faceting(np.empty(0), middles, middles, *np.empty((4, 0), bool))
        shares = list(zip(*(np.split(array, ends[:-1]) for array in whole), strict=True))
    return Faceting(*spaces.comm.scatter(shares))


def _judge(
    vertices: Indices, normals: Array, areas: Array, middles: Array, stated: Array
) -> Faceting:
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    count, d = vertices.shape
    a, b, ridges = _adjacent(vertices)
    kink = 2 * np.arcsin(np.minimum(np.linalg.norm(normals[a] - normals[b], axis=1) / 2, 1))
    edge = np.where((stated[a] == 1) & (stated[b] == 1), _EDGE_IF_CURVED, _EDGE)
    gentle = (kink >= _PLANE) & (kink < edge)

    def components(by: Mask) -> Indices:
        graph = sp.coo_array((np.ones(by.sum()), (a[by], b[by])), shape=(count, count))
        return connected_components(graph, directed=False)[1]

    plane, wall = components(kink < _PLANE), components(kink < edge)
    near, far = plane[np.r_[a[gentle], b[gentle]]], plane[np.r_[b[gentle], a[gentle]]]

    def greatest(across_kinks: Array | Indices) -> Array:
        by_plane = np.zeros(count)
        np.maximum.at(by_plane, near, across_kinks)
        return by_plane[plane]

    def distinct(walls: Indices, items: Indices) -> Indices:
        """For each facet, how many different `items` (len(walls), k) its wall has."""
        base = int(items.max(initial=0)) + 1
        pairs = np.unique(walls[:, None].astype(np.int64) * base + items)
        return np.bincount(pairs // base, minlength=count)[wall]

    area, size = np.bincount(plane, areas), np.bincount(plane)
    large = (area[plane] > _LARGE * greatest(area[far])) & (size[plane] > 2 * greatest(size[far]))
    divided = distinct(wall[a[gentle]], ridges[gentle]) <= distinct(wall, vertices) / 2
    many = distinct(wall, plane[:, None]) > _FEW_PLANES[d]
    curved = np.where(np.isnan(stated), (many | ~divided) & ~large, stated == 1)
    centres = np.column_stack([np.bincount(plane, areas * x) / area for x in middles.T])
    angle = greatest(np.tile(kink[gentle], 2)) / 2
    axis = np.zeros_like(normals)
    if d == 3:
        creases = np.tile(np.cross(normals[a[gentle]], normals[b[gentle]]), (2, 1))
        axis = (_common_direction(creases, near, len(size)) * (size > 1)[:, None])[plane]
    rough = many & (d == 3) & ~axis.any(axis=1)
    given = ~np.isnan(stated)
    return Faceting(curved * angle, centres[plane], axis, given, angle > 0, divided, rough)


def _common_direction(vectors: Array, owners: Indices, count: int) -> Array:
    """(count, 3) For each owner, the unit vector to which its `vectors` are parallel, or zero."""
    moments = np.zeros((count, 3, 3))
    np.add.at(moments, owners, vectors[:, :, None] * vectors[:, None])
    values, directions = np.linalg.eigh(moments)
    return directions[..., 2] * (values[:, 1] < _PLANE**2 * values[:, 2])[:, None]


def _adjacent(vertices: Indices) -> tuple[Indices, Indices, Indices]:
    """The pairs of facets that share a ridge, and that ridge's vertices (pairs, d - 1)."""
    count, d = vertices.shape
    ordered = np.sort(vertices, axis=1)
    ridges = np.concatenate([np.delete(ordered, k, axis=1) for k in range(d)])
    order = np.lexsort(ridges.T)
    shared = np.flatnonzero((ridges[order[1:]] == ridges[order[:-1]]).all(axis=1))
    return order[shared] % count, order[shared + 1] % count, ridges[order[shared]]
