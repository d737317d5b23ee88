"""The state at t = 0, under `time.start: equilibrium` and `steady`."""

from dataclasses import replace

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Step
from mpet_app.model.problem import Problem
from mpet_app.model.scaling import rescale
from mpet_app.model.system import System
from mpet_app.simulation.solvability import check_forces
from mpet_app.simulation.stage import Level, Stage, load_space
from mpet_app.solvers.base import combine
from mpet_app.solvers.blocks import Blocks


def steady_flow(system: System, blocks: Blocks, dt: float, given: Level) -> tuple[Array, Array]:
    """The unknowns and compartment pressures of the flow that the t = 0 data would sustain.

    It is a step in which nothing is stored: the flow then feels neither the past nor the solid.
    """
    scaling = rescale(system.materials.at(0.0), dt, system.length)
    scaling = replace(scaling, a=0 * scaling.a, alpha_p=0 * scaling.alpha_p)
    problem = Problem(system.solid, system.conditions, scaling, system.conditions.leaks(0.0))
    settings = system.case.solver
    # Whatever this solve leaves undone would set a model at rest in motion.
    exact = {"method": "fixed_stress", "L": "auto", "rtol": min(settings.rtol, 1e-10)}
    stage = Stage(
        system, problem, blocks, settings.model_copy(update=exact), dt, given, steady=True
    )
    level = stage.advance(Step(0, 0.0, dt), system.loads.data(0.0), given)
    return combine(level.parts, system.spaces.size), level.pressures


def equilibrate(
    system: System, problem: Problem, blocks: Blocks, x: Array, pressures: Array
) -> None:
    """Replace the displacement in `x` by that which balances its pressures and the t = 0 loads."""
    data = system.loads.data(0.0) + system.loads.compartment_data(pressures)
    b = load_space(system, problem, 1.0).assemble(data)
    check_forces(problem, b, 0.0)
    u, _, p = system.spaces.split(x)
    u[:] = blocks.mechanics()(system.spaces.split(b).u, np.sum(problem.scaling.a * p, axis=0))
