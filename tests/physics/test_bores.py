"""A bore has the pressure of radial flow at its radius, whatever the cells around it."""

import math

import numpy as np
import pytest
from physics.running import Run, assert_close, error
from physics.series_solutions import inverted
from physics.shapes import grid, jittered, rotation, saved
from scipy.spatial import Delaunay
from scipy.special import exp1, k0, k1

from mpet_app import InputError, Simulation
from mpet_app.discretization.well_index import Axis, well_index


def aquifer(folder, size, **well):
    """Random triangles of about this size at a bore of radius 1, which grow away from it."""
    random = np.random.default_rng(size)
    radii = np.concatenate([[0.6, 1.5, 2.5], 3.5 * 1.25 ** np.arange(20)])
    rings = [
        r * np.exp(2j * np.pi * (np.arange(count) + random.random()) / count)
        for r, count in zip(radii, np.minimum(np.ceil(2 * np.pi * radii), 24), strict=True)
    ]
    z = np.concatenate(rings)
    z += 0.2 * np.maximum(abs(z) / 4, 1) * np.exp(2j * np.pi * random.random(len(z)))
    points = size * np.c_[z.real, z.imag]
    return {
        "mesh": saved(folder, points, Delaunay(points).simplices),
        "solid": "rigid",
        "networks": {"w": {"conductivity": 1, "storage": 1}},
        "wells": {"a": {"at": [0, 0], "radius": 1} | well},
        "time": {"dt": 0.1 * size**2, "end": 1e3 * size**2, "growth": 1.2, "scheme": "bdf2"},
    }


@pytest.mark.parametrize("size", [20, 60, 200])
def test_under_a_flow_it_follows_theis(size, tmp_path):
    run = Run(aquifer(tmp_path, size, flow=1))
    late = run["time"] > 2 * size**2
    theis = exp1(1 / (4 * run["time"][late])) / (4 * np.pi)
    assert error(run["well.a.pressure"][late] / theis, 1) < 0.02
    assert_close(run["source.w"][1:], 1)
    assert run["mass_error"][1:].max() < 1e-6


@pytest.mark.parametrize("size", [20, 60, 200])
def test_under_a_pressure_it_follows_jacob_and_lohman(size, tmp_path):
    run = Run(aquifer(tmp_path, size, pressure=1))
    late = run["time"] > 2 * size**2
    flow = inverted(lambda s: 2 * np.pi * k1(s**0.5) / (s**0.5 * k0(s**0.5)), run["time"][late])
    assert error(run["well.a.flow.w"][late] / flow, 1) < 0.02


def test_with_storage_and_skin_it_follows_the_laplace_solution(tmp_path):
    def transform(s):
        impedance = (k0(s**0.5) / (s**0.5 * k1(s**0.5)) + 3) / (2 * np.pi)
        return 1 / (s * (1 / impedance + 5000 * s))

    run = Run(aquifer(tmp_path, 20, flow=1, skin=3, storage=5000))
    assert error(run["well.a.pressure"][1:] / inverted(transform, run["time"][1:]), 1) < 0.02


@pytest.mark.parametrize(
    ("at", "share"),
    [((0.53, 0.51), 1), ((0.5, 0.53), 1), ((0.5, 0.5), 1), ((0, 0.53), 0.5), ((0, 0), 0.25)],
)
def test_steady_flow_in_an_anisotropic_aquifer(at, share):
    """The bore's section is an ellipse where K is one, with the semi-axes r / 2 and r."""
    far = f"-log(hypot((x - {at[0]}) / 2, y - {at[1]})) / (4 * pi)"
    case = {
        "mesh": {"box": {"size": [1, 1], "cells": [12, 12]}},
        "solid": "rigid",
        "networks": {"w": {"conductivity": [4, 1]}},
        "boundaries": {
            "far": {
                "tag": ["top", "right"]
                if share == 0.25
                else ["top", "right", "bottom", "left"][: 2 + int(2 * share)],
                "pressure": {"w": far},
            }
        },
        "wells": {"a": {"at": list(at), "radius": 1e-3, "flow": share}},
        "time": "steady",
    }
    assert error(Run(case)["well.a.pressure"], -np.log(0.75e-3) / (4 * np.pi)) < 0.01


def test_a_slanted_bore_has_radial_flow_however_the_model_is_turned(tmp_path):
    points, cells = jittered(6, 6, 6)
    start, along = np.array([0.35, 0.4, 0]), np.array([0.3, 0.15, 1])
    flows = []
    for turn in np.eye(3), rotation(3):
        a, t = turn @ start, turn @ along / np.linalg.norm(along)
        arms = [f"({x} - {c})" for x, c in zip("xyz", a, strict=True)]
        axial = " + ".join(f"{c} * {arm}" for c, arm in zip(t, arms, strict=True))
        far = f"-log({' + '.join(f'{arm}^2' for arm in arms)} - ({axial})^2) / (4 * pi)"
        path = [(turn @ (start + s * along)).tolist() for s in (-0.2, 0.45, 1.2)]
        well = {"path": path, "radius": 1e-3, "pressure": -math.log(1e-3) / (2 * math.pi)}
        case = {
            "mesh": saved(tmp_path, points @ turn.T, cells),
            "solid": "rigid",
            "networks": {"w": {"conductivity": 1}},
            "boundaries": {"all": {"pressure": {"w": far}}},
            "wells": {"a": well},
            "time": "steady",
        }
        flows.append(Run(case)["well.a.flow.w"][0])
    assert error(flows[0], np.linalg.norm(along)) < 0.01
    assert_close(flows[1], flows[0])


