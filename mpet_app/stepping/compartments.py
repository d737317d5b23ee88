"""Closes the compartments' balances around a solve of the tissue, by superposition.

    dV(P)/dt = inflow + ∫ v·n + d/dt ∫ u·n - (what its links, outlet and shared walls carry away)

The tissue is linear, so the two integrals are known for any P from one response to a unit pressure
in each compartment. What is left is a small system for P, which Newton's method solves. The scheme
differences V itself, so that no fluid is lost however steep V(P) is.
"""

import logging
import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from mpet_app.arrays import Array
from mpet_app.case import Case, Compartment, ExponentialCompliance
from mpet_app.discretization.circuit import Branches
from mpet_app.discretization.model import DiscreteModel
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import norm
from mpet_app.physics.compliance import ExponentialVolume, LinearVolume
from mpet_app.solvers.base import Solution, Solver, check_finite
from mpet_app.stepping.scheme import History

logger = logging.getLogger(__name__)

type Volume = LinearVolume | ExponentialVolume

_NEWTON_STEPS = 200
# Newton's method converges quadratically, so a step below this share of P - P0 leaves round-off.
_SETTLED = 1e-7
# Below this share of P0, a number for P has too few digits of P - P0 to tell the volume by.
_EMPTY = 1e-10


def volume_of(entry: Compartment) -> Volume:
    """A compartment's pressure-volume curve."""
    if not isinstance(curve := entry.compliance, ExponentialCompliance):
        return LinearVolume(curve)
    threshold = -math.inf if curve.threshold is None else curve.threshold
    return ExponentialVolume(curve.elastance, curve.reference, threshold)


def check_pressures(case: Case, pressures: Array, origin: str | None = None) -> None:
    """Refuse to step from pressures (compartments,) that are not on their curves.

    `origin` says what they are, unless they are the case's `initial` ones.
    """
    for (name, entry), P in zip(case.compartments.items(), pressures, strict=True):
        if isinstance(V := volume_of(entry), ExponentialVolume) and V.excess(P) <= 0:
            if origin is None:
                raise InputError(
                    f"compartments.{name}.initial: must be above compliance.reference = "
                    f"{V.P0:g} Pa, got {P:g} Pa. Raise it, or give the compliance a threshold"
                )
            raise InputError(
                f"compartments.{name}.compliance.reference: must be below {origin}, {P:g} Pa, "
                f"got {V.P0:g} Pa. Lower it, or give the compliance a threshold"
            )


