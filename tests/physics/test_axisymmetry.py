"""A 2D mesh that is turned about the y axis gives the answers of the whole body."""

import json
from pathlib import Path

import numpy as np
import pytest
from physics.running import Run, assert_close, error
from physics.series_solutions import inverted
from physics.shapes import grid, jittered, saved
from physics.test_combinations import assert_same
from scipy.special import exp1, i0, i0e, i1, i1e, k0, k1
from support import python

import mpet_app
from mpet_app import InputError, Simulation

both_degrees = pytest.mark.parametrize("degree", [1, 2])
ROLLERS = {"normal_displacement": 0}
LAM, MU = 0.25, 0.375  # so that λ + 2μ = 1, and ν = 0.2
SOIL = {"solid": {"lam": LAM, "mu": MU}, "networks": {"w": {"conductivity": 1}}}


def section(folder, points, cells):
    return saved(folder, points, cells) | {"axisymmetric": True}


def box(size, cells):
    return {"box": {"size": size, "cells": cells}, "axisymmetric": True}


def at(coordinate, level, **conditions):
    return {"where": f"near({coordinate}, {level})", **conditions}


def tube(folder, inner, outer, height, counts, shape=grid):
    """Its cells grow in proportion to the radius."""
    points, cells = shape(*counts)
    x = inner * (outer / inner) ** points[:, 0]
    return section(folder, np.c_[x, height * points[:, 1]], cells)


def quarter_disc(folder, count, inner=0.0):
    """The section of half a ball of radius 1, which may be hollow."""
    points, cells = grid(count, count)
    r, angle = points.max(axis=1), np.arctan2(points[:, 1], points[:, 0])
    if inner:
        r, angle = inner ** points[:, 0], points[:, 1] * np.pi / 2
    return section(folder, np.c_[r * np.cos(angle), r * np.sin(angle)], cells)


def against(run, column, transform, since):
    """The error of a column from the time `since` on, given its Laplace transform."""
    late = run["time"] >= since
    found = error(run[column][late], [inverted(transform, t) for t in run["time"][late]])
    print(f"{column}: {found:.2%}")
    return found


@both_degrees
@pytest.mark.parametrize("slabs", [0, 2])
def test_a_uniform_flow_along_the_axis_is_exact(degree, slabs, tmp_path):
    run = Run(
        {
            "mesh": section(tmp_path, *jittered(3, 3)),
            "discretization": {"degree": degree, "wall_layers": slabs},
            "solid": "rigid",
            "networks": {"w": {"conductivity": [5, 2]}},
            "boundaries": {
                "inlet": at("y", 0, flux={"w": -6}),
                "outlet": at("y", 1, robin={"w": {"conductance": 3, "pressure": 1}}),
            },
            "time": "steady",
            "output": {"probes": {"axis": [0, 0.45]}, "probe_fields": ["flux"]},
        }
    )
    assert_close(run["outflow.outlet.w"], 6 * np.pi)
    assert_close(run["probe.axis.pressure.w"], 3 + 3 * 0.55)
    assert_close(run["probe.axis.flux.w.y"], 6)
    if not slabs:
        assert_close(run.cells()["flux_w"], [0, 6, 0])
    assert_close(run.states[-1].flux["w"].x.array.reshape(-1, 2), [0, 6])


@pytest.mark.parametrize(("degree", "within"), [(1, 1e-6), (2, 1e-3)])
def test_steady_radial_flow_is_right_in_cells_far_wider_than_the_hole(degree, within, tmp_path):
    run = Run(
        {
            "discretization": {"degree": degree},
            "mesh": tube(tmp_path, 0.01, 100, 3, (4, 3), jittered),
            "solid": "rigid",
            "networks": {"w": {"conductivity": 2}},
            "boundaries": {
                "hole": at("x", 0.01, pressure={"w": 0}),
                "rim": at("x", 100, pressure={"w": 1}),
            },
            "time": "steady",
        }
    )
    assert error(run["outflow.hole.w"], 2 * np.pi * 2 * 3 / np.log(1e4)) < within


