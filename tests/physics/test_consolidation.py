"""The classical problems against their series. `pytest -s` shows the errors."""

import numpy as np
import pytest
from physics.running import Run, error, in_2d_and_3d
from physics.series_solutions import Column, Cryer, Mandel, Medium
from physics.shapes import upward
from support import shared_mesh

# The soil and the load of the built-in cases, and a rock whose grains and fluid are compressible.
SOIL = Medium(lam=2.5e6, mu=3.75e6, alpha=1, storage=0, conductivity=1e-10)
ROCK = Medium(lam=8e9, mu=6e9, alpha=0.8, storage=2e-11, conductivity=1e-11)
LOAD = 1e4


def shown(**errors):
    print("\n", ", ".join(f"{name} {100 * value:.2f}%" for name, value in errors.items()))
    return np.array(list(errors.values()))


def sections(medium):
    water = {key: getattr(medium, key) for key in ("alpha", "storage", "conductivity")}
    return {"solid": {"lam": medium.lam, "mu": medium.mu}, "networks": {"water": water}}


def column_errors(run, exact, names, load):
    t, pressure = run["time"][1:], 0
    for probe, y in ("base", 0), ("middle", 0.5):
        computed = np.array([run[f"probe.{probe}.pressure.{name}"][1:] for name in names])
        relative = (computed / load - exact.pressure(y, t)) / exact.undrained[:, None]
        pressure = np.maximum(pressure, np.abs(relative).max())
    settlement = -run.probe("surface")[1:, -1] / load
    return shown(pressure=pressure, settlement=error(settlement, exact.settlement(t)))


def test_terzaghis_column_is_within_one_percent_and_converges():
    exact = Column(1e7, [1], [0], [1e-10])
    coarse, built_in = (
        column_errors(Run("terzaghi", *overrides), exact, ["water"], LOAD)
        for overrides in (["mesh.box.cells=[5,20]", "time.dt=8"], [])
    )
    assert built_in.max() < 0.01
    assert all(built_in < 0.6 * coarse)


@in_2d_and_3d
def test_a_column_of_two_networks_with_transfer_is_within_one_percent_and_converges(dim):
    alpha, storage, conductivity, transfer = [0.7, 0.25], [0.3, 0.05], [0.05, 0.4], 0.5
    keys = zip(["pores", "cracks"], alpha, storage, conductivity, strict=True)
    networks = {n: {"alpha": a, "storage": c, "conductivity": K} for n, a, c, K in keys}
    probes = {"base": 0, "middle": 0.5, "surface": 1}

    def solved(layers, dt):
        case = {
            "mesh": {"box": {"size": upward(dim, 1, 1 / layers), "cells": upward(dim, layers, 1)}},
            "solid": {"lam": 1, "mu": 0.5},
            "networks": networks,
            "transfer": {"pores": {"cracks": transfer}},
            "boundaries": {
                "all": {"normal_displacement": 0},
                "top": {"normal_load": 1, "pressure": {"pores": 0, "cracks": 0}},
            },
            "time": {"dt": dt, "end": 0.5},
            "output": {"probes": {k: upward(dim, y, 0.5 / layers) for k, y in probes.items()}},
        }
        return Run(case)

    exact = Column(2, alpha, storage, conductivity, transfer)
    coarse, fine = solved(16, 0.004), solved(32, 0.001)
    errors = [column_errors(run, exact, networks, 1) for run in (coarse, fine)]
    assert errors[1].max() < 0.01
    assert all(errors[1] < 0.6 * errors[0])
    without = Column(2, alpha, storage, conductivity).pressure(0, fine["time"][1:])[0]
    assert error(fine["probe.base.pressure.pores"][1:], without) > 0.1


def check_mandel(run, medium, width, height):
    exact, time = Mandel(medium), medium.consolidation * run["time"][1:] / width**2
    centre, halfway = (run[f"probe.{n}.pressure.water"][1:] / LOAD for n in ("centre", "halfway"))
    widening, settlement = run.probe("corner")[1:].T / LOAD
    cells = [exact.pressure(x / width, time[-1:])[0] for x in run.centroids[:, 0]]
    errors = shown(
        centre=error(centre, exact.pressure(0, time), exact.undrained),
        halfway=error(halfway, exact.pressure(0.5, time), exact.undrained),
        cells=error(run.cells()["pressure_water"] / LOAD, cells, exact.undrained),
        plate=error(settlement / height, exact.vertical_strain(time)),
        side=error(widening / width, exact.widening(time)),
    )
    assert errors.max() < 0.01
    check_rise(centre / exact.undrained, exact.pressure(0, time) / exact.undrained)


