"""How the mechanics and flow blocks are solved: the choice, multigrid and users' options."""

import logging
from dataclasses import replace

import pytest
from problems import alike, difference, mixed, solve

from mpet_app import InputError, Simulation, SolverError
from mpet_app.discretization.model import DiscreteModel
from mpet_app.solvers import monolithic
from mpet_app.solvers.blocks import plan as choice
from mpet_app.solvers.blocks.cache import MechanicsCache
from mpet_app.solvers.blocks.matrices import product
from mpet_app.solvers.fixed_stress import FixedStress
from mpet_app.solvers.minres import Preconditioner

MULTIGRID = "solver.linear=multigrid"


@pytest.mark.parametrize("nu", [0.3, 0.4999])
def test_inexact_blocks_leave_a_small_residual_in_a_freshly_assembled_system(nu, monkeypatch):
    steps, step = [], FixedStress.solve

    def watched(self, data, previous):
        solution = step(self, data, previous)
        steps.append((self, self.right_hand_side(data, previous)[0], solution))
        return solution

    monkeypatch.setattr(FixedStress, "solve", watched)
    size = ["mesh.box.cells=[5,4,3]", "time.end=1.2"]
    solve(mixed(3), MULTIGRID, f"solid.nu={nu}", "solver.rtol=1e-8", *size)
    solver = steps[0][0]
    problem, spaces = solver.problem, solver.problem.spaces
    assert solver.sweep.mechanics.linear.iterations > 5 * solver.sweep.mechanics.linear.solves
    multiply = product(monolithic.assemble(problem))
    factored = MechanicsCache(problem.solid, replace(solver.blocks.plan, multigrid=False))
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
    assert difference(solve(case, "solver.method=direct"), solve(case, MULTIGRID))[0] < 1e-5


def test_auto_takes_multigrid_once_the_factors_would_fill_half_the_memory(monkeypatch):
    def chosen(at_hand, *overrides):
        monkeypatch.setattr(choice, "memory_at_hand", lambda: at_hand)
        return choice.choose(problem, simulation.case.solver.model_copy(update=dict(overrides)))

    simulation = Simulation(alike(3), ["mesh.box.cells=[8,8,8]"])
    first = next(simulation.case.time.steps(0, 0.0))
    problem = DiscreteModel(simulation.case, simulation.domain, first).problem(first)
    needed = chosen(1e12).memory
    ample, short = chosen(2.1 * needed), chosen(1.9 * needed)
    assert not ample.multigrid and "under half" in ample.reason
    assert short.multigrid and "over half" in short.reason
    assert not chosen(1.9 * needed, ("linear", "direct")).multigrid
    assert chosen(1e12, ("linear", "multigrid")).multigrid


def test_a_run_far_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "memory_at_hand", lambda: 1e6)
    with pytest.raises(InputError, match="solver: this run needs about"):
        solve(alike(2))


@pytest.mark.parametrize("block", ["mechanics", "flow"])
def test_users_options_reach_their_block(block, caplog):
    def options(**given):
        return [f"solver.petsc.{block}.{key}={value}" for key, value in given.items()]

    case = mixed(2)
    with caplog.at_level(logging.WARNING, "mpet_app"):
        theirs = solve(case, *options(pc_type="jacobi", ksp_type="cg", ksp_rtoll=1))
    assert difference(solve(case), theirs)[0] < 1e-6
    assert {r.message for r in caplog.records if r.levelno >= logging.WARNING} == {
        f"solver.petsc.{block}.ksp_rtoll: PETSc has not used this option."
    }
    with pytest.raises(SolverError, match=f"the {block} solve failed.*solver.petsc.{block}"):
        solve(case, *options(pc_type="jacobi", ksp_max_it=2))
    with pytest.raises(SolverError, match=f"the {block} solve failed.*nonesuch"):
        solve(case, *options(pc_type="nonesuch"))


def test_a_load_that_could_overflow_is_refused():
    with pytest.raises(InputError, match="traction.*too large"):
        solve(alike(2), "boundaries.top.traction=[0,1e300]")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["fixed_stress", "plain", "minres", "direct"])
def test_a_solve_that_overflows_is_never_a_result(method, monkeypatch):
    monkeypatch.setattr("mpet_app.discretization.loads._GREATEST_STRAIN", float("inf"))
    with pytest.raises(SolverError):
        solve(alike(2), "boundaries.top.traction=[0,1e300]", f"solver.method={method}")


def test_a_value_that_fails_in_a_late_step_is_found_ahead():
    simulation = Simulation(alike(2), ["time.end=5", "networks.a.source=sqrt(4 - t)"])
    with pytest.raises(InputError, match=r"networks\.a\.source"):
        simulation.check_ahead(20)
