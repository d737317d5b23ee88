"""`time: steady`, from the case to the pictures."""

import numpy as np
import pytest
from physics.running import Run, assert_close, in_2d_and_3d
from physics.shapes import column

import mpet_app
from mpet_app.case import load_case
from mpet_app.errors import InputError, SolverError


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


def pair(transfer=1, a=None, b=None, **sections):
    """Two networks in a rigid, sealed square."""
    first = {"conductivity": 1, "storage": 9, "initial": 100} | (a or {})
    return {
        "mesh": {"box": {"size": [1, 1], "cells": [2, 2]}},
        "solid": "rigid",
        "networks": {"a": first, "b": {"conductivity": 1, "storage": 1} | (b or {})},
        "transfer": {"a": {"b": transfer}},
        "time": "steady",
    } | sections


def in_a_bag(compliance):
    """Network b drains into a compartment, which starts at 2."""
    return {
        "boundaries": {"top": {"pressure": {"b": {"compartment": "c"}}}},
        "compartments": {"c": {"compliance": compliance, "initial": 2}},
    }


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (pair(), 90),
        (pair("p_a > p_b"), 90),
        (pair("p_a < p_b"), 100),
        (pair(**in_a_bag(10)), 46),
        # 10 p + ln(p / 2) / E = 900 at p = 50
        (pair(**in_a_bag({"elastance": np.log(25) / 400, "reference": 0})), 50),
        pytest.param(
            pair("max(0, p_a - p_b - 30)", boundaries={"top": {"pressure": {"b": 0}}}),
            30,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["networks", "open valve", "shut valve", "compartment", "curve", "cracking valve"],
)
def test_a_sealed_bodys_steady_level_conserves_its_fluid(case, expected):
    assert Run(case)["mean_pressure.a"][0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("conductivity", [0.5, "0.5 * exp(p_w / 10)"])
def test_a_sealed_body_that_deforms_has_the_steady_state_of_a_long_run(conductivity):
    case = seepage() | {"links": {}}
    case["networks"]["w"] |= {"conductivity": conductivity, "initial": "4 * y"}
    case["compartments"]["c"] = {"compliance": 0.2, "inflow": -3, "initial": 1}
    case["boundaries"]["right"] = {"normal_load": {"compartment": "c"}}
    case["boundaries"]["bottom"] = {"displacement": [0, 0]}
    steady, long = Run(case), Run(case, "time={dt: 20, end: 200}")
    for name in "mean_pressure.w", "compartment.c", "volume_change", "fluid_content.w":
        assert_close(steady[name][0], long[name][-1])


@pytest.mark.parametrize("time", ["time=steady", "time={dt: 1, end: 2}"])
@pytest.mark.parametrize("bag", [False, True], ids=["network", "compartment"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_valve_that_is_shut_at_the_start_opens(time, bag, sign):
    """All that enters passes the valve, so the pressure falls by 1000 across it."""
    a = {"conductivity": 1e-3, "storage": 0, "initial": 0, "source": 0 if bag else sign * 1e-6}
    b = {"conductivity": 1e-3, "storage": 0}
    walls = {"all": {"pressure": {"b": sign * 500}}}
    case = pair(f"1e-9 * ({sign} * (p_a - p_b) > 0)", a, b, boundaries=walls)
    if bag:
        walls["top"] = {"pressure": {"a": {"compartment": "c"}}}
        case["compartments"] = {"c": {"inflow": sign * 1e-6}}
    assert Run(case, time)["mean_pressure.a"][-1] == pytest.approx(sign * 1500, rel=1e-5)


@pytest.mark.parametrize("transfer", ["1e-9 * (p_a > p_b)", "1e-12 * p_b * 2"])
@pytest.mark.parametrize("conductivity", [1, 1e3])
def test_a_pressure_that_only_a_weak_transfer_holds_is_right(transfer, conductivity):
    """K / (β L²) is up to 1e12, and the pressure falls by source / β = 1000 across the transfer."""
    b = {"conductivity": conductivity, "storage": 0}
    a = b | {"initial": 0, "source": 1e-6}
    walls = {"all": {"pressure": {"b": 500}}}
    case = pair(transfer, a, b | {"initial": 500}, boundaries=walls)
    assert Run(case)["mean_pressure.a"][0] == pytest.approx(1500, rel=1e-6)


def behind(transfer, conductivity):
    """A compartment feeds network a, whose only outlet is the transfer to b, at 500."""
    b = {"conductivity": conductivity, "storage": 0}
    walls = {"all": {"pressure": {"b": 500}}, "top": {"pressure": {"a": {"compartment": "c"}}}}
    bag = {"c": {"inflow": 1e-6}}
    return pair(transfer, b | {"initial": 0}, b, boundaries=walls, compartments=bag)


@pytest.mark.parametrize("time", ["time=steady", "time={dt: 1, end: 1}"])
@pytest.mark.parametrize("transfer", [1e-9, "1e-9 * (p_a > p_b)"])
def test_a_compartment_that_only_a_weak_transfer_holds_is_right(transfer, time):
    """K / (β L²) is 1e15."""
    assert Run(behind(transfer, 1e6), time)["compartment.c"][-1] == pytest.approx(1500, rel=1e-6)


@pytest.mark.parametrize(("solver", "conductivity"), [("direct", 1e12), ("fixed_stress", 1e20)])
def test_a_compartments_pressure_that_round_off_hides_is_refused(solver, conductivity):
    with pytest.raises(SolverError, match=r"compartments.c is lost in the solver's error"):
        Run(behind(1e-9, conductivity), "time={dt: 1, end: 1}", f"solver={solver}")


@pytest.mark.parametrize(
    ("transfer", "initial", "time"),
    [
        ("1e-12 * max(p_a - p_b, 0)", 0, "time=steady"),
        ("1e-15 * max(p_a - p_b, 0) ** 2", 1e5, "time={dt: 1, end: 1}"),
        ("2e-12 * max(p_a - p_b - 500, 0)", 0, "time={dt: 1, end: 2}"),
    ],
)
def test_a_valve_that_opens_gradually_passes_the_source(transfer, initial, time):
    """Each transfer is 1e-9 where the pressure falls by 1000 across it."""
    b = {"conductivity": 1, "storage": 0}
    a = b | {"initial": initial, "source": 1e-6}
    case = pair(transfer, a, b, boundaries={"all": {"pressure": {"b": 500}}})
    assert Run(case, time)["mean_pressure.a"][-1] == pytest.approx(1500, rel=1e-6)


def test_a_small_net_source_is_refused_beside_a_large_wall_displacement():
    """The walls stretch the body without changing its volume, and then stay."""
    case = {
        "mesh": {"box": {"size": [1, 1], "cells": [2, 2]}},
        "solid": {"lam": 2, "mu": 1},
        "networks": {
            "w": {"alpha": 1, "storage": 0, "conductivity": 1, "source": "1e-6 * x * (t > 1)"}
        },
        "boundaries": {"all": {"displacement": ["0.1 * x", "-0.1 * y"]}},
        "time": {"dt": 1, "end": 3},
    }
    with pytest.raises(InputError, match=r"^networks.w: a net source .* at t = 2"):
        Run(case)


def test_a_valve_that_the_source_keeps_shut_is_refused():
    case = pair("p_a < p_b", {"source": 1}, boundaries={"top": {"pressure": {"b": 0}}})
    with pytest.raises(InputError, match=r"^networks.a: there is no steady state"):
        Run(case)


@pytest.mark.parametrize("start", ["given", "steady"])
def test_two_passes_give_the_same_rows(start):
    time = {"dt": 1, "end": 3, "start": start}
    case = pair("1 + p_a / 50", boundaries={"top": {"pressure": {"b": "10 + t"}}}, time=time)
    simulation = mpet_app.Simulation(case)
    first, second = ([state.row for state in simulation.steps()] for _ in range(2))
    np.testing.assert_array_equal(first, second)
