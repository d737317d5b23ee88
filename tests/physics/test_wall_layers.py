"""Boundary layers that are thinner than the cells, against closed forms.

One backward-Euler step of length τ from rest solves S p / τ = K Δp. Beside a wall its solution
falls off as exp(-y / δ), with δ = √(K τ / S), so a single step has no error in time to allow for.
"""

import numpy as np
import pytest
from physics.running import Run, assert_close, error, in_2d_and_3d
from physics.series_solutions import Column
from physics.shapes import grid, height, jittered, linear, saved, upward
from problems import PROBLEMS

from mpet_app import Simulation

H = 1 / 6
DEPTHS = H * np.array([0.003, 0.03, 0.2, 0.5, 1, 2])
WALL = {"where": "near(x, 0)"}
ONE_STEP = {"solid": "rigid", "time": {"dt": 1, "end": 1}, "solver": "direct"}


@pytest.fixture
def block(tmp_path):
    """A box of length 1 and of width 1/2, with irregular cells of the size H."""

    def mesh(dim):
        points, cells = jittered(6, *[3] * (dim - 1))
        return saved(tmp_path, points * [1, 0.5, 0.5][:dim], cells)

    return mesh


def soaked(mesh, depth, wall, *overrides, **more):
    network = {"w": {"storage": 1, "conductivity": float(depth**2)}}
    case = {"mesh": mesh, "networks": network, "boundaries": {"wall": WALL | wall}}
    return Run(ONE_STEP | case | more, *overrides)


def assert_within(share, found, expected):
    errors = np.array(found) / expected - 1
    print(np.round(100 * errors, 1), end=" ")
    assert np.abs(errors).max() < share


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 1), (2, 2), (3, 2), (2, 3)])
def test_a_drained_wall_takes_in_what_a_slab_of_tissue_does(block, dim, degree):
    wall, element = {"pressure": {"w": 1}}, f"discretization.degree={degree}"
    found = [soaked(block(dim), depth, wall, element)["mean_pressure.w"][-1] for depth in DEPTHS]
    assert_within(0.05, found, DEPTHS * np.tanh(1 / DEPTHS))


def test_the_slabs_allow_for_a_later_fall_of_the_conductivity(block):
    """The first step is at rest, with a conductivity that would need no slabs."""
    falls = f"networks.w.conductivity=where(t < 1.5, 10, {DEPTHS[1] ** 2})"
    run = soaked(block(2), 1, {"pressure": {"w": "t > 1.5"}}, falls, "time.end=2")
    assert_within(0.05, run["mean_pressure.w"][-1], DEPTHS[1])


def test_without_slabs_a_thin_layer_takes_in_almost_nothing(block):
    run = soaked(block(2), DEPTHS[1], {"pressure": {"w": 1}}, "discretization.wall_layers=0")
    assert run["mean_pressure.w"][-1] < 0.2 * DEPTHS[1]


@in_2d_and_3d
def test_a_robin_wall_is_a_resistance_in_series(block, dim):
    found = [
        soaked(block(dim), depth, {"robin": {"w": {"conductance": float(depth), "pressure": 1}}})
        for depth in DEPTHS
    ]
    admittance = DEPTHS * np.tanh(1 / DEPTHS)
    expected = 1 / (1 / admittance + 1 / DEPTHS)
    assert_within(0.05, [run["mean_pressure.w"][-1] for run in found], expected)


@in_2d_and_3d
def test_a_given_flux_raises_the_walls_pressure(block, dim):
    """In a half-space it is 2 q √(t / (π K S)). The far end of the block adds under 0.01%."""
    more = {
        "output": {"probes": {"wall": [0, 0.23, 0.27][:dim]}},
        "time": {"dt": 1 / 16, "end": 1, "scheme": "bdf2"},
    }
    runs = [soaked(block(dim), depth, {"flux": {"w": -1}}, **more) for depth in DEPTHS]
    found = [run["probe.wall.pressure.w"][-1] for run in runs]
    assert_within(0.05, found, 2 / (np.sqrt(np.pi) * DEPTHS))


def test_two_walls_that_meet_take_in_what_their_series_gives(tmp_path):
    mesh, wall = saved(tmp_path, *jittered(6, 6)), {"where": "near(x, 0) or near(y, 1)"}
    found = [soaked(mesh, d, wall | {"pressure": {"w": 1}})["mean_pressure.w"][-1] for d in DEPTHS]
    k2, s = (np.pi * (np.arange(200_000) + 0.5)) ** 2, DEPTHS[:, None] ** -2.0
    root = np.sqrt(s + k2)
    lacking = (2 / k2 * s / (s + k2) * (1 - np.tanh(root) / root)).sum(axis=1)
    assert_within(0.05, found, 1 - lacking)


