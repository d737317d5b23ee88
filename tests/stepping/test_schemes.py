"""BDF2, and the times on which given steps land."""

import numpy as np
import pytest
from physics.running import Run, assert_close
from problems import PROBLEMS, difference, solve
from stepping.lumped import LUMPED, cell, under_cosine

from mpet_app.case import Time

BDF2 = "time.scheme=bdf2"


def uneven(count):
    """Steps to t = 2, of which every other is three times as long as its neighbours."""
    return (np.cumsum([1, 3] * (count // 2)) / count).tolist()


@pytest.mark.parametrize("kind", LUMPED)
@pytest.mark.parametrize(
    "grid",
    [lambda n: {"dt": 2 / n, "end": 2}, lambda n: {"times": uneven(n)}],
    ids=["even", "uneven"],
)
def test_bdf2_converges_at_rate_two(kind, grid):
    make, column = LUMPED[kind]
    runs = [Run(make("cos(3*t)", **grid(count)), BDF2) for count in (32, 64)]
    coarse, fine = (np.abs(run[column] - under_cosine(run["time"])).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("name", PROBLEMS)
def test_bdf2_gives_the_direct_solvers_answer_and_conserves_mass(name):
    case, steps = PROBLEMS[name](2), [BDF2, "time.end=0.35"]
    ours = solve(case, *steps)
    assert difference(ours, solve(case, *steps, "solver=direct"))[0] < 1e-6
    assert ours[0]["mass_error"][1:].max() < 1e-6


def test_the_documented_balance_holds():
    run = Run(cell("cos(3*t)", times=[0.1, 0.3, 0.35, 0.6]), BDF2)
    gain = np.diff(run["fluid_content.w"])
    dt, rate = run["dt"][1:], (run["source.w"] - run["transfer.w.sink"])[1:]
    omega = dt[1:] / dt[:-1]
    assert_close(gain[0], dt[0] * rate[0])
    assert_close((1 + 2 * omega) * gain[1:] - omega**2 * gain[:-1], (1 + omega) * (dt * rate)[1:])


def test_a_far_longer_step_is_one_of_backward_euler():
    case = cell("cos(3*t)", times=[1e-4, 1e-2, 1])
    assert_close(Run(case, BDF2)["mean_pressure.w"], Run(case)["mean_pressure.w"])


@pytest.mark.parametrize(
    "time",
    [Time(dt=0.1, end=1), Time(dt=0.01, end=1, growth=1.3), Time(times=[0.2, 0.3, 0.9, 1])],
    ids=["even", "growing", "listed"],
)
def test_stops_are_added_to_the_steps_and_a_restart_goes_on_alike(time):
    stops = [0, 0.3, 0.42, 0.45, 0.999, 1, 2]
    steps = list(time.steps(stops=stops))
    ends = [step.time for step in steps]
    assert ends == pytest.approx(sorted({*stops[1:-1], *(step.time for step in time.steps())}))
    assert set(stops[1:-1]) <= set(ends) and len(steps) == time.count(stops=stops)
    assert [step.dt for step in steps] == pytest.approx(np.diff([0, *ends]))
    for index, end, _ in steps:
        assert list(time.steps(index, end, stops)) == steps[index:]
