"""Red-green refinement, of the whole mesh or of chosen cells.

A red cut halves every edge of a cell, and gives 4 triangles or 8 tetrahedra of about its shape.
Cells are cut so, level by level, until neighbours differ by at most one level. Green cuts then
split the cells that have a hanging node. They give worse shapes, so they are made once, at the end.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Indices, Mask
from mpet_app.mesh.data import Group, MeshData
from mpet_app.mesh.geometry import first_shortest, signed_volumes
from mpet_app.mesh.prepare.groups import ElementMap
from mpet_app.mesh.topology import local_edges

# A cell's nodes are its vertices, then the midpoints of its edges in the order of `combinations`.
_TRIANGLES = [[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]]
_CORNER_TETRAHEDRA = [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]]
# The octahedron between the corner tetrahedra: its three diagonals, and the ring around each.
_DIAGONALS = [[4, 9], [5, 8], [6, 7]]
_RINGS = [[5, 6, 8, 7], [4, 6, 9, 7], [4, 5, 9, 8]]
# The nodes of a tetrahedron's face i, in the order of a triangle's.
_FACES = np.array([[1, 2, 3, 7, 8, 9], [0, 2, 3, 5, 6, 9], [0, 1, 3, 4, 6, 8], [0, 1, 2, 4, 5, 7]])


@dataclass(frozen=True)
class Cells:
    """Cells that lie within those of a coarse mesh.

    Attributes:
        vertices: (cells, d + 1)
        origin: The coarse cell that each lies in.
        support: For each vertex, bit i is set unless it lies on facet i of that coarse cell.
    """

    vertices: Indices
    origin: Indices
    support: NDArray[np.uint8]

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, rows: Indices | Mask) -> "Cells":
        return Cells(self.vertices[rows], self.origin[rows], self.support[rows])

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(
            np.concatenate([self.vertices, other.vertices]),
            np.concatenate([self.origin, other.origin]),
            np.concatenate([self.support, other.support]),
        )

    def children(self, midpoints: Indices, pattern: Indices) -> "Cells":
        """Cut each by its `pattern` (cells, children, d + 1) of nodes."""
        width, count = self.vertices.shape[1], pattern.shape[1]
        a, b = local_edges(width)
        nodes = np.hstack([self.vertices, midpoints])
        support = np.hstack([self.support, self.support[:, a] | self.support[:, b]])
        pattern = pattern.reshape(len(self), count * width)
        vertices = np.take_along_axis(nodes, pattern, axis=1)
        support = np.take_along_axis(support, pattern, axis=1)
        origin = self.origin.repeat(count)
        return Cells(vertices.reshape(-1, width), origin, support.reshape(-1, width))

    def coarse_sides(self) -> Indices:
        """For each side (cells, d + 1), the side of the coarse mesh that it lies on, or -1."""
        width = self.vertices.shape[1]
        facet = np.full(2**width, -1)
        facet[2**width - 1 - 2 ** np.arange(width)] = np.arange(width)
        spans = [np.bitwise_or.reduce(np.delete(self.support, i, 1), 1) for i in range(width)]
        local = facet[np.column_stack(spans)]
        return np.where(local < 0, -1, width * self.origin[:, None] + local)


class Refiner:
    """A mesh under refinement. Its `leaves` come of red cuts alone, and may have hanging nodes."""

    def __init__(self, mesh: MeshData) -> None:
        self.coarse, self.points = mesh, mesh.points
        support = np.tile(2 ** np.arange(mesh.dim + 1, dtype=np.uint8), (len(mesh.cells), 1))
        self.leaves = Cells(mesh.cells, np.arange(len(mesh.cells)), support)
        # The sorted keys of the edges that have been halved, and the vertex in the middle of each.
        self._halved = np.empty(0, dtype=np.int64)
        self._middles = np.empty(0, dtype=np.int64)

    def cut(self, chosen: Mask) -> Mask:
        """Cut these leaves red, and as many others as green cuts then need.

        Returns which leaves are new, or touch a new one.
        """
        corners = []
        while chosen.any():
            children = self.red(self.leaves[chosen])
            corners.append(children.vertices.ravel())
            self.leaves = self.leaves[~chosen] + children
            chosen = self._unbalanced()
        touched = np.zeros(len(self.points), dtype=bool)
        touched[np.concatenate(corners)] = True
        return touched[self.leaves.vertices].any(axis=1)

    def closed(self) -> tuple[Cells, Indices]:
        """Conforming cells, and the leaf that each is, or is a part of."""
        rows, midpoints = self._hanging()
        whole = np.setdiff1d(np.arange(len(self.leaves)), rows, assume_unique=True)
        # While they are cut, the parts have their leaf for an origin.
        cells = Cells(self.leaves.vertices[rows], rows, self.leaves.support[rows])
        parts = Cells(self.leaves.vertices[whole], whole, self.leaves.support[whole])
        if self.coarse.dim == 3:  # A face whose edges are all halved has been cut red.
            full = (midpoints[:, _FACES[:, 3:] - 4] >= 0).all(axis=2)
            fan = full.any(axis=1)
            parts += cells[fan].children(midpoints[fan], _fans()[full[fan].argmax(axis=1)])
            cells, midpoints = cells[~fan], midpoints[~fan]
        while len(cells):
            cells = cells.children(midpoints, self._bisections(cells, midpoints))
            midpoints = self._midpoints(cells.vertices)
            done = (midpoints < 0).all(axis=1)
            parts, cells, midpoints = parts + cells[done], cells[~done], midpoints[~done]
        return Cells(parts.vertices, self.leaves.origin[parts.origin], parts.support), parts.origin

    def mesh(self, cells: Cells) -> MeshData:
        """The mesh of these conforming cells, in the order of the coarse ones, with its groups."""
        coarse, cells = self.coarse, cells[np.argsort(cells.origin, kind="stable")]
        on_coarse = cells.coarse_sides().ravel()
        sides = np.flatnonzero(on_coarse >= 0)
        cell_of = ElementMap(cells.origin, np.arange(len(cells)))
        side_of = ElementMap(on_coarse[sides], sides)

        def carried(groups: tuple[Group, ...], targets: ElementMap) -> tuple[Group, ...]:
            return tuple(replace(g, members=targets.expand(g.members)[1]) for g in groups)

        return replace(
            coarse,
            points=self.points,
            cells=cells.vertices,
            cell_groups=carried(coarse.cell_groups, cell_of),
            facet_groups=carried(coarse.facet_groups, side_of),
            node_sets=carried(coarse.node_sets, side_of),
            borders=carried(coarse.borders, side_of),
            cell_arrays={name: values[cells.origin] for name, values in coarse.cell_arrays.items()},
        )

    def red(self, cells: Cells) -> Cells:
        """The children. The inner octahedron is cut along its shortest diagonal, so shapes last."""
        a, b = local_edges(self.coarse.dim + 1)
        keys, edge = np.unique(
            _keys(cells.vertices[:, a], cells.vertices[:, b]), return_inverse=True
        )
        middles = self._lookup(keys)
        new = keys[middles < 0]
        middles[middles < 0] = numbers = len(self.points) + np.arange(len(new))
        ends = np.column_stack(np.divmod(new, 2**32))
        self.points = np.concatenate([self.points, self.points[ends].mean(axis=1)])
        places = np.searchsorted(self._halved, new)
        self._halved = np.insert(self._halved, places, new)
        self._middles = np.insert(self._middles, places, numbers)

        midpoints = middles[edge].reshape(len(cells), -1)
        choice = np.zeros(len(cells), dtype=np.int64)
        if self.coarse.dim == 3:
            ends = self.points[midpoints[:, np.array(_DIAGONALS) - 4]]
            choice = first_shortest(np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2))
        return cells.children(midpoints, _red_patterns(self.coarse.dim)[choice])

    def _unbalanced(self) -> Mask:
        """The leaves that no green cut suits: beside cells two levels finer, or too much halved."""
        rows, midpoints = self._hanging()
        width = self.coarse.dim + 1
        a, b = local_edges(width)
        vertices, (first, second) = self.leaves.vertices[rows], local_edges(len(a))
        ends = np.hstack([vertices[:, a], vertices[:, b], midpoints[:, first]])
        other_ends = np.hstack([midpoints, midpoints, midpoints[:, second]])
        too_fine = (self._lookup(_keys(ends, other_ends)) >= 0).any(axis=1)
        halved = midpoints >= 0
        crowded = halved.all(axis=1)
        if width == 4:
            crowded = halved[:, _FACES[:, 3:] - 4].all(axis=2).any(axis=1) & (halved.sum(1) > 3)
        chosen = np.zeros(len(self.leaves), dtype=bool)
        chosen[rows[too_fine | crowded]] = True
        return chosen

    def _hanging(self) -> tuple[Indices, Indices]:
        """The leaves with a halved edge, and their `_midpoints`."""
        is_end = np.zeros(len(self.points), dtype=bool)
        is_end[np.concatenate(np.divmod(self._halved, 2**32))] = True
        rows = np.flatnonzero(is_end[self.leaves.vertices].sum(axis=1) > 1)
        midpoints = self._midpoints(self.leaves.vertices[rows])
        hanging = (midpoints >= 0).any(axis=1)
        return rows[hanging], midpoints[hanging]

    def _bisections(self, cells: Cells, midpoints: Indices) -> Indices:
        """Each cell's pattern for its longest halved edge.

        Ties go to the lower midpoint, so the two cells on a face cut it in the same order.
        """
        a, b = local_edges(self.coarse.dim + 1)
        along = self.points[cells.vertices[:, a]] - self.points[cells.vertices[:, b]]
        length = np.where(midpoints >= 0, (along**2).sum(axis=2), -1)
        edge = np.lexsort((midpoints, -length), axis=1)[:, 0]
        width, rows = self.coarse.dim + 1, np.arange(len(cells))
        pattern = np.tile(np.arange(width), (len(cells), 2, 1))
        pattern[rows, 0, a[edge]] = pattern[rows, 1, b[edge]] = width + edge
        return pattern

    def _midpoints(self, vertices: Indices) -> Indices:
        """For each edge (cells, edges), the vertex that halves it, or -1."""
        a, b = local_edges(vertices.shape[1])
        return self._lookup(_keys(vertices[:, a], vertices[:, b]))

    def _lookup(self, keys: Indices) -> Indices:
        position = np.searchsorted(self._halved, keys)
        found = np.append(self._halved, 0)[position] == keys
        return np.where(found, np.append(self._middles, -1)[position], -1)


def refine(mesh: MeshData) -> MeshData:
    """Halve every edge. Cell c becomes the cells 2^d c, ..., 2^d (c + 1) - 1."""
    refiner = Refiner(mesh)
    return refiner.mesh(refiner.red(refiner.leaves))


def _keys(ends: Indices, other_ends: Indices) -> Indices:
    """One number for each edge. It is negative if an end is -1."""
    return np.minimum(ends, other_ends) * 2**32 + np.maximum(ends, other_ends)


@cache
def _red_patterns(dim: int) -> Indices:
    if dim == 2:
        return _oriented([_TRIANGLES])
    return _oriented(
        [
            _CORNER_TETRAHEDRA + [[*diagonal, ring[i - 1], ring[i]] for i in range(4)]
            for diagonal, ring in zip(_DIAGONALS, _RINGS, strict=True)
        ]
    )


@cache
def _fans() -> Indices:
    """For each face of a tetrahedron, the cones from the far vertex to its four red triangles."""
    return _oriented([[[i, *face[t]] for t in _TRIANGLES] for i, face in enumerate(_FACES)])


def _oriented(patterns: list[list[list[int]]]) -> Indices:
    """The patterns, with each child turned as its parent is."""
    children = np.array(patterns)
    vertices = np.eye(children.shape[2])
    barycentric = np.vstack([vertices, vertices[local_edges(len(vertices))].mean(axis=0)])
    for cells in children:
        clockwise = signed_volumes(barycentric[cells][..., 1:]) < 0
        cells[clockwise, -2:] = cells[clockwise, :-3:-1]
    return children
