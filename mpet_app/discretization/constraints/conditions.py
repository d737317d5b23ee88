"""Which boundary condition holds on each exterior facet, for the solid and for each network."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.case import Case, CompartmentRef, Value
from mpet_app.case.schema.boundaries import FLUID_CONDITIONS, SOLID_CONDITIONS
from mpet_app.case.schema.keys import walk
from mpet_app.discretization.constraints.axis import refuse_on_axis
from mpet_app.discretization.constraints.interfaces import Interfaces
from mpet_app.discretization.constraints.levels import fluid_columns
from mpet_app.discretization.spaces.blocks import from_blocks
from mpet_app.discretization.spaces.facets import Facets
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import collectively
from mpet_app.physics.boundaries import CONDITIONS, Condition, Holds, Membrane


@dataclass(frozen=True, eq=False)
class Patch:
    """A boundary entry's condition, on the facets where no later entry replaces it.

    A list of Robin conditions gives one patch for each, all with the same name and facets.
    So do a load and its springs.
    """

    name: str
    kind: type[Condition]
    datum: Any  # a Value, a tuple of them or a CompartmentRef
    coefficient: Value | None
    facets: Indices
    curved: bool | None = None
    weight: Any = None  # what adds to the datum: a compartment's fluid, or an earlier displacement

    def pressure(self, x: Array, t: float, compartments: Mapping[str, float]) -> Array:
        """The pressure that it gives at the points `x` (..., 3), for these compartments'."""
        points = x.reshape(-1, 3)
        if not isinstance(self.datum, CompartmentRef):
            return self.datum(points, t).reshape(x.shape[:-1])
        weight = (self.weight or Value(0.0))(points, t).reshape(x.shape[:-1])
        return compartments[self.datum.compartment] + weight


class BilinearTerm(NamedTuple):
    """Where one kind of condition adds to the operator, and its coefficient (facets, q) there."""

    kind: type[Condition]
    facets: Indices
    k: Array


class Blocks(NamedTuple):
    """The connected parts of a network, between which no fluid passes."""

    numbers: Indices  # of each own cell
    total: int


class Part(NamedTuple):
    """One of several conditions on the same facets, at their quadrature points (facets, q)."""

    k: Array
    share: Array  # k over the sum of all, or 0 where that is 0


class Leaks(NamedTuple):
    """What the networks' conditions make of the flow's operator at one time."""

    terms: list[list[BilinearTerm]]  # for each network
    open: list[Indices]  # for each network, the facets on which v·n is not given
    fixed: Mask  # (networks, flux dofs): the dofs of all other exterior facets, and of seals
    alike: bool  # whether all networks have the same open facets, and no terms
    blocks: list[Blocks]  # for each network
    parts: dict[Patch, Part]  # for the patches that share their facets with others


def facets_of(patches: list[Patch], *holds: Holds) -> Indices:
    """The facets on which the solid is held in one of these ways."""
    return joined([patch for patch in patches if patch.kind.holds in holds])


def facing(compartment: str, patches: list[Patch]) -> list[Patch]:
    """Those whose datum is this compartment's pressure."""
    return [p for p in patches if p.datum == CompartmentRef(compartment=compartment)]


def joined(parts: list[Patch] | list[BilinearTerm]) -> Indices:
    """The facets of all these."""
    return np.concatenate([np.empty(0, dtype=int), *(part.facets for part in parts)])


