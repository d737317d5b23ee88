"""Ties each load, source and boundary value of a case to its linear form in `physics`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import Case, CompartmentRef, Value, Well
from mpet_app.discretization.compiler import add_to, compile_form
from mpet_app.discretization.constraints.conditions import Patch
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.data.bores import Bore
from mpet_app.discretization.data.location import Location
from mpet_app.discretization.data.regions import Pick, Regions, of_network, of_solid
from mpet_app.discretization.spaces.facets import FacetFunction
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import collectively
from mpet_app.physics.residual import TERMS
from mpet_app.physics.scaling import Material

type Values = Array | float
"""A scalar at the quadrature points (cells or facets, q), or one number for all."""


class Sums(dict[tuple[str, int], Array]):
    """Ghosted vectors in physical units, by name and network, which start as zero on first use.

    f, b and g are the right-hand sides of the three equations, and u and v the given dofs. The
    solid's have the network 0.
    """

    def __init__(self, spaces: Spaces) -> None:
        U, V = spaces.U.ghosted_size, spaces.V.ghosted_size
        self._sizes = {"f": U, "u": U, "b": V, "v": V, "g": spaces.P.dofmap.list.size}

    def __missing__(self, key: tuple[str, int]) -> Array:
        return self.setdefault(key, np.zeros(self._sizes[key[0]]))


type Add = Callable[[Sums, Mapping[int, Values]], None]
"""Adds a load to the sums, from the values of some of its components. The others are zero."""


@dataclass(frozen=True, eq=False)
class Term:
    """One scalar of the case, which is the component `axis` of the load that `add` assembles."""

    value: Value | CompartmentRef
    sample: Callable[[float], Array]  # from a time to the values (cells or facets, q)
    add: Add
    axis: int
    strain: float  # roughly the strain that one unit of it causes, which makes data comparable
    source_of: tuple[int, Array] | None = None  # for a source: its network and quadrature weights
    share: Callable[[float], Array] | None = None  # a factor on the values, if it varies in time
    facets: Indices | None = None  # for a boundary's: where its values are


class Terms:
    """Gives a case's terms that are not zero, in the same order on every rank.

    Args:
        tau: A typical step, for `Term.strain`.
    """

    def __init__(
        self, case: Case, solid: ElasticityProblem, regions: Regions, material: Material, tau: float
    ) -> None:
        self.case, self.solid, self.regions, self.spaces = case, solid, regions, solid.spaces
        self.two_mu, self.alpha, self.tau = 2 * material.mu0, material.alpha0, tau
        self._conductivity, self._alpha_field = material.conductivity, material.alpha
        # The rules below degree 5 are not symmetric in a tetrahedron's vertices.
        self.points, self.weights = self.spaces.cells.quadrature(max(2 * self.spaces.degree + 1, 5))
        # A datum is filled just before its form is assembled, so loads of one shape share it.
        self._in_cells: dict[tuple[int, ...], fem.Function] = {}
        self._on_facets: dict[tuple[int, ...], FacetFunction] = {}
        self._length, gravity = self.spaces.domain.diameter, np.array(case.gravity or [0.0])
        self._gravity = fem.Constant(self.spaces.domain.mesh, gravity)
        self._weight = partial(TERMS["weight"].form, g=self._gravity)
        self._head = float(np.linalg.norm(gravity)) * self._length / self.two_mu

    def on_solid(self) -> Iterator[Term]:
        """Those of the momentum balance."""
        conditions, two_mu, length = self.solid.conditions, self.two_mu, self._length
        w, weight, head = ufl.TestFunction(self.spaces.U.space), self._weight, self._head
        yield from self._volume(
            of_solid("body_force"), TERMS["body_force"].form, w, ("f", 0), length / two_mu
        )
        if head:
            yield from self._volume(of_solid("density"), weight, w, ("f", 0), head)
        if head and self.spaces.cells.axisymmetric and self.spaces.degree == 1:
            for name, alpha in zip(self.case.networks, self._alpha_field, strict=True):
                alpha_h = self.spaces.coefficient(alpha)
                buoyancy = partial(TERMS["buoyancy"].form, g=self._gravity, alpha=alpha_h)
                yield from self._volume(of_network(name, "density"), buoyancy, w, ("f", 0), head)
        if self.solid.initial_stress is not None:
            yield self._prestress(self.solid.initial_stress)
        for patch in conditions.solid:
            strain = 1 / (length if patch.kind.has("essential") else two_mu)
            yield from self._boundary(patch, None, strain)

    def on_networks(self) -> Iterator[Term]:
        """Those of Darcy's law and of the balance of mass."""
        conditions, two_mu, length = self.solid.conditions, self.two_mu, self._length
        z, q = map(ufl.TestFunction, (self.spaces.V.broken_space, self.spaces.P))
        weight, head = self._weight, self._head
        for i, (name, alpha) in enumerate(zip(self.case.networks, self.alpha, strict=True)):
            yield from self._volume(
                of_network(name, "source"), TERMS["source"].form, q, ("g", i), self.tau / alpha
            )
            if head:
                yield from self._volume(
                    of_network(name, "density"), weight, z, ("b", i), alpha * head
                )
            for patch in conditions.fluid[i]:
                given = patch.kind.has("essential")
                strain = self.tau / (alpha * length) if given else alpha / two_mu
                yield from self._boundary(patch, i, strain)
        for name, well in self.case.wells.items():
            if well.rate is not None:
                yield from self._well(f"wells.{name}.at", well)

    def of_bore(self, bore: Bore) -> Iterator[Term]:
        """The source WI × (the bore's pressure at each cell): its datum's, and its weight's."""
        dofs = self.spaces.P.dofmap.list[bore.cells, 0]
        strain = self.alpha[bore.networks].max() / self.two_mu

        def add(shape: Array | float, sums: Sums, components: Mapping[int, Values]) -> None:
            for i in bore.networks:
                sums["g", i][dofs] += components[0] * shape * bore.index[i]

        yield Term(bore.datum, partial(np.full, 1), partial(add, 1.0), 0, strain)
        if size := self.spaces.comm.allreduce(float(np.abs(bore.weight).max(initial=0)), MPI.MAX):
            greatest, shape = Value(size, key=bore.key), bore.weight / size
            yield Term(greatest, partial(greatest, None), partial(add, shape), 0, strain)

    def _prestress(self, stress: fem.Function) -> Term:
        """The whole tensor is one term, whose value is its greatest entry."""
        size = self.spaces.comm.allreduce(float(np.abs(stress.x.array).max(initial=0)), MPI.MAX)

        def add(sums: Sums, components: Mapping[int, Values]) -> None:
            sums["f", 0] += components[0] / (size or 1.0) * self.solid.prestress

        greatest = Value(size, key="solid.initial_stress")
        return Term(greatest, partial(greatest, None), add, 0, 1 / self.two_mu)

    def _well(self, key: str, well: Well) -> Iterator[Term]:
        """(Q δ, q) = Q q(x). UFL has no such measure."""
        spaces, names = self.spaces, list(self.case.networks)
        assert well.at is not None and well.rate is not None
        at = Location(spaces, key, well.at, self.solid.conditions.interfaces)
        if at.straddles:
            raise InputError(
                f"{key}: the point lies on an interface, so it is not clear which side the well "
                "feeds. Move it slightly to one"
            )
        dofs = spaces.P.dofmap.list[at.cells]
        basis = np.zeros(dofs.shape)
        if len(dofs):
            basis[:] = spaces.basis.element.tabulate(0, at.reference[:, 0])[0]

        def add(network: int, shares: Array, sums: Sums, components: Mapping[int, Values]) -> None:
            sums["g", network][dofs] += components[0] * shares

        for name, rate in well.rate.items():
            i = names.index(name)
            strain = self.tau / (self.alpha[i] * spaces.volume)
            # On a contact, the fluid takes the easier way.
            K = spaces.in_cells(self._conductivity[i], at.cells)
            K = K if K.ndim == 1 else np.linalg.det(K) ** (1 / spaces.cells.dim)
            shares = K[:, None] / spaces.comm.allreduce(K.sum()) * basis
            yield Term(rate, partial(rate, None), partial(add, i, shares), 0, strain, (i, shares))

    def _volume(
        self,
        pick: Pick,
        linear: Callable[..., ufl.Form],
        test: ufl.Argument,
        into: tuple[str, int],
        strain: float,
    ) -> Iterator[Term]:
        """The terms of `linear(datum, test, dx)`, for what `pick` finds in each region."""
        spaces, mesh = self.spaces, self.spaces.domain.mesh
        for given, cells in self.regions.layers(pick):
            shape, values = _components(given)
            if not values:
                continue
            uniform = not any(value.varies_in_space for value in values.values())
            if not (uniform or shape in self._in_cells):
                space = fem.functionspace(mesh, ("DG", spaces.degree, shape))
                self._in_cells[shape] = fem.Function(space)
            datum = fem.Constant(mesh, np.zeros(shape)) if uniform else self._in_cells[shape]
            dx = ufl.Measure("dx", mesh, 0, subdomain_data=[(0, cells.astype(np.int32))])
            measure = (spaces.V if into[0] == "b" else spaces.U).measure(dx)
            form = compile_form(linear(datum, test, measure), spaces.comm)
            add = partial(self._add_volume, form, datum, cells, into)
            for axis, value in values.items():
                sample, source_of = partial(self.regions.sample, value, cells, self.points), None
                if into[0] == "g":
                    volumes = spaces.cells.volume[cells].sum()
                    if not uniform:
                        volumes = np.outer(spaces.cells.measure[cells], self.weights)
                        volumes *= spaces.cells.breadth(spaces.cells.points(self.points, cells))
                    source_of = into[1], volumes
                yield Term(value, sample, add, axis, strain, source_of)

    def _add_volume(
        self,
        form: fem.Form,
        datum: fem.Constant | fem.Function,
        cells: Indices,
        into: tuple[str, int],
        sums: Sums,
        components: Mapping[int, Values],
    ) -> None:
        for axis in range(int(np.prod(datum.ufl_shape))):
            values = components.get(axis, 0.0)
            if isinstance(datum, fem.Constant):
                datum.value.flat[axis] = values
            else:
                dofmap = datum.function_space.dofmap
                nodal = values @ self._projection if np.ndim(values) else values
                datum.x.array[dofmap.bs * dofmap.list[cells] + axis] = nodal
        if into[0] != "b":
            add_to(sums[into], form)
            return
        # With slabs, the fluid's weight acts on the flux along which the pressure's height changes.
        # At degree 1 that is the facet's own, and from degree 2 that into the core.
        V = self.spaces.V
        tested = V.own if self.spaces.degree == 1 else V.core
        sums[into] += V.from_broken(fem.assemble_vector(form).array, tested)

    @cached_property
    def _projection(self) -> Array:
        """(q, dofs): the L² projection on DG_l, which no test function can tell from the datum."""
        element = basix.ufl.element("DG", self.spaces.cells.type, self.spaces.degree)
        table = element.tabulate(0, self.points)[0]
        return np.linalg.solve((table.T * self.weights) @ table, table.T * self.weights).T

    def _boundary(self, patch: Patch, network: int | None, strain: float) -> Iterator[Term]:
        """The terms of a condition, on the solid if `network` is None."""
        for given in filter(None, (patch.datum, patch.weight)):
            yield from self._datum(patch, given, network, strain)

    def _datum(
        self, patch: Patch, datum_given: Any, network: int | None, strain: float
    ) -> Iterator[Term]:
        """Those that one datum gives to the condition's linear and essential parts."""
        spaces, facets = self.spaces, self.spaces.facets
        shape, values = _components(datum_given)
        if not values:
            return
        space, (load, given) = (spaces.U, "fu") if network is None else (spaces.V, "bv")
        if shape not in self._on_facets:
            self._on_facets[shape] = facets.function(shape)
        datum, linear, essential = self._on_facets[shape], None, None
        ds = space.measure(*facets.ds(patch.facets))
        condition = patch.kind(ds, self.solid.mu, spaces.degree)
        if condition.has("linear"):
            form = condition.linear(datum, ufl.TestFunction(space.space))
            linear = compile_form(form, spaces.comm)
        if condition.has("essential"):
            essential = space.normal_projection(condition.essential(datum), patch.facets)
        share = 1.0
        if condition.total:
            share /= spaces.comm.allreduce(facets.area[patch.facets].sum()) or 1.0

        weight, varying = self._part_in_wall(patch)
        if network is not None and essential is not None:  # The dofs hold the discharge.
            weight = weight * spaces.cells.breadth(facets.points[patch.facets])

        def add(sums: Sums, components: Mapping[int, Values]) -> None:
            for axis in range(int(np.prod(shape))):
                values = share * weight * components.get(axis, 0.0)
                facets.assign(datum, patch.facets, values, axis)
            if linear is not None:
                add_to(sums[load, network or 0], linear)
            if essential is not None:
                essential(sums[given, network or 0])

        for axis, value in values.items():
            sample = partial(self.solid.conditions.sample, value, patch.facets)
            yield Term(value, sample, add, axis, share * strain, share=varying, facets=patch.facets)

    def _part_in_wall(self, patch: Patch) -> tuple[Values, Callable[[float], Array] | None]:
        """Its share in a list of conditions: as a factor, or else as a function of time."""
        conditions = self.solid.conditions
        if not (wall := conditions.wall(patch)):
            return 1.0, None
        if any(p.coefficient and p.coefficient.varies_in_time for p in wall):
            return 1.0, lambda t: conditions.part(patch, t).share
        with collectively(self.spaces.comm):
            return conditions.part(patch, 0.0).share, None


def _components(given: Any) -> tuple[tuple[int, ...], dict[int, Any]]:
    """The shape of a scalar or vector of the case, and its components that are not zero."""
    shape, values = ((len(given),), given) if isinstance(given, tuple) else ((), (given,))
    return shape, {
        axis: value
        for axis, value in enumerate(values)
        if not (isinstance(value, Value) and value.constant == 0)
    }