def check_rise(computed, exact):
    print(f" peak {computed.max():.4f}, exact {exact.max():.4f}")
    assert exact.max() > 1.04
    assert computed.max() - 1 == pytest.approx(exact.max() - 1, rel=0.05)
    assert computed[0] < computed.max() > computed[-1]


def test_mandels_slab_is_within_one_percent():
    check_mandel(Run("mandel"), SOIL, 1, 0.5)


@pytest.mark.parametrize(
    ("file", "width", "height", "sides", "refine"),
    [
        ("mesh_tri.msh", 8000, 1000, "boundary_xneg boundary_yneg boundary_xpos boundary_ypos", 0),
        ("mesh_tri.exo", 10, 1, "x_neg y_neg x_pos y_pos", 0),
    ],
    ids=["msh", "exo"],
)
def test_mandels_slab_is_within_one_percent_on_pyliths_meshes(file, width, height, sides, refine):
    left, bottom, right, top = sides.split()
    unit = width**2 / ROCK.consolidation
    probes = {"centre": [0, 0], "halfway": [width / 2, 0], "corner": [width, height]}
    case = {
        "mesh": {"file": str(shared_mesh(f"pylith_mandel/{file}")), "refine": refine},
        **sections(ROCK),
        "boundaries": {
            "symmetry": {"tag": [left, bottom], "normal_displacement": 0},
            right: {"pressure": {"water": 0}},
            top: {"plate": {"force": LOAD * width}},
        },
        "time": {"dt": 1e-3 * unit, "end": 0.5 * unit},
        "output": {"probes": probes},
    }
    check_mandel(Run(case), ROCK, width, height)


def test_mandels_slab_between_rollers_in_3d_is_within_one_percent():
    unit = 1 / ROCK.consolidation
    case = {
        "mesh": {"box": {"size": [1, 0.06, 0.06], "cells": [32, 2, 2]}},
        **sections(ROCK),
        "boundaries": {
            "all": {"normal_displacement": 0},
            "right": {"normal_load": 0, "pressure": {"water": 0}},
            "top": {"plate": {"force": LOAD * 0.06}},
        },
        "time": {"dt": 1e-3 * unit, "end": 0.2 * unit},
        "output": {"probes": {"centre": [0, 0, 0], "corner": [1, 0, 0.06]}},
    }
    run, exact = Run(case), Mandel(ROCK)
    time = run["time"][1:] / unit
    errors = shown(
        centre=error(run["probe.centre.pressure.water"][1:] / LOAD, exact.pressure(0, time)),
        plate=error(run.probe("corner")[1:, 2] / 0.06 / LOAD, exact.vertical_strain(time)),
    )
    assert errors.max() < 0.01


def check_cryer(run, medium, radius):
    exact, time = Cryer(medium), medium.consolidation * run["time"][1:] / radius**2
    centre, halfway = (run[f"probe.{n}.pressure.water"][1:] / LOAD for n in ("centre", "halfway"))
    radii = np.linalg.norm(run.centroids, axis=1) / radius
    cells = [exact.pressure(r, time[-1:])[0] for r in radii]
    strain = run["volume_change"][1:] / run.facts["volume"] / LOAD
    errors = shown(
        centre=error(centre, exact.pressure(0, time), exact.undrained),
        halfway=error(halfway, exact.pressure(0.5, time), exact.undrained),
        cells=error(run.cells()["pressure_water"] / LOAD, cells, exact.undrained),
        volume=error(strain, exact.volume_strain(time)),
    )
    assert errors.max() < 0.03
    check_rise(centre / exact.undrained, exact.pressure(0, time) / exact.undrained)


def test_cryers_ball_is_within_three_percent():
    check_cryer(Run("cryer"), SOIL, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "radius", "groups"),
    [
        ("mesh_tet.msh", 1e4, "boundary_shell boundary_xneg boundary_yneg boundary_zneg"),
        ("mesh_tet.exo", 1, "surface_traction x_neg y_neg z_neg"),
    ],
    ids=["msh", "exo"],
)
def test_cryers_ball_is_within_three_percent_on_pyliths_meshes(file, radius, groups):
    shell, *planes = groups.split()
    unit = radius**2 / ROCK.consolidation
    case = {
        "mesh": {"file": str(shared_mesh(f"pylith_cryer/{file}"))},
        **sections(ROCK),
        "boundaries": {
            "symmetry": {"tag": planes, "normal_displacement": 0},
            shell: {"normal_load": LOAD, "pressure": {"water": 0}},
        },
        "time": {"dt": 5e-4 * unit, "end": 0.25 * unit},
        "output": {"probes": {"centre": [0, 0, 0], "halfway": [0, 0, radius / 2]}},
    }
    check_cryer(Run(case), ROCK, radius)
