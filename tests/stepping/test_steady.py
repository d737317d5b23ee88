"""`time: steady`, from the case to the pictures."""

import numpy as np
import pytest
from physics.running import Run, assert_close, in_2d_and_3d
from physics.shapes import column

import mpet_app
from mpet_app.case import load_case
from mpet_app.errors import InputError


def seepage(dim=2):
    """The source and the inflow leave through a link of resistance 2, so P = 2 (3 + 1)."""
    return {
        "mesh": column(dim),
        "solid": {"lam": 2, "mu": 1},
        "networks": {"w": {"alpha": 0.7, "storage": 0.1, "conductivity": 0.5, "source": 3}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 1, "pressure": {"w": {"compartment": "c"}}},
        },
        "compartments": {"c": {"compliance": {"elastance": 1, "reference": 9}, "inflow": 1}},
        "links": {"drain": {"from": "c", "to": {"pressure": 0}, "resistance": 2}},
        "time": "steady",
        "discretization": {"degree": 2},
    }


@in_2d_and_3d
def test_the_steady_state_is_step_0_and_its_row_is_whole(dim):
    run = Run(seepage(dim))
    assert run["step"].tolist() == [0]
    assert [name for name, value in run.series.items() if np.isnan(value[0])] == ["dt"]
    mean = 8 + 3 / (3 * 0.5)  # p = P + s (1 - h²) / 2K
    expected = {"compartment.c": 8, "link.drain": 4, "source.w": 3, "outflow.top.w": 3}
    expected |= {"mean_pressure.w": mean, "volume_change": (0.7 * mean - 1) / 4}
    for name, value in expected.items():
        assert_close(run[name], value)
    assert run["iterations"] > 0 and run["residual"] < 1e-8 and run["mass_error"] < 1e-8


def test_a_body_at_rest_has_no_mass_error():
    run = Run(seepage(), "networks.w.source=0", "networks.w.conductivity=1e6")
    assert_close(run["mean_pressure.w"], 2)
    assert run["mass_error"] < 1e-6


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("~links.drain", "time: there is no steady state, since compartments.c gains"),
        ("~boundaries.top.pressure", "networks.w: there is no steady state with a net source"),
        ("~boundaries.all", "boundaries: the load is out of balance"),
        ("tracers.dye.decay=1", "tracers: time: steady takes no step"),
        ("time=stedy", "time: unknown word 'stedy'; did you mean 'steady'"),
        ("networks.w.source={table: [[1, 0], [2, 1]]}", "networks.w.source: the run needs t = 0"),
    ],
)
def test_a_case_with_no_steady_state_is_refused_by_name(override, message):
    with pytest.raises(InputError, match=f"^{message}"):
        Run(seepage(), override)


def test_an_override_turns_a_case_steady_and_back():
    steady = load_case("terzaghi", ["time=steady"])
    assert steady.to_dict()["time"] == "steady" and load_case(steady.to_dict()) == steady
    assert load_case(steady, ["time.dt=1", "time.end=3"]).time.count() == 3


def test_a_steady_run_is_saved_plotted_and_gone_on_from(tmp_path):
    overrides = ["compartments.c.compliance=1", "output.figures=false", f"output.dir={tmp_path}"]
    result = mpet_app.run(seepage(), overrides, quiet=True)
    assert (result.steps.tolist(), result.summary["status"]) == ([0], "finished")
    assert {path.stem for path in result.plot_series()} >= {"means", "flows", "compartments"}
    assert mpet_app.run(restart=tmp_path, quiet=True).steps.tolist() == [0]
    with pytest.raises(InputError, match=r"^links: differs from the saved run's"):
        mpet_app.run(restart=tmp_path, overrides=["links.drain.resistance=3"], quiet=True)
    later = mpet_app.run(restart=tmp_path, overrides=["time={dt: 1, end: 2}"], quiet=True).series
    assert later["time"].tolist() == [0, 1, 2]
    assert_close(later["mean_pressure.w"], 10)
