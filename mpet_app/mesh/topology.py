"""Which entities are the same, and which are connected, from vertex numbers alone."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mpet_app.arrays import Indices


def local_facets(vertices: int) -> Indices:
    """Row i lists the vertices of a simplex other than i: its facet i, as in DOLFINx."""
    return np.array([np.delete(np.arange(vertices), i) for i in range(vertices)])


def local_edges(vertices: int) -> Indices:
    """(2, edges) The two ends of each edge of a simplex."""
    return np.array(np.triu_indices(vertices, 1))


def all_facets[T: np.integer](simplices: NDArray[T]) -> NDArray[T]:
    """The vertices of every side of every simplex."""
    width = simplices.shape[1]
    return simplices.take(local_facets(width), axis=1).reshape(-1, width - 1)


def keys(entities: Indices) -> Indices:
    """One integer for each row, equal where rows hold the same vertices in any order.

    The keys sort as the sorted rows do. They can be compared only within one call.
    """
    return _sorted_keys(np.sort(entities, axis=1))


def _sorted_keys(rows: NDArray[np.integer]) -> Indices:
    base = int(rows.max(initial=0)) + 1
    key = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key *= base
        key += column
    return key


def find(wanted: Indices, among: Indices) -> Indices:
    """For each row of `wanted`, the first row of `among` with the same vertices, or -1."""
    if not len(among) or not len(wanted):
        return np.full(len(wanted), -1)
    key = keys(np.concatenate([among, wanted]))
    known, first = np.unique(key[: len(among)], return_index=True)
    sought = key[len(among) :]
    position = np.minimum(np.searchsorted(known, sought), len(known) - 1)
    return np.where(known[position] == sought, first[position], -1)


def find_sides(facets: Indices, cells: Indices) -> Indices:
    """For each facet, the first side of a cell that has its vertices, or -1."""
    width = cells.shape[1]
    wanted = np.zeros(max(facets.max(initial=0), cells.max()) + 1, dtype=bool)
    wanted[facets] = True
    # Searching only the sides whose vertices are all wanted saves most of the time and memory.
    hit = wanted[cells]
    cell, local = np.nonzero(hit.sum(axis=1, keepdims=True, dtype=np.int8) - hit == width - 1)
    found = find(facets, cells[cell[:, None], local_facets(width)[local]])
    return np.append(width * cell + local, -1)[found]


def equal_pairs(key: Indices) -> tuple[Indices, Indices]:
    """Pairs of positions that chain together all entries of equal key."""
    order = np.argsort(key, kind="stable")
    repeats = np.flatnonzero(np.diff(key[order]) == 0)
    return order[repeats], order[repeats + 1]


def opposite_sides(cells: Indices) -> Indices:
    """For each side of each cell, another side with the same vertices, or -1."""
    facets = all_facets(cells.astype(np.int32))  # The largest array in building a mesh.
    facets.sort(axis=1)
    key = _sorted_keys(facets)
    del facets
    first, second = equal_pairs(key)
    opposite = np.full(cells.size, -1)
    opposite[first] = second
    opposite[second] = first
    return opposite


def components(size: int, first: Indices, second: Indices) -> Indices:
    """Number the connected components of a graph, given its edges, by their least nodes."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)
