"""The tracers' wall layers: which sides of cells get slabs, and what passes through them.

They are the slabs of `physics.wall_layers`, with φ D in the place of K. The tracers choose their
own, since their boundary layers have other depths than the pressures', and all share them. A slab
has its cell's porosity, and by volume its share of the cell's sources, transfer and div v.
"""

import math

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.spaces.slabs import Slabs
from mpet_app.discretization.wall_layers import CONTRAST, counts_for, neighbours, shortest_time
from mpet_app.physics.wall_layers import layer_depth
from mpet_app.transport.data import TracerData

# Stands for a diffusivity of zero under a logarithm.
_NONE = 1e-300


def slab_counts(model: DiscreteModel, tracers: list[TracerData], porosity: Array) -> Indices:
    """Collective. (cells, d + 1) The slabs behind each side. `porosity` is (networks, cells)."""
    case, cells = model.case, model.spaces.cells
    counts = np.zeros((cells.count, cells.dim + 1), dtype=np.int64)
    for data in tracers if case.discretization.wall_layers else ():
        coefficients = data.coefficients(next(case.time.steps()).time)
        for i, (phi, D) in enumerate(zip(porosity, coefficients.diffusion, strict=True)):
            cell, side = np.nonzero(_walls(model, data.given[i], phi * np.einsum("caa->c", D)))
            if (given := case.discretization.wall_layers) != "auto":
                needed: Indices = np.full(len(cell), given)
            else:
                exchange = [rate for pair, rate in coefficients.exchange.items() if i in pair]
                loss = sum(exchange, data.decay * phi) / phi
                D_n = _across(D[cell], cells.side_geometry(cell, side).normal)
                depth = layer_depth(D_n, np.ones(1), loss[cell], shortest_time(case))
                needed = counts_for(cells, 1, cell, side, depth)
            counts[cell, side] = np.maximum(counts[cell, side], needed)
    return counts


def _walls(model: DiscreteModel, given: Mask, phi_D: Array) -> Mask:
    """(cells, d + 1) The sides with a `given` concentration, or far faster diffusion beyond."""
    level, exterior = np.log(np.maximum(phi_D, _NONE)), model.spaces.facets
    walls = neighbours(model.spaces, level) - level[:, None] > math.log(CONTRAST) * (1 - 1e-6)
    walls[exterior.cell[given], exterior.side[given]] = True
    return walls & (phi_D > 0)[:, None]


def conductances(slabs: Slabs, phi_D: Array) -> Array:
    """(slabs,) Between each slab and the next one towards the facet, or the facet itself."""
    distance = slabs.node - np.where(slabs.level > 0, np.roll(slabs.node, 1), 0)
    return _across(phi_D[slabs.cell], slabs.normal) * slabs.area / distance


def divided_flows(slabs: Slabs, sides: Array, volume: Array) -> tuple[Array, Array]:
    """The flow out of each slab's outer face (slabs,), and out of what is left of each cell.

    Args:
        sides: (cells, d + 1) The flow out of the whole cell.
        volume: (cells,)
    """
    through = sides[slabs.cell, slabs.side]
    per_depth = slabs.area * (sides.sum(axis=1) / volume)[slabs.cell]
    last, inner = slabs.innermost, sides.copy()
    inner[slabs.cell[last], slabs.side[last]] = (through - per_depth * slabs.inner)[last]
    return through - per_depth * slabs.outer, inner


def from_innermost_slabs(slabs: Slabs, diffusion: Array, phi_D: Array) -> Array:
    """The cells' `diffusion` matrices, in which each innermost slab takes the place of its trace.

    The trace is extrapolated from the slab to the facet with the flux into the cell, and then
    eliminated. So a linear concentration stays exact.
    """
    conductance = slabs.across_core(phi_D[slabs.cell]) * slabs.area / slabs.node
    for side in range(diffusion.shape[1] - 1):
        chosen = slabs.innermost & (slabs.side == side) & (conductance > 0)
        cells = slabs.cell[chosen]
        row = diffusion[cells, 1 + side]
        pivot = conductance[chosen] - row[:, 1 + side]
        diffusion[cells] += row[:, :, None] * (row / pivot[:, None])[:, None]
    return diffusion


def _across(tensor: Array, normal: Array) -> Array:
    return np.einsum("fa,fab,fb->f", normal, tensor, normal)
