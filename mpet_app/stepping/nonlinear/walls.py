"""Refuses a K or β that would be invalid between a cell and a boundary with a given pressure.

Suppose that K turns negative below some pressure, and that the boundary's pressure is lower still.
Without this check, the cell's K would tend to zero and block the boundary, and the flow would
depend on the mesh.

Across a thin layer the total normal stress is constant, so div u changes by Σ α Δp / (λ + 2μ).
"""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.model import DiscreteModel
from mpet_app.errors import InputError, InvalidCoefficientError
from mpet_app.parallel import collectively
from mpet_app.physics.boundaries import Pressure


def check_walls(model: DiscreteModel, t: float, arguments: Array, compartments: Array) -> None:
    """Collective. Evaluates K and β halfway to the boundary pressure, as they may vanish at it.

    Args:
        model: The case on its mesh.
        t: The time.
        arguments: (1 + n, points) A solution's div u and physical pressures.
        compartments: (compartments,) The compartments' pressures.
    """
    spaces, conditions, material = model.spaces, model.conditions, model.materials.latest
    given = dict(zip(model.case.compartments, compartments, strict=True))
    pressures, facets, slabs = arguments[1:], spaces.facets, spaces.slabs
    change = np.zeros_like(pressures)
    with collectively(spaces.comm):
        for i, patches in enumerate(conditions.fluid):
            wall = np.full(slabs.counts.shape, np.nan)
            for patch in (patch for patch in patches if patch.kind is Pressure):
                values = patch.pressure(facets.points[patch.facets], t, given)
                wall[*facets.sides[patch.facets].T] = values.mean(axis=1)
            # The points beside a wall are those of its outermost slab, or else of its cell.
            cell, side = np.nonzero(np.isfinite(wall) & (slabs.counts == 0))
            own = cell[:, None] * spaces.basis.size + np.arange(spaces.basis.size)
            first = np.isfinite(behind := wall[slabs.cell, slabs.side]) & (slabs.level == 0)
            for points, value in (own, wall[cell, side]), (slabs.points[first], behind[first]):
                change[i, points] = (value[:, None] - pressures[i, points]) / 2
    swelling = (material.alpha * change).sum(axis=0) / (material.lam + 2 * material.mu)
    try:
        model.materials.following(t, arguments[0] + swelling, arguments[1:] + change)
    except InputError as error:
        raise InvalidCoefficientError(f"{error}, halfway to the boundary beside it") from None
