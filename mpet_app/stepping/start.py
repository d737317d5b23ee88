"""The state at t = 0, under `time.start: equilibrium` and `steady`."""

from dataclasses import replace

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Step
from mpet_app.discretization.model import DiscreteModel
from mpet_app.discretization.operator import StepOperator
from mpet_app.physics.scaling import rescale
from mpet_app.solvers.base import combine
from mpet_app.solvers.blocks.cache import MechanicsCache
from mpet_app.stepping.solvability import check_forces
from mpet_app.stepping.stepper import FixedOperatorStepper, StepSolution, load_space


def steady_flow(
    model: DiscreteModel, blocks: MechanicsCache, dt: float, given: StepSolution
) -> tuple[Array, Array]:
    """The unknowns and compartment pressures of the flow that the t = 0 data would sustain.

    It is a step in which nothing is stored: the flow then feels neither the past nor the solid.
    """
    scaling = rescale(model.materials.at(0.0), dt, model.length)
    scaling = replace(scaling, a=0 * scaling.a, alpha_p=0 * scaling.alpha_p)
    problem = StepOperator(model.solid, model.conditions, scaling, model.conditions.leaks(0.0))
    settings = model.case.solver
    # Whatever this solve leaves undone would set a model at rest in motion.
    exact = {"method": "fixed_stress", "L": "auto", "rtol": min(settings.rtol, 1e-10)}
    stage = FixedOperatorStepper(
        model, problem, blocks, settings.model_copy(update=exact), dt, given, steady=True
    )
    level = stage.advance(Step(0, 0.0, dt), model.loads.data(0.0), given)
    return combine(level.parts, model.spaces.size), level.pressures


def equilibrate(
    model: DiscreteModel, problem: StepOperator, blocks: MechanicsCache, x: Array, pressures: Array
) -> None:
    """Replace the displacement in `x` by that which balances its pressures and the t = 0 loads."""
    data = model.loads.data(0.0) + model.loads.compartment_data(pressures)
    b = load_space(model, problem, 1.0).assemble(data)
    check_forces(problem, b, 0.0)
    u, _, p = model.spaces.split(x)
    u[:] = blocks.mechanics()(model.spaces.split(b).u, np.sum(problem.scaling.a * p, axis=0))