class Compartments:
    """The tissue's response to a unit pressure in each is solved once, for all steps of `solver`.

    Args:
        model: The case on its mesh.
        solver: Solves the tissue.
        tau: The scheme's τ, with which the solver's operator was rescaled.
        steady: Whether the two time derivatives drop out.
        t: A time at which that operator holds.
    """

    def __init__(
        self, model: DiscreteModel, solver: Solver, tau: float, steady: bool, t: float
    ) -> None:
        self._case, self._circuit, self._at = model.case, model.circuit, model.readings.places
        self._names, problem = list(model.case.compartments), solver.problem
        self._rate = 0.0 if steady else 1 / tau
        entries = model.case.compartments.values()
        self._volumes = [LinearVolume(0.0) if steady else volume_of(entry) for entry in entries]
        self._curves = {
            k: V for k, V in enumerate(self._volumes) if isinstance(V, ExponentialVolume)
        }
        self.responses: list[Solution] = [
            solver.solve(model.loads.compartment_data(unit, t), ()) for unit in np.eye(len(entries))
        ]
        self._tissue = -np.array([self._received(r.readings) for r in self.responses]).T

        energy = problem.scaling.pressure_unit[0] * problem.scaling.flux_unit[0]
        error = np.zeros(len(entries))
        for k, response in enumerate(self.responses):
            size = norm(problem.comm, problem.dual(problem.spaces.split(response.vector()).p))
            error[k] = energy * size * (10 * response.residual + 1e-13 * size)
        self._levels = self._free_levels(model.circuit.at(t), error)
        if len(self._levels) and not steady:
            raise InputError(
                f"compartments.{self._name(self._levels[0])}: nothing determines its pressure, "
                "since neither it nor the tissue around it can store or lose fluid. Give it a "
                "compliance or a resistance"
            )
        for name in map(self._name, self._levels):
            logger.warning(
                "compartments.%s: no outlet fixes its steady pressure. It and all that it is "
                "joined to keep a mean of their initial values.",
                name,
            )
        self._error = error

    def change(self, t: float, readings: Array, history: History) -> Array:
        """(compartments,) What to add to `history.pressures` to close the balances at time `t`.

        `readings` are those of the tissue's solution with `history.pressures` in the compartments.
        """
        branches, origin = self._circuit.at(t), history.pressures
        incidence, rate = branches.incidence, self._rate
        supply = branches.inflow + self._received(readings)
        supply -= rate * history.readings[self._at["displaced"]]
        linear = self._tissue + (incidence.T * branches.conductance) @ incidence

        def surplus(P: Array) -> Array:
            gained = [self._gained(P, before.pressures) for before in history.solutions]
            lost = self._tissue @ (P - origin) + branches.flows(P) @ incidence
            return supply - lost - rate * history.weighted(gained)

        if len(self._levels):
            felt = np.maximum(self._tissue.diagonal(), self._error) * np.abs(origin)
            carried = np.abs(branches.flows(origin)) @ np.abs(incidence)
            gross = np.abs(branches.inflow) + np.abs(supply) + felt + 1e-10 * carried
            return self._pinned_change(linear, surplus(origin), gross)
        if not self._curves:
            matrix = linear + np.diag([rate * V.compliance(0.0) for V in self._volumes])
            return np.linalg.solve(matrix, surplus(origin))
        for before in history.solutions:
            check_pressures(self._case, before.pressures, "the pressure that the run starts from")
        P = history.solutions[0].pressures
        for _ in range(_NEWTON_STEPS):
            storage = [rate * V.compliance(p) for V, p in zip(self._volumes, P, strict=True)]
            step = np.linalg.solve(linear + np.diag(storage), surplus(P))
            check_finite(step.sum())
            P = np.array([V.moved(*x) for V, *x in zip(self._volumes, P, step, strict=True)])
            if self._has_settled(P, step, t):
                return P - origin
        raise SolverError("the compartments' pressures have not converged. Take a shorter step")

    def _gained(self, P: Array, before: Array) -> Array:
        return np.array([V.gained(*x) for V, *x in zip(self._volumes, P, before, strict=True)])

    def _has_settled(self, P: Array, step: Array, t: float) -> bool:
        for k, V in self._curves.items():
            if V.threshold < V.P0 and V.excess(P[k]) < max(_EMPTY * abs(V.P0), 1e-100):
                raise InputError(
                    f"compartments.{self._names[k]}.compliance: by t = {t:g} the compartment is "
                    f"drained down to its reference pressure, {V.P0:g} Pa, where the compliance "
                    "has no bound. Give it a threshold"
                )
        return all(
            abs(step[k]) <= _SETTLED * V.excess(P[k]) + 1e-15 * abs(P[k])
            for k, V in self._curves.items()
        )

    def _free_levels(self, branches: Branches, error: Array) -> Array:
        """(levels, compartments) The changes of pressure that no balance feels.

        Only a group of linked compartments that neither stores fluid nor reaches a given pressure
        can have one. It shows as an eigenvalue of the tissue's part within the responses' error.
        """
        passable = branches.incidence[branches.conductance > 0]
        count, group = connected_components(passable.T @ passable != 0, directed=False)
        held = passable[passable.sum(axis=1) != 0].any(axis=0)
        held |= [isinstance(V, ExponentialVolume) or V.C > 0 for V in self._volumes]
        floating = (np.setdiff1d(np.arange(count), group[held])[:, None] == group).astype(float)
        stiffness, spread = floating @ self._tissue @ floating.T, floating @ np.sqrt(error)
        unit = np.sqrt(np.maximum(np.maximum(stiffness.diagonal(), spread**2), 1e-300))
        values, vectors = np.linalg.eigh(stiffness / np.outer(unit, unit))
        noise = (np.abs(vectors).T @ (spread / unit)) ** 2
        levels = (vectors[:, values <= noise] / unit[:, None]).T @ floating
        return levels / np.abs(levels).max(axis=1, keepdims=True)

    def _pinned_change(self, matrix: Array, surplus: Array, gross: Array) -> Array:
        """Along a free level, the pressures stay as they were, and the `gross` flows cancel."""
        for level in self._levels:
            if abs(level @ surplus) > 1e-4 * np.abs(level) @ gross:
                key = "time" if self._case.time.is_steady else "time.start"
                raise InputError(
                    f"{key}: there is no steady state, since compartments.{self._name(level)} "
                    "gains or loses fluid and has no outlet. Give it a resistance or a link to a "
                    "given pressure, or take time steps from time.start=equilibrium"
                )
        weights = np.maximum(np.maximum(matrix.diagonal(), self._error), 1e-100)
        pins = weights * self._levels
        pins /= np.sqrt((pins * self._levels).sum(axis=1, keepdims=True))
        return np.linalg.solve(matrix + pins.T @ pins, surplus)

    def _received(self, readings: Array) -> Array:
        return readings[self._at["drained"]] + self._rate * readings[self._at["displaced"]]

    def _name(self, level: Array) -> str:
        return self._names[np.abs(level).argmax()]
