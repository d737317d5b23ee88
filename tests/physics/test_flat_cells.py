"""Cells that are flat in the metric of the conductivity, against closed forms."""

import numpy as np
import pytest
import ufl
from physics.running import Run, assert_close, error, in_2d_and_3d
from physics.series_solutions import Column
from physics.shapes import grid, jittered, linear, rotation, saved, upward

from mpet_app import InputError

NO_SLABS = "discretization.wall_layers=0"
SETTLEMENT = Column(10.0, [1.0], [0.0], [0.1]).settlement(np.array([0.1]))[0]


def layer(folder, dim, aspect, conductivity=0.1, turned=False, graded=False):
    """Terzaghi's layer of unit height and 20 cells, each `aspect` times as wide as high."""
    points, cells = grid(*upward(dim, 20, 2))
    points[:, :-1] *= aspect / 10
    points[:, -1] = 1 - (1 - points[:, -1]) ** (1.5 if graded else 1)
    Q = rotation(dim) if turned else np.eye(dim)
    K = Q @ np.diag(np.broadcast_to(conductivity, dim)) @ Q.T
    top = {"where": f"{linear(Q[:, -1])} > 1 - 1e-6", "normal_load": 1, "pressure": {"w": 0}}
    return {
        "mesh": saved(folder, points @ Q.T, cells),
        "solid": {"lam": 4, "mu": 3},
        "networks": {"w": {"conductivity": ((K + K.T) / 2).tolist()}},
        "boundaries": {"all": {"normal_displacement": 0, "curved": False}, "drained": top},
        "time": {"dt": 0.004, "end": 0.1, "scheme": "bdf2"},
    }


def settlement_error(case, *overrides):
    run = Run(case, NO_SLABS, *overrides)
    found = -run["volume_change"][-1] / run.facts["volume"] / SETTLEMENT - 1
    print(f"{found:+.2%}", end=" ")
    return abs(found)


@in_2d_and_3d
@pytest.mark.parametrize(
    ("aspect", "more"),
    [
        (1, {}),
        (5, {}),
        (10_000, {}),
        (100, {"turned": True, "graded": True}),
        (10_000, {"turned": True}),
    ],
)
def test_a_layer_of_flat_cells_consolidates_as_terzaghis(tmp_path, dim, aspect, more):
    assert settlement_error(layer(tmp_path, dim, aspect, **more)) < 0.005


@in_2d_and_3d
@pytest.mark.parametrize("turned", [False, True])
def test_so_does_a_layer_that_hardly_conducts_along_itself(tmp_path, dim, turned):
    K = upward(dim, 0.1, 1e-7)
    assert settlement_error(layer(tmp_path, dim, 1, K, turned)) < 0.005


@pytest.mark.parametrize("aspect", [4, 200])
def test_so_does_a_clay_layer_with_default_settings(aspect):
    """4:1 is the worst shape, since it is the flattest that keeps the paper's element."""
    case = {
        "mesh": {"box": {"size": [5 * aspect, 10], "cells": [10, 20]}},
        "solid": {"lam": 4e6, "mu": 3e6},
        "networks": {"w": {"conductivity": 1e-12}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 1e5, "pressure": {"w": 0}},
        },
        "time": {"dt": 1e4, "end": 1e6},
    }
    assert Run(case)["volume_change"][-1] == pytest.approx(-5 * aspect * SETTLEMENT, rel=0.005)


@pytest.mark.parametrize(("cells", "within"), [([12, 300], 0.01), ([12, 1, 90], 0.03)])
def test_an_undrained_layer_of_flat_cells_settles_under_a_wavy_load(cells, within):
    """An incompressible layer on a smooth base, under cos x. The paper's element locks here."""
    dim = len(cells)
    case = {
        "mesh": {"box": {"size": [np.pi, *[0.3] * (dim - 2), 2], "cells": cells}},
        "solid": {"lam": 1, "mu": 1},
        "networks": {"w": {"conductivity": 1e-12}},
        "boundaries": {"all": {"normal_displacement": 0}, "top": {"normal_load": "cos(x)"}},
        "time": {"dt": 1, "end": 1},
        "output": {"probes": {"crest": upward(dim, 2)}},
    }
    settlement = np.sinh(2) ** 2 / (np.sinh(4) + 4)
    assert error(Run(case).probe("crest")[1, -1], -settlement) < within
    plain = Run(case, "discretization.flat_cells=plain")
    assert error(plain.probe("crest")[1, -1], -settlement) > 0.2


def test_at_degree_2_its_pressure_has_no_checkerboard():
    """Without the correction, the cells' means are off by 2.8%."""
    case = {
        "mesh": {"box": {"size": [np.pi, 2], "cells": [8, 200]}},
        "discretization": {"degree": 2},
        "solid": {"lam": 1, "mu": 1},
        "networks": {"w": {"conductivity": 1e-12}},
        "boundaries": {"all": {"normal_displacement": 0}, "top": {"normal_load": "cos(x)"}},
        "time": {"dt": 1, "end": 1},
    }
    run = Run(case)
    x, y = run.centroids.T
    pressure = 2 * np.sinh(2) * np.cosh(y) * np.cos(x) / (np.sinh(4) + 4)
    assert error(run.cells()["pressure_w"], pressure) < 0.01


def test_cells_too_flat_for_double_precision_are_refused(tmp_path):
    assert settlement_error(layer(tmp_path, 2, 10_000, [1e-7, 0.1], turned=True)) < 0.005
    with pytest.raises(InputError, match="mesh: .* as wide as high"):
        Run(layer(tmp_path, 2, 10_000, [1e-10, 0.1]))


