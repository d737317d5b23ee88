"""The pressures that the equations leave undetermined: the paper's L²₀, piece by piece.

Networks joined by transfer, with no storage and no open boundary, share a free constant. The solid
feels Σ α_i p_i, so that sum must vanish, or be uniform where u·n is given all round.
"""

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.elasticity import ElasticityProblem
from mpet_app.parallel import total
from mpet_app.physics.scaling import Scaling


def null_pressures(solid: ElasticityProblem, scaling: Scaling, open_facets: list[Indices]) -> Array:
    """A basis (k, n, points) of scaled pressures, orthonormal in the physical pressures' L²."""
    spaces = solid.spaces
    comm, n, count = spaces.comm, spaces.networks, spaces.domain.piece_count
    cell_piece = spaces.domain.pieces[: spaces.cells.count]
    piece, facet_piece = np.repeat(cell_piece, spaces.basis.size), cell_piece[spaces.facets.cell]

    def integral(values: Array) -> Array:
        return total(comm, np.bincount(piece, values * spaces.weights, count))

    def facets_in(facets: Indices) -> Array:
        return total(comm, np.bincount(facet_piece[facets], minlength=count))

    pairs = zip(scaling.alpha_p, open_facets, strict=True)
    held = np.array([integral(storage) + facets_in(facets) > 0 for storage, facets in pairs])
    vectors: list[Array] = []
    if not held.all():
        linked = np.array([[integral(entry) != 0 for entry in row] for row in scaling.Lambda1])
        confined = facets_in(solid.confined) == facets_in(np.arange(spaces.facets.count))
        volume = integral(np.ones(1))
        alpha = np.broadcast_to(scaling.a / scaling.pressure_unit[:, None], (n, len(piece)))
        felt = alpha - (confined * np.array([integral(a) for a in alpha]) / volume)[:, piece]
        gram = np.array([[integral(a * b) for a in felt] for b in felt]) / volume
        for k in np.flatnonzero(~held.all(axis=0)):
            groups = _free_groups(linked[..., k], held[:, k])
            size = np.linalg.norm(groups / scaling.pressure_unit, axis=1)
            groups = groups / size[:, None]
            values, combinations = np.linalg.eigh(groups @ gram[..., k] @ groups.T)
            constants = np.linalg.qr(groups.T @ combinations[:, values < 1e-13])[0].T
            inside = (piece == k) / np.sqrt(volume[k])
            vectors += [np.outer(p / scaling.pressure_unit, inside) for p in comm.bcast(constants)]
    return np.array(vectors).reshape(len(vectors), n, len(piece))


def _free_groups(linked: Mask, held: Mask) -> Array:
    """Indicator rows of the groups of linked networks in which none is held."""
    reach = linked | np.eye(len(held), dtype=bool)
    for _ in range(len(held).bit_length()):
        reach = reach @ reach
    groups = np.unique(reach, axis=0)
    return groups[~(groups & held).any(axis=1)].astype(float)
