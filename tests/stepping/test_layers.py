"""The warning of `check=true` that a boundary layer is far thinner than the cells."""

import re

import numpy as np
import pytest
from stepping.lumped import terzaghi

from mpet_app import Simulation, cli


@pytest.fixture
def layers(caplog):
    """The thickness and the cells' size in each warning."""

    def warned(case, *overrides):
        caplog.clear()
        Simulation(case, overrides).warn_of_thin_layers()
        return [record.args[2::2] for record in caplog.records if "layer" in record.message]

    return warned


def test_a_wave_has_its_depth_of_penetration(layers):
    case, K = terzaghi(10, "sin(2*pi*t)", dt=0.01, end=20), 1e-5
    ((depth, cell),) = layers(case, f"networks.w.conductivity={K}")
    assert depth == pytest.approx(np.sqrt(2 * K / (2 * np.pi)), rel=0.01)
    assert cell == pytest.approx(0.1)
    assert len(layers(case, "networks.w.conductivity=[1, 1e-5]")) == 1
    assert not layers(case, "networks.w.conductivity=[1e-5, 1]")


def test_a_resolved_layer_or_a_sealed_wall_gets_no_warning(layers):
    case = terzaghi(10, dt=1e-6, end=1, tolerance=1e-4)
    assert not layers(case)
    assert layers(case, "networks.w.conductivity=1e-5")
    case["boundaries"]["top"] = {"normal_load": 1, "flux": {"w": 0}}
    assert not layers(case, "networks.w.conductivity=1e-5")


def test_transfer_makes_a_steady_layer_where_the_networks_differ(layers):
    case = terzaghi(10) | {"time": "steady", "transfer": {"w": {"v": 1e6}}}
    case["networks"]["v"] = {"alpha": 0, "storage": 1, "conductivity": 1e6}
    ((depth, _),) = layers(case, "boundaries.top.pressure.v=1")
    assert depth == pytest.approx(1e-3)
    assert not layers(case, "boundaries.top.pressure.v=0")


@pytest.mark.parametrize(("case", "warns"), [("cantilever", True), ("terzaghi", False)])
def test_a_check_gives_the_warning(case, warns, capsys):
    assert cli.main([f"case={case}", "check=true"]) == 0
    assert bool(re.search("boundary layer.*far thinner", capsys.readouterr().err)) == warns
