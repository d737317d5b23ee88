"""The state that the data of t = 0 would sustain: the one that a long run tends to.

The flow is one step in which nothing is stored, so it depends on neither the initial state nor u.
An elasticity solve then finds the u that balances its pressures.

A part that no fluid can leave has a pressure null mode: a constant that can be added to its
pressures, in networks and compartments alike. A run conserves the part's fluid, and that fixes the
constant. With y the state and z_k the null modes, Newton's method finds the shifts c_k that solve

    content_j(y + Σ_k c_k z_k) = content_j(initial state),

where content_j sums the fluid in the networks and compartments of mode j. The solid's response is
part of each z_k. For example, two rigid networks with the storages 9 and 1, which exchange fluid
and start at 100 and 0, have one mode, and end at (9 × 100 + 1 × 0) / (9 + 1) = 90.
"""

import logging
import math

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import Step
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import total
from mpet_app.physics.compliance import ExponentialVolume
from mpet_app.physics.scaling import rescale
from mpet_app.solvers.base import check_finite, combine
from mpet_app.stepping.bordered import NEWTON_STEPS, SETTLED, check_pressures
from mpet_app.stepping.compartments import lumps_of
from mpet_app.stepping.integrator import Integrator
from mpet_app.stepping.nonlinear.coefficients import physical_pressures
from mpet_app.stepping.scheme import History
from mpet_app.stepping.solvability import NetSourceError, NullMode, null_mode_of
from mpet_app.stepping.starts.start import Unknowns, balanced, equilibrium
from mpet_app.stepping.valves import has_valves

logger = logging.getLogger(__name__)

# A mode is undetermined if it stores less than this fraction of what an unconfined solid would.
_INCOMPRESSIBLE = 1e-9
# With nonlinear coefficients, solves and shifts alternate until a shift is below this fraction of
# the greatest pressure.
_SHIFT_SETTLED = 1e-9
# They usually need two or three rounds, so this many mean a cycle.
_MAX_SHIFTS = 50
# The first of the steps in which valves settle, in units of the shortest relaxation time.
_FIRST_STEP = 0.1
# The longest of them. Round-off in longer steps would not conserve the fluid.
_LONGEST_STEP = 1e5
# A step that fails is shortened, but not below this.
_SHORTEST_STEP = 1e-4
# Each step is this many times as long as the one before, which reaches the longest in 13 steps.
_GROWTH = 3.0
# The search for the valves' final state fails after this many steps.
_MAX_STEPS = 100
# The valves have settled when a step adds less than this fraction to the change so far.
_VALVES_SETTLED = 1e-8
# A change below this fraction of the greatest pressure may be the solver's error.
_AT_REST = 1e-6


def steady_state(
    integrator: Integrator, problem: StepOperator, tau: float, initial: Unknowns
) -> Unknowns:
    """Collective. The steady state, in the units of the operator `problem`, whose τ is `tau`.

    Raises:
        InputError: There is no steady state.
        SolverError: It has not been found.
    """
    model = integrator.model
    state, modes = _steady_flow(integrator, problem, tau, initial)
    if modes and has_valves(model.case):
        # How much fluid a valve traps depends on the path, so that is followed in time.
        initial = _with_valves_settled(integrator, problem, initial)
        state, modes = _steady_flow(integrator, problem, tau, initial)
    for _ in range(_MAX_SHIFTS):
        if not modes:
            return state
        before, contents = state, _Contents(integrator, problem, modes)
        state = contents.conserving(before, initial)
        shift, moved, size = (_greatest(problem, state.x - x) for x in (before.x, initial.x, 0.0))
        # With a valve that is about to shut, solve and shift can cycle for ever. The third test
        # ends that: the time steps above have already reached the steady state.
        if (
            not model.materials.nonlinear
            or shift <= _SHIFT_SETTLED * size
            or moved <= _AT_REST * size
        ):
            contents.report()
            return state
        state, modes = _steady_flow(integrator, problem, tau, state)
    raise SolverError(
        "the pressure level of a sealed part has not settled in the steady state. Take time steps "
        "from another start"
    )


