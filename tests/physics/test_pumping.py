"""The drawdown around a well, against the solutions of Theis and of Warren and Root."""

import runpy

import numpy as np
import pytest
from physics.running import Run, error
from scipy.special import exp1, kv
from support import ROOT

from mpet_app.case import load_case

graded_disc = runpy.run_path(str(ROOT / "meshes" / "make_aquifer.py"))["graded_disc"]

RATE, K, FISSURES, BLOCKS, BETA = -2e-4, 1e-4 / 101325, 2e-11, 1e-9, 1e-13
PROBES = {"near": 10, "far": 40}


def theis(r, t):
    return RATE / (4 * np.pi * K) * exp1(r**2 * FISSURES / (4 * K * t))


def warren_root(r, t, beta=BETA, nodes=24):
    """The fissures' pressure, from its Laplace transform by Talbot's contour."""
    angle = np.pi * ((np.arange(nodes) + 0.5) / nodes * 2 - 1)
    cot = 1 / np.tan(0.6407 * angle)
    s = nodes / t[:, None] * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    ds = nodes / t[:, None] * (0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j)
    stored = s * (FISSURES + BLOCKS * beta / (BLOCKS * s + beta))
    transform = RATE / (2 * np.pi * K * s) * kv(0, r * np.sqrt(stored / K))
    return (np.exp(s * t[:, None]) * transform * ds).sum(axis=1).imag / nodes


def test_without_transfer_the_inverted_transform_is_theiss_solution():
    t = np.geomspace(0.1, 1e5, 20)
    assert error(warren_root(10, t, beta=0), theis(10, t)) < 1e-9


def worst(case, exact, *overrides):
    """The greatest error over the steps, as a share of each probe's greatest drawdown."""
    run = Run(case, *overrides)
    found = [
        error(run[f"probe.{name}.pressure.fissures"][1:], exact(r, run["time"][1:]))
        for name, r in PROBES.items()
    ]
    print(f"{np.max(found):.2%} in {len(run.weights)} cells and {len(run.states) - 1} steps")
    return np.max(found)


def single_porosity():
    case = load_case("pumping").to_dict()
    del case["networks"]["blocks"], case["transfer"]
    case["time"]["end"] = 5000
    return case


@pytest.mark.parametrize(
    ("case", "exact", "claimed"),
    [(single_porosity, theis, 0.0060), (lambda: "pumping", warren_root, 0.0059)],
    ids=["Theis", "Warren and Root"],
)
@pytest.mark.parametrize("sectors", [16, pytest.param(64, marks=pytest.mark.slow)])
def test_the_drawdown_is_within_a_percent_and_converges(case, exact, claimed, sectors, tmp_path):
    graded_disc(sectors).write(tmp_path / "other.vtu")
    other = [f"mesh.file={tmp_path / 'other.vtu'}", f"time.growth={1.15 ** (32 / sectors)}"]
    built_in, changed = worst(case(), exact), worst(case(), exact, *other)
    coarse, fine = (changed, built_in) if sectors < 32 else (built_in, changed)
    assert round(built_in, 4) <= claimed and fine < coarse / 3
