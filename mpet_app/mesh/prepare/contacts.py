"""Finds cells that touch without being joined, and cells that overlap.

Only the boundary need be searched. If no cell folds over its neighbour, cells can overlap only
where exterior facets meet, or where one piece of the mesh lies wholly inside another.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.mesh import topology
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import heights, normals

# Places count as one if they are nearer than this share of the cells' least height. That is far
# more than a text file rounds off, and far less than any gap that a mesh resolves.
_CLOSE = 1e-3
_FACING = -0.9  # the greatest cosine between the normals of facets that lie on each other
_BATCH = 50_000  # pairs that are tested at once


class Contacts:
    """Where a mesh's exterior facets meet. Facets are counted in the order of `mesh.exterior`."""

    def __init__(self, mesh: MeshData) -> None:
        self._mesh = mesh
        self._cell, local = np.divmod(mesh.exterior, mesh.dim + 1)
        self._facets = mesh.facets(mesh.exterior)
        self._corners = mesh.points[self._facets]
        cells = mesh.points[mesh.cells[self._cell]]
        self._normal = normals(cells)[np.arange(len(local)), local]
        height = heights(cells).min(axis=1)
        round_off = (2e-7 if mesh.single else 1e-14) * np.abs(mesh.points).max()
        self._tolerance = np.clip(round_off, _CLOSE * height, 0.1 * height)

    @cached_property
    def doubled_nodes(self) -> tuple[Indices, Indices]:
        """Pairs of vertices at one place."""
        reach = np.full(len(self._mesh.points), np.inf)
        np.minimum.at(reach, self._facets, self._tolerance[:, None])
        nodes = np.flatnonzero(np.isfinite(reach))
        points, reach = self._mesh.points[nodes], reach[nodes, None]
        a, b = _meeting_boxes(points - reach, points + reach)
        close = np.abs(points[a] - points[b]).max(axis=1) <= np.minimum(reach[a], reach[b])[:, 0]
        return nodes[a[close]], nodes[b[close]]

    def matching_seam(self) -> Array:
        """The midpoints of the facets that lie on another with doubled nodes, corner on corner."""
        a, b = self._twins
        return self._corners[a[self._facing(a, b)]].mean(axis=1)

    def other_seam(self) -> Array:
        """The midpoints of the facets that touch others in any other way, as at hanging nodes."""
        return self._corners[self._touching].mean(axis=1)

    def overlap(self) -> tuple[int, int] | None:
        """Two cells that share some volume, if there are any."""
        mesh = self._mesh
        for cells, others, tolerance in self._suspects():
            for start in range(0, len(cells), _BATCH):
                batch = slice(start, start + _BATCH)
                a, b, depth = cells[batch], others[batch], tolerance[batch]
                found = _intersecting(mesh.points[mesh.cells[a]], mesh.points[mesh.cells[b]], depth)
                if found.size:
                    return int(a[found[0]]), int(b[found[0]])
        return None

    @cached_property
    def _places(self) -> Indices:
        """A number for each vertex, which those at one place share."""
        return topology.components(len(self._mesh.points), *self.doubled_nodes)

    @cached_property
    def _twins(self) -> tuple[Indices, Indices]:
        return topology.equal_pairs(topology.keys(self._places[self._facets]))

    @cached_property
    def _near(self) -> tuple[Indices, Indices]:
        """The pairs of facets that may meet, less those of a matching seam."""
        rest = np.setdiff1d(np.arange(len(self._facets)), np.concatenate(self._twins))
        corners, margin = self._corners[rest], self._tolerance[rest, None]
        a, b = _meeting_boxes(corners.min(axis=1) - margin, corners.max(axis=1) + margin)
        apart = self._cell[rest[a]] != self._cell[rest[b]]
        return rest[a[apart]], rest[b[apart]]

    @cached_property
    def _touching(self) -> Mask:
        """Which facets lie on another. On a curved seam they meet only at its doubled nodes."""
        facing = self._facing(*self._near)
        a, b = (facets[facing] for facets in self._near)
        tolerance = np.minimum(self._tolerance[a], self._tolerance[b])
        first, second = (self._corners[x] - self._corners[a, :1] for x in (a, b))
        gap = np.minimum(
            np.abs(np.einsum("nvx,nx->nv", second, self._normal[a])).max(axis=1),
            np.abs(np.einsum("nvx,nx->nv", first - second[:, :1], self._normal[b])).max(axis=1),
        )
        axes = np.concatenate([_edges(first), _edges(second)], axis=1)
        if self._mesh.dim == 3:
            axes = np.cross(axes, self._normal[a, None])
        covers = _penetration(first, second, axes) > tolerance
        pinned = self._share_doubled_node(self._facets[a], self._facets[b])
        touches = covers & ((gap <= tolerance) | pinned)
        return np.isin(np.arange(len(self._facets)), [a[touches], b[touches]])

    def _suspects(self) -> Iterator[tuple[Indices, Indices, Array]]:
        """Pairs of cells that may overlap, and by how much they may do so through round-off."""
        mesh, cell = self._mesh, self._cell
        twin, other = self._twins
        alike = ~self._facing(twin, other)
        yield cell[twin[alike]], cell[other[alike]], self._tolerance[twin[alike]]

        a, b = self._near
        # Warped faces on a seam may be cut along different diagonals.
        on_seam = np.isin(cell, np.concatenate([cell[self._touching], cell[twin], cell[other]]))
        cleared = on_seam[a] & on_seam[b]
        cleared[cleared] = self._share_doubled_node(*(mesh.cells[cell[x[cleared]]] for x in (a, b)))
        if mesh.dim == 3:  # Neighbours on the surface are most of the pairs, and the dearest.
            one_piece = mesh.pieces[cell[a]] == mesh.pieces[cell[b]]
            cleared |= one_piece & _equal(self._facets[a], self._facets[b]).any(axis=(1, 2))
        a, b = a[~cleared], b[~cleared]
        yield cell[a], cell[b], np.minimum(self._tolerance[a], self._tolerance[b])

        if mesh.pieces.any():  # One cell on each piece's outer surface, against all others.
            order = np.argsort(self._corners[..., 0].min(axis=1), kind="stable")
            outer = order[np.unique(mesh.pieces[cell[order]], return_index=True)[1]]
            corners = mesh.points[mesh.cells]
            centre = corners[cell[outer]].mean(axis=1)
            k, around = _meeting_boxes(centre, centre, (corners.min(axis=1), corners.max(axis=1)))
            k, around = (x[mesh.pieces[cell[outer[k]]] != mesh.pieces[around]] for x in (k, around))
            inside = _contains(corners[around], centre[k])
            yield cell[outer[k[inside]]], around[inside], self._tolerance[outer[k[inside]]]

    def _facing(self, a: Indices, b: Indices) -> Mask:
        return np.einsum("nx,nx->n", self._normal[a], self._normal[b]) < _FACING

    def _share_doubled_node(self, first: Indices, second: Indices) -> Mask:
        at_one_place = _equal(self._places[first], self._places[second])
        return (at_one_place & ~_equal(first, second)).any(axis=(1, 2))