class Conditions:
    """The boundary entries on a rank's facets. Every rank holds the same lists of patches.

    Attributes:
        selections: The facets of each entry, whether or not a later one covers them.
        axis: The facets on the axis of an axisymmetric body, which take no condition.
        solid: The solid's patches.
        fluid: Those of each network.
        interfaces: The membranes and faults, if the case has any.
        columns: The level and weight of each compartment's fluid.
    """

    def __init__(self, case: Case, spaces: Spaces, density: Array) -> None:
        """`density` (n, cells) is that of each network's fluid."""
        self._spaces, entries = spaces, case.boundaries.items()
        self.axis: Indices = np.flatnonzero(spaces.facets.area == 0)
        self.selections = {
            name: np.flatnonzero(
                spaces.domain.select_facets(name, entry.tag, entry.where, entry.facing)
            )
            for name, entry in entries
        }
        refuse_on_axis(case, self.selections, spaces)
        on_solid = [key for key in CONDITIONS if key.partition(".")[0] in SOLID_CONDITIONS]
        self.solid = self._resolve(
            [(name, k, dict(walk(entry)).get(k)) for name, entry in entries for k in on_solid]
        )
        self.solid = [replace(p, curved=case.boundaries[p.name].curved) for p in self.solid]
        self.fluid = [
            self._resolve(
                [(name, k, getattr(e, k).get(net)) for name, e in entries for k in FLUID_CONDITIONS]
            )
            for net in case.networks
        ]
        walls = {name: self._walls_of(name) for name in case.compartments}
        self.columns = fluid_columns(case, spaces, walls, density)
        self.solid, *self.fluid = (list(map(self._weighed, p)) for p in (self.solid, *self.fluid))
        self.varies_in_time = any(
            p.coefficient and p.coefficient.varies_in_time for net in self.fluid for p in net
        )
        self.interfaces = Interfaces(case, spaces) if case.interfaces else None
        self.varies_in_time |= any(
            k.varies_in_time for e in case.interfaces.values() for k in e.conductance.values()
        )
        self._leaks: Leaks | None = None

    def sample(self, value: Value, facets: Indices, t: float, among: Facets | None = None) -> Array:
        """`value` at the facets' quadrature points: (facets, q). Not collective."""
        points = (among or self._spaces.facets).points[facets]
        return value(points.reshape(-1, 3), t).reshape(points.shape[:2])

    def leaks(self, t: float) -> Leaks:
        """The networks' conditions at `t`: the same object for as long as they do not change."""
        if self._leaks is None or self.varies_in_time:
            terms = [
                self.bilinear_terms(patches, t) + self._membranes(i, t)
                for i, patches in enumerate(self.fluid)
            ]
            with collectively(self._spaces.comm):
                parts = {p: self.part(p, t) for net in self.fluid for p in net if self.wall(p)}
            same = self._leaks is not None and all(
                np.array_equal(new.facets, old.facets) and np.array_equal(new.k, old.k)
                for pair in zip(terms, self._leaks.terms, strict=True)
                for new, old in zip(*pair, strict=True)
            )
            same = same and all(np.array_equal(self.latest.parts[p].k, parts[p].k) for p in parts)
            if not self._spaces.comm.allreduce(same, op=MPI.LAND):
                self._leaks = self._leaks_with(terms, parts)
        return self.latest

    def mean_leaks(self, steps: list[tuple[float, float]]) -> Leaks:
        """With each conductance averaged over `steps`, given as pairs (t, dt)."""
        if not self.varies_in_time:
            return self.leaks(steps[-1][0])
        duration, sums = sum(dt for _, dt in steps), {}
        for t, dt in steps:
            for i, terms in enumerate(self.leaks(t).terms):
                for j, term in enumerate(terms):
                    if (i, j) not in sums:
                        sums[i, j] = np.zeros((self._among(term).count, term.k.shape[1]))
                    sums[i, j][term.facets] += dt / duration * term.k

        def mean(kind: type[Condition], k: Array) -> BilinearTerm:
            return BilinearTerm(kind, np.flatnonzero(k[:, 0]), k[k[:, 0] > 0])

        means = [
            [mean(term.kind, sums[i, j]) for j, term in enumerate(terms)]
            for i, terms in enumerate(self.latest.terms)
        ]
        return self._leaks_with(means, self.latest.parts)

    @property
    def latest(self) -> Leaks:
        """What `leaks` last returned."""
        assert self._leaks is not None
        return self._leaks

    def wall(self, patch: Patch) -> list[Patch]:
        """The conditions of the list that `patch` is one of; empty if it stands alone."""
        own = [p for net in self.fluid if patch in net for p in net if p.name == patch.name]
        return own if len(own) > 1 else []

    def part(self, patch: Patch, t: float) -> Part:
        """Of a patch that has a `wall`. Not collective."""
        k = self._coefficients(wall := self.wall(patch), t)
        own, whole = k[wall.index(patch)], k.sum(axis=0)
        return Part(own, own / np.where(whole > 0, whole, 1.0))

    def bilinear_terms(self, patches: list[Patch], t: float) -> list[BilinearTerm]:
        """One term for each kind among `patches` that has a bilinear part. Collective."""
        terms = []
        with collectively(self._spaces.comm):
            for kind in CONDITIONS.values():
                own = [patch for patch in patches if patch.kind is kind]
                if own and kind.has("bilinear"):
                    walls = [list(wall) for _, wall in groupby(own, lambda patch: patch.name)]
                    k = np.concatenate([self._coefficients(wall, t).sum(axis=0) for wall in walls])
                    facets = joined([wall[0] for wall in walls])
                    terms.append(BilinearTerm(kind, facets[k[:, 0] > 0], k[k[:, 0] > 0]))
        return terms

    def form(
        self, terms: list[BilinearTerm], space: fem.FunctionSpace, mu: fem.Function
    ) -> ufl.Form:
        """The sum of `terms` on `space`, in physical units, for the shear modulus `mu`."""
        facets, trial, test = (
            self._among(terms[0]),
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
        )
        form, U, V = ufl.Form([]), self._spaces.U, self._spaces.V
        on = V if space is V.broken_space or space is V.space else U
        for term, ds in zip(terms, facets.ds(*(term.facets for term in terms)), strict=True):
            values = term.k if on is U else term.k * V.breadth(facets, term.facets)
            facets.assign(k := facets.function(), term.facets, values)
            form += term.kind(on.measure(ds), mu, self._spaces.degree).bilinear(trial, test, k)
        return form

    def flow_matrix(self, term: BilinearTerm, mu: fem.Function) -> sp.csr_array:
        """A network's term on the broken flux dofs.

        It acts on v·n, and so on each facet's own dofs. The other entries hold only round-off,
        which is dropped, since 1 / k may raise it above the drag.
        """
        V, (cell, side) = self._spaces.V, self._among(term).sides[term.facets].T
        matrix = self._spaces.local_matrix(self.form([term], V.broken_space, mu))
        dofs = V.own[cell[:, None], V.side_dofs[side]]
        kept = from_blocks(
            np.ones((*dofs.shape, dofs.shape[1])), dofs, dofs, (len(V.unbroken),) * 2
        )
        return V.broken_matrix(matrix, V.own) * kept

    def _walls_of(self, compartment: str) -> list[tuple[int | None, Indices]]:
        """The facets on which it acts, each with its network, or with None for the solid."""
        fields = [(None, self.solid), *enumerate(self.fluid)]
        return [(i, p.facets) for i, patches in fields for p in facing(compartment, patches)]

    def _weighed(self, patch: Patch) -> Patch:
        if not isinstance(patch.datum, CompartmentRef):
            return patch
        name = patch.datum.compartment
        return replace(patch, weight=self.columns[name].weight(f"compartments.{name}.level"))

    def _among(self, term: BilinearTerm) -> Facets:
        """The facets that the term's own are counted among."""
        inside = self.interfaces if term.kind is Membrane else None
        return inside.facets if inside else self._spaces.facets

    def _membranes(self, network: int, t: float) -> list[BilinearTerm]:
        """The term of the interfaces that let some fluid pass. Collective."""
        if self.interfaces is None:
            return []
        among = self.interfaces.facets
        layers = [layer for layer in self.interfaces.layers[network] if layer[0].constant != 0]
        if not layers:
            return []
        with collectively(self._spaces.comm):
            k = np.concatenate([self._coefficient(*layer, t, among) for layer in layers])
        (k,) = _invertible(k[None])
        facets = np.concatenate([facets for _, facets in layers])
        return [BilinearTerm(Membrane, facets[k[:, 0] > 0], k[k[:, 0] > 0])]

    def _seal(self, network: int, terms: list[BilinearTerm], fixed: Mask) -> Blocks:
        """Add to `fixed` the dofs of the interfaces that have none of these `terms`."""
        spaces, domain = self._spaces, self._spaces.domain
        if self.interfaces is not None and (layers := self.interfaces.layers[network]):
            among, passing = (
                self.interfaces.facets,
                joined([t for t in terms if t.kind is Membrane]),
            )
            sealed = np.setdiff1d(np.concatenate([facets for _, facets in layers]), passing)
            if spaces.comm.allreduce(len(sealed)):
                fixed |= spaces.V.mask(spaces.V.facet_dofs(sealed, among))
                numbers = domain.cut(among.sides[sealed])[: spaces.cells.count]
                return Blocks(numbers, spaces.comm.allreduce(numbers.max(initial=0), MPI.MAX) + 1)
        return Blocks(domain.pieces[: spaces.cells.count], domain.piece_count)

    def _leaks_with(self, terms: list[list[BilinearTerm]], parts: dict[Patch, Part]) -> Leaks:
        spaces, opened = self._spaces, []
        for patches, own in zip(self.fluid, terms, strict=True):
            natural = [p for p in patches if not (p.kind.has("essential") or p.coefficient)]
            weighted = [
                term for term in own if not (term.kind.has("essential") or term.kind is Membrane)
            ]
            opened.append(np.union1d(joined(natural), joined(weighted)))
        shut = [np.setdiff1d(np.arange(spaces.facets.count), facets) for facets in opened]
        fixed = np.array([spaces.V.mask(spaces.V.facet_dofs(facets)) for facets in shut])
        blocks = [self._seal(i, own, fixed[i]) for i, own in enumerate(terms)]
        alike = bool((fixed == fixed[0]).all()) and not any(terms)
        alike = spaces.comm.allreduce(alike, op=MPI.LAND)
        return Leaks(terms, opened, fixed, alike, blocks, parts)

    def _coefficients(self, wall: list[Patch], t: float) -> Array:
        """(patches, facets, q) Those of conditions on the same facets."""
        return _invertible(np.array([self._coefficient(p.coefficient, p.facets, t) for p in wall]))

    def _coefficient(
        self, value: Value | None, facets: Indices, t: float, among: Facets | None = None
    ) -> Array:
        k = self.sample(value or Value(1.0), facets, t, among)
        if value and (k < 0).any():
            raise InputError(
                f"{value.key}: must be zero or positive, but falls to {k.min():g} at t = {t:g}"
            )
        return k

    def _resolve(self, candidates: list[tuple[str, str, Any]]) -> list[Patch]:
        chosen = [(name, CONDITIONS[key], g) for name, key, g in candidates if g is not None]
        winner = np.full(self._spaces.facets.count, -1)
        order = {name: index for index, (name, _, _) in enumerate(chosen)}
        for name, index in order.items():
            winner[self.selections[name]] = index
        winner[self.axis] = -1
        won = {name: np.flatnonzero(winner == index) for name, index in order.items()}
        return [
            Patch(name, kind, kind.datum(part), kind.coefficient(part), won[name])
            for name, kind, given in chosen
            for part in kind.parts(given)
        ]


def _invertible(k: Array) -> Array:
    """A form holds 1 / Σ k (parts, facets, q), so where that vanishes in part, k takes its mean."""
    whole = (k.sum(axis=0) > 0).all(axis=1, keepdims=True)
    return np.where(whole, k, k.mean(axis=2, keepdims=True))
