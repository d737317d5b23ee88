"""The passages between compartments that bypass the tissue: links, outlets and shared walls.

Each is a branch whose flow is its conductance times the pressure at its start, less that at its
end. An end is a compartment or a given pressure.

Where a wall has several Robin conditions, with K = Σ k_j, the flux into the j-th is

    k_j (p - P_j) = (k_j / K) v·n + Σ_m (k_j k_m / K) (P_m - P_j).

The first term is a reading of the tissue's solution, and each of the others is a branch.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case, CompartmentRef, GivenPressure, Link, Value
from mpet_app.discretization.constraints.conditions import Conditions, Leaks, Patch
from mpet_app.discretization.data.bores import Bore
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import collectively, total


class Branches(NamedTuple):
    """The circuit's data at one time."""

    inflow: Array  # (compartments,)
    incidence: Array  # (branches, compartments): 1 where a branch starts, and -1 where it ends
    conductance: Array  # (branches,)
    head: Array  # (branches,): the given pressure at the start, less that at the end

    def flows(self, pressures: Array) -> Array:
        """(branches,) From the start of each to its end, at these pressures (compartments,)."""
        return self.conductance * (self.incidence @ pressures + self.head)


class Circuit:
    """The branches of a case. All methods are collective.

    Attributes:
        links: Where the case's links stand among the branches.
        outlets: Likewise the outlet of each compartment, whose conductance may be zero.
    """

    def __init__(
        self, case: Case, spaces: Spaces, conditions: Conditions, bores: dict[str, Bore]
    ) -> None:
        # The weight of a bore's fluid drives some of it out, whatever its pressure.
        lifts = {bore.key: bore.lift.sum() for bore in bores.values()}
        self._lift = np.array([lifts.get(name, 0.0) for name in case.compartments])
        self._case, self._spaces, self._conditions = case, spaces, conditions
        self.links = slice(0, len(case.links))
        self.outlets = slice(len(case.links), len(case.links) + len(case.compartments))
        self._pairs = [
            (a, b)
            for patches in conditions.fluid
            for a, b in itertools.combinations(patches, 2)
            if a.name == b.name and (_compartment(a) or _compartment(b))
        ]
        ends = [
            *((link.from_, link.to) for link in case.links.values()),
            *((name, None) for name in case.compartments),
            *((_compartment(a), _compartment(b)) for a, b in self._pairs),
        ]
        self._incidence = np.array(
            [[(a == name) - (b == name) for name in case.compartments] for a, b in ends], float
        ).reshape(len(ends), len(case.compartments))
        self._walls: tuple[Leaks, list[Array], Array] | None = None

    def at(self, t: float) -> Branches:
        """Raises `InputError` for a value that is invalid at `t`."""
        links, entries = self._case.links.values(), self._case.compartments.values()
        conductance = [
            *(_conductance(link.resistance, t) for link in links),
            *(1 / (entry.resistance or np.inf) for entry in entries),
        ]
        head = [
            *(self._head(link, t) for link in links),
            *(-entry.outlet(None, t) for entry in entries),
        ]
        if self._pairs:
            weights, sums = self._wall_conductances(t)
            conductance += sums.tolist()
            for (a, b), w in zip(self._pairs, weights, strict=True):
                head.append(self._mean_pressure(a, w, t) - self._mean_pressure(b, w, t))
        inflow = np.array([entry.inflow(None, t) for entry in entries]) - self._lift
        return Branches(inflow, self._incidence, np.array(conductance), np.array(head))

    def link_flows(self, t: float | None, pressures: Array) -> Array:
        """(links,) With no time `t`, NaN for those that need one."""
        flows = np.full(len(self._case.links), np.nan)
        drops = self._incidence[self.links] @ pressures
        for k, link in enumerate(self._case.links.values()):
            given = [end.pressure for end in (link.from_, link.to) if not isinstance(end, str)]
            if t is not None or not any(v.varies_in_time for v in (link.resistance, *given)):
                head = self._head(link, t or 0.0)
                flows[k] = _conductance(link.resistance, t or 0.0) * (drops[k] + head)
        return flows

    def wall_flows(
        self, network: int, outflow: Array, pressures: Array, t: float
    ) -> list[tuple[Patch, Array]]:
        """What leaves through each of a network's conditions, on each of its facets.

        Args:
            network: Its number.
            outflow: ∫ v·n over each exterior facet (facets,), or v·n at its quadrature points
                (facets, q), which is exact for shares that vary within a facet too.
            pressures: (compartments,)
            t: The time of the step's data.

        Returns:
            Each patch with its flows (patch.facets,). Those of one facet add up to its outflow.
        """
        weights, leaks = self._spaces.facets.weights, self._conditions.leaks(t)
        named = dict(zip(self._case.compartments, pressures, strict=True))

        def beyond(patch: Patch) -> Array:
            return patch.pressure(self._spaces.facets.points[patch.facets], t, named)

        flows = []
        with collectively(self._spaces.comm):
            for patch in self._conditions.fluid[network]:
                passed = outflow[patch.facets]
                if outflow.ndim == 1:
                    passed = (passed / self._spaces.facets.area[patch.facets])[:, None]
                if patch in leaks.parts:
                    own, others = leaks.parts[patch], self._conditions.fluid[network]
                    passed = own.share * passed + sum(
                        own.share * leaks.parts[other].k * (beyond(other) - beyond(patch))
                        for other in others
                        if other.name == patch.name and other is not patch
                    )
                flows.append((patch, (passed * weights[patch.facets]).sum(axis=1)))
        return flows

    def _head(self, link: Link, t: float) -> float:
        """What drives a link beside its compartments' pressures: given ones, or gravity."""
        if not (isinstance(link.from_, str) and isinstance(link.to, str)):
            return _given(link.from_, t) - _given(link.to, t)
        first, second = (self._conditions.columns[end] for end in (link.from_, link.to))
        return float((first.gradient + second.gradient) @ (second.level - first.level)) / 2

    def _wall_conductances(self, t: float) -> tuple[list[Array], Array]:
        """For each pair, the part (facets, q) of each point in ∫ k_j k_m / K, and that integral."""
        leaks, weights = self._conditions.leaks(t), self._spaces.facets.weights
        if self._walls is None or self._walls[0] is not leaks:
            parts = leaks.parts
            terms = [parts[a].share * parts[b].k * weights[a.facets] for a, b in self._pairs]
            sums = total(self._spaces.comm, [term.sum() for term in terms])
            self._walls = leaks, [w / (s or 1.0) for w, s in zip(terms, sums, strict=True)], sums
        return self._walls[1:]

    def _mean_pressure(self, patch: Patch, weights: Array, t: float) -> float:
        """Of the pressure that `patch` gives, less a compartment's own P."""
        value = (patch.weight or Value(0.0)) if _compartment(patch) else patch.datum
        if not value.varies_in_space:
            return value(None, t)
        with collectively(self._spaces.comm):
            values = self._conditions.sample(value, patch.facets, t)
        return self._spaces.comm.allreduce((weights * values).sum())


def _compartment(patch: Patch) -> str | None:
    return patch.datum.compartment if isinstance(patch.datum, CompartmentRef) else None


def _given(end: str | GivenPressure, t: float) -> float:
    return 0.0 if isinstance(end, str) else end.pressure(None, t)


def _conductance(resistance: Value, t: float) -> float:
    if not (R := resistance(None, t)) > 1e-300:
        raise InputError(f"{resistance.key}: must be positive, but falls to {R:g} at t = {t:g}")
    return 1 / R
