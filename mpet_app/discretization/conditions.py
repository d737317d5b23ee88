"""Which boundary condition holds on each exterior facet, for the solid and for each network."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.case import Case, Value
from mpet_app.case.boundaries import FLUID_CONDITIONS, SOLID_CONDITIONS
from mpet_app.discretization.spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import collectively
from mpet_app.physics.boundaries import CONDITIONS, Condition, Holds


@dataclass(frozen=True, eq=False)
class Patch:
    """A boundary entry's condition, on the facets where no later entry replaces it."""

    name: str
    kind: type[Condition]
    datum: Any  # a Value, a tuple of them or a CompartmentRef
    coefficient: Value | None
    facets: Indices
    curved: bool | None = None


class BilinearTerm(NamedTuple):
    """Where one kind of condition adds to the operator, and its coefficient (facets, q) there."""

    kind: type[Condition]
    facets: Indices
    k: Array


class Leaks(NamedTuple):
    """What the networks' conditions make of the flow's operator at one time."""

    terms: list[list[BilinearTerm]]  # for each network
    open: list[Indices]  # for each network, the facets on which v·n is not given
    fixed: Mask  # (networks, flux dofs): the dofs of all other exterior facets
    alike: bool  # whether all networks have the same open facets, and no terms


def facets_of(patches: list[Patch], *holds: Holds) -> Indices:
    """The facets on which the solid is held in one of these ways."""
    return joined([patch for patch in patches if patch.kind.holds in holds])


def joined(parts: list[Patch] | list[BilinearTerm]) -> Indices:
    """The facets of all these."""
    return np.concatenate([np.empty(0, dtype=int), *(part.facets for part in parts)])


class Conditions:
    """The boundary entries on a rank's facets. Every rank holds the same lists of patches.

    Attributes:
        selections: The facets of each entry, whether or not a later one covers them.
        solid: The solid's patches.
        fluid: Those of each network.
    """

    def __init__(self, case: Case, spaces: Spaces) -> None:
        self._spaces, entries = spaces, case.boundaries.items()
        self.selections = {
            name: np.flatnonzero(
                spaces.domain.select_facets(name, entry.tag, entry.where, entry.facing)
            )
            for name, entry in entries
        }
        self.solid = self._resolve(
            [(name, k, getattr(entry, k)) for name, entry in entries for k in SOLID_CONDITIONS]
        )
        self.solid = [replace(p, curved=case.boundaries[p.name].curved) for p in self.solid]
        self.fluid = [
            self._resolve(
                [(name, k, getattr(e, k).get(net)) for name, e in entries for k in FLUID_CONDITIONS]
            )
            for net in case.networks
        ]
        self.varies_in_time = any(
            p.coefficient and p.coefficient.varies_in_time for net in self.fluid for p in net
        )
        self._leaks: Leaks | None = None

    def sample(self, value: Value, facets: Indices, t: float) -> Array:
        """`value` at the facets' quadrature points: (facets, q). Not collective."""
        points = self._spaces.facets.points[facets]
        return value(points.reshape(-1, 3), t).reshape(points.shape[:2])

    def leaks(self, t: float) -> Leaks:
        """The networks' conditions at `t`: the same object for as long as they do not change."""
        if self._leaks is None or self.varies_in_time:
            terms = [self.bilinear_terms(patches, t) for patches in self.fluid]
            same = self._leaks is not None and all(
                np.array_equal(new.facets, old.facets) and np.array_equal(new.k, old.k)
                for pair in zip(terms, self._leaks.terms, strict=True)
                for new, old in zip(*pair, strict=True)
            )
            if not self._spaces.comm.allreduce(same, op=MPI.LAND):
                self._leaks = self._leaks_with(terms)
        assert self._leaks is not None
        return self._leaks

    def bilinear_terms(self, patches: list[Patch], t: float) -> list[BilinearTerm]:
        """One term for each kind among `patches` that has a bilinear part. Collective."""
        terms = []
        with collectively(self._spaces.comm):
            for kind in CONDITIONS.values():
                own = [patch for patch in patches if patch.kind is kind]
                if own and kind.has("bilinear"):
                    k = np.concatenate([self._coefficient(patch, t) for patch in own])
                    terms.append(BilinearTerm(kind, joined(own)[k[:, 0] > 0], k[k[:, 0] > 0]))
        return terms

    def form(
        self, terms: list[BilinearTerm], space: fem.FunctionSpace, mu: fem.Function
    ) -> ufl.Form:
        """The sum of `terms` on `space`, in physical units, for the shear modulus `mu`."""
        facets, trial, test = self._spaces.facets, ufl.TrialFunction(space), ufl.TestFunction(space)
        form = ufl.Form([])
        for term, ds in zip(terms, facets.ds(*(term.facets for term in terms)), strict=True):
            facets.assign(k := facets.function(), term.facets, term.k)
            form += term.kind(ds, mu, self._spaces.degree).bilinear(trial, test, k)
        return form

    def _leaks_with(self, terms: list[list[BilinearTerm]]) -> Leaks:
        spaces, opened = self._spaces, []
        for patches, own in zip(self.fluid, terms, strict=True):
            natural = [p for p in patches if not (p.kind.has("essential") or p.coefficient)]
            weighted = [term for term in own if not term.kind.has("essential")]
            opened.append(np.union1d(joined(natural), joined(weighted)))
        shut = [np.setdiff1d(np.arange(spaces.facets.count), facets) for facets in opened]
        fixed = np.array([spaces.V.mask(spaces.V.facet_dofs(facets)) for facets in shut])
        alike = bool((fixed == fixed[0]).all()) and not any(terms)
        return Leaks(terms, opened, fixed, spaces.comm.allreduce(alike, op=MPI.LAND))

    def _coefficient(self, patch: Patch, t: float) -> Array:
        k = self.sample(patch.coefficient or Value(1.0), patch.facets, t)
        if patch.coefficient and (k < 0).any():
            raise InputError(
                f"{patch.coefficient.key}: must be zero or positive, but falls to "
                f"{k.min():g} at t = {t:g}"
            )
        # A form may hold 1/k, so a facet on which k vanishes in part takes its mean.
        return np.where((k > 0).all(axis=1, keepdims=True), k, k.mean(axis=1, keepdims=True))

    def _resolve(self, candidates: list[tuple[str, str, Any]]) -> list[Patch]:
        chosen = [(name, CONDITIONS[key], g) for name, key, g in candidates if g is not None]
        winner = np.full(self._spaces.facets.count, -1)
        for index, (name, _, _) in enumerate(chosen):
            winner[self.selections[name]] = index
        return [
            Patch(
                name, kind, kind.datum(given), kind.coefficient(given), np.flatnonzero(winner == k)
            )
            for k, (name, kind, given) in enumerate(chosen)
        ]
