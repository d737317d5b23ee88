"""The right-hand side of the rescaled problem, as a linear function of a short vector of data.

A solver can then tell from the data alone that a step's load is a combination of earlier ones.
"""

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.case import Case, CompartmentRef, Step, Value
from mpet_app.discretization.conditions import Conditions
from mpet_app.discretization.elasticity import ElasticityProblem
from mpet_app.discretization.regions import Regions
from mpet_app.discretization.terms import Sum, Term, Terms, Values
from mpet_app.errors import InputError
from mpet_app.parallel import collectively, norm, total
from mpet_app.physics.scaling import Material

# The norms of a load beyond this could overflow.
_GREATEST_STRAIN = 1e50


class Loads:
    """A rank's data are [the static loads' amplitude | compartment pressures | what varies].

    Their inner product is the plain sum over the ranks. All methods are collective.
    """

    def __init__(
        self,
        case: Case,
        solid: ElasticityProblem,
        regions: Regions,
        conditions: Conditions,
        material: Material,
        first: Step,
    ) -> None:
        self._spaces = spaces = solid.spaces
        self._fixed_u, self._comm = solid.fixed, spaces.comm
        terms = [
            term
            for term in Terms(case, solid, regions, conditions, material, first.dt)
            if not (isinstance(term.value, Value) and term.value.constant == 0)
        ]
        static = [t for t in terms if isinstance(t.value, Value) and not t.value.varies_in_time]
        self._static, self._static_sources = Sum(spaces), np.zeros(spaces.networks)
        greatest = 0.0
        with collectively(self._comm):
            for term in static:
                assert isinstance(term.value, Value)
                values = term.sample(0.0) if term.value.varies_in_space else term.value(None, 0.0)
                greatest = max(greatest, _strain(term, values))
                term.add(self._static, values)
                self._count_source(term, values, self._static_sources)
        self._static_strain = self._comm.allreduce(greatest, op=MPI.MAX)

        # Every rank holds a copy of each scalar, so each copy counts for a share.
        share = self._comm.size**-0.5
        names = list(case.compartments)
        self._pressure_factor = share / (2 * material.mu0)
        self._head = np.zeros(1 + len(names))
        self._head[0] = share * self._static_strain
        self._driven: list[tuple[Term, int]] = []
        self._varying: list[tuple[Term, slice, tuple[int, ...], float]] = []
        owners = [np.arange(len(self._head))]
        for term in (term for term in terms if term not in static):
            if isinstance(term.value, CompartmentRef):
                self._driven.append((term, 1 + names.index(term.value.compartment)))
                continue
            shape: tuple[int, ...] = ()
            if term.value.varies_in_space:
                with collectively(self._comm):
                    shape = term.sample(first.time).shape
            start, size = sum(map(len, owners)), int(np.prod(shape))
            factor = (term.strain or 1.0) / max(self._comm.allreduce(size), 1) ** 0.5
            self._varying.append((term, slice(start, start + size), shape, factor))
            owners.append(np.full(size, len(self._head) + len(owners) - 1))
        #: For each entry of the data, the number of the load that it belongs to.
        self.owner: Indices = np.concatenate(owners)
        self.count = len(self._head) + len(self._varying)

    def data(self, t: float) -> Array:
        """The data at time `t`, with no pressure in the compartments."""
        data = np.zeros(len(self.owner))
        data[: len(self._head)] = self._head
        with collectively(self._comm):
            for term, place, shape, factor in self._varying:
                assert isinstance(term.value, Value)
                values = term.sample(t).ravel() if shape else term.value(None, t)
                _strain(term, values)
                data[place] = factor * values
        return data

    def compartment_data(self, pressures: Array) -> Array:
        """The data of these compartment pressures alone."""
        data = np.zeros(len(self.owner))
        data[1 : len(self._head)] = self._pressure_factor * pressures
        return data

    def assemble(self, data: Array, tau: float, fixed_v: Mask) -> Array:
        """The vector [f | b_i | g_i]. A dof that is prescribed holds its value instead."""
        spaces, result = self._spaces, Sum(self._spaces)
        if data[0]:
            for name, part in vars(self._static).items():
                np.multiply(part, data[0] / self._head[0], out=getattr(result, name))
        for term, index in self._driven:
            term.add(result, data[index] / self._pressure_factor)
        for term, place, shape, factor in self._varying:
            term.add(result, data[place].reshape(shape) / factor)
        U, V = spaces.U.accumulate, spaces.V.accumulate
        parts = [np.where(self._fixed_u, U(result.u), U(result.f))]
        for fixed, values, b in zip(fixed_v, result.v, result.b, strict=True):
            parts.append(np.where(fixed, tau * V(values), V(b)))
        return np.concatenate([*parts, tau * result.g.ravel()])

    def sources(self, data: Array) -> Array:
        """∫ s_i, in physical units."""
        sums = self._static_sources.copy()
        for term, place, shape, factor in self._varying:
            if term.source_of:
                self._count_source(term, data[place].reshape(shape) / factor, sums)
        return total(self._comm, sums)

    def strain(self, data: Array, pressures: Array) -> float:
        """Roughly the strain that `data` and these compartment pressures could cause."""
        return norm(self._comm, data + self.compartment_data(pressures))

    @staticmethod
    def _count_source(term: Term, values: Values, sums: Array) -> None:
        if term.source_of:
            network, weights = term.source_of
            sums[network] += (weights * values).sum()


def _strain(term: Term, values: Values) -> float:
    """Roughly the greatest strain that these values cause."""
    assert isinstance(term.value, Value)
    size = abs(values) if isinstance(values, float) else float(np.abs(values).max(initial=0))
    if size * float(term.strain) > _GREATEST_STRAIN:
        raise InputError(
            f"{term.value.key}: {size:g} is too large to compute with, beside the solid's "
            "stiffness and the step. Check the values and their units"
        )
    return size * term.strain
