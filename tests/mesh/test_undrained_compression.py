"""A sealed, floating body of any shape answers a uniform load q with a uniform state.

With K = lam + 2 mu / d (plane strain in 2D), momentum gives K div u - alpha p = -q and mass gives
c p + alpha div u = 0. So p = alpha q / (alpha^2 + c K), and u = (div u / d) x plus a rigid motion.
"""

import numpy as np
import pytest
from mesh.public import EXPECTED, NAMES, cell_count
from pytest import approx
from support import shared_mesh

from mpet_app.stepping import Simulation

LAM, MU, ALPHA, STORAGE, LOAD = 4e9, 3e9, 0.8, 1e-10, 1e6


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (cell_count(name) > 1500))
        for name in NAMES
        if cell_count(name) < 30_000
    ],
)
def test_a_public_mesh_reproduces_a_uniform_undrained_compression(name):
    case = {
        "mesh": {"file": str(shared_mesh(name))},
        "solid": {"lam": LAM, "mu": MU},
        "networks": {"water": {"alpha": ALPHA, "storage": STORAGE, "conductivity": 1e-12}},
        "boundaries": {"all": {"normal_load": LOAD}},
        "time": {"dt": 1, "end": 1},
    }
    dim, volume = EXPECTED[name]["dim"], EXPECTED[name]["measure"]
    bulk = LAM + 2 * MU / dim
    pressure = ALPHA * LOAD / (ALPHA**2 + STORAGE * bulk)
    dilatation = -STORAGE * pressure / ALPHA

    simulation = Simulation(case)
    *_, state = simulation.steps()
    row, cells = dict(zip(simulation.columns, state.row, strict=True)), state.cell_data()
    assert row["volume_change"] == approx(dilatation * volume, rel=1e-6)
    assert np.abs(cells["pressure_water"] / pressure - 1).max() < 1e-6
    in_plane = cells["stress"][:, :dim]
    assert np.abs(in_plane / (bulk * dilatation) - 1).max() < 1e-6
    assert np.abs(cells["stress"][:, 3:]).max() < 1e-6 * LOAD
