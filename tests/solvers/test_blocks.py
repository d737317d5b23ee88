"""How the mechanics and flow blocks are solved: the choice, multigrid and users' options."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from problems import (
    PROBLEMS,
    alike,
    difference,
    direct,
    first_problem,
    leanest,
    mixed,
    planned,
    solve,
)

from mpet_app import InputError, Simulation, SolverError
from mpet_app.case import SolverSettings
from mpet_app.solvers import monolithic
from mpet_app.solvers.blocks import plan as choice
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.blocks.matrices import product
from mpet_app.solvers.fixed_stress import FixedStress
from mpet_app.solvers.minres import Preconditioner

MULTIGRID = "solver.linear=multigrid"


@pytest.mark.parametrize("nu", [0.3, 0.4999])
def test_inexact_blocks_leave_a_small_residual_in_a_freshly_assembled_system(nu, monkeypatch):
    steps, step = [], FixedStress.solve

    def watched(self, data, previous, *more):
        solution = step(self, data, previous, *more)
        steps.append((self, self.right_hand_side(data, previous)[0], solution))
        return solution

    monkeypatch.setattr(FixedStress, "solve", watched)
    size = ["mesh.box.cells=[5,4,3]", "time.end=1.2"]
    solve(mixed(3), MULTIGRID, f"solid.nu={nu}", "solver.rtol=1e-8", *size)
    solver = steps[0][0]
    problem, spaces = solver.problem, solver.problem.spaces
    linear = solver.blocks.mechanics().linear.ksp
    assert linear.iterations > linear.solves
    multiply = product(monolithic.assemble(problem))
    factored = SolverCache(problem.solid, replace(solver.blocks.plan, multigrid=False))
    norm = Preconditioner(problem, factored).norm
    for _, b, solution in steps:
        rhs = monolithic.weak(problem, b)
        r = rhs - multiply(solution.vector())
        assert problem.norm(spaces.split(r).p / spaces.weights) <= 1.1e-8 * solution.scale
        assert norm(r) <= 1.1e-8 * norm(rhs - multiply(problem.prescribed(b)))


def test_multigrid_copes_with_the_brains_tiny_coefficients():
    case = alike(3) | {
        "mesh": {"box": {"size": [0.1, 0.1, 0.02], "cells": [6, 6, 2]}},
        "solid": {"E": 1500, "nu": 0.4999},
        "networks": {
            "a": {"alpha": 0.49, "storage": 3.9e-4, "conductivity": 1.6e-11, "initial": 600},
            "b": {"alpha": 0.01, "storage": 1.5e-5, "conductivity": 3.7e-8, "initial": 800},
        },
        "transfer": {"a": {"b": 1e-6}},
        "boundaries": {
            "all": {"displacement": [0, 0, 0], "pressure": {"a": "900 + 5000*x"}},
            "left": {"pressure": {"b": 700}},
        },
        "time": {"dt": 0.0125, "end": 0.025},
        "output": {},
    }
    assert difference(direct(case), solve(case, MULTIGRID))[0] < 1e-5


@pytest.mark.parametrize("dim", [2, 3])
def test_multigrid_is_not_slowed_by_a_solid_that_is_nearly_incompressible(dim):
    def iterations(nu):
        cells = {2: [24, 20], 3: [6, 5, 4]}[dim]
        changes = [f"mesh.box.cells={cells}", f"solid.nu={nu}", MULTIGRID]
        problem = first_problem(mixed(dim), *changes)
        plan = replace(choice.choose(problem, SolverSettings()), multigrid=True, factors_fit=False)
        mechanics = SolverCache(problem.solid, plan).mechanics()
        pressure = np.random.default_rng(0).random(problem.spaces.Bu.shape[0])
        mechanics(0.0, pressure, 1e-8)
        return mechanics.linear.ksp.iterations

    assert iterations(0.49999) < 2.5 * iterations(0.3) < 60


@pytest.mark.parametrize("name", PROBLEMS)
def test_multigrid_for_both_blocks_gives_the_answer(name):
    case, size = PROBLEMS[name](2), "mesh.box.cells=[8,6]"
    with planned(leanest):
        run = solve(case, size)
    assert difference(direct(case, size), run)[0] < 1e-6


@pytest.mark.parametrize("name", PROBLEMS)
def test_factors_that_solve_only_on_demand_give_the_answer(name):
    def dear(*args):
        return replace(choice.choose(*args), projects=True)

    case, stiff = PROBLEMS[name](2), "solid.nu=0.4999"
    with planned(dear):
        run = solve(case, stiff)
    assert difference(direct(case, stiff), run)[0] < 1e-5


@pytest.mark.parametrize("block", ["mechanics", "flow"])
def test_users_options_reach_their_block(block, caplog):
    def options(**given):
        return [f"solver.petsc.{block}.{key}={value}" for key, value in given.items()]

    case = mixed(2)
    with caplog.at_level(logging.WARNING, "mpet_app"):
        theirs = solve(case, *options(pc_type="jacobi", ksp_type="cg", ksp_gmres_restart=9))
    assert difference(solve(case), theirs)[0] < 1e-6
    assert {r.message for r in caplog.records if r.levelno >= logging.WARNING} == {
        f"solver.petsc.{block}.ksp_gmres_restart: PETSc has not used this option."
    }
    with pytest.raises(SolverError, match=f"the {block} solve failed.*solver.petsc.{block}"):
        solve(case, *options(pc_type="jacobi", ksp_max_it=2))


def test_factors_take_over_from_multigrid_on_flat_cells_if_they_fit(caplog):
    slab = {
        "mesh": {"box": {"size": [2000, 2000, 6], "cells": [4, 4, 6]}},
        "solid": {"lam": 4e6, "mu": 3e6},
        "networks": {"w": {"conductivity": 1e-12}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 1e5, "pressure": {"w": 0}},
        },
        "time": {"dt": 1e16, "end": 2e16},
    }
    drained = -1e5 / (4e6 + 2 * 3e6) * 2000 * 2000 * 6
    assert solve(slab, MULTIGRID)[0]["volume_change"][-1] == pytest.approx(drained, rel=1e-6)
    assert "The mechanics is factored instead" in caplog.text


def test_a_load_that_could_overflow_is_refused():
    with pytest.raises(InputError, match="traction.*too large"):
        solve(alike(2), "boundaries.top.traction=[0,1e300]")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["fixed_stress", "plain", "minres", "direct"])
def test_a_solve_that_overflows_is_never_a_result(method, monkeypatch):
    monkeypatch.setattr("mpet_app.discretization.data.loads._GREATEST_STRAIN", float("inf"))
    with pytest.raises(SolverError):
        solve(alike(2), "boundaries.top.traction=[0,1e300]", f"solver.method={method}")


def test_a_value_that_fails_in_a_late_step_is_found_ahead():
    doomed = Simulation(alike(2), ["time.end=5", "networks.a.source=sqrt(4 - t)"])
    with pytest.raises(InputError, match=r"networks\.a\.source"):
        doomed.check_ahead(20)


@pytest.mark.parametrize("method", ["fixed_stress", "plain", "minres"])
@pytest.mark.parametrize("block", ["mechanics", "flow"])
@pytest.mark.parametrize(
    "options",
    [
        "{ksp_type: preonly, pc_type: gamg}",
        "{ksp_type: preonly, pc_type: jacobi}",
        "{ksp_type: cg, pc_type: none, ksp_rtol: 0.1}",
        "{ksp_type: richardson, pc_type: sor, ksp_max_it: 1, ksp_convergence_test: skip}",
        "{ksp_type: gmres, ksp_atol: 1e30}",
        "{pc_factor_mat_solver_type: petsc, pc_type: icc}",
    ],
)
def test_no_petsc_option_gives_a_wrong_answer(method, block, options):
    case = mixed(2) | {"time": {"dt": 0.1, "end": 0.1}}
    linear = MULTIGRID if "atol" in options else "solver.linear=direct"
    try:
        run = solve(case, f"solver.method={method}", linear, f"solver.petsc.{block}={options}")
    except SolverError as error:
        assert "atol" in options and block in str(error)
    else:
        assert difference(direct(case), run)[0] < 1e-6


def test_one_cycle_of_multigrid_in_place_of_a_solve_still_consolidates_the_column():
    changes = "time.end=10", "time.dt=5"
    cycle = "solver.petsc.mechanics={ksp_type: preonly, pc_type: gamg}"
    ours, theirs = (solve("terzaghi", *changes, *more)[0] for more in ([], [cycle]))
    name = next(name for name in ours if name.startswith("mean_pressure"))
    assert theirs[name] == pytest.approx(ours[name], rel=1e-7)


@pytest.mark.parametrize(
    "changes, ignored",
    [
        (["solver=direct", "solver.linear=multigrid", "solver.L=2"], ["linear", "L"]),
        (["solver=direct", "solver.petsc.flow.pc_type=lu"], ["petsc.flow"]),
        (["solver=minres", "solver.L=paper", "solver.recycle=false"], ["L", "recycle"]),
        (["solver=plain", "solver.recycle_memory_mb=9", "solver.L=auto"], ["recycle_memory_mb"]),
        (["solver=direct", "solver.max_iterations=7"], ["max_iterations"]),
        *(([f"solver={method}"], []) for method in ("fixed_stress", "plain", "minres", "direct")),
    ],
)
def test_options_that_the_solver_ignores_draw_a_warning(changes, ignored, caplog):
    with caplog.at_level(logging.WARNING, "mpet_app"):
        Simulation(alike(2) | {"solver": {}}, changes)
    assert {r.message.partition(":")[0] for r in caplog.records} == {f"solver.{k}" for k in ignored}
