"""The pressures that the equations leave undetermined: the paper's L²₀, piece by piece.

Sealing faults cut each network into blocks. Blocks joined by transfer, with no storage and no open
boundary, form a group with a free constant. The solid feels Σ α_i p_i, so that sum must vanish, or
be uniform where u·n is given all round.
"""

import itertools

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.constraints.conditions import Leaks
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.mesh.topology import components
from mpet_app.parallel import total
from mpet_app.physics.scaling import Scaling


def null_pressures(solid: ElasticityProblem, scaling: Scaling, leaks: Leaks) -> Array:
    """A basis (k, n, points) of scaled pressures, orthonormal in the physical pressures' L²."""
    spaces = solid.spaces
    comm, w, unit = spaces.comm, spaces.mass(np.ones(1)), scaling.pressure_unit[:, None]
    group = free_groups(spaces, scaling, leaks)
    if group is None:
        return np.zeros((0, spaces.networks, len(w)))
    cell_piece = spaces.domain.pieces[: spaces.cells.count]
    piece = np.broadcast_to(spaces.at_points(cell_piece), group.shape)
    unconfined = cell_piece[np.delete(spaces.facets.cell, solid.confined)]
    unconfined = np.concatenate(comm.allgather(np.unique(unconfined)))
    homes = _pairs(spaces, piece[group >= 0], group[group >= 0])
    vectors: list[Array] = []
    for k in np.unique(homes[:, 0]):
        inside = piece[0] == k
        # A unit pressure in each of the piece's groups: (groups, n, points in the piece).
        levels = (group[:, inside] == homes[homes[:, 0] == k, 1, None, None]) / unit
        sizes, volumes = (total(comm, ((levels * s) ** 2).sum(1) @ w[inside]) for s in (1, unit))
        felt = (np.broadcast_to(scaling.a, group.shape)[:, inside] * levels).sum(axis=1)
        felt /= np.sqrt(sizes)[:, None]
        if k not in unconfined:
            felt -= total(comm, felt @ w[inside])[:, None] / total(comm, w[inside].sum())
        gram = (felt * w[inside]) @ felt.T
        if scaling.has_cross_storage:  # Free groups then store fluid unless they rise together.
            storage = np.broadcast_to(scaling.Lambda2, (len(group), *group.shape))[..., inside]
            storage = storage / np.maximum(np.trace(storage), 1e-300) * w[inside]
            units = levels / np.sqrt(sizes)[:, None, None]
            gram += np.einsum("aip,ijp,bjp->ab", units, storage, units)
        values, combinations = np.linalg.eigh(total(comm, gram))
        free = np.linalg.qr(combinations[:, values < 1e-13] * np.sqrt(volumes / sizes)[:, None])[0]
        for constants in comm.bcast(free.T / np.sqrt(volumes)):
            vectors.append(np.zeros(group.shape))
            vectors[-1][:, inside] = np.tensordot(constants, levels, 1)
    return np.array(vectors).reshape(len(vectors), *group.shape)


def free_groups(spaces: Spaces, scaling: Scaling, leaks: Leaks) -> Indices | None:
    """(n, points) The number of each pressure's group, or -1 if that is held. None if all are."""
    *starts, count = np.cumsum([0, *(blocks.total for blocks in leaks.blocks)])
    by_cell = [start + blocks.numbers for start, blocks in zip(starts, leaks.blocks, strict=True)]
    block = spaces.at_points(np.array(by_cell))
    n, points = block.shape
    held = np.zeros(count)
    for i, facets in enumerate(leaks.open):
        held[block[i, np.broadcast_to(scaling.holds_level()[i], points)]] = 1
        held[by_cell[i][spaces.facets.cell[facets]]] = 1
    if (held := total(spaces.comm, held)).all():
        return None
    links = [np.empty((0, 2), int)]
    for i, j in itertools.combinations(range(n), 2):
        linked = np.broadcast_to(scaling.Lambda1[i, j] != 0, points)
        links.append(_pairs(spaces, block[i, linked], block[j, linked]))
    group = components(count, *np.concatenate(links).T)
    free = np.bincount(group, held)[group] == 0
    return np.where(free, group, -1)[block] if free.any() else None


def _pairs(spaces: Spaces, first: Indices, second: Indices) -> Indices:
    """(pairs, 2) The distinct pairs of these numbers, over all ranks."""
    keys = spaces.comm.allgather(np.unique(first.astype(np.int64) << 32 | second))
    return np.column_stack(np.divmod(np.unique(np.concatenate(keys)), 1 << 32))