@in_2d_and_3d
@pytest.mark.parametrize("by_region", [True, False])
def test_tight_rock_takes_in_its_share_beside_a_permeable_one(tmp_path, dim, by_region):
    points, cells = jittered(6, *[3] * (dim - 1))
    points[np.abs(points[:, 0] - 1 / 3) < H / 2, 0] = 1 / 3
    mesh, found = saved(tmp_path, points * [1, 0.5, 0.5][:dim], cells), []
    for depth in DEPTHS:
        K = f"where(x < 1/3, 1e4, {depth**2})"
        sand = {"sand": {"where": "x < 1/3", "networks": {"w": {"conductivity": 1e4}}}}
        regions = {"tight": {"where": "x > 1/3"}} | (sand if by_region else {})
        overrides = [] if by_region else [f"networks.w.conductivity={K}"]
        run = soaked(mesh, depth, {"pressure": {"w": 1}}, *overrides, regions=regions)
        found.append(2 / 3 * run["region.tight.mean_pressure.w"][-1])
    assert_within(0.05, found, DEPTHS * np.tanh(2 / 3 / DEPTHS))


@pytest.mark.parametrize(
    ("dim", "degree", "depth"),
    [(2, 1, H / 100), (2, 1, H / 10), (3, 1, H / 100), (3, 1, H / 10), (2, 2, H / 100)],
)
def test_probes_read_the_profile_inside_the_layer(block, dim, degree, depth):
    places = depth * np.array([0, 0.1, 0.5, 1, 2, 4])
    # They lie above a vertex of the wall, among cells that touch it there alone.
    vertex = jittered(6, *[3] * (dim - 1))[0][[1, 5][dim - 2]] / 2
    probes = {f"p{k}": [float(x), *vertex[1:].tolist()] for k, x in enumerate(places)}
    element = f"discretization.degree={degree}"
    run = soaked(block(dim), depth, {"pressure": {"w": 1}}, element, output={"probes": probes})
    found = [run[f"probe.{name}.pressure.w"][-1] for name in probes]
    assert found[0] == 1
    assert error(np.array(found), np.exp(-places / depth)) < 0.05


@in_2d_and_3d
def test_a_column_settles_as_terzaghis_in_its_first_millionth(dim):
    column = Column(10.0, [0.8], [0.01], [1.0])
    case = {
        "mesh": {"box": {"size": upward(dim, 1, 0.2), "cells": upward(dim, 10, 2)}},
        "solid": {"lam": 4, "mu": 3},
        "networks": {"w": {"alpha": 0.8, "storage": 0.01, "conductivity": 1}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 1, "pressure": {"w": 0}},
        },
        "time": {"dt": 1e-8, "end": 2e-7, "scheme": "bdf2"},
    }
    run = Run(case)
    drained = -run["volume_change"][-1] / 0.2 ** (dim - 1) - (1 - 0.8 * column.undrained[0]) / 10
    capacity = 0.01 + 0.8**2 / 10
    expected = 0.8 * column.undrained[0] / 10 * 2 * np.sqrt(2e-7 / capacity / np.pi)
    assert drained == pytest.approx(expected, rel=0.05)
    assert np.nanmax(run["mass_error"]) < 1e-6


def tensor(dim):
    return (np.eye(dim) + 0.4).tolist()


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 1), (2, 2)])
def test_water_and_ground_at_rest_stay_at_rest(tmp_path, dim, degree):
    up, top = height(dim), {"where": f"near({height(dim)}, 1)"}
    water = {"density": 1, "conductivity": tensor(dim), "initial": f"2 * (1 - {up})"}
    case = {
        "mesh": saved(tmp_path, *jittered(*[3] * dim)),
        "gravity": upward(dim, -2),
        "solid": {"E": 5, "nu": 0.3, "density": 1},
        "networks": {"w": water},
        "regions": {"deep": {"where": f"{up} < 0.4", "networks": {"w": {"storage": 1}}}},
        "boundaries": {
            "all": {"normal_displacement": 0, "pressure": {"w": water["initial"]}},
            "top": top | {"normal_load": 0},
        },
        "time": {"dt": 1e-4, "end": 2e-4},
        "discretization": {"degree": degree},
        "solver": {"rtol": 1e-11},
        "output": {"probes": {"near": upward(dim, 0.99, 0.4), "side": upward(dim, 0.3, 0.01)}},
    }
    run = Run(case)
    assert run.facts["wall_layers"] > 2
    assert error(run.cells()["flux_w"], 0, 2) < 1e-8
    assert error(run["outflow.top.w"][1:], 0, 2) < 1e-8
    assert error(run.displacement(), 0, 1) < 1e-8
    assert_close(run["probe.near.pressure.w"], 0.02, 2)
    assert_close(run["probe.side.pressure.w"], 1.4, 2)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 1), (2, 2)])
