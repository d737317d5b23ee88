"""The state at t = 0, under `time.start: equilibrium` and `steady`."""

from dataclasses import replace

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Step
from mpet_app.discretization.operator import StepOperator
from mpet_app.physics.scaling import rescale
from mpet_app.solvers.base import combine
from mpet_app.stepping.integrator import Integrator
from mpet_app.stepping.scheme import History, StepSolution
from mpet_app.stepping.solvability import check_forces
from mpet_app.stepping.stepper import FixedOperatorStepper, load_space


def steady_flow(integrator: Integrator, tau: float, given: StepSolution) -> tuple[Array, Array]:
    """The flow that the t = 0 data would sustain.

    It is a step in which nothing is stored: the flow then feels neither the past nor the solid.

    Args:
        integrator: Has the model, and the solvers' settings and cache.
        tau: Sets the unit of the fluxes, and nothing else.
        given: Pressure levels that the flow leaves free keep their values in this.

    Returns:
        The scaled unknowns (unknowns,), and the pressures (compartments,).
    """
    model, settings = integrator.model, integrator.settings
    scaling = rescale(model.materials.at(0.0), tau, model.length)
    scaling = replace(scaling, a=0 * scaling.a, alpha_p=0 * scaling.alpha_p)
    problem = StepOperator(model.solid, model.conditions, scaling, model.conditions.leaks(0.0))
    # Whatever this solve leaves undone would set a model at rest in motion.
    exact = {"method": "fixed_stress", "L": "auto", "rtol": min(settings.rtol, 1e-10)}
    settings, history = settings.model_copy(update=exact), History(tau, (1.0,), [given])
    stepper = FixedOperatorStepper(
        model, problem, integrator.cache, settings, integrator.reader(scaling), history, steady=True
    )
    solution = stepper.solve(Step(0, 0.0, tau), model.loads.data(0.0), history)
    return combine(solution.parts, model.spaces.size), solution.pressures


def equilibrate(integrator: Integrator, problem: StepOperator, x: Array, pressures: Array) -> None:
    """Replace the displacement in `x` by that which balances its pressures and the t = 0 loads.

    `x` (unknowns,) is in the units of `problem`, and `pressures` are those of the compartments.
    """
    model = integrator.model
    data = model.loads.data(0.0) + model.loads.compartment_data(pressures)
    b = load_space(model, problem, 1.0).assemble(data)
    check_forces(problem, b, 0.0)
    u, _, p = model.spaces.split(x)
    mechanics = integrator.cache.mechanics()
    u[:] = mechanics(model.spaces.split(b).u, np.sum(problem.scaling.a * p, axis=0))
