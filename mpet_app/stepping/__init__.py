"""Time stepping, as a generator of states.

`simulation` is the entry, and runs each `stage` of a case in turn. A stage takes a first state from
`starts`, and then the steps that `control` chooses, with the help of the error `estimate` if they
are adaptive. For each step:

1. `scheme` turns the time derivative into a static problem, with a time scale τ and a history.
2. `integrator` builds that problem, and keeps its stepper for as long as the operator is the same.
3. `stepper` solves it, or `nonlinear` with `anderson` if the coefficients depend on the solution.
   `reference` subtracts a background state first, and `bordered` solves the mass balances of the
   `compartments`, which `balance` then checks.
4. `solvability` refuses loads that have no solution, unless they open one of the `valves`.
5. `tracers` carries the solutes, `series` makes the row of series.csv with `probe_pressures`, and
   `state` offers the fields.

`describe` summarises a case before it runs, `slips` warns of likely mistakes in it, and `cache`
passes factorisations from run to run.

"The paper" is Hong, Kraus, Lymbery and Wheeler's, which docs/method.md cites and restates.
These symbols and words recur:

    x = [u | v | p]   the scaled displacement, Darcy fluxes and pressures of the n networks
    P                 the pressures of the compartments, which are lumped (0D) volumes
    R, Λ1, Λ2         the scaled conductivity, transfer and storage
    Λ                 the pressure weight of the paper's parameter-robust norm
    problem           a `StepOperator`: the left-hand side of a step, without loads
    data              the vector of the loads' values at one time
    image(x)          the left-hand side of the mass equations; stored(x) is its storage part
    points            the pressure dofs of one network, which are nodal values
    readings          linear output functionals of x, such as a mean pressure or an outflow
    sweep             one fixed-stress iteration: a flow solve, then an elasticity solve
    null mode         an undetermined pressure, such as the constant in a sealed, rigid body
    sealed            said of a part of the body that no fluid can leave
    tissue            the poroelastic body on the mesh, as opposed to the compartments
    bore              a well of finite radius; if its flow is given, it counts as a compartment
    wall              a part of the boundary
    wall layer        a stack of thin sub-cells, the *slabs*, that resolves a boundary layer
"""

import mpet_app.backend  # noqa: F401
from mpet_app.stepping.cache import Cache
from mpet_app.stepping.simulation import Simulation
from mpet_app.stepping.state import State

__all__ = ["Cache", "Simulation", "State"]