@both_degrees
def test_layered_ground_stays_at_rest_and_rests_on_its_base(degree, tmp_path):
    points, cells = jittered(3, 4)
    run = Run(
        {
            "mesh": section(tmp_path, points * [3, 8], cells),
            "discretization": {"degree": degree},
            "gravity": [0, -10],
            "solid": {"E": "2 MPa", "nu": 0.3, "density": 2000, "initial_stress": {"k0": 0.5}},
            "networks": {"w": {"hydraulic_conductivity": 1e-9, "water_table": 8}},
            "boundaries": {
                "all": ROLLERS,
                "base": at("y", 0, displacement=[0, 0]),
                "top": at("y", 8, normal_load=0, head={"w": 8}),
            },
            "time": {"dt": "1 day", "end": "2 day"},
            "output": {"probes": {"axis": [0, 3]}, "probe_fields": ["stress"]},
        }
    )
    assert np.abs(run.displacement()).max() < 1e-8 * 8e4 * 8 / 2e6
    for axis, share in ("xx", 0.5), ("yy", 1), ("zz", 0.5):
        assert error(run[f"probe.axis.stress.{axis}"], -5e4 * share) < 1e-8
    assert_close(run["force.base.y"][1:], 2e4 * np.pi * 9 * 8)
    assert not run["force.all.x"][1:].any()


@both_degrees
def test_a_sample_in_a_triaxial_cell_strains_uniformly(degree, tmp_path):
    """It has a plate and a spring, and is free to slide along its axis. E is 0.9."""
    run = Run(
        SOIL
        | {
            "mesh": section(tmp_path, *jittered(3, 3)),
            "discretization": {"degree": degree},
            "boundaries": {
                "side": at("x", 1, normal_load=1, spring={"normal": 2}, pressure={"w": 0}),
                "base": at("y", 0, normal_load=3),
                "cap": at("y", 1, plate={"force": 3 * np.pi}),
            },
            "time": "steady",
            "output": {"probes": {"rim": [1, 0.5], "axis": [0, 0.5]}, "probe_fields": ["stress"]},
        }
    )
    radial = (-0.8 + 0.2 * 3) / (0.9 + 0.8 * 2)
    assert_close(run["probe.rim.displacement.x"], radial)
    assert_close(run["probe.axis.stress.zz"], -1 - 2 * radial)
    assert_close(run.cells()["stress"], [-1 - 2 * radial, -3, -1 - 2 * radial, 0, 0, 0])
    assert_close(run["volume_change"], np.pi * (-5 - 4 * radial) / (3 * LAM + 2 * MU))


GROWING = {"dt": 1e-4, "end": 0.4, "growth": 1.1, "scheme": "bdf2"}


def test_the_centre_of_a_ball_follows_cryer(tmp_path):
    def centre(s):
        q = np.sqrt(s)
        rim, moved = np.sinh(q) / q, (q * np.cosh(q) - np.sinh(q)) / q**3
        return (rim - 1) / (rim - 4 * MU * moved) / s

    shell = {"normal_load": 1, "pressure": {"w": 0}}
    case = SOIL | {
        "mesh": quarter_disc(tmp_path, 16),
        "boundaries": {"all": shell, "equator": at("y", 0, **ROLLERS, flux={"w": 0})},
        "time": GROWING,
        "output": {"probes": {"centre": [0, 0]}},
    }
    assert against(Run(case), "probe.centre.pressure.w", centre, 1e-3) < 0.01


@pytest.mark.parametrize(("degree", "count"), [(1, 24), (2, 8)])
@pytest.mark.parametrize("height", [0.25, 10])
def test_the_axis_of_a_cylinder_follows_de_leeuw(degree, count, height):
    def axis(s):
        q = np.sqrt(s)
        return (i0(q) - 1) / (i0(q) - 2 * MU * i1(q) / q) / s

    case = SOIL | {
        "mesh": box([1, height], [count, 4]),
        "discretization": {"degree": degree},
        "boundaries": {"all": ROLLERS, "right": {"normal_load": 1, "pressure": {"w": 0}}},
        "time": GROWING,
        "output": {"probes": {"axis": [0, height / 2]}},
    }
    assert against(Run(case), "probe.axis.pressure.w", axis, 1e-3) < 0.01


def barron(s, hole=0.05):
    """The mean pressure around a drain with free strain, in a cell of radius 1."""
    q = np.sqrt(s)
    slope = (k1(q * hole) * i1(q) - i1(q * hole) * k1(q)) / (
        k0(q * hole) * i1(q) + i0(q * hole) * k1(q)
    )
    return (1 - 2 * hole * slope / q / (1 - hole**2)) / s