def _steady_flow(
    integrator: Integrator, problem: StepOperator, tau: float, guess: Unknowns
) -> tuple[Unknowns, list[NullMode]]:
    """A steady state whose modes are as in `guess`, and those modes."""
    model, settings = integrator.model, integrator.start_settings()
    material = model.materials.at(0.0)
    scaling = rescale(material, tau, model.length).steady()
    flow = StepOperator(model.solid, model.conditions, scaling, model.conditions.leaks(0.0))
    history = History(tau, (1.0,), [guess.solution(integrator, problem, 0.0)])
    stepper = integrator.stepper(flow, settings, history, 0.0, steady=True)
    try:
        solution = stepper.solve(Step(0, 0.0, tau), model.loads.data(0.0), history)
    except NetSourceError as error:
        key = "time: " if model.case.time.is_steady else "time.start: "
        raise InputError(key * bool(error.drift.pressures.any()) + str(error)) from None
    x = combine(solution.parts, model.spaces.size)
    state = Unknowns(x, solution.pressures, math.nan, solution.iterations, solution.residual)
    return equilibrium(integrator, problem, state), stepper.null_modes(0.0)


def _with_valves_settled(
    integrator: Integrator, problem: StepOperator, state: Unknowns
) -> Unknowns:
    """`state` after growing steps of backward Euler, under the data of t = 0."""
    model, initial = integrator.model, state
    solution = state.solution(integrator, problem, 0.0)
    material, capacity = solution.material, solution.material.storage
    if model.spaces.deforms:
        capacity = capacity + material.alpha**2 / (material.lam + 2 * material.mu)
    parts = [capacity], material.beta.values(), material.conductivity
    local = [max((values.max(initial=0) for values in part), default=0) for part in parts]
    storage, beta, K = total(model.spaces.comm, local, MPI.MAX)
    if not storage:
        return state
    relaxation = storage / (beta or K / model.length**2)
    tau, longest = _FIRST_STEP * relaxation, _LONGEST_STEP * relaxation
    for _ in range(_MAX_STEPS):
        try:
            solved = integrator.solve(Step(0, 0.0, tau), History(tau, (1.0,), [solution]))
        except SolverError:
            tau = longest = tau / _GROWTH
            if tau < _SHORTEST_STEP * relaxation:
                raise
            continue
        solution, tau = solved.solution, min(_GROWTH * tau, longest)
        x = combine(solution.parts, model.spaces.size)
        model.spaces.split(x).v[:] = 0  # They are in the units of another τ.
        before, state = state, Unknowns(x, solution.pressures)
        change = _greatest(problem, x - before.x)
        if change <= _VALVES_SETTLED * _greatest(problem, x - initial.x):
            return state
    if change > _AT_REST * _greatest(problem, state.x):
        raise SolverError(
            f"the pressures still change after {_MAX_STEPS} steps towards the steady state, so it "
            "is not known how much fluid the valves trap. Take time steps from another start"
        )
    return state


def _greatest(problem: StepOperator, x: Array) -> float:
    """The greatest physical pressure in the unknowns `x`."""
    greatest = np.abs(physical_pressures(problem, x)).max(initial=0)
    return float(total(problem.comm, greatest, MPI.MAX))