def test_the_correction_follows_a_conductivity_that_follows_the_solution(tmp_path):
    case = layer(tmp_path, 2, 1)
    case["networks"]["w"]["conductivity"] = ["1e-5 * exp(-p_w)", 0.1]
    assert settlement_error(case) < 0.005


def test_the_papers_element_locks_on_flat_cells(tmp_path):
    assert settlement_error(layer(tmp_path, 2, 200), "discretization.flat_cells=plain") > 0.9


@in_2d_and_3d
def test_well_shaped_cells_keep_the_papers_element(tmp_path, dim):
    case, short = layer(tmp_path, dim, 3), "time.end=0.008"
    plain = Run(case, short, "discretization.flat_cells=plain")
    assert np.array_equal(Run(case, short).cells()["pressure_w"], plain.cells()["pressure_w"])


def test_a_product_of_sines_converges_at_first_order_on_flat_cells():
    def distance(n):
        p = "sin(pi * x / 1000) * sin(pi * y)"
        case = {
            "mesh": {"box": {"size": [1000, 1], "cells": [n, n]}},
            "solid": "rigid",
            "networks": {"w": {"conductivity": 1, "source": f"pi**2 * (1 + 1e-6) * {p}"}},
            "boundaries": {"all": {"pressure": {"w": 0}}},
            "time": "steady",
        }
        run = Run(case)
        exact = np.sin(np.pi * run.centroids / [1000, 1]).prod(axis=1)
        return np.linalg.norm(run.cells()["pressure_w"] - exact) / np.linalg.norm(exact)

    coarse, fine = distance(16), distance(32)
    print(f"{coarse:.2%} {fine:.2%}", end=" ")
    assert fine < 0.025 and np.log2(coarse / fine) > 0.95


def test_an_aquitard_between_two_aquifers_passes_what_its_series_gives():
    """The lower aquifer's pressure is raised at t = 0, and the aquitard is 1 < y < 2."""
    sand = {"networks": {"w": {"conductivity": 1e5}}}
    case = {
        "mesh": {"box": {"size": [3000, 3], "cells": [3, 60]}},
        "solid": "rigid",
        "networks": {"w": {"conductivity": 1, "storage": 1}},
        "regions": {"lower": {"where": "y < 1", **sand}, "upper": {"where": "y > 2", **sand}},
        "boundaries": {"bottom": {"pressure": {"w": 1}}, "top": {"pressure": {"w": 0}}},
        "time": {"dt": 0.002, "end": 0.2, "scheme": "bdf2"},
        "output": {"probes": {"clay": [1234, 1.32]}},
    }
    run, k = Run(case), np.pi * np.arange(1, 50)
    decay = np.exp(-(k**2) * 0.2)
    assert run["outflow.top.w"][-1] / 3000 == pytest.approx(1 + 2 * np.cos(k) @ decay, rel=0.01)
    expected = 0.68 - 2 * np.sin(0.32 * k) / k @ decay
    assert run["probe.clay.pressure.w"][-1] == pytest.approx(expected, rel=0.01)


@in_2d_and_3d
def test_water_at_rest_in_a_tilted_slab_stays_at_rest(tmp_path, dim):
    points, cells = jittered(*upward(dim, 4, 3))
    weight = np.array(upward(dim, -3.0))
    water = {"conductivity": 2, "storage": 1, "density": 1, "initial": linear(weight)}
    case = {
        "mesh": saved(tmp_path, points * upward(dim, 1, 1000) @ rotation(dim).T, cells),
        "gravity": weight.tolist(),
        "solid": "rigid",
        "networks": {"w": water},
        "time": {"dt": 1, "end": 2},
    }
    run = Run(case)
    assert error(run.cells()["flux_w"], 0, 3 * 2) < 1e-8
    assert_close(run.cells()["pressure_w"], run.centroids @ weight)


@in_2d_and_3d
def test_networks_with_the_same_linear_pressure_exchange_nothing(tmp_path, dim):
    """The cells are well shaped for one network, and flat for the other."""
    gradient, point = np.array([1, -2, 0.5][:dim]), [0.43, 0.61, 0.37][:dim]
    p, K = linear(gradient), {"a": np.ones(dim), "b": np.array(upward(dim, 1, 1e-4))}
    case = {
        "mesh": saved(tmp_path, *jittered(*[3] * dim)),
        "solid": "rigid",
        "networks": {
            n: {"conductivity": k.tolist(), "storage": 1, "initial": p} for n, k in K.items()
        },
        "transfer": {"a": {"b": 100}},
        "boundaries": {"all": {"pressure": {"a": p, "b": p}}},
        "time": {"dt": 0.01, "end": 0.01},
        "solver": {"rtol": 1e-11},
        "output": {"probes": {"inside": point}},
    }
    run = Run(case, NO_SLABS)
    for name, k in K.items():
        assert_close(run.cells()[f"flux_{name}"][:, :dim], -k * gradient)
        assert_close(run[f"probe.inside.pressure.{name}"], gradient @ point)


@pytest.mark.parametrize("method", ["plain", "minres", "direct"])
def test_the_solvers_agree_on_flat_cells_and_each_cell_conserves_mass(tmp_path, method):
    case, settings = layer(tmp_path, 2, 1000), ["time.end=0.004", "solver.rtol=1e-10"]
    run = Run(case, *settings, f"solver.method={method}", "solver.L=auto")
    assert_close(run.cells()["pressure_w"], Run(case, *settings).cells()["pressure_w"])
    state = run.states[1]
    gained = run.cell_integrals(ufl.div(state.displacement))
    assert_close(0.004 * run.cell_integrals(ufl.div(state.flux["w"])), -gained)