@pytest.mark.parametrize("drain", ["meshed", "bore"])
def test_a_thin_layer_around_a_drain_follows_barron(drain, tmp_path):
    """A thin layer on a rough base has no arching, which is what free strain means."""
    case = SOIL | {
        "mesh": tube(tmp_path, 0.05, 1, 0.002, (20, 1)),
        "boundaries": {
            "all": ROLLERS,
            "base": at("y", 0, displacement=[0, 0]),
            "top": at("y", 0.002, normal_load=1),
            "drain": at("x", 0.05, pressure={"w": 0}),
        },
        "time": GROWING | {"end": 3},
    }
    hole = 0.05 if drain == "meshed" else 0.002
    if drain == "bore":
        del case["boundaries"]["drain"]
        case["mesh"] = box([1, 0.002], [20, 1])
        case["wells"] = {"drain": {"path": [[0, 0], [0, 1]], "radius": hole, "pressure": 0}}
    assert against(Run(case), "mean_pressure.w", lambda s: barron(s, hole), 1e-3) < 0.01


@both_degrees
@pytest.mark.parametrize("nu", [0.3, 0.49999])
def test_a_thick_cylinder_does_not_lock(degree, nu, tmp_path):
    run = Run(
        {
            "mesh": tube(tmp_path, 1, 3, 0.5, (16 // degree, 2), jittered),
            "discretization": {"degree": degree},
            "solid": {"E": 1, "nu": nu},
            "networks": {"w": {"conductivity": 1, "alpha": 0, "storage": 1}},
            "boundaries": {
                "all": ROLLERS,
                "inside": at("x", 1, normal_load=1),
                "outside": at("x", 3, normal_load=0),
            },
            "time": {"dt": 1, "end": 1},
            "output": {"probes": {"inside": [1, 0.25]}},
        }
    )
    assert error(run["probe.inside.displacement.x"][-1], (1 + nu) * (10 - 2 * nu) / 8) < 0.01
    stress = run.cells()["stress"]
    assert error((stress[:, 0] + stress[:, 2]).mean(), 2 / 8, 1) < 0.01


@pytest.mark.parametrize(("degree", "count", "rate"), [(1, 8, 1.7), (2, 4, 2.7)])
def test_an_incompressible_body_converges_beside_its_axis(degree, count, rate, tmp_path):
    """u = (x y³, -y⁴ / 2) has no divergence, and needs no pressure."""
    u = ["x*y**3", "-y**4/2"]

    def miss(count):
        run = Run(
            {
                "mesh": section(tmp_path, *jittered(count, count)),
                "discretization": {"degree": degree},
                "solid": {"mu": 1, "lam": 1e7, "body_force": ["-6*x*y", "6*y**2"]},
                "networks": {"w": {"conductivity": 1, "alpha": 0, "storage": 1}},
                "boundaries": {
                    "all": {"displacement": u},
                    "lid": at("y", 1, traction=["3*x", -4]),
                },
                "time": {"dt": 1, "end": 1},
            }
        )
        x, y = run.centroids.T
        return np.linalg.norm(run.displacement() - np.c_[x * y**3, -(y**4) / 2]) / count

    assert np.log2(miss(count) / miss(2 * count)) > rate


def test_a_circular_footing_agrees_with_a_wedge_in_3d(tmp_path):
    def footing(mesh, dim):
        up, point = "xyz"[dim - 1], [0] * (dim - 1)
        top = f"near({up}, 2)"
        return Run(
            SOIL
            | {
                "mesh": mesh,
                "discretization": {"degree": 2},
                "boundaries": {
                    "all": ROLLERS | {"curved": False},
                    "base": at(up, 0, displacement=[0] * dim),
                    "ground": {"where": top, "normal_load": 0, "pressure": {"w": 0}},
                    "footing": {"where": f"{top} and x < 1.001", "normal_load": 1},
                },
                "time": {"dt": 0.2, "end": 1},
                "output": {"probes": {"centre": [*point, 2], "below": [*point, 1]}},
            }
        )

    def graded(points):
        x = np.interp(points[:, 0], np.linspace(0, 1, 7), [0, 0.5, 0.85, 1, 1.25, 2, 4])
        return np.c_[x, 2 - 2 * (1 - points[:, -1]) ** 1.5]

    points, cells = grid(12, 12)
    turned = footing(section(tmp_path, graded(points), cells), 2)
    points, cells = grid(12, 1, 12)
    x, z = graded(points).T
    points, merged = np.unique(
        np.c_[x, 0.2 * x * (points[:, 1] - 0.5), z] + 0.0, False, True, axis=0
    )
    cells = merged.ravel()[cells]
    solid = np.diff(np.sort(cells)).all(axis=1)
    wedge = footing(saved(tmp_path, points, cells[solid]), 3)
    share = 0.1 / np.pi
    assert error(turned["probe.centre.displacement.y"], wedge["probe.centre.displacement.z"]) < 0.01
    assert error(turned["probe.below.pressure.w"], wedge["probe.below.pressure.w"]) < 0.01
    assert error(share * turned["volume_change"], wedge["volume_change"]) < 0.01


@both_degrees
@pytest.mark.parametrize("wall", ["top", "right"])
@pytest.mark.parametrize("depth", [0.01, 0.3])
def test_wall_layers_take_in_what_a_cylinder_does(degree, wall, depth):
    """The boundary layer has this `depth` in cells, at the end."""
    end = (depth / 4) ** 2
    run = Run(
        {
            "mesh": box([1, 1], [4, 4]),
            "discretization": {"degree": degree},
            "solid": "rigid",
            "networks": {"w": {"conductivity": 1, "storage": 1}},
            "boundaries": {wall: {"pressure": {"w": 1}}},
            "time": {"dt": end / 20, "end": end, "scheme": "bdf2"},
        }
    )

    def mean(s):
        q = np.sqrt(s)
        return (np.tanh(q) if wall == "top" else 2 * i1e(q) / i0e(q)) / q / s

    assert against(run, "mean_pressure.w", mean, 0.99 * end) < 0.04
    assert run["mass_error"][1:].max() < 1e-6


def test_the_undrained_pressure_under_a_footing_follows_boussinesq_in_tall_cells(tmp_path):
    points, cells = grid(20, 21)
    x = np.interp(
        20 * points[:, 0], range(21), np.r_[0:1:9j, 1 + np.cumsum(1.6 ** np.arange(12)) / 8]
    )
    y = np.interp(21 * points[:, 1], range(22), np.r_[0:2.5:16j, 2.5 * 1.8 ** np.arange(1, 7)])
    run = Run(
        SOIL
        | {
            "mesh": section(tmp_path, np.c_[x, y], cells),
            "boundaries": {"all": ROLLERS, "ground": at("y", 0, normal_load="x < 1")},
            "time": {"times": [1e-9]},
            "output": {"probes": {"deep": [0, 1.5]}},
        }
    )
    assert abs(run["probe.deep.pressure.w"][1] - (1 - 1.5 / np.hypot(1, 1.5))) < 0.01


def test_outer_and_inner_tell_a_ball_from_its_cavity(tmp_path):
    points, cells = grid(2, 32)
    r, angle = 1 + points[:, 0], np.pi * points[:, 1]
    mesh = section(tmp_path, np.c_[r * np.sin(angle), 5 + r * np.cos(angle)], cells)
    case = SOIL | {"mesh": mesh, "boundaries": {"outer": {}, "inner": {}}, "time": "steady"}
    areas = Simulation(case).facts["boundaries"]
    assert error([areas["outer"], areas["inner"]], np.array([16, 4]) * np.pi) < 0.002


@pytest.mark.parametrize("rows", [1, 3, 4, 6, 9, 40])
def test_a_bore_follows_thiem_in_cells_of_any_height(rows):
    run = Run(
        {
            "mesh": box([30, 20], [20, rows]),
            "solid": "rigid",
            "networks": {"w": {"conductivity": 1}},
            "boundaries": {"right": {"pressure": {"w": 0}}},
            "wells": {"a": {"path": [[0, 20], [0, 0]], "radius": 0.15, "flow": 40 * np.pi}},
            "time": "steady",
        }
    )
    assert error(run["well.a.pressure"], np.log(200)) < 0.01


def test_a_cavity_in_a_ball_swells_as_lame_says(tmp_path):
    run = Run(
        {
            "mesh": quarter_disc(tmp_path, 12, inner=0.5),
            "solid": {"lam": LAM, "mu": MU},
            "networks": {"w": {"conductivity": 1, "alpha": 0, "storage": 1}},
            "compartments": {"cavity": {"inflow": "1 mL/s"}},
            "boundaries": {
                "wall": {"where": "hypot(x, y) < 0.501", "normal_load": {"compartment": "cavity"}},
                "equator": at("y", 0, **ROLLERS),
            },
            "time": {"dt": 1, "end": 1},
        }
    )
    moved = 0.5 / 7 * (1 / (3 * LAM + 2 * MU) + 8 / (4 * MU))
    assert error(run["compartment.cavity"][-1], 1e-6 / (2 * np.pi * 0.25 * moved)) < 0.01


@pytest.mark.parametrize(
    ("size", "shape", "vertical"), [(20, jittered, 1), (200, jittered, 1), (20, grid, 1e-3)]
)
def test_a_bore_on_the_axis_follows_theis(size, shape, vertical, tmp_path):
    points, cells = shape(30, 3)
    x = size * (1.2 ** (30 * points[:, 0]) - 1) / 0.2
    run = Run(
        {
            "mesh": section(tmp_path, np.c_[x, 90 * points[:, 1]], cells),
            "solid": "rigid",
            "networks": {"w": {"conductivity": [1, vertical], "storage": 1}},
            "wells": {"a": {"path": [[0, 90], [0, 0]], "radius": 1, "skin": 2, "flow": 90}},
            "time": {"dt": 0.1 * size**2, "end": 1e3 * size**2, "growth": 1.2, "scheme": "bdf2"},
        }
    )
    late = run["time"] > 2 * size**2
    theis = (exp1(1 / (4 * run["time"][late])) + 4) / (4 * np.pi)
    assert error(run["well.a.pressure"][late] / theis, 1) < 0.01


@pytest.mark.parametrize("end", [1e-4, 0.1])
def test_a_tracer_diffuses_into_a_cylinder(end):
    def amount(s):
        q = np.sqrt(s)
        return 0.25 * 0.2 * np.pi * 2 * i1e(q) / i0e(q) / q / s

    run = Run(
        {
            "mesh": box([1, 0.25], [12, 3]),
            "solid": "rigid",
            "networks": {"w": {"conductivity": 1, "storage": 1, "porosity": 0.2}},
            "tracers": {"c": {"diffusion": {"w": 1}}},
            "boundaries": {"right": {"concentration": {"c": {"w": 1}}}},
            "time": {"dt": end / 20, "end": end, "scheme": "bdf2"},
        }
    )
    assert against(run, "amount.c.w", amount, 0.99 * end) < (0.01 if end > 0.01 else 0.04)


def test_a_tracer_from_a_ring_source_leaves_with_its_fluid(tmp_path):
    run = Run(
        {
            "mesh": section(tmp_path, *jittered(3, 3)),
            "solid": "rigid",
            "networks": {"w": {"conductivity": 1, "porosity": 0.2, "source": "x"}},
            "tracers": {
                "c": {"diffusion": {"w": 0.01}, "initial": {"w": 2}, "source": {"w": "2*x"}}
            },
            "boundaries": {"all": {"pressure": {"w": 0}, "concentration": {"c": {"w": 2}}}},
            "time": {"dt": 0.1, "end": 0.3},
        }
    )
    assert_close(run["outflow.all.w"][1:], 2 * np.pi / 3)
    assert_close(run.cells()["concentration_c_w"], 2)
    assert_close(run["tracer_outflow.all.c"][1:], 4 * np.pi / 3)


def everything(folder, degree=1):
    """A tensor, gravity, a region, a membrane, a compartment, a tracer and each kind of wall."""
    sac = {"compartment": "sac"}
    return {
        "mesh": section(folder, *grid(4, 4)),
        "discretization": {"degree": degree},
        "gravity": [0, -1],
        "solid": {"E": "5 + x", "nu": 0.45, "density": 2, "initial_stress": [-1, -2]},
        "networks": {
            "a": {"alpha": 0.6, "conductivity": [[3, 1], [1, 1]], "density": 1, "porosity": 0.4},
            "b": {
                "alpha": 0.3,
                "conductivity": 0.001,
                "source": "t*y",
                "density": 0,
                "porosity": 0.3,
            },
        },
        "transfer": {"a": {"b": 0.4}},
        "regions": {"cap": {"where": "y > 0.5", "networks": {"b": {"storage": 0.1}}}},
        "interfaces": {"skin": at("y", 0.25, conductance={"a": 2})},
        "boundaries": {
            "base": at("y", 0, displacement=["0.01*x", 0], flux={"b": "-0.01*t"}),
            "lid": at("y", 1, plate={"force": 6}, robin={"a": {"conductance": 2}}),
            "wall": at("x", 1, normal_load=sac, pressure={"a": sac, "b": "1 + y"}),
        },
        "compartments": {"sac": {"compliance": 0.2, "inflow": 0.5, "initial": 1, "volume": 9}},
        "tracers": {"c": {"diffusion": {"a": 0.01}, "initial": {"a": "x", "sac": 2}}},
        "time": {"dt": 0.1, "end": 0.5},
        "solver": {"rtol": 1e-10, "max_iterations": 3000},
        "output": {"probes": {"axis": [0, 0.6]}, "figures": False, "dir": str(folder / "run")},
    }


@both_degrees
def test_every_solver_agrees_and_balances_mass_and_force(degree, tmp_path):
    case = everything(tmp_path, degree)
    direct = Run(case, "solver.method=direct")
    for solver in "method=fixed_stress", "method=plain", "method=minres", "linear=multigrid":
        run = Run(case, f"solver.{solver}")
        assert_same(run.series, direct.series)
        assert max(run["mass_error"][1:].max(), run["tracer_error"][1:].max()) < 1e-6
    assert_close(run["force.lid.y"][1:], -6)
    assert_close(run["force.base.y"][1:], 6 + 2 * np.pi)


def test_a_run_on_two_ranks_restarts_to_the_unbroken_series(tmp_path):
    (tmp_path / "case.yaml").write_text(json.dumps(everything(tmp_path)))
    done = python(Path(__file__).with_name("on_ranks.py"), tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert_same(mpet_app.load(tmp_path / "run").series, Run(tmp_path / "case.yaml").series)
    with pytest.raises(InputError, match="mesh.axisymmetric: True in the saved run"):
        mpet_app.run(restart=tmp_path / "run", overrides=["mesh.axisymmetric=false"])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mesh.thickness=2", "mesh.thickness: an axisymmetric body is a full turn"),
        ("mesh.box={size: [1, 1, 1], cells: [1, 1, 1]}", "mesh.axisymmetric: the mesh is 3D"),
        ("gravity=[1, -9]", "gravity: .* must act along"),
        ("boundaries.left.pressure.w=0", "boundaries.left.pressure: .* lies on the axis"),
        ("boundaries.left.displacement=[0, 0]", "boundaries.left.displacement: .* on the axis"),
        ("wells.a={at: [0, 0.5], radius: 0.01, flow: 1}", "wells.a.at: .* runs along the axis"),
        ("wells.a={path: [[0, 0], [1, 1]], radius: 0.01, flow: 1}", "wells.a.path: .* the axis"),
        ("wells.a={path: [[0, 0], [0, 1]], radius: 0.4, flow: 1}", "wells.a.radius: .* too small"),
        ("wells.a={at: [0, 0.5], rate: {w: 1 m^2/s}}", "wells.a.rate.w: .* per unit depth"),
    ],
)
def test_a_mistake_is_named(override, message):
    case = SOIL | {"mesh": box([1, 1], [2, 2]), "time": {"dt": 1, "end": 1}}
    case["solid"] = SOIL["solid"] | {"density": 1}
    case["gravity"], case["boundaries"] = [0, -1], {"left": ROLLERS, "bottom": ROLLERS}
    with pytest.raises(InputError, match=message):
        Simulation(case, [override])


def test_a_mesh_that_crosses_the_axis_is_refused(tmp_path):
    points, cells = grid(2, 2)
    case = SOIL | {"mesh": section(tmp_path, points - 0.5, cells), "time": {"dt": 1, "end": 1}}
    with pytest.raises(InputError, match="mesh.axisymmetric: .* reaches to x = -0.5 m"):
        Simulation(case)
