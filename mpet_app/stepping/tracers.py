"""Joins the tracers to the steps of the flow."""

import hashlib
import json
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case, Step
from mpet_app.checkpoint import Checkpoint
from mpet_app.discretization.model import DiscreteModel
from mpet_app.errors import SolverError
from mpet_app.physics.scaling import Scaling
from mpet_app.solvers.base import combine
from mpet_app.stepping.control.signals import varying_values
from mpet_app.stepping.integrator import SolvedStep, SolveStep
from mpet_app.stepping.scheme import History, Past, StepSolution
from mpet_app.transport import Flow, TracerOutputs, TracerState, Transport, read_flow, saving

logger = logging.getLogger(__name__)


class TracerStepping:
    """Gives every solution its tracers. A flow that is steady is not solved again.

    All methods are collective.

    Args:
        model: A case that has tracers, on its mesh.
        restart: The checkpoint to go on from, if any.
        memory: The bytes that the flow's solver leaves free.
    """

    def __init__(self, model: DiscreteModel, restart: Checkpoint | None, memory: float) -> None:
        self._model, case = model, model.case
        slabs = saving.slabs(restart) if restart else None
        self.transport = transport = Transport(model, memory, slabs)
        self.outputs = TracerOutputs(transport)
        self._digest = _digest_of_constant_flow(case)
        if restart is None:
            self._first = [transport.start(transport.fluid_at_start, transport.initial())]
            stays = case.time.start == "steady"
        else:
            self._first = saving.restore(transport, restart)
            stays = restart.stepping.get("tracers", {}).get("steady_flow") == self._digest
        #: Whether the flow stays as it starts.
        self.steady = stays and self._digest is not None
        self._steady_flow: tuple[StepSolution, Scaling, Flow] | None = None

    def start(self, past: Past, scaling: Scaling) -> Past:
        """The flow's first solutions, which are in the units of `scaling`, with their tracers."""
        if self.steady:
            logger.info("The flow is steady, so the steps solve only for the tracers.")
            flow = self._flow(past[0], scaling, self._model.loads.data(0.0), 0.0)
            self._steady_flow = past[0], scaling, replace(flow, steady=True)
        states = [*self._first, None]
        return [y._replace(tracers=state) for y, state in zip(past, states, strict=False)]

    def solve(self, solve_flow: SolveStep, step: Step, history: History) -> SolvedStep:
        """The step as `solve_flow` would give it, with the tracers."""
        if self._steady_flow is None:
            solved = solve_flow(step, history)
            flow = self._flow(solved.solution, solved.scaling, solved.data, step.time)
        else:
            solution, scaling, flow = self._steady_flow
            data = self._model.loads.data(step.time)
            solution = solution._replace(dt=step.dt, iterations=0)
            solved = SolvedStep(step, history, data, scaling, solution, step.time)
        pairs = zip(history.weights, history.solutions, strict=True)
        earlier, tau = [(w, y.tracers) for w, y in pairs if y.tracers is not None], history.tau
        if len(earlier) < len(history.weights):  # Only the latest solution has tracers.
            earlier, tau = [(1.0, earlier[0][1])], step.dt
        try:
            state = self.transport.advance(flow, earlier, tau, step.time)
        except SolverError as error:
            raise SolverError(f"step {step.index}, t = {step.time:g}: {error}") from None
        return solved._replace(solution=solved.solution._replace(tracers=state))

    def extend(self, row: Array, solution: StepSolution, t: float) -> Array:
        """`row` and the values of `outputs.columns`, for data that were read at `t`."""
        assert solution.tracers is not None
        return np.append(row, self.outputs.row(solution.tracers, t))

    def saved(self, past: list[TracerState]) -> tuple[dict[str, Array], dict[str, Any]]:
        """What a checkpoint holds of the tracers: arrays over the cells, and the rest as JSON."""
        cells, rest = saving.save(self.transport, past)
        return cells, rest | {"steady_flow": self._digest if self.steady else None}

    def _flow(self, solution: StepSolution, scaling: Scaling, data: Array, t: float) -> Flow:
        model, x = self._model, combine(solution.parts, self._model.spaces.size)
        unknowns, material = self.transport.unknowns, solution.material
        return read_flow(model, unknowns, material, scaling, x, solution.pressures, data, t)


def _digest_of_constant_flow(case: Case) -> str | None:
    """It changes with all that the flow depends on. None if some of that varies in time."""
    flow = case.without_tracers()
    if varying_values(flow):
        return None
    ignored = "name", "mesh", "time", "solver", "output"
    sections = {key: entry for key, entry in flow.to_dict().items() if key not in ignored}
    return hashlib.sha256(json.dumps(sections).encode()).hexdigest()
