"""How each load, source and boundary value of a case enters the rescaled equations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.case import Case, CompartmentRef, Value
from mpet_app.discretization.conditions import Conditions, Patch
from mpet_app.discretization.elasticity import ElasticityProblem
from mpet_app.discretization.regions import Regions, of_network, of_solid
from mpet_app.discretization.spaces import HdivSpace, Spaces
from mpet_app.discretization.traces import Trace
from mpet_app.physics.scaling import Material

type Values = Array | float


class Sum:
    """Ghosted functionals, given dof values and sources. Fluxes and sources lack the factor τ."""

    def __init__(self, spaces: Spaces) -> None:
        n = spaces.networks
        self.f, self.u = np.zeros((2, spaces.U.ghosted_size))
        self.b, self.v = np.zeros((2, n, spaces.V.ghosted_size))
        self.g = np.zeros((n, len(spaces.weights)))


@dataclass(frozen=True, eq=False)
class Term:
    """One scalar of the case, and how it enters the right-hand side."""

    value: Value | CompartmentRef
    sample: Callable[[float], Array]
    add: Callable[[Sum, Values], None]
    strain: float  # roughly the strain that one unit of it causes, which makes data comparable
    source_of: tuple[int, Array] | None = None  # for a source: its network and quadrature weights


class Terms:
    """Iterates over a case's terms, in the same order on every rank."""

    def __init__(
        self,
        case: Case,
        solid: ElasticityProblem,
        regions: Regions,
        conditions: Conditions,
        material: Material,
        tau: float,
    ) -> None:
        self.case, self.solid, self.regions, self.conditions = case, solid, regions, conditions
        self.spaces = spaces = solid.spaces
        self.two_mu, self.alpha, self.tau = 2 * material.mu0, material.alpha0, tau
        self.length = spaces.domain.diameter
        # The rules below degree 5 are not symmetric in a tetrahedron's vertices.
        self.points, self.weights = spaces.cells.quadrature(max(2 * spaces.degree + 1, 5))

    def __iter__(self) -> Iterator[Term]:
        yield from self._body_forces()
        for patch in self.conditions.solid:
            yield from self._solid_boundary(patch)
        for i, name in enumerate(self.case.networks):
            yield from self._fluid_volume(i, name)
            for patch in self.conditions.fluid[i]:
                yield self._fluid_boundary(i, patch)

    def _body_forces(self) -> Iterator[Term]:
        """(f, w) / 2μ"""
        U, axes = self.spaces.U, np.eye(self.spaces.cells.dim)

        def add(direction: Array, cells: Indices, into: Sum, values: Values) -> None:
            into.f += self._moments(U, values, direction / self.two_mu, cells)

        forces = [
            (value, axis, cells)
            for vector, cells in self.regions.layers(of_solid("body_force"))
            for value, axis in zip(vector, axes, strict=True)
        ]
        if self.case.gravity is not None:
            weights = self.regions.layers(of_solid("density"))
            forces += [(value, np.array(self.case.gravity), cells) for value, cells in weights]
        for value, direction, cells in forces:
            strain = np.linalg.norm(direction) * self.length / self.two_mu
            yield Term(value, self._in(value, cells), partial(add, direction, cells), strain)

    def _fluid_volume(self, i: int, name: str) -> Iterator[Term]:
        """g_i = τ s_i / α_i, and b_i = α_i ρ_i gravity / 2μ."""
        basis, alpha = self.spaces.basis, self.alpha[i]

        def inject(cells: Indices, into: Sum, values: Values) -> None:
            values = np.broadcast_to(values, (len(cells), len(self.weights)))
            projected = basis.project(values, self.points, self.weights)
            into.g[i].reshape(-1, basis.size)[cells] += projected / alpha

        def weigh(pull: Array, cells: Indices, into: Sum, values: Values) -> None:
            into.b[i] += self._moments(self.spaces.V, values, pull, cells)

        for value, cells in self.regions.layers(of_network(name, "source")):
            volume = self.spaces.cells.volume[cells]
            weights = np.outer(volume, self.weights) if value.varies_in_space else np.sum(volume)
            add = partial(inject, cells)
            yield Term(value, self._in(value, cells), add, self.tau / alpha, (i, weights))
        if self.case.gravity is not None:
            pull = np.array(self.case.gravity) * alpha / self.two_mu
            for value, cells in self.regions.layers(of_network(name, "density")):
                strain = float(np.linalg.norm(pull)) * self.length
                yield Term(value, self._in(value, cells), partial(weigh, pull, cells), strain)

    def _solid_boundary(self, patch: Patch) -> Iterator[Term]:
        trace = Trace(self.spaces.U, self.spaces.facets, patch.facets)

        def displace(axis: int, into: Sum, values: Values) -> None:
            into.u += trace.projection(values * trace.n[:, axis, None])
            into.f += trace.moments(values, self.solid.tangential_tests(patch)[..., axis])

        def push(into: Sum, values: Values) -> None:
            into.u += trace.projection(values)

        def pull(axis: int, into: Sum, values: Values) -> None:
            into.f += trace.moments(values / self.two_mu, trace.basis[..., axis])

        def press(factor: float, into: Sum, values: Values) -> None:
            into.f -= trace.normal_moments(factor * values)

        if patch.kind in ("displacement", "traction"):
            given = patch.kind == "displacement"
            add, strain = (displace, 1 / self.length) if given else (pull, 1 / self.two_mu)
            for axis, value in enumerate(patch.datum):
                yield Term(value, self._on(value, patch), partial(add, axis), strain)
        elif patch.kind == "normal_displacement":
            yield Term(patch.datum, self._on(patch.datum, patch), push, 1 / self.length)
        else:
            # A rigid plate feels only the total force, so any distribution of it serves.
            plate = patch.kind == "plate"
            value = patch.datum.force if plate else patch.datum
            factor = 1 / (self.two_mu * (self.solid.plate_areas[patch.name] if plate else 1))
            yield Term(value, self._on(value, patch), partial(press, factor), factor)

    def _fluid_boundary(self, i: int, patch: Patch) -> Term:
        """ṽ·n = τ q / α_i, or b_i = -<α_i p / 2μ, z·n>."""
        trace, alpha = Trace(self.spaces.V, self.spaces.facets, patch.facets), self.alpha[i]

        def drain(into: Sum, values: Values) -> None:
            into.v[i] += trace.projection(values / alpha)

        def press(into: Sum, values: Values) -> None:
            into.b[i] -= trace.normal_moments(values * alpha / self.two_mu)

        if patch.kind == "flux":
            strain = self.tau / (alpha * self.length)
            return Term(patch.datum, self._on(patch.datum, patch), drain, strain)
        value = patch.datum.pressure if patch.kind == "robin" else patch.datum
        return Term(value, self._on(value, patch), press, alpha / self.two_mu)

    def _moments(self, space: HdivSpace, values: Values, direction: Array, cells: Indices) -> Array:
        force = np.broadcast_to(values, (len(cells), len(self.weights)))[..., None] * direction
        return space.moments(force, self.points, self.weights, cells)

    def _in(self, value: Value, cells: Indices) -> Callable[[float], Array]:
        return partial(self.regions.sample, value, cells, self.points)

    def _on(self, value: Value, patch: Patch) -> Callable[[float], Array]:
        return partial(self.conditions.sample, value, patch.facets)
