"""Couples lumped (0D) volumes to the tissue, which is the poroelastic body on the mesh.

A lumped volume, such as a compartment, has one unknown pressure P and one balance:

    dV(P)/dt = inflow + ∫ v·n + d/dt ∫ u·n - (what its links and outlets carry away).

These few unknowns border the tissue's equations:

    ⎡ A  B ⎤ ⎡ x ⎤   ⎡ b ⎤
    ⎣ C  D ⎦ ⎣ P ⎦ = ⎣ c ⎦

The tissue is linear, so it is eliminated by one solve for each column of B: its *response* to a
unit pressure. The two integrals, C x, are readings of those solutions. What is left is the Schur
complement D - C A⁻¹ B, which Newton's method solves, since V(P) may be nonlinear. The time
scheme discretises dV/dt, and not C(P) dP/dt, so that no fluid is lost however steep V(P) is.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.circuit import Branches
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import norm, total
from mpet_app.physics.compliance import ExponentialVolume, LinearVolume
from mpet_app.physics.scaling import rescale, times
from mpet_app.solvers.base import Solution, Solver, check_finite, combine
from mpet_app.stepping.scheme import History, StepSolution
from mpet_app.stepping.solvability import IMBALANCE, OF_CONTENT, Level, NetSourceError

type Volume = LinearVolume | ExponentialVolume

NEWTON_STEPS = 200
# P0 is an exponential compliance's reference pressure. Newton's method converges quadratically, so
# a step below this fraction of P - P0 leaves only round-off.
SETTLED = 1e-7
# Below this fraction of P0, the difference P - P0, and with it the volume, is lost to cancellation.
_EMPTY = 1e-10
# A response's error is taken as this many times its residual.
_ERROR_OVER_RESIDUAL = 10
# Round-off adds this fraction of the response's size to its error.
_ROUND_OFF = 1e-13
# The solvers' norm takes the tissue's conductivity to hold every pressure. Where what does hold a
# volume's is weaker by this factor, a small residual no longer implies a small error.
_WEAKLY_HELD = 1e3
# A step fails if a volume's pressure is off by this fraction of the greatest pressure.
_MAX_ERROR = 1e-4


class Lump(NamedTuple):
    """One lumped volume. The order of a list of them is that of the columns of `Branches`.

    Attributes:
        key: Its key in the case, for messages.
        volume: Its pressure-volume curve.
        load: The load data of a unit pressure in it.
        drained, displaced: The indices of its ∫ v·n and its ∫ u·n among the readings.
        conductance: Of a bore, Σ WI. Its inflow is the reading `drained`, less this times P.
    """

    key: str
    volume: Volume
    load: Array
    drained: int
    displaced: int
    conductance: float = 0.0


class BorderedSystem:
    """The responses are solved once, for all steps of `solver`. All methods are collective.

    Args:
        solver: Solves the tissue.
        lumps: The lumped volumes.
        rate: 1 / τ, or 0 for a steady state.
        branches: The links and outlets at any time. Only their connectivity is used.
        paths: Further rows of their incidence matrix, for the paths through the tissue.

    Attributes:
        responses: The tissue's solution for each unit pressure.
        levels: (levels, lumps) The null vectors of the Schur complement.
    """

    def __init__(
        self, solver: Solver, lumps: Sequence[Lump], rate: float, branches: Branches, paths: Array
    ) -> None:
        self.lumps, self._rate, problem = lumps, rate, solver.problem
        self._problem, self._size = problem, problem.spaces.size
        self._assemble = solver.loads.assemble
        self._volumes = [lump.volume if rate else LinearVolume(0.0) for lump in lumps]
        self._drained, self._displaced = np.array([lump[3:5] for lump in lumps]).T
        self._conductance = np.array([lump.conductance for lump in lumps])
        self.responses: list[Solution] = [solver.solve(lump.load, ()) for lump in lumps]
        units = zip(self.responses, np.eye(len(lumps)), strict=True)
        self._tissue = -np.array([self._received(r.readings, P) for r, P in units]).T

        # A residual r in the tissue changes the flow into a volume by at most r times its gain.
        sizes = np.array([norm(problem.comm, problem.dual(p)) for p in self._pressures()])
        self._unit = problem.scaling.pressure_unit[0] * problem.scaling.flux_unit[0]
        gains = self._unit * sizes
        self._stiffness = gains * sizes  # what the Λ norm takes the diagonal of `_tissue` to be
        residuals = np.array([response.residual for response in self.responses])
        self._error = gains * (_ERROR_OVER_RESIDUAL * residuals + _ROUND_OFF * sizes)
        self.levels = self._null_vectors(
            np.vstack([branches.incidence[branches.conductance > 0], paths])
        )

    def change(self, branches: Branches, readings: Array, history: History, t: float) -> Array:
        """(lumps,) What to add to `history.pressures` to close the balances at the time `t`.

        `readings` are those of the tissue's solution under `history.pressures`. The `levels`
        stay as they are, and `check_balance` tells whether their balances hold.
        """
        origin, incidence, rate = history.pressures, branches.incidence, self._rate
        supply = branches.inflow + self._received(readings, origin, history)

        def surplus(P: Array) -> Array:
            gained = [self._gained(P, before.pressures) for before in history.solutions]
            lost = self._tissue @ (P - origin) + branches.flows(P) @ incidence
            return supply - lost - rate * history.weighted(gained)

        if not any(isinstance(V, ExponentialVolume) for V in self._volumes):
            return self._solve(branches, origin, surplus(origin))
        for before in history.solutions:  # Only a start can fail this: steps stay above P0.
            check_pressures(self.lumps, before.pressures, "the pressure that the run starts from")
        P = history.solutions[0].pressures
        for _ in range(NEWTON_STEPS):
            step = self._solve(branches, P, surplus(P))
            check_finite(step.sum())
            P = np.array([V.moved(*x) for V, *x in zip(self._volumes, P, step, strict=True)])
            if self._has_settled(P, step, t):
                return P - origin
        raise SolverError("the compartments' pressures have not converged. Take a shorter step")

    def check_balance(
        self, branches: Branches, solution: StepSolution, history: History, b: Array, t: float
    ) -> None:
        """Refuse a solution whose pressures P do not follow from the balance of fluid.

        The tissue's mass residual, tested with a response, is the fluid that the solver has lost
        from that volume's balance. Where little holds a pressure, a tiny loss moves it far.

        Args:
            branches, solution, history, t: Those of the step.
            b: The tissue's right-hand side, without the term of the earlier steps.

        Raises:
            NetSourceError: The flows into one of the `levels` do not cancel.
            SolverError: The lost fluid would change a pressure by over `_MAX_ERROR`.
        """
        problem, spaces, P = self._problem, self._problem.spaces, solution.pressures
        x, before = (combine(y.parts, self._size) for y in (solution, history))
        (_, v, p), source, stored = spaces.split(x), spaces.split(b).p, problem.stored(x)
        # In a nonlinear step, the operator's transfer is not that of the solution.
        transfer = rescale(solution.material, history.tau, problem.scaling.length).Lambda1
        leaving = spaces.div_v(v) + times(transfer, p)
        residual = source + problem.stored(before) - stored - leaving
        tests = self._pressures()
        lost = self._flows(tests, residual)

        flows, received = branches.flows(P), self._received(solution.readings, P, history)
        surplus = branches.inflow + received + lost - flows @ branches.incidence
        allowed = IMBALANCE * (np.abs(branches.inflow) + np.abs(received))
        allowed += _ROUND_OFF * np.abs(flows) @ np.abs(branches.incidence)
        allowed += _ROUND_OFF * (self._conductance + _ROUND_OFF * self._stiffness) * np.abs(P)
        allowed += OF_CONTENT * self._rate * np.abs(solution.readings[self._displaced])
        in_tissue = IMBALANCE * (np.abs(source) + np.abs(residual)) + OF_CONTENT * np.abs(stored)
        # Factors with no pattern keep the fluxes from cancelling, which shows their round-off.
        fluxes = np.abs(spaces.div_v(v * np.cos(np.arange(v.shape[1]))))
        in_tissue += _ROUND_OFF * (fluxes + times(np.abs(transfer), np.abs(p)))
        allowed += self._flows(np.abs(tests), in_tissue)
        for level in self.levels:
            if abs(net := level @ surplus) > np.abs(level) @ allowed:
                raise self._net_source(level, t).along(self.level(np.sign(net) * level))

        error = np.abs(self._solve(branches, P, lost))
        pressures = np.abs(p * problem.scaling.pressure_unit[:, None]).max(initial=np.abs(P).max())
        error /= total(problem.comm, pressures, MPI.MAX) or 1.0
        # That estimate is itself wrong if the responses, whose P is one, have lost as much.
        error = np.maximum(error, np.abs(self._solve(branches, P, self._lost)).max(axis=1))
        if error.max() > _MAX_ERROR:
            raise SolverError(
                f"the pressure of {self.key_of(error)} is lost in the solver's error, since the "
                "tissue conducts far more than it stores or passes on. Use solver=fixed_stress "
                "with a lower solver.rtol, or lower the conductivity"
            )

    def needs_check(self, branches: Branches, pressures: Array) -> bool:
        """Whether the solver's own test of its residual leaves the need for `check_balance`."""
        if len(self.levels):
            return True
        held = self._solve(branches, pressures, np.diag(self._stiffness)).diagonal()
        return bool(np.abs(held).max() > _WEAKLY_HELD)

    def level(self, pressures: Array) -> Level:
        """These pressures (lumps,), with the tissue's response to them."""
        return Level(
            combine(list(zip(pressures, self.responses, strict=True)), self._size), pressures
        )

    def key_of(self, level: Array) -> str:
        """The key of the volume which has the greatest part in a level (lumps,)."""
        return self.lumps[int(np.abs(level).argmax())].key

    def _solve(self, branches: Branches, P: Array, flows: Array) -> Array:
        """The change of the pressures `P` that takes up these further `flows`, to first order."""
        storage = [self._rate * V.compliance(p) for V, p in zip(self._volumes, P, strict=True)]
        matrix = self._tissue + (branches.incidence.T * branches.conductance) @ branches.incidence
        if not len(self.levels):
            return np.linalg.solve(matrix + np.diag(storage), flows)
        # Lagrange multipliers hold the levels.
        held = self.levels * (np.abs(matrix).max() or 1.0)
        pinned = np.block([[matrix + np.diag(storage), held.T], [held, 0 * held @ held.T]])
        return np.linalg.solve(pinned, np.concatenate([flows, 0 * held @ flows]))[: len(P)]

    def _pressures(self) -> Array:
        """(lumps, n, points) The scaled pressures of the responses."""
        return np.array([self._problem.spaces.split(r.vector()).p for r in self.responses])

    @cached_property
    def _lost(self) -> Array:
        """(lumps, lumps) The fluid that each response has lost from each volume's balance."""
        problem, tests = self._problem, self._pressures()
        residuals = (
            problem.spaces.split(self._assemble(lump.load)).p - problem.image(response.vector())
            for lump, response in zip(self.lumps, self.responses, strict=True)
        )
        return np.array([self._flows(tests, residual) for residual in residuals]).T

    def _flows(self, tests: Array, terms: Array) -> Array:
        """(lumps,) Terms of the mass equations, tested with scaled pressures, as physical flows."""
        moments = self._problem.spaces.mass(tests)
        return self._unit * total(self._problem.comm, np.tensordot(moments, terms, 2))

    def _net_source(self, level: Array, t: float) -> NetSourceError:
        key = self.key_of(level)
        if self._rate:
            return NetSourceError(
                f"{key}: nothing determines its pressure, since at t = {t:g} it gains or loses "
                "fluid that neither it nor the tissue around it can store or pass on. Give it "
                "a compliance or a resistance"
            )
        return NetSourceError(
            f"there is no steady state, since {key} gains or loses fluid and has no outlet. Give "
            "it a resistance or a link to a given pressure, or take time steps from "
            "time.start=equilibrium"
        )

    def _received(self, readings: Array, P: Array, history: History | None = None) -> Array:
        """∫ v·n + d/dt ∫ u·n"""
        before = 0.0 if history is None else history.readings[self._displaced]
        drained = readings[self._drained] - self._conductance * P
        return drained + self._rate * (readings[self._displaced] - before)

    def _gained(self, P: Array, before: Array) -> Array:
        return np.array([V.gained(*x) for V, *x in zip(self._volumes, P, before, strict=True)])

    def _has_settled(self, pressures: Array, step: Array, t: float) -> bool:
        settled = True
        for (key, V, *_), P, change in zip(self.lumps, pressures, step, strict=True):
            if not isinstance(V, ExponentialVolume):
                continue
            if V.threshold < V.P0 and V.excess(P) < max(_EMPTY * abs(V.P0), 1e-100):
                raise InputError(
                    f"{key}.compliance: by t = {t:g} the compartment is drained down to its "
                    f"reference pressure, {V.P0:g} Pa, where the compliance has no bound. Give it "
                    "a threshold"
                )
            settled &= abs(change) <= SETTLED * V.excess(P) + 1e-15 * abs(P)
        return settled

    def _null_vectors(self, passable: Array) -> Array:
        """(levels, lumps) The combinations of pressures that change no volume's balance.

        1. Group the volumes between which fluid can pass, by the incidence matrix `passable`.
           A null vector is constant on each group, however weak its links are.
        2. Drop the groups that have a compliance or an outlet. The rest are `floating`, and can
           make room for fluid only by deforming the solid.
        3. Restrict the tissue's part of the Schur complement to those groups. An eigenvector whose
           eigenvalue lies within the responses' error is a null vector.
        """
        count, group = connected_components(passable.T @ passable != 0, directed=False)
        held = passable[passable.sum(axis=1) != 0].any(axis=0)
        held |= [isinstance(V, ExponentialVolume) or V.C > 0 for V in self._volumes]
        floating = (np.setdiff1d(np.arange(count), group[held])[:, None] == group).astype(float)
        stiffness, spread = floating @ self._tissue @ floating.T, floating @ np.sqrt(self._error)
        unit = np.sqrt(np.maximum(np.maximum(stiffness.diagonal(), spread**2), 1e-300))
        values, vectors = np.linalg.eigh(stiffness / np.outer(unit, unit))
        noise = (np.abs(vectors).T @ (spread / unit)) ** 2
        levels = (vectors[:, values <= noise] / unit[:, None]).T @ floating
        return levels / np.abs(levels).max(axis=1, keepdims=True)


def check_pressures(lumps: Sequence[Lump], pressures: Array, origin: str | None = None) -> None:
    """Refuse pressures (lumps,) at or below an exponential compliance's reference pressure.

    `origin` says what they are, unless they are the case's `initial` ones.
    """
    for (key, V, *_), P in zip(lumps, pressures, strict=True):
        if isinstance(V, ExponentialVolume) and V.excess(P) <= 0:
            if origin is None:
                raise InputError(
                    f"{key}.initial: must be above compliance.reference = {V.P0:g} Pa, got "
                    f"{P:g} Pa. Raise it, or give the compliance a threshold"
                )
            raise InputError(
                f"{key}.compliance.reference: must be below {origin}, {P:g} Pa, got {V.P0:g} Pa. "
                "Lower it, or give the compliance a threshold"
            )