def test_a_steady_flux_through_the_slabs_is_exact(tmp_path, dim, degree):
    gradient, K = np.array([1, -2, 0.5][:dim]), np.array(tensor(dim) if degree == 1 else np.eye(2))
    point = [0.98, 0.4, 0.6][:dim]
    case = {
        "mesh": saved(tmp_path, *jittered(*[3] * dim)),
        "solid": "rigid",
        "networks": {"w": {"storage": 1, "conductivity": K.tolist(), "initial": linear(gradient)}},
        "boundaries": {"all": {"pressure": {"w": linear(gradient)}}, "wall": WALL},
        "time": {"dt": 1e-3, "end": 2e-3} if degree == 1 else "steady",
        "discretization": {"degree": degree, "wall_layers": 4},
        "solver": {"rtol": 1e-11},
        "output": {"probes": {"near": point}},
    }
    run = Run(case)
    assert_close(run.cells()["flux_w"][:, :dim], -K @ gradient)
    assert_close(run["outflow.wall.w"][-1], (K @ gradient)[0])
    assert_close(run["probe.near.pressure.w"][-1], gradient @ point)


def test_a_resolved_case_gets_no_slabs(block):
    assert soaked(block(2), 2 * H, {"pressure": {"w": 1}}).facts["wall_layers"] == 0


def test_a_sealed_wall_gets_no_slabs():
    mesh = {"box": {"size": [1, 1], "cells": [2, 2]}}
    assert soaked(mesh, 1e-3, {"flux": {"w": 0}}).facts["wall_layers"] == 0


def test_the_log_says_where_the_slabs_are(block, caplog):
    caplog.set_level("INFO")
    soaked(block(2), DEPTHS[0], {"pressure": {"w": 1}})
    assert "slabs behind 3 facets on wall" in caplog.text


@pytest.mark.parametrize(
    ("name", "dim", "degree"), [("layered", 2, 1), ("floating", 3, 1), ("mixed", 2, 2)]
)
def test_the_solvers_agree_with_slabs(name, dim, degree):
    elements = f"discretization.degree={degree}", "discretization.wall_layers=4"
    runs = [
        Run(PROBLEMS[name](dim), *elements, f"solver.method={method}", "solver.L=auto")
        for method in ("direct", "fixed_stress", "plain", "minres")
    ]
    for run in runs:
        assert np.nanmax(run["mass_error"]) < 1e-7
        assert_close(run.displacement(), runs[0].displacement())
        for field in "pressure_a", "pressure_b", "flux_a":
            assert_close(run.cells()[field], runs[0].cells()[field])


def test_a_conductivity_that_follows_the_pressure_does_so_in_each_slab():
    """With K = 1 + 3 p, a half-space takes in √(2 ∫ p K dp) = √3, by the first integral."""
    mesh = {"box": {"size": [1, 0.25], "cells": [4, 1]}}
    law = "networks.w.conductivity=1e-6 * (1 + 3 * p_w)"
    run = soaked(mesh, 1e-3, {"pressure": {"w": 1}}, law, "solver=fixed_stress")
    assert run["mean_pressure.w"][-1] == pytest.approx(1e-3 * np.sqrt(3), rel=0.05)


def test_a_restart_keeps_the_slabs_and_their_pressures(tmp_path):
    case = PROBLEMS["mixed"](2) | {"mesh": saved(tmp_path, *grid(4, 3))}
    case["boundaries"] = {"wall": WALL | {"displacement": [0, 0], "pressure": {"b": "1 + t"}}}
    case["time"] = {"dt": 1e-3, "end": 4e-3, "scheme": "bdf2"}
    del case["output"]
    whole = Run(case)
    resumed = Simulation(case, ["time.dt_max=1e-3"], restart=whole.states[2].checkpoint())
    *_, last = resumed.steps()
    assert whole.facts["wall_layers"] > 2
    assert_close(last.row[resumed.columns.index("outflow.wall.b")], whole["outflow.wall.b"][-1])
    longer = Simulation(case, ["time.dt=10", "time.end=20"], restart=whole.states[2].checkpoint())
    assert longer.facts["unknowns"] == whole.facts["unknowns"]


@pytest.mark.parametrize("degree", [1, 2])
def test_a_steady_flow_gets_its_slabs_when_a_restart_disturbs_it(block, degree):
    """Under p = 1 - x, the wall's pressure is then raised by as much as the layer is deep."""
    depth, far = DEPTHS[1], {"where": "near(x, 1)", "pressure": {"w": 0}}
    walls = {"wall": WALL | {"pressure": {"w": 1}}, "far": far}
    steady = soaked(
        block(2),
        depth,
        {},
        "time.start=steady",
        f"discretization.degree={degree}",
        boundaries=walls,
    )
    saved, case = steady.states[-1].checkpoint(), steady.case
    assert steady.facts["wall_layers"] == 0
    assert Simulation(case, ["time.end=2"], restart=saved).facts["wall_layers"] == 0
    raised = ["time.end=2", f"boundaries.wall.pressure.w={1 + depth}"]
    disturbed = Simulation(case, raised, restart=saved)
    (state,) = disturbed.steps()
    inflow = -state.row[disturbed.columns.index("outflow.wall.w")] / 0.5
    assert inflow == pytest.approx(2 * depth**2, rel=0.03)
