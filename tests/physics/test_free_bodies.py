"""Bodies that float or slide, and sealed bodies: what is solved, and what is refused."""

import numpy as np
import pytest
from physics.running import Run, assert_close, error, in_2d_and_3d
from physics.shapes import column, disc, height, jittered, linear, rotation, saved, upward

from mpet_app import Simulation
from mpet_app.errors import InputError

LAM, MU, ALPHA = 2.0, 1.0, 0.8


def body(mesh, boundaries, storage=0.1, **water):
    return {
        "mesh": mesh,
        "solid": {"lam": LAM, "mu": MU},
        "networks": {"w": {"alpha": ALPHA, "storage": storage, "conductivity": 1, **water}},
        "boundaries": boundaries,
        "time": {"dt": 1, "end": 2},
    }


def undrained(load, modulus, storage=0.1):
    """The pressure and the volume strain, from c p + α ε = 0 and modulus ε - α p = -load."""
    pressure = ALPHA * load / (ALPHA**2 + storage * modulus)
    return pressure, -storage * pressure / ALPHA


def centred(run, inside=slice(None)):
    x = run.centroids[inside]
    return x - np.average(x, axis=0, weights=run.weights[inside])


@in_2d_and_3d
@pytest.mark.parametrize("storage", [0, 0.1])
def test_a_floating_body_under_a_uniform_load_has_the_undrained_pressure(dim, storage, tmp_path):
    points, cells = jittered(*[3] * dim)
    mesh = saved(tmp_path, (points + points**2) @ rotation(dim).T + 50, cells)
    run = Run(body(mesh, {"all": {"normal_load": "3*t"}}, storage))
    pressure, strain = undrained(6, LAM + 2 * MU / dim, storage)
    assert_close(run.cells()["pressure_w"], pressure)
    assert_close(run.displacement(), strain / dim * centred(run), scale=1)


@in_2d_and_3d
def test_each_piece_of_a_mesh_keeps_just_its_own_free_motions(dim, tmp_path):
    points, cells = jittered(*[2] * dim)
    shift = 2 * np.eye(dim)[0]
    mesh = saved(
        tmp_path,
        np.concatenate([points + k * shift for k in range(4)]),
        np.concatenate([cells + k * len(points) for k in range(4)]),
    )
    moved = np.array([0.3, -0.2, 0.1][:dim])
    boundaries = {
        "all": {"normal_load": "1 + floor(x/2 + 0.25)"},
        "floor": {"where": f"3.5 < x < 5.5 and near({height(dim)}, 0)", "normal_displacement": 0},
        "unloaded": {"where": "x > 5.5", "normal_load": 0},
        "grip": {"where": "near(x, 7)", "displacement": moved.tolist()},
    }
    run = Run(body(mesh, boundaries))
    piece = run.centroids[:, 0] // 2
    for k in range(3):
        pressure, strain = undrained(1 + k, LAM + 2 * MU / dim)
        arm = centred(run, piece == k)
        if k == 2:
            arm[:, -1] = run.centroids[piece == k, -1]
        assert_close(run.cells()["pressure_w"][piece == k], pressure)
        assert_close(run.displacement()[piece == k], strain / dim * arm)
    assert_close(run.displacement()[piece == 3], moved)


def in_a_channel(dim, folder, far_load):
    """A block between rollers that are parallel to a slanted axis, pressed at both ends."""
    points, cells = jittered(*[2] * dim)
    axis = rotation(dim)[:, 0]
    boundaries = {
        "all": {"normal_displacement": 0},
        "near": {"where": f"near({linear(axis)}, 0)", "normal_load": 3},
        "far": {"where": f"near({linear(axis)}, 1)", "normal_load": far_load},
    }
    return body(saved(folder, points @ rotation(dim).T, cells), boundaries), axis


@in_2d_and_3d
def test_a_block_in_a_slanted_channel_is_squeezed_about_its_middle(dim, tmp_path):
    case, axis = in_a_channel(dim, tmp_path, 3)
    run, (pressure, strain) = Run(case), undrained(3, LAM + 2 * MU)
    assert_close(run.cells()["pressure_w"], pressure)
    assert_close(run.displacement(), strain * np.outer(centred(run) @ axis, axis))


def round_on_rollers(dim, count, folder, force):
    case = body(saved(folder, *disc(dim, count)), {"all": {"normal_displacement": 0}}, alpha=0)
    case["solid"]["body_force"] = [*force, 0][:dim]
    return case


@in_2d_and_3d
def test_a_disc_or_cylinder_on_rollers_converges_and_does_not_spin(dim, tmp_path):
    # u = (1 - r²) (x, y) has u·n = 0 and no shear at r = 1, and needs the force 8 (λ + 2μ) (x, y).
    def measured(count):
        run = Run(round_on_rollers(dim, count, tmp_path, ["32*x", "32*y"]))
        x, u = run.centroids[:, :2], run.displacement()[:, :2]
        spin = np.average(x[:, 0] * u[:, 1] - x[:, 1] * u[:, 0], weights=run.weights)
        assert abs(spin) < 1e-3
        return error(u, (1 - (x**2).sum(axis=1, keepdims=True)) * x)

    coarse, fine = measured(8), measured(16)
    print(coarse, fine)
    assert fine < 0.05
    assert fine < coarse / 2.5