def _equal(first: Indices, second: Indices) -> Mask:
    return first[:, :, None] == second[:, None]


def _edges(corners: Array) -> Array:
    start, end = topology.local_edges(corners.shape[1])
    return corners[:, end] - corners[:, start]


def _contains(cells: Array, points: Array) -> Mask:
    outward = np.einsum("nfx,nfx->nf", normals(cells), points[:, None] - np.roll(cells, 1, axis=1))
    return (outward <= _CLOSE * heights(cells)).all(axis=1)


def _intersecting(first: Array, second: Array, tolerance: Array) -> Indices:
    """The pairs of cells that no line or plane parts, by the separating axis theorem."""
    first, second = first - first[:, :1], second - first[:, :1]
    left = np.arange(len(first))
    for cells in first, second:
        left = left[_penetration(first[left], second[left], normals(cells[left])) > tolerance[left]]
    if first.shape[2] == 3:
        axes = np.cross(_edges(first[left])[:, :, None], _edges(second[left])[:, None])
        depth = _penetration(first[left], second[left], axes.reshape(len(left), 36, 3))
        left = left[depth > tolerance[left]]
    return left


def _penetration(first: Array, second: Array, axes: Array) -> Array:
    """The least overlap of two simplices' projections on some `axes` (pairs, axes, d)."""
    a, b = (np.einsum("nvx,nax->vna", corners, axes) for corners in (first, second))
    overlap = np.minimum(a.max(axis=0) - b.min(axis=0), b.max(axis=0) - a.min(axis=0))
    length = np.linalg.norm(axes, axis=2)
    depth = np.divide(overlap, length, out=np.full_like(overlap, np.inf), where=length > 0)
    return depth.min(axis=1)


def _meeting_boxes(
    low: Array, high: Array, others: tuple[Array, Array] | None = None
) -> tuple[Indices, Indices]:
    """The pairs of boxes that meet: of one of these and one of the `others`, or of two of these."""
    pairs = [np.empty((2, 0), dtype=np.int64)]
    other_low, other_high = others or (low, high)
    if len(low):
        unit = np.mean(other_high - other_low, axis=0)  # Layered meshes have flat boxes.
        own = _trees(low / unit, high / unit)
        theirs = _trees(other_low / unit, other_high / unit) if others else own
        for position, (members, tree, reach) in enumerate(own):
            for other_members, other_tree, more in theirs[0 if others else position :]:
                near = tree.sparse_distance_matrix(
                    other_tree, reach + more, p=np.inf, output_type="ndarray"
                )
                near = near[near["i"] < near["j"]] if tree is other_tree else near
                a, b = members[near["i"]], other_members[near["j"]]
                meet = ((low[a] <= other_high[b]) & (other_low[b] <= high[a])).all(axis=1)
                pairs.append(np.array([a[meet], b[meet]]))
    first, second = np.concatenate(pairs, axis=1)
    return first, second


def _trees(low: Array, high: Array) -> list[tuple[Indices, KDTree, float]]:
    """For each class of boxes of like size: its members, their centres' tree, and their reach."""
    centres, reach = (low + high) / 2, (high - low).max(axis=1) / 2
    octave = np.frexp(reach)[1]
    classes = (np.flatnonzero(octave == size) for size in np.unique(octave))
    return [(k, KDTree(centres[k], balanced_tree=False), reach[k].max()) for k in classes]
