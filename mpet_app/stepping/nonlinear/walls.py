"""Refuses a law that turns invalid between a cell and a wall with a given pressure.

The cell's own K would only approach zero and seal the wall, with a flow that depends on the mesh.
Across a thin layer the total normal stress is constant, so div u changes by Σ α Δp / (λ + 2μ).
"""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import CompartmentRef
from mpet_app.discretization.model import DiscreteModel
from mpet_app.errors import InputError, InvalidCoefficientError
from mpet_app.parallel import collectively
from mpet_app.physics.boundaries import Pressure


def check_walls(model: DiscreteModel, t: float, arguments: Array, compartments: Array) -> None:
    """Collective. Evaluates the laws halfway to the walls, since one may vanish on a wall itself.

    Args:
        model: The case on its mesh.
        t: The time.
        arguments: (1 + n, points) A solution's div u and physical pressures.
        compartments: (compartments,) Its pressures in those.
    """
    spaces, conditions, material = model.spaces, model.conditions, model.materials.latest
    given = dict(zip(model.case.compartments, compartments, strict=True))
    pressures = arguments[1:].reshape(spaces.networks, spaces.cells.count, spaces.basis.size)
    rise = np.zeros_like(pressures)
    with collectively(spaces.comm):
        for i, patches in enumerate(conditions.fluid):
            for patch in (patch for patch in patches if patch.kind is Pressure):
                if isinstance(patch.datum, CompartmentRef):
                    wall = given[patch.datum.compartment]
                else:
                    wall = conditions.sample(patch.datum, patch.facets, t).mean(axis=1)[:, None]
                cells = spaces.facets.cell[patch.facets]
                rise[i, cells] = (wall - pressures[i, cells]) / 2
    change = rise.reshape(arguments[1:].shape)
    swelling = (material.alpha * change).sum(axis=0) / (material.lam + 2 * material.mu)
    try:
        model.materials.following(t, arguments[0] + swelling, arguments[1:] + change)
    except InputError as error:
        raise InvalidCoefficientError(f"{error}, halfway to the boundary beside it") from None
