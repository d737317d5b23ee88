"""Weight, and the starts that leave a model at rest."""

import numpy as np
import pytest
from physics.running import Run, assert_close, in_2d_and_3d
from physics.shapes import at_height, column, height, jittered, rotation, saved, two_layers, upward

G = 9.81


@in_2d_and_3d
@pytest.mark.parametrize("start", ["steady", "equilibrium"])
def test_a_hydrostatic_column_stays_at_rest(dim, start, tmp_path):
    points, cells = jittered(*upward(dim, 4, 2))
    K = rotation(dim) @ np.diag([5e-9, 1e-9, 2e-10][:dim]) @ rotation(dim).T
    networks = {
        "pores": {"alpha": 0.7, "storage": 1e-9, "conductivity": 1e-11, "density": 1000},
        "cracks": {"alpha": 0.2, "conductivity": K.tolist(), "density": 1000},
    }
    if start == "equilibrium":
        for network in networks.values():
            network["initial"] = f"1e5 + 1000*{G}*(100 - {height(dim)})"
    case = {
        "mesh": saved(tmp_path, 100 * points, cells),
        "gravity": upward(dim, -G),
        "solid": {"E": 1e8, "nu": 0.3, "density": 2200},
        "networks": networks,
        "transfer": {"pores": {"cracks": 1e-12}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "ground": {**at_height(dim, 100), "normal_load": 1e5, "pressure": {"pores": 1e5}},
        },
        "time": {"times": [1, 1e3, 1e6, 1e9], "start": start},
        "output": {"probes": {"deep": upward(dim, 13, 40)}},
    }
    run = Run(case)
    for step in range(5):
        cells = run.cells(step)
        for name in networks:
            assert_close(cells[f"pressure_{name}"], 1e5 + 1000 * G * (100 - run.centroids[:, -1]))
        assert_close(cells["flux_cracks"], 0, scale=1e-9 * 1000 * G)
        assert_close(run.displacement(step), run.displacement(0))
    assert_close(run["probe.deep.pressure.cracks"], 1e5 + 1000 * G * 87)


@in_2d_and_3d
@pytest.mark.parametrize("way", ["regions", "expressions", "arrays"])
def test_layers_compact_under_their_buoyant_weight(dim, way, tmp_path):
    solid, fluid, force, modulus, alpha = (2.5, 2.0), (1.2, 1.0), (-3.0, 1.0), (40, 10), 0.8
    sections = {
        "solid": {"E": modulus, "nu": 0, "density": solid, "body_force": upward(dim, force)},
        "networks": {"w": {"alpha": alpha, "conductivity": 1, "density": fluid}},
    }
    case = {
        **two_layers(way, dim, tmp_path, sections),
        "gravity": upward(dim, -G),
        "boundaries": {
            "all": {"normal_displacement": 0},
            "ground": {**at_height(dim, 1), "normal_load": 0, "pressure": {"w": 0}},
        },
        "time": {"dt": 1, "end": 1, "start": "steady"},
        "discretization": {"degree": 2},  # the displacement is quadratic in each layer
        "output": {"probes": {"ground": upward(dim, 1, 0.3), "base": upward(dim, 0, 0.3)}},
    }
    run = Run(case)
    lower, upper = G * (np.array(solid) - alpha * np.array(fluid)) - force
    settlement = upper / 8 / modulus[1] + (upper / 4 + lower / 8) / modulus[0]
    assert_close(run.probe("ground")[:, -1], -settlement)
    assert_close(run["probe.base.pressure.w"], G * sum(fluid) / 2)


@in_2d_and_3d
def test_a_column_open_at_both_ends_drains_at_the_rate_of_its_weight(dim):
    case = {
        "mesh": column(dim),
        "gravity": upward(dim, -G),
        "solid": {"E": 1e7, "nu": 0.3},
        "networks": {"w": {"conductivity": 1e-9, "density": 1000}},
        "boundaries": {
            "bottom": {"displacement": [0] * dim, "pressure": {"w": 0}},
            "top": {"robin": {"w": {"conductance": 3e-9}}},
        },
        "time": {"dt": 1, "end": 2, "start": "steady"},
    }
    assert_close(Run(case)["outflow.bottom.w"], 1000 * G / (1 / 1e-9 + 1 / 3e-9))


@in_2d_and_3d
def test_after_an_equilibrium_start_only_the_added_load_raises_the_pressure(dim):
    case = {
        "mesh": column(dim),
        "solid": {"lam": 2, "mu": 1},
        "networks": {"w": {"alpha": 0.8, "storage": 0.1, "conductivity": 1, "initial": 3}},
        "boundaries": {"all": {"normal_displacement": 0}, "top": {"normal_load": "5 + t"}},
        "time": {"dt": 1, "end": 2, "start": "equilibrium"},
    }
    run = Run(case)
    pressure = 3 + run["time"] * 0.8 / (0.8**2 + 0.1 * 4)
    assert_close(run["mean_pressure.w"], pressure)
    assert_close(run["volume_change"], (0.8 * pressure - 5 - run["time"]) / 4)
