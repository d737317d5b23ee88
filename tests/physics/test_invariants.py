"""What holds for any problem: it may be rotated, and it conserves its fluid."""

import numpy as np
import pytest
from physics.running import Run, assert_close, in_2d_and_3d
from physics.shapes import rotation
from physics.showcase import everything


def by_position(run, turn):
    return np.lexsort((run.centroids @ turn).round(8).T)


@in_2d_and_3d
@pytest.mark.parametrize(("degree", "start"), [(1, "given"), (1, "steady"), (2, "equilibrium")])
def test_rotating_a_problem_rotates_its_answer(dim, degree, start, tmp_path):
    turn, overrides = rotation(dim), [f"discretization.degree={degree}", f"time.start={start}"]
    plain, turned = (Run(everything(dim, tmp_path, R), *overrides) for R in (np.eye(dim), turn))
    i, j = by_position(plain, np.eye(dim)), by_position(turned, turn)
    before, after = plain.cells(), turned.cells()

    def tensors(stress):
        return stress[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]][:, :dim, :dim]

    assert_close(turned.displacement()[j], plain.displacement()[i] @ turn.T)
    assert_close(tensors(after["stress"][j]), turn @ tensors(before["stress"][i]) @ turn.T)
    assert_close(turned.probe("inside"), plain.probe("inside") @ turn.T)
    assert_close(turned["compartment.sac"], plain["compartment.sac"])
    for name in "ab":
        assert_close(after[f"pressure_{name}"][j], before[f"pressure_{name}"][i])
        assert_close(after[f"flux_{name}"][j, :dim], before[f"flux_{name}"][i, :dim] @ turn.T)
        assert_close(
            turned[f"probe.inside.pressure.{name}"], plain[f"probe.inside.pressure.{name}"]
        )


@in_2d_and_3d
@pytest.mark.parametrize("degree", [1, 2])
def test_stored_fluid_sources_and_flows_balance_in_the_series(dim, degree, tmp_path):
    run = Run(everything(dim, tmp_path), f"discretization.degree={degree}")
    dt = run["dt"][1:]
    for name, sign in ("a", 1), ("b", -1):
        outflow = sum(run[f"outflow.{side}.{name}"] for side in ("base", "lid", "wall"))
        gain = run[f"source.{name}"] - outflow - sign * run["transfer.a.b"]
        assert_close(np.diff(run[f"fluid_content.{name}"]), dt * gain[1:])
        assert_close(run[f"outflow.all.{name}"][1:], outflow[1:])
    assert_close(run["source.b"][1:], run["time"][1:] / 2)
    assert run["mass_error"][1:].max() < 1e-6

    # The columns are those of the fields: network a has uniform coefficients.
    cells, shares = run.cells(), run.weights / run.weights.sum()
    content = 0.1 * shares @ cells["pressure_a"] + 0.6 * run["volume_change"][-1]
    assert_close(run["fluid_content.a"][-1], content)
    assert_close(
        run["transfer.a.b"][-1], 0.4 * shares @ (cells["pressure_a"] - cells["pressure_b"])
    )
