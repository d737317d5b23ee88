"""Checks that the compartments' pressures follow from their balances of fluid.

A solver leaves a residual r in the tissue's mass equations. Tested with the response p_k to a unit
pressure in compartment k, it is the flow that has been lost from that compartment's balance:

    lost_k = (p_k, r).

To first order, P is then off by S⁻¹ lost, where S is the Schur complement of `bordered`. The
solvers' norm takes S to be at least about as large as the conductivity. If only a weak transfer or
a little storage fixes P, S is far smaller, and a residual that passes may hide a wrong pressure.
Along a null vector of S, the lost flow could likewise hide a net source.
"""

from functools import cached_property

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.circuit import Branches
from mpet_app.discretization.operator import StepOperator
from mpet_app.errors import SolverError
from mpet_app.parallel import total
from mpet_app.physics.scaling import rescale, times
from mpet_app.solvers.base import LoadSpace, combine
from mpet_app.stepping.bordered import BorderedSystem
from mpet_app.stepping.scheme import History, StepSolution
from mpet_app.stepping.solvability import IMBALANCE, OF_CONTENT, NetSourceError

# The check forms the fields, so it is made only if the norm overestimates S by this factor.
_MAX_OVERESTIMATE = 1e3
# A step fails if a compartment's pressure is off by this fraction of the greatest pressure.
_MAX_ERROR = 1e-4
# The fraction of its terms that round-off leaves in a sum.
_ROUND_OFF = 1e-13


class BalanceCheck:
    """For the steps of `problem`, with the compartments of `border`. All methods are collective."""

    def __init__(self, border: BorderedSystem, problem: StepOperator, loads: LoadSpace) -> None:
        self._border, self._problem, self._assemble = border, problem, loads.assemble

    def is_needed(self, branches: Branches, P: Array) -> bool:
        """Whether a small residual may leave these pressures (lumps,) wrong."""
        if len(self._border.null_vectors):
            return True
        ratios = self._border.pressure_change(branches, P, np.diag(self._border.norm_diagonal))
        return bool(np.abs(ratios.diagonal()).max() > _MAX_OVERESTIMATE)

    def check(
        self, branches: Branches, solution: StepSolution, history: History, data: Array, t: float
    ) -> None:
        """Check the `solution` at `t`. Its loads `data` include the compartments' pressures.

        Raises:
            NetSourceError: The flows into a null mode do not cancel.
            SolverError: The lost fluid would change a pressure by over `_MAX_ERROR`.
        """
        border, problem, P = self._border, self._problem, solution.pressures
        x = combine(solution.parts, problem.spaces.size)
        lost, uncertain = self._lost_flows(x, solution, history, data)

        flows, received = branches.flows(P), border.received(solution.readings, P, history)
        surplus = branches.inflow + received + lost - flows @ branches.incidence
        well_indices = np.array([lump.conductance for lump in border.lumps])
        displaced = solution.readings[[lump.displaced for lump in border.lumps]]
        uncertain += IMBALANCE * (np.abs(branches.inflow) + np.abs(received))
        uncertain += OF_CONTENT * border.rate * np.abs(displaced)
        uncertain += _ROUND_OFF * np.abs(flows) @ np.abs(branches.incidence)
        uncertain += _ROUND_OFF * (well_indices + _ROUND_OFF * border.norm_diagonal) * np.abs(P)
        for mode in border.null_vectors:
            if abs(net := mode @ surplus) > np.abs(mode) @ uncertain:
                raise self._net_source(mode, t).along(border.null_mode(np.sign(net) * mode))

        p = problem.spaces.split(x).p * problem.scaling.pressure_unit[:, None]
        greatest = total(problem.comm, np.abs(p).max(initial=np.abs(P).max()), MPI.MAX)
        of_step = np.abs(border.pressure_change(branches, P, lost)) / (greatest or 1.0)
        # S itself comes from the responses, whose P is one, so they must be as accurate.
        of_responses = np.abs(border.pressure_change(branches, P, self._lost_by_responses))
        if (error := np.maximum(of_step, of_responses.max(axis=1))).max() > _MAX_ERROR:
            raise SolverError(
                f"the pressure of {border.key_of(error)} is lost in the solver's error, since the "
                "tissue conducts far more than it stores or passes on. Use solver=fixed_stress "
                "with a lower solver.rtol, or lower the conductivity"
            )

    def _lost_flows(
        self, x: Array, solution: StepSolution, history: History, data: Array
    ) -> tuple[Array, Array]:
        """(lumps,) Each lost_k, and what quadrature and round-off in the tissue may add to it."""
        problem, spaces = self._problem, self._problem.spaces
        (_, v, p), source = spaces.split(x), spaces.split(self._assemble(data)).p
        stored, before = problem.stored(x), problem.stored(combine(history.parts, spaces.size))
        # In a nonlinear step, the operator's transfer is not that of the solution.
        transfer = rescale(solution.material, history.tau, problem.scaling.length).Lambda1
        residual = source + before - stored - spaces.div_v(v) - times(transfer, p)

        # Factors with no pattern keep the fluxes from cancelling, which shows their round-off.
        fluxes = np.abs(spaces.div_v(v * np.cos(np.arange(v.shape[1]))))
        uncertain = IMBALANCE * (np.abs(source) + np.abs(residual)) + OF_CONTENT * np.abs(stored)
        uncertain += _ROUND_OFF * (fluxes + times(np.abs(transfer), np.abs(p)))
        return self._tested(self._tests, residual), self._tested(np.abs(self._tests), uncertain)

    @cached_property
    def _tests(self) -> Array:
        return self._border.response_pressures()

    @cached_property
    def _lost_by_responses(self) -> Array:
        """(lumps, responses) The lost_k of each response."""
        problem, border = self._problem, self._border
        residuals = (
            problem.spaces.split(self._assemble(lump.load)).p - problem.image(response.vector())
            for lump, response in zip(border.lumps, border.responses, strict=True)
        )
        return np.array([self._tested(self._tests, residual) for residual in residuals]).T

    def _tested(self, pressures: Array, terms: Array) -> Array:
        """(lumps,) Terms of the mass equations, tested with scaled pressures, as physical flows."""
        problem = self._problem
        unit = problem.scaling.pressure_unit[0] * problem.scaling.flux_unit[0]
        return unit * total(problem.comm, np.tensordot(problem.spaces.mass(pressures), terms, 2))

    def _net_source(self, mode: Array, t: float) -> NetSourceError:
        key = self._border.key_of(mode)
        if self._border.rate:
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
