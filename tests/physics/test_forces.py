"""Forces on boundaries, and results by region."""

import numpy as np
import pytest
from physics.running import Run, assert_close, in_2d_and_3d
from physics.shapes import column, height, rotation, upward
from physics.showcase import drum, everything


def force(run, name):
    """(steps, d)"""
    return np.array([run[f"force.{name}.{axis}"] for axis in "xyz"[: run.dim]]).T


@in_2d_and_3d
@pytest.mark.parametrize("degree", [1, 2])
def test_forces_on_clamps_and_rollers_are_those_of_a_uniform_total_stress(dim, degree):
    gradient = np.array([[0.3, 0, 0.2], [0, -0.1, 0], [-0.5, 0, 0.4]])
    gradient = gradient if dim == 3 else gradient[::2, ::2]
    rows = (" + ".join(f"{g}*{x}" for g, x in zip(row, "xyz", strict=False)) for row in gradient)
    u = [f"t*({row})" for row in rows]
    prestress = np.array([[-1, 0, 0.7], [0, -3, 0], [0.7, 0, -2]])
    prestress = prestress if dim == 3 else prestress[::2, ::2]
    rollers = {"front": {"normal_displacement": 0}} if dim == 3 else {}
    case = {
        "mesh": column(dim),
        "solid": {"lam": 2, "mu": 1.5, "initial_stress": prestress.tolist()},
        "networks": {"w": {"alpha": 0.7, "storage": 0.1, "conductivity": 1}},
        "boundaries": {
            "all": {"displacement": u},
            **rollers,
            "left": {},
            "top": {},
            "half": {"where": f"near(x, 1) and {height(dim)} < 0.5"},
        },
        "time": {"dt": 0.5, "end": 1},
    }
    run = Run(case, f"discretization.degree={degree}")
    isotropic = (2 + 0.7**2 / 0.1) * np.trace(gradient)  # undrained
    stress = prestress + 1.5 * (gradient + gradient.T) + isotropic * np.eye(dim)
    areas = {"left": -np.eye(dim)[0], "top": np.eye(dim)[-1], "half": np.eye(dim)[0] / 2}
    areas |= {"all": np.zeros(dim)} | dict.fromkeys(rollers, -np.eye(dim)[1])
    for name, area in areas.items():
        assert np.isnan(force(run, name)[0]).all()
        assert_close(force(run, name)[-1], stress @ area, scale=1)


@in_2d_and_3d
@pytest.mark.parametrize(("degree", "start"), [(1, "steady"), (2, "equilibrium")])
def test_forces_balance_the_weight_and_return_the_given_loads(dim, degree, start, tmp_path):
    turn = rotation(dim)
    case = everything(dim, tmp_path, turn)
    case["boundaries"]["base"]["displacement"][0] = "0.01*x*(1 + t)"
    run = Run(case, f"discretization.degree={degree}", f"time.start={start}")
    weight = 2 * np.array(case["gravity"]) + case["solid"]["body_force"]
    assert_close(force(run, "all"), -weight)
    assert_close(force(run, "lid"), -2 * np.outer(run["time"], turn[:, -1]))
    assert_close(force(run, "wall"), -np.outer(run["compartment.sac"], turn[:, 0]))
    traction = np.array(case["boundaries"]["patch"]["traction"])
    assert_close(force(run, "patch"), run.facts["boundaries"]["patch"] * traction)


def test_a_curved_roller_and_a_pin_carry_the_weight(tmp_path):
    run = Run(drum(2, tmp_path), "boundaries.port.displacement=[0, 0]")
    assert_close(force(run, "outer"), [0, 2 * run.facts["volume"]])


def test_loads_that_vary_in_space_and_time_count_where_they_act():
    case = {
        "mesh": column(2),
        "solid": {"lam": 2, "mu": 1, "body_force": ["t*y", 0]},
        "networks": {"w": {"conductivity": 1, "storage": 1}},
        "boundaries": {
            "bottom": {"displacement": [0, 0]},
            "top": {"normal_load": "x*t"},
            "corner": {"where": "x > 0.5 and y > 0.75"},
        },
        "time": {"dt": 1, "end": 2},
    }
    run = Run(case)
    for name, rate in ("top", [0, -1 / 2]), ("corner", [0, -3 / 8]), ("bottom", [-1 / 2, 1 / 2]):
        assert_close(force(run, name)[1:], np.outer([1, 2], rate))


@in_2d_and_3d
@pytest.mark.parametrize("degree", [1, 2])
def test_regions_report_the_integrals_of_their_own_cells(dim, degree):
    h = height(dim)
    # p_a = h and p_b = 0 are steady under these sources, and the rollers leave div u = 0.7 h / 4.
    case = {
        "mesh": column(dim),
        "solid": {"lam": 2, "mu": 1},
        "networks": {
            "a": {"alpha": 0.7, "conductivity": 1, "source": f"3*{h}"},
            "b": {"conductivity": 1, "source": f"-3*{h}"},
        },
        "transfer": {"b": {"a": 3}},
        "regions": {"low": {"where": f"{h} < 0.25"}, "a.b": {"where": f"{h} < 0.75"}, "all": {}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "bottom": {"pressure": {"a": 0, "b": 0}},
            "top": {"traction": upward(dim, 0), "pressure": {"a": 1, "b": 0}},
        },
        "time": {"dt": 1, "end": 1, "start": "steady"},
    }
    run = Run(case, f"discretization.degree={degree}")
    for name, top in ("low", 0.25), ("a.b", 0.75), ("all", 1):
        assert_close(run[f"region.{name}.mean_pressure.a"], top / 2)
        assert_close(run[f"region.{name}.mean_pressure.b"], 0, scale=1)
        assert_close(run[f"region.{name}.transfer.b.a"], -3 * top**2 / 2)
        if degree == 2:
            assert_close(run[f"region.{name}.volume_change"], 0.7 * top**2 / 8)
    assert_close(run["region.all.volume_change"], run["volume_change"])