class _Contents:
    """The content_j of the module docstring, and its Newton iteration. All methods are collective.

    Attributes:
        _x, _P: Each mode's unknowns, with the solid's response, and its compartments' pressures.
        _moments: (modes, n, points) Integrates the stored fluid over each mode's networks.
        _tissue: (modes, modes) ∂content_j / ∂c_k, without the compartments' own compliance.
        _unconfined: (modes,) About the diagonal that `_tissue` would have if no boundary held the
            solid. It is the scale by which a mode counts as storing nothing.
    """

    def __init__(
        self, integrator: Integrator, problem: StepOperator, modes: list[NullMode]
    ) -> None:
        model, spaces = integrator.model, problem.spaces
        self._problem, self._lumps = problem, lumps_of(model, 0.0)
        self._read = integrator.reader(problem.scaling, model.materials.at(0.0))
        self._P = np.array([mode.pressures for mode in modes])
        p = np.array([spaces.split(mode.x).p for mode in modes])
        self._moments = 2 * model.materials.at(0.0).mu0 * spaces.mass(p)
        loads = (model.loads.compartment_data(mode.pressures, 0.0) for mode in modes)
        self._x = np.array(
            [balanced(integrator, problem, z.x, data) for z, data in zip(modes, loads, strict=True)]
        )
        self._tissue = np.array([self._in_tissue(x) for x in self._x]).T
        L = problem.scaling.L("auto", spaces.cells.strain_dim)
        swelling = [problem.lagged(null_mode_of(problem, q, 0).x, L) for q in p]
        self._unconfined = total(spaces.comm, (self._moments * swelling).sum(axis=(1, 2)))
        self._undetermined = 0

    def conserving(self, state: Unknowns, initial: Unknowns) -> Unknowns:
        """`state`, with its modes shifted until they hold the fluid of `initial`."""
        inside = np.flatnonzero(np.abs(self._P).max(axis=0) > SETTLED)
        lumps, P, before = (
            [self._lumps[k] for k in inside],
            self._P[:, inside],
            initial.pressures[inside],
        )
        check_pressures(lumps, before)
        volumes, pressures = [lump.volume for lump in lumps], state.pressures[inside]
        gained = self._in_tissue(state.x - initial.x)

        def excess(shifts: Array) -> Array:
            """How far each exponential compartment is above its reference pressure."""
            pairs = zip(volumes, pressures + shifts @ P, strict=True)
            return np.array([V.excess(p) for V, p in pairs if isinstance(V, ExponentialVolume)])

        shifts = np.zeros(len(P))
        if (excess(shifts) <= 0).any():  # Newton's method must start where V(P) is defined.
            shifts = np.linalg.lstsq(P.T, np.full(len(lumps), (before - pressures).max()))[0]
        for _ in range(NEWTON_STEPS):
            if not ((old := excess(shifts)) > 0).all():
                break
            now = list(zip(volumes, pressures + shifts @ P, before, strict=True))
            surplus = gained + self._tissue @ shifts + P @ [V.gained(p, p0) for V, p, p0 in now]
            step = -self._solve(
                self._tissue + (P * [V.compliance(p) for V, p, _ in now]) @ P.T, surplus
            )
            check_finite(step.sum())
            while (excess(shifts + step) < old / 10).any():  # Stay above the reference pressures.
                step /= 2
            shifts = shifts + step
            if (np.abs(excess(shifts) - old) <= SETTLED * old).all():
                change = shifts @ self._x
                p = self._problem.spaces.split(change).p
                p -= self._problem.null_part(p)  # as in any step
                return state._replace(
                    x=state.x + change, pressures=state.pressures + shifts @ self._P
                )
        raise SolverError("the steady pressures of the sealed compartments have not converged")

    def report(self) -> None:
        """Log how the modes were fixed."""
        if conserved := len(self._P) - self._undetermined:
            logger.info("Sealed parts: %d. Each keeps its initial amount of fluid.", conserved)
        if self._undetermined:
            logger.warning(
                "Neither a boundary nor any storage fixes %d of the steady pressure levels. They "
                "keep their initial values.",
                self._undetermined,
            )

    def _in_tissue(self, x: Array) -> Array:
        """(modes,) The fluid that `x` stores, less the volume it displaces in compartments."""
        stored = total(self._problem.comm, np.tensordot(self._moments, self._problem.stored(x), 2))
        return stored - self._P @ self._read(x)[[lump.displaced for lump in self._lumps]]

    def _solve(self, compliance: Array, volumes: Array) -> Array:
        """The shifts that store these volumes. A mode that stores nothing stays."""
        unit = np.sqrt(np.abs(compliance.diagonal()) + self._unconfined) + 1e-150
        values, vectors = np.linalg.eigh(compliance / np.outer(unit, unit))
        stores = values > _INCOMPRESSIBLE
        self._undetermined, vectors = int((~stores).sum()), vectors[:, stores] / unit[:, None]
        return self._problem.comm.bcast(vectors @ (volumes @ vectors / values[stores]))
