import numpy as np
import pytest
from scipy.special import erf, exp1

import mpet_app
from mpet_app import plot
from mpet_app.case.values.units import Dimension, read_unit
from mpet_app.plot import units


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def curves(axes):
    return [line.get_xydata().T for line in axes.lines]


def test_a_profile_of_a_linear_field_is_exact_at_each_time(made):
    run = made(pressures={"a": lambda x, t: t * (7 + x[:, 0])})
    _, path = run.profile(
        (0, 0.3), ("2000 mm", 0.3), field=["pressure", "displacement_y"], time=[1, 2]
    )
    rows = table(path)
    assert set(rows["time"]) == {1, 2}
    assert len(rows) == 2 * 32
    np.testing.assert_allclose(rows["pressure_a"], rows["time"] * (7 + rows["x"]), rtol=1e-12)
    np.testing.assert_allclose(rows["displacement_y"], 1e-4 * rows["time"] * 0.3, rtol=1e-12)


def test_a_change_counts_from_the_start(made, figures):
    t = np.array([0.0, 1.0, 2.0])
    pressures = {"a": lambda x, t: 50 * x[:, 0] + 3 * t}
    run = made(pressures=pressures, times=t, series={"mean_pressure.a": 50 + 3 * t})
    np.testing.assert_allclose(table(run.profile(time=2, change=True)[1])["pressure_a"], 6)
    (path,) = run.plot_series("mean_pressure.a", change=True)
    np.testing.assert_allclose(curves(figures[path.name].axes[0])[0][1], 3 * t)


def test_the_derivative_of_a_well_test_is_level_in_radial_flow(made, figures):
    """Theis's drawdown is 50 E₁(1e-3 / t) for the flow of 2, so the level is 25 for each unit."""
    elapsed = np.geomspace(1, 100, 8)
    t = np.r_[0, elapsed, 100 + 10 * elapsed]
    theis = [25 * exp1(1e-3 / np.maximum(t - start, 1e-9)) for start in (0, 100)]
    flow = np.select([t == 0, t <= 100], [0, -2], -0.5)
    series = {"well.w.pressure": 1e3 - 2 * theis[0] + 1.5 * theis[1], "well.w.flow.a": flow}
    run = made(size=(1.0, 1.0), cells=(1, 1), times=t, series=series)
    (run.folder / "config.yaml").write_text("stages: {less: {from: 100, wells: {w: {flow: -0.5}}}}")
    path = plot.derivative(run, unit=["Pa", "s"])
    for axes, level, times in zip(figures[path.name].axes, [50, 37.5], [1, 10], strict=True):
        x, slope = curves(axes)[1]
        np.testing.assert_allclose(x[np.isfinite(slope)], times * elapsed)
        np.testing.assert_allclose(slope[np.isfinite(slope)], level, rtol=2e-3)
    with pytest.raises(mpet_app.InputError, match="no bore"):
        plot.derivative(made())


def test_a_slanted_profile_in_3d_is_plotted_against_distance(made, figures):
    run = made((1.0, 1.0, 1.0), (4, 4, 4), pressures={"a": lambda x, t: 1000 * x.sum(axis=1)})
    plot, _ = run.profile("0,0,0", "1,1,1", unit="kPa")
    (axes,) = figures[plot.name].axes
    ((distance, pressure),) = curves(axes)
    assert axes.get_ylabel() == "Pressure (kPa)"
    np.testing.assert_allclose(pressure, np.sqrt(3) * distance)


def test_a_profile_is_broken_where_it_crosses_a_hole(made, figures):
    run = made(keep=lambda x: np.abs(x[:, :2] - [1, 0.5]).max(axis=1) > 0.25)
    plot, path = run.profile()
    ((x, _),) = curves(figures[plot.name].axes[0])
    (gap,) = np.flatnonzero(np.isnan(x))
    assert x[gap - 1] < 0.75 and x[gap + 1] > 1.25
    assert not (np.abs(table(path)["x"] - 1) < 0.25).any()


@pytest.mark.parametrize(
    ("dim", "degree", "axisymmetric"),
    [(2, 1, False), (3, 1, False), (2, 2, False), (2, 1, True), (2, 2, True)],
)
def test_a_profile_shows_a_boundary_layer_that_is_thinner_than_the_cell(
    tmp_path, dim, degree, axisymmetric
):
    """Water drains through the wall y = 0 under gravity, and the drop has reached 0.01 deep."""
    water = {"conductivity": 1e-4, "storage": 1, "density": "10 N/m^3", "initial": "1 - 10*y"}
    case = {
        "mesh": {"box": {"size": [1] * dim, "cells": [2] * dim}, "axisymmetric": axisymmetric},
        "solid": "rigid",
        "gravity": [0, -10, 0][:dim],
        "networks": {"w": water},
        "boundaries": {"wall": {"where": "near(y, 0)", "pressure": {"w": 0}}},
        "discretization": {"degree": degree, "wall_layers": 5},
        "time": {"dt": 0.05, "end": 1, "scheme": "bdf2"},
        "output": {"dir": str(tmp_path / "out"), "figures": False, "every": 0},
    }
    result = mpet_app.run(case)
    rows = table(result.profile((0.2, 0, 0.1)[:dim], (0.2, 1, 0.1)[:dim])[1])
    layer = rows[rows["y"] < 0.05]
    assert len(layer) >= 3
    exact = erf(layer["y"] / 0.02) - 10 * layer["y"]
    np.testing.assert_allclose(layer["pressure_w"], exact, atol=0.07)

    rows = table(result.profile((0.2, 0, 0.1)[:dim], (0.2, 1, 0.1)[:dim], time=0)[1])
    np.testing.assert_allclose(rows["pressure_w"], 1 - 10 * rows["y"], atol=1e-9)

    rows = table(result.profile((0, 0.01, 0.1)[:dim], (1, 0.01, 0.1)[:dim])[1])
    np.testing.assert_allclose(rows["pressure_w"], erf(0.5) - 0.1, atol=0.07)