@in_2d_and_3d
def test_a_disc_or_cylinder_on_rollers_bears_its_weight(dim, tmp_path):
    # u = (1 - x² + y², -2 x y) has no normal part or shear at r = 1, and needs 4 (λ + μ) along x.
    def measured(count):
        run = Run(round_on_rollers(dim, count, tmp_path, [4 * (LAM + MU), 0]))
        x, y = run.centroids[:, :2].T
        return error(run.displacement()[:, :2], np.column_stack([1 - x**2 + y**2, -2 * x * y]))

    coarse, fine = measured(8), measured(16)
    print(coarse, fine)
    assert fine < 0.6 * coarse


@in_2d_and_3d
@pytest.mark.parametrize("count", [4, 16])
def test_a_torque_on_a_disc_or_cylinder_on_rollers_is_refused(dim, count, tmp_path):
    with pytest.raises(InputError, match=r"out of balance.*rotation"):
        Simulation(round_on_rollers(dim, count, tmp_path, ["-y", "x"]))


@in_2d_and_3d
def test_a_square_on_rollers_bears_a_torque(dim):
    case = body(column(dim), {"all": {"normal_displacement": 0}}, alpha=0)
    # The force is 2 π² μ times u = (sin πx cos πy, -cos πx sin πy), free of shear and divergence.
    case["solid"]["body_force"] = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)", 0][:dim]
    case["mesh"]["box"] = {"size": [1, 1, 0.1][:dim], "cells": [10, 10, 1][:dim]}
    run = Run(case)
    x, y = np.pi * run.centroids[:, :2].T
    exact = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)]) / (2 * np.pi**2 * MU)
    assert error(run.displacement()[:, :2], exact) < 0.05


@in_2d_and_3d
def test_a_floating_body_is_held_up_by_its_buoyancy_or_refused(dim):
    water = f"10*(2 - {height(dim)})"
    case = body(
        column(dim), {"all": {"normal_load": water, "pressure": {"w": water}}}, alpha=1, density=1
    )
    case |= {"gravity": upward(dim, -10), "time": {"dt": 1, "end": 1, "start": "steady"}}
    assert_close(Run(case, "solid.density=1").displacement(), 0, scale=1)
    with pytest.raises(InputError, match=rf"out of balance.*sliding along {height(dim)}"):
        Simulation(case, ["solid.density=1.01"])


@in_2d_and_3d
def test_a_net_force_along_rollers_is_refused(dim, tmp_path):
    with pytest.raises(InputError, match=r"out of balance.*sliding"):
        Simulation(in_a_channel(dim, tmp_path, 3.03)[0])


@in_2d_and_3d
def test_a_couple_on_a_floating_body_is_refused(dim):
    push = {"top": {"traction": [1, 0, 0][:dim]}, "bottom": {"traction": [-1, 0, 0][:dim]}}
    with pytest.raises(InputError, match=r"out of balance.*rotation"):
        Simulation(body(column(dim), push))


@in_2d_and_3d
def test_a_load_that_loses_its_balance_is_refused_at_that_step(dim, tmp_path):
    steps = Simulation(in_a_channel(dim, tmp_path, "where(t < 1.5, 3, 4)")[0]).steps()
    assert [next(steps).time, next(steps).time] == [0, 1]
    with pytest.raises(InputError, match="out of balance at t = 2"):
        next(steps)


def sealed(dim, top=None, **water):
    walls = {"all": {"normal_displacement": 0}, **({"top": top} if top else {})}
    return body(column(dim), walls, storage=0, **water)


@in_2d_and_3d
@pytest.mark.parametrize(
    "keys",
    [{"source": 1}, {"top": {"flux": {"w": -1}}}, {"top": {"normal_displacement": "-0.01*t"}}],
    ids=["source", "flux", "piston"],
)
def test_a_net_source_in_a_sealed_incompressible_body_is_refused(dim, keys):
    with pytest.raises(InputError, match="net source in a sealed, incompressible body"):
        Simulation(sealed(dim, **keys))


@in_2d_and_3d
def test_a_sealed_body_keeps_its_mean_pressure_under_sources_that_balance(dim):
    run = Run(sealed(dim, {"flux": {"w": 2}}, source=2, initial=7))
    assert_close(run["mean_pressure.w"], 7)
    assert_close(run["outflow.top.w"][1:], 2)


@in_2d_and_3d
def test_a_sealed_incompressible_body_with_a_free_side_swells_by_its_source(dim):
    run = Run(sealed(dim, {"normal_load": 0}, source=0.01))
    assert_close(run["volume_change"], 0.01 * run["time"] / ALPHA)
    assert_close(run["mean_pressure.w"], (LAM + 2 * MU) * 0.01 * run["time"] / ALPHA**2)