def rock(**well):
    return {
        "mesh": {"box": {"size": [10, 10, 10], "cells": [2, 2, 2]}},
        "gravity": [0, 0, -10],
        "solid": {"E": 1e7, "nu": 0.2, "density": 2000, "initial_stress": {"k0": 1}},
        "networks": {
            name: {"hydraulic_conductivity": K, "storage": 1e-8, "water_table": 10}
            for name, K in (("m", 1e-6), ("f", 1e-4))
        },
        "boundaries": {"all": {"normal_displacement": 0}, "top": {"normal_load": 0}},
        "wells": {"a": {"path": [[4, 3, 8], [6, 6, 1]], "radius": 0.05} | well},
        "time": {"dt": 10, "end": 20},
    }


@pytest.mark.parametrize("control", [{"flow": 0, "storage": 1e-6}, {"head": 10}, {"pressure": 2e4}])
def test_its_fluid_has_weight(control):
    run = Run(rock(**control))
    assert_close(run["well.a.pressure"], 2e4)
    assert_close(run["well.a.flow.f"][1:], 0, scale=1e-3)


@pytest.mark.parametrize("solver", ["fixed_stress", "plain", "minres", "direct"])
def test_its_flow_goes_to_its_storage_and_its_networks(solver):
    case = rock(flow=1e-3, storage=1e-6, networks="f")
    run = Run(case, f"solver={solver}", "discretization.wall_layers=2", "boundaries.top.head.m=10")
    gained = run["fluid_content.f"] + 1e-6 * run["well.a.pressure"]
    assert_close(gained - gained[0], 1e-3 * run["time"])
    assert not run["well.a.flow.m"][1:].any() and run["mass_error"][1:].max() < 1e-6


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("wells.a.radius=4", "a.radius: the cells at the bore are too small"),
        ("wells.a.skin=-6", "a.radius: .*and a skin of -6"),
        ("wells.a.radius=null", "a.flow: belongs to a bore"),
        ("wells.a.flow=null", "a: a bore takes one of"),
        ("wells.a={flow: 1, head: 1}", "a: .*got flow and head"),
        ("wells.a.networks=[oil]", "a.networks.oil: unknown network"),
        ("wells.a.path=[[0, 0, 20], [0, 0, 30]]", "a.path: lies outside the mesh"),
        ("wells.a.path=[[1, 1, 1]]", "a.path: expected two or more"),
        ("wells.a.path=[[1, 1, 1], [1, 1, 1]]", "a.path: two successive points"),
        ("wells.a.at=[1, 1, 1]", "a.at: in 3D"),
        ("discretization.degree=2", "a.radius: .*degree: 1"),
        ("networks.f.conductivity=1 + t", "a.radius: .*that of f changes"),
    ],
)
def test_a_mistake_is_named(override, message):
    with pytest.raises(InputError, match=f"wells.{message}"):
        Simulation(rock(flow=1), [override])


def test_a_sealed_aquifer_has_no_steady_state_under_a_flow(tmp_path):
    with pytest.raises(InputError, match="no steady state, since wells.a"):
        Run(aquifer(tmp_path, 20, flow=1), "time=steady")


def test_on_equilateral_triangles_the_equivalent_radius_is_the_lattices():
    """Two-point fluxes on a honeycomb give exp(-γ) / 2√3, and the element's drag is less."""
    points, _ = grid(12, 12)
    points = 12 * points @ [[1, 0], [0.5, 3**0.5 / 2]]
    cells = Delaunay(points).simplices
    cells = cells[
        np.isclose(np.ptp(points[cells, 0], axis=1), 1) & (np.ptp(points[cells, 1], axis=1) > 0.1)
    ]
    centroids = points[cells].mean(axis=1)
    middle = np.linalg.norm(centroids - points.mean(axis=0), axis=1).argmin()
    bore = Axis(centroids[middle], np.zeros(2)), 1e-3, 0.0, True
    (index,) = well_index(points[cells], cells, np.arange(len(cells)) == middle, np.eye(2), *bore)
    radius = np.exp(np.pi / (6 * 3**0.5) - np.euler_gamma) / (2 * 3**0.5)
    assert error(1e-3 * np.exp(2 * np.pi / index), radius) < 0.01


def test_the_case_well_test_follows_warren_and_root():
    """With storage and skin. The shut-in adds the opposite flow."""

    def transform(s):
        x = 0.1 * np.sqrt(s * (5e-11 + 1e-9 * 5e-14 / (1e-9 * s + 5e-14)) / K)
        impedance = (k0(x) / (x * k1(x)) + 2) / (2 * np.pi * K * 20)
        return -100 / 86400 / (s * (1 / impedance + 2e-8 * s))

    run, K = Run("well_test"), 9.869233e-11
    t = run["time"][1:]
    build_up = np.where(t > 86400, inverted(transform, np.maximum(t - 86400, 1e-3)), 0)
    assert error(run["well.producer.pressure"][1:], inverted(transform, t) - build_up) < 0.01
