import pytest

import mpet_app
from mpet_app.solvers.blocks import plan
from mpet_app.stepping.tracers import TracerStepping


@pytest.mark.parametrize("solver", ["fixed_stress", "minres", "direct"])
def test_tracers_that_fill_the_cap_stop_the_run_at_a_step_that_restarts(
    solver, monkeypatch, tmp_path
):
    held, solve = [plan.memory_in_use()], TracerStepping.solve

    def greedy(*arguments):
        solved = solve(*arguments)
        held.append(2**30)
        return solved

    monkeypatch.setattr(TracerStepping, "solve", greedy)
    monkeypatch.setattr(plan, "memory_in_use", lambda: sum(held))
    changes = ["mesh.box.cells=[1,4]", "time.end=20", "output.every=0", "output.figures=false"]
    changes += ["networks.water.porosity=0.3", "tracers.dye.initial.water=1", f"solver={solver}"]
    with pytest.raises(mpet_app.InputError, match=r"solver\.memory_mb: the run has filled"):
        mpet_app.run("terzaghi", [*changes, "solver.memory_mb=2800", f"output.dir={tmp_path}"])
    assert mpet_app.load(tmp_path).steps.tolist() == [0, 3]

    monkeypatch.undo()
    assert mpet_app.run(restart=tmp_path).steps.tolist() == [0, 3, 10]