def test_the_series_are_plotted_in_the_units_asked_for(made, figures):
    t = np.array([0.0, 1800, 3600])
    columns = {
        "probe.tip.pressure.a": 133.322387415 * t / 60,
        "outflow.top.a": 1e-6 * t,
        "outflow.sealed.a": 1e-20 * t,
        "transfer.a.b": -1e-6 * t,
        "compartment.space": 5 + t,
        "region.a.b.mean_pressure.a": t,
        "force.top.z": 10 * t,
        "force.top.x": 1e-12 * t,
    }
    run = made((1.0, 1.0, 1.0), (1, 1, 1), times=t, series=columns)
    made_files = run.plot_series(unit=["mmHg", "h", "mL/min"])
    names = ["means", "probes", "flows", "transfer", "compartments", "regions", "forces", "sweeps"]
    assert [path.stem for path in made_files] == names

    (probes,), (flows,), (transfer,) = (figures[f"{name}.png"].axes for name in names[1:4])
    assert (probes.get_xlabel(), probes.get_ylabel()) == ("Time (h)", "Pressure (mmHg)")
    np.testing.assert_allclose(curves(probes), [[[0, 0.5, 1], [0, 30, 60]]])
    assert flows.get_ylabel() == "Flow (10⁵ mL/min)"
    np.testing.assert_allclose(curves(flows), [[[0, 0.5, 1], [0, 1.08, 2.16]]])
    np.testing.assert_allclose(curves(transfer), [[[0, 0.5, 1], [0, -1.08, -2.16]]])
    (regions,), (forces,) = figures["regions.png"].axes, figures["forces.png"].axes
    assert (regions.get_title(), forces.get_ylabel()) == ("Mean pressure, a", "Force (kN)")
    np.testing.assert_allclose(curves(forces), [[[0, 0.5, 1], [0, 18, 36]]])


@pytest.mark.parametrize(
    ("times", "scale"), [(np.arange(6.0), "linear"), ([0, 1, 10, 100, 1e3, 1e4], "log")]
)
def test_time_is_logarithmic_where_the_steps_grow(made, figures, times, scale):
    (path,) = made(cells=(1, 1), times=times).plot_series("volume_change")
    assert figures[path.name].axes[0].get_xscale() == scale


@pytest.mark.parametrize(
    ("column", "label"),
    [
        ("probe.p.head.a", "Head (m)"),
        ("probe.p.stress.xx", "Stress (Pa)"),
        ("probe.p.flux.a.x", "Flux (m/s)"),
        ("outflow.top.a", "Outflow (m³/s)"),
    ],
)
def test_a_column_of_a_plane_body_with_a_thickness_has_its_unit(made, figures, column, label):
    run = made(cells=(1, 1), series={column: [1.0, 2, 3]})
    (run.folder / "config.yaml").write_text("mesh: {thickness: 7}")
    (path,) = run.plot_series(column)
    assert figures[path.name].axes[0].get_ylabel() == label


def test_a_run_of_one_step_gets_a_bar_for_each_curve(made, figures):
    flows = {"outflow.top.a": [np.nan, 2.0], "outflow.left.a": [np.nan, -3.0]}
    (path,) = made(cells=(1, 1), times=(0, 1), series=flows).plot_series("flows")
    (axes,) = figures[path.name].axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["top", "left"]
    assert [bar.get_height() for bar in axes.patches] == [2, -3]


@pytest.mark.parametrize("count", [4, 30])
def test_a_legend_of_long_names_stays_on_the_page(made, figures, count):
    flows = {f"transfer.extracellular.capillary_{i}": [0, i + 1, 0] for i in range(count)}
    (path,) = made(cells=(1, 1), series=flows).plot_series("transfer")
    figure = figures[path.name]
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert figure.bbox.contains(*legend.min) and figure.bbox.contains(*legend.max)
    assert not legend.overlaps(figure.axes[0].bbox)


def test_the_units_known_by_heart_are_those_of_a_case_file():
    known = [(rung[0], si) for si, ladder in units._MULTIPLES.items() for rung in ladder]
    for label, si in [*known, ("mmHg", "Pa")]:
        size = read_unit(label, Dimension("", si)).factor
        assert units._identify(label) == (si, pytest.approx(size, rel=1e-12, abs=0))


def test_the_flows_include_those_across_interfaces(made, tmp_path):
    run = made(series={"crossflow.sheath.a": np.ones(3)})
    (path,) = run.plot_series("flows", path=tmp_path / "flows.svg")
    assert "across sheath" in path.read_text()


@pytest.mark.parametrize("times", [(0, 1, 2), (1,)], ids=["curves", "bars"])
def test_a_name_with_dollars_is_drawn_as_text(made, tmp_path, times):
    names = ["cost $5^$ a", r"$\nosuch$"]  # Neither is a formula that Matplotlib can read.
    flows = {f"outflow.{name}.a": np.ones(len(times)) for name in names}
    run = made(times=times, pressures={"a": lambda x, t: x[:, 0]}, series=flows)
    (path,) = run.plot_series("flows", path=tmp_path / "flows.svg")
    drawn = path.read_text().replace(r"\$", "$")
    assert all(name in drawn for name in names)
