"""One very long backward-Euler step with no loads, which preconditions the periodic search.

It tells where a slow drift would lead. The model is linearised, with its coefficients averaged over
a period: M dy/dt + A y = 0, where M holds the storage terms and A the flow and transfer terms.
A step of length τ then takes y to B y = (M + τ A)⁻¹ M y, so B is a resolvent.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.circuit import Branches
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import total
from mpet_app.physics.compliance import LinearVolume
from mpet_app.physics.scaling import rescale
from mpet_app.solvers.base import combine, known
from mpet_app.solvers.methods import METHODS
from mpet_app.stepping.bordered import BorderedSystem
from mpet_app.stepping.compartments import lumps_of, tissue_links, volume_of
from mpet_app.stepping.integrator import Integrator, SolvedStep
from mpet_app.stepping.scheme import History, StepSolution
from mpet_app.stepping.stepper import load_space

# The preconditioner is rebuilt once a mean coefficient has changed by this fraction.
_MAX_CHANGE = 0.25
# A drift is a small difference of results of B, so they must be accurate.
_RTOL = 1e-10


class MeanCoefficients(NamedTuple):
    """What may change during a period, averaged over its steps.

    Attributes:
        conductivity, beta: As in `Material`, in its order.
        conductance: (branches,) Of the compartments' links and outlets.
        elastance: (compartments,) dP/dV; infinite where nothing is stored.
    """

    conductivity: tuple[Array, ...]
    beta: tuple[Array, ...]
    conductance: tuple[Array]
    elastance: tuple[Array]

    @classmethod
    def of(cls, integrator: Integrator, solved: SolvedStep) -> "MeanCoefficients":
        """The coefficients of the step that `integrator` has just solved."""
        model, material = integrator.model, solved.solution.material
        entries = zip(model.case.compartments.values(), solved.solution.pressures, strict=True)
        compliance = np.array([volume_of(entry).compliance(P) for entry, P in entries])
        conductance = model.circuit.at(solved.read_at).conductance
        elastance = 1 / np.maximum(compliance, 1e-200)
        return cls(material.conductivity, (*material.beta.values(),), (conductance,), (elastance,))

    def towards(self, other: "MeanCoefficients", weight: float) -> "MeanCoefficients":
        """The weighted mean of these coefficients and `other`, which has this weight."""
        groups = (
            tuple(a if a is b else a + weight * (b - a) for a, b in zip(*pair, strict=True))
            for pair in zip(self, other, strict=True)
        )
        return MeanCoefficients(*groups)  # type: ignore[arg-type]

    def differ_from(self, other: "MeanCoefficients", comm: MPI.Comm) -> bool:
        """Collective. Whether any coefficient differs by over `_MAX_CHANGE`, anywhere."""
        far = any(
            (np.abs(a - b) > _MAX_CHANGE * _size(np.maximum(np.abs(a), np.abs(b)))).any()
            for pair in zip(self, other, strict=True)
            for a, b in zip(*pair, strict=True)
        )
        return bool(total(comm, [far], MPI.MAX)[0])


def _size(values: Array) -> Array:
    return values if values.ndim == 1 else values.max(axis=(1, 2), keepdims=True)


class Resolvent:
    """Applies B, with its own flow factorisation and the run's elasticity solver.

    All methods are collective.

    Args:
        integrator: Has the model, and the solvers' settings and cache.
        mean: The coefficients.
        steps: The time and the length of each step of a period, to average Robin coefficients.
        tau: The step's length.
    """

    def __init__(
        self,
        integrator: Integrator,
        mean: MeanCoefficients,
        steps: list[tuple[float, float]],
        tau: float,
    ) -> None:
        model, self.mean, self._tau, self._t = integrator.model, mean, tau, steps[-1][0]
        material = model.materials.at(self._t)
        beta = dict(zip(material.beta, mean.beta, strict=True))
        self._material = replace(material, conductivity=mean.conductivity, beta=beta)
        scaling = rescale(self._material, tau, model.length)
        leaks = model.conditions.mean_leaks(steps)
        problem = StepOperator(model.solid, model.conditions, scaling, leaks)
        self._size, self._read = model.spaces.size, integrator.reader(scaling, material)

        integrator.cache.mechanics()
        cache = copy.copy(integrator.cache)
        cache.recycled = {}
        integrator.cache.factorizations += 1
        settings = integrator.start_settings().model_copy(update={"rtol": _RTOL, "recycle": True})
        loads = load_space(model, problem, tau)
        self._solver = METHODS[settings.method](problem, cache, settings, loads, self._read)
        self._no_loads = np.zeros(len(model.loads.owner))

        #: (compartments,) dV/dP
        self.compliance = 1 / mean.elastance[0]
        #: The sweeps spent so far.
        self.iterations = 0
        self._border: BorderedSystem | None = None
        if len(self.compliance):
            inflow, incidence, _, head = model.circuit.at(self._t)
            self._branches = Branches(0 * inflow, incidence, mean.conductance[0], 0 * head)
            pairs = zip(lumps_of(model, self._t), self.compliance, strict=True)
            lumps = [lump._replace(volume=LinearVolume(C)) for lump, C in pairs]
            paths = tissue_links(model, problem)
            self._border = BorderedSystem(self._solver, lumps, 1 / tau, self._branches, paths)
            self.iterations = sum(response.iterations for response in self._border.responses)

    def __call__(self, y: Array) -> Array:
        """B y, for the scaled unknowns followed by the compartments' pressures.

        The fluxes of the result are in the units of this step.
        """
        before, P = known(y[: self._size], self._read), y[self._size :]
        parts = [(1.0, tissue := self._solver.solve(self._no_loads, [(1.0, before)]))]
        self.iterations += tissue.iterations
        if self._border is not None:
            # That solve had zero compartment pressures, so their old fluid enters as an inflow.
            start = StepSolution([(1.0, before)], before.readings, 0 * P, self._material)
            branches = self._branches._replace(inflow=self.compliance * P / self._tau)
            history = History(self._tau, (1.0,), [start])
            P = self._border.change(branches, tissue.readings, history, self._t)
            parts += zip(P, self._border.responses, strict=True)
        return np.concatenate([combine(parts, self._size), P])
