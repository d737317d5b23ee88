"""Couples lumped (0D) volumes to the tissue, which is the poroelastic body on the mesh.

A lumped volume, such as a compartment, has one unknown pressure P and one balance:

    dV(P)/dt = inflow + ∫ v·n + d/dt ∫ u·n - (what its links and outlets carry away).

These few unknowns border the tissue's equations:

    ⎡ A  B ⎤ ⎡ x ⎤   ⎡ b ⎤
    ⎣ C  D ⎦ ⎣ P ⎦ = ⎣ c ⎦

The tissue is linear, so it is eliminated by one solve for each column of B: its *response* to a
unit pressure. The two integrals, C x, are readings of those solutions. What is left is the Schur
complement D - C A⁻¹ B, which Newton's method solves, since V(P) may be nonlinear. The time
scheme discretises dV/dt, and not V′(P) dP/dt, so that no fluid is lost however steep V(P) is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from mpet_app.arrays import Array
from mpet_app.discretization.circuit import Branches
from mpet_app.errors import InputError, SolverError
from mpet_app.parallel import norm
from mpet_app.physics.compliance import ExponentialVolume, LinearVolume
from mpet_app.solvers.base import Solution, Solver, check_finite, combine
from mpet_app.stepping.scheme import History
from mpet_app.stepping.solvability import NullMode

type Volume = LinearVolume | ExponentialVolume

# Newton's method for the compartments' pressures fails after this many steps.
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


class Lump(NamedTuple):
    """One lumped volume. The order of a list of them is that of the columns of `Branches`.

    Attributes:
        key: Its key in the case, for messages.
        volume: Its pressure-volume curve.
        load: The load data of a unit pressure in it.
        drained, displaced: The indices of its ∫ v·n and its ∫ u·n among the readings.
        conductance: For a bore, the sum of the well indices of its cells; otherwise zero. The
            inflow is the reading `drained`, less this times P.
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
        null_vectors: (modes, lumps) Those of the Schur complement.
        norm_diagonal: (lumps,) Its diagonal, as the solvers' Λ norm estimates it.
    """

    def __init__(
        self, solver: Solver, lumps: Sequence[Lump], rate: float, branches: Branches, paths: Array
    ) -> None:
        problem = solver.problem
        self.lumps, self.rate, self._spaces = lumps, rate, problem.spaces
        self._volumes = [lump.volume if rate else LinearVolume(0.0) for lump in lumps]
        self._drained, self._displaced = np.array([lump[3:5] for lump in lumps]).T
        self._conductance = np.array([lump.conductance for lump in lumps])
        self.responses: list[Solution] = [solver.solve(lump.load, ()) for lump in lumps]
        units = zip(self.responses, np.eye(len(lumps)), strict=True)
        # The tissue's part of the Schur complement S: each volume's outflow per unit pressure.
        self._S_tissue = -np.array([self.received(r.readings, P) for r, P in units]).T

        # A residual r in the tissue changes the flow into a volume by at most r times its gain.
        sizes = np.array([norm(problem.comm, problem.dual(p)) for p in self.response_pressures()])
        gains = problem.scaling.pressure_unit[0] * problem.scaling.flux_unit[0] * sizes
        self.norm_diagonal = gains * sizes
        residuals = np.array([response.residual for response in self.responses])
        self._error = gains * (_ERROR_OVER_RESIDUAL * residuals + _ROUND_OFF * sizes)
        passable = np.vstack([branches.incidence[branches.conductance > 0], paths])
        self.null_vectors = self._find_null_vectors(passable)

    def change(self, branches: Branches, readings: Array, history: History, t: float) -> Array:
        """(lumps,) What to add to `history.pressures` to close the balances at the time `t`.

        `readings` are those of the tissue's solution under `history.pressures`. P does not change
        along the `null_vectors`, and `balance` tells whether their balances hold.
        """
        origin, incidence, rate = history.pressures, branches.incidence, self.rate
        supply = branches.inflow + self.received(readings, origin, history)

        def surplus(P: Array) -> Array:
            gained = [self._gained(P, before.pressures) for before in history.solutions]
            lost = self._S_tissue @ (P - origin) + branches.flows(P) @ incidence
            return supply - lost - rate * history.weighted(gained)

        if not any(isinstance(V, ExponentialVolume) for V in self._volumes):
            return self.pressure_change(branches, origin, surplus(origin))
        for before in history.solutions:  # Only a start can fail this: steps stay above P0.
            check_pressures(self.lumps, before.pressures, "the pressure that the run starts from")
        P = history.solutions[0].pressures
        for _ in range(NEWTON_STEPS):
            step = self.pressure_change(branches, P, surplus(P))
            check_finite(step.sum())
            P = np.array([V.moved(*x) for V, *x in zip(self._volumes, P, step, strict=True)])
            if self._has_settled(P, step, t):
                return P - origin
        raise SolverError("the compartments' pressures have not converged. Take a shorter step")

    def null_mode(self, pressures: Array) -> NullMode:
        """These pressures (lumps,), with the tissue's response to them."""
        return NullMode(
            combine(list(zip(pressures, self.responses, strict=True)), self._spaces.size), pressures
        )

    def key_of(self, mode: Array) -> str:
        """The key of the volume which has the greatest part in a mode (lumps,)."""
        return self.lumps[int(np.abs(mode).argmax())].key

    def pressure_change(self, branches: Branches, P: Array, flows: Array) -> Array:
        """The change of the pressures `P` that takes up these further `flows`, to first order."""
        storage = [self.rate * V.compliance(p) for V, p in zip(self._volumes, P, strict=True)]
        matrix = self._S_tissue + (branches.incidence.T * branches.conductance) @ branches.incidence
        if not len(self.null_vectors):
            return np.linalg.solve(matrix + np.diag(storage), flows)
        # Lagrange multipliers hold the null modes.
        held = self.null_vectors * (np.abs(matrix).max() or 1.0)
        pinned = np.block([[matrix + np.diag(storage), held.T], [held, 0 * held @ held.T]])
        return np.linalg.solve(pinned, np.concatenate([flows, 0 * held @ flows]))[: len(P)]

    def response_pressures(self) -> Array:
        """(lumps, n, points) The scaled pressures of the responses."""
        return np.array([self._spaces.split(r.vector()).p for r in self.responses])

    def received(self, readings: Array, P: Array, history: History | None = None) -> Array:
        """(lumps,) The flow from the tissue into each volume: ∫ v·n + d/dt ∫ u·n."""
        before = 0.0 if history is None else history.readings[self._displaced]
        drained = readings[self._drained] - self._conductance * P
        return drained + self.rate * (readings[self._displaced] - before)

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

    def _find_null_vectors(self, passable: Array) -> Array:
        """(modes, lumps) The combinations of pressures that change no volume's balance.

        1. Group the volumes between which fluid can pass, by the incidence matrix `passable`.
           A null vector is constant on each group, however weak its links are.
        2. Drop the groups that have a compliance or an outlet. The rest are `closed`, and can
           make room for fluid only by deforming the solid.
        3. Restrict the tissue's part of the Schur complement to those groups. An eigenvector whose
           eigenvalue lies within the responses' error is a null vector.
        """
        count, group = connected_components(passable.T @ passable != 0, directed=False)
        held = passable[passable.sum(axis=1) != 0].any(axis=0)
        held |= [isinstance(V, ExponentialVolume) or V.C > 0 for V in self._volumes]
        closed = (np.setdiff1d(np.arange(count), group[held])[:, None] == group).astype(float)
        stiffness, spread = closed @ self._S_tissue @ closed.T, closed @ np.sqrt(self._error)
        unit = np.sqrt(np.maximum(np.maximum(stiffness.diagonal(), spread**2), 1e-300))
        values, vectors = np.linalg.eigh(stiffness / np.outer(unit, unit))
        noise = (np.abs(vectors).T @ (spread / unit)) ** 2
        modes = (vectors[:, values <= noise] / unit[:, None]).T @ closed
        return modes / np.abs(modes).max(axis=1, keepdims=True)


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
