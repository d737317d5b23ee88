"""Closes the compartments' balances around a solve of the tissue, by superposition."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.model import DiscreteModel
from mpet_app.errors import InputError
from mpet_app.parallel import norm
from mpet_app.solvers.base import Solution, Solver
from mpet_app.stepping.scheme import History


class Compartments:
    """compliance dP/dt = inflow + ∫ v·n + d/dt ∫ u·n - (P - outlet) / resistance

    The tissue's response to a unit pressure in each is solved once, for all steps of `solver`.

    Args:
        model: The case on its mesh.
        solver: Solves the tissue.
        tau: The scheme's τ, with which the solver's operator was rescaled.
        steady: Whether the two time derivatives drop out.
    """

    def __init__(self, model: DiscreteModel, solver: Solver, tau: float, steady: bool) -> None:
        self._entries, self._at = model.case.compartments, model.readings.places
        self._rate = 0.0 if steady else 1 / tau
        entries, problem = self._entries.values(), solver.problem
        self._conductance = np.array([1 / (entry.resistance or np.inf) for entry in entries])
        own = self._conductance + self._rate * np.array([entry.compliance for entry in entries])
        self.responses: list[Solution] = [
            solver.solve(model.loads.compartment_data(unit), ()) for unit in np.eye(len(entries))
        ]
        stiffness = np.diag(own) - np.array([self._received(r.readings) for r in self.responses]).T

        # A level that no balance determines shows as an eigenvalue within the responses' error.
        energy = problem.scaling.pressure_unit[0] * problem.scaling.flux_unit[0]
        error = np.zeros(len(own))
        for k, response in enumerate(self.responses):
            size = norm(problem.comm, problem.dual(problem.spaces.split(response.vector()).p))
            error[k] = energy * size * (10 * response.residual + 1e-13 * size)
        unit = np.sqrt(np.maximum(np.maximum(stiffness.diagonal(), error), 1e-300))
        values, vectors = np.linalg.eigh(stiffness / np.outer(unit, unit))
        noise = (np.abs(vectors).T @ (np.sqrt(error) / unit)) ** 2
        held = (vectors**2).T @ (own / unit**2) > 1e-3 * np.abs(values)
        free = (values <= noise) & ~held
        self._levels = (vectors[:, free] / unit[:, None]).T
        if free.any() and not steady:
            raise InputError(
                f"compartments.{self._name(self._levels[0])}: nothing determines its pressure, "
                "since neither it nor the tissue around it can store or lose fluid. Give it a "
                "compliance or a resistance"
            )
        # Along such a level, the pressures stay as they were.
        self._matrix = stiffness + (unit**2 * self._levels).T @ (unit**2 * self._levels)

    def change(self, t: float, readings: Array, history: History) -> Array:
        """(compartments,) What to add to `history.pressures` to close the balances at time `t`.

        `readings` are those of the tissue's solution with `history.pressures` in the compartments.
        """
        entries, pressures = self._entries.values(), history.pressures
        inflow = np.array([entry.inflow(None, t) for entry in entries])
        outlet = np.array([entry.outlet(None, t) for entry in entries])
        surplus = inflow - self._conductance * (pressures - outlet) + self._received(readings)
        surplus -= self._rate * history.readings[self._at["displaced"]]
        change = np.linalg.solve(self._matrix, surplus)
        for level in self._levels:
            gross = np.abs(inflow) + np.abs(surplus) + np.abs(self._matrix @ pressures)
            if abs(level @ surplus) > 1e-4 * np.abs(level) @ gross:
                raise InputError(
                    f"time.start: there is no steady state, since compartments.{self._name(level)} "
                    "gains or loses fluid and has no outlet. Give it a resistance, or use "
                    "time.start=equilibrium"
                )
        return change

    def _received(self, readings: Array) -> Array:
        return readings[self._at["drained"]] + self._rate * readings[self._at["displaced"]]

    def _name(self, level: Array) -> str:
        return list(self._entries)[np.abs(level).argmax()]
