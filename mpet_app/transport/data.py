"""A tracer's coefficients, sources and boundary values, as means over cells and facets."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI
from mpet_app.case import Case, CompartmentRef, Region, Value
from mpet_app.case.schema.keys import walk
from mpet_app.case.schema.materials import of_pair
from mpet_app.discretization.data.regions import Pick
from mpet_app.discretization.model import DiscreteModel
from mpet_app.errors import InputError
from mpet_app.parallel import collectively
from mpet_app.transport.unknowns import holders

type Rule = tuple[str, Callable[[Array], Mask]]
ANY: Rule = ("finite", np.isfinite)
NOT_NEGATIVE: Rule = ("zero or positive", lambda x: x >= 0)
SHARE: Rule = ("from 0 to 1", lambda x: (x >= 0) & (x <= 1))


class Coefficients(NamedTuple):
    """D (cells, d, d) of each network, and λ and σ (cells,) of each pair that exchanges tracer."""

    diffusion: list[Array]
    exchange: dict[tuple[int, int], Array]
    reflection: dict[tuple[int, int], Array]


def cell_means(model: DiscreteModel, pick: Pick[Value], t: float, rule: Rule = ANY) -> Array:
    """(cells,) The mean of what `pick` finds in each region, or else 0. Not collective."""
    cells, (demand, holds) = model.spaces.cells, rule
    means = np.zeros(cells.count)
    for value, layer in model.regions.layers(pick):
        # The rules below degree 5 are not symmetric in a tetrahedron's vertices.
        is_formula = value.varies_in_space and value.field is None
        points, weights = cells.quadrature(5) if is_formula else (cells.centroid, np.ones(1))
        values = model.regions.sample(value, layer, points, t)
        if (bad := ~holds(values)).any():
            raise InputError(
                f"{value.key}: must be {demand}, but is {values[bad][0]:g} at "
                f"{position(model, layer[bad.any(axis=1)][0])}, t = {t:g}"
            )
        if is_formula:
            weights = weights * cells.breadth(cells.points(points, layer))
        means[layer] = (values * weights).sum(axis=1) / weights.sum(axis=-1)
    return means


def position(model: DiscreteModel, cell: int) -> str:
    """A cell's centroid, for a message."""
    cells = model.spaces.cells
    point = cells.points(cells.centroid, np.array([cell]))[0, 0, : cells.dim]
    return f"({', '.join(f'{x:.6g}' for x in point)})"


class TracerData:
    """What the case says of the tracer `name`. All methods are collective.

    Attributes:
        decay: k
        given: (networks, exterior facets) Whether a boundary sets the concentration.
        home: Likewise, the number of the compartment that sets it, among those that hold tracers,
            or else -1.
    """

    def __init__(self, model: DiscreteModel, name: str) -> None:
        self.name, self._model, self._comm = name, model, model.spaces.comm
        self._networks, self._compartments = holders(model.case)
        case, networks = model.case, self._networks
        self.decay = float(case.tracers[name].decay)
        entries = [owner.tracers[name] for owner in model.regions.owners if name in owner.tracers]
        self._coefficients_vary = _varies(
            [(e.diffusion, e.exchange, e.reflection) for e in entries]
        )
        self._source_varies = _varies([entry.source for entry in entries])
        self._coefficients: Coefficients | None = None
        self._source: Array | None = None
        self._pairs = [
            (i, j)
            for (i, a), (j, b) in itertools.combinations(enumerate(networks), 2)
            if any(of_pair(owner.transfer, a, b) for owner in model.regions.owners)
            or any(of_pair(entry.exchange, a, b) for entry in entries)
        ]

        winner = np.full((len(networks), model.spaces.facets.count), -1)
        data: list[Value | CompartmentRef] = []
        for boundary, entry in case.boundaries.items():
            for network, datum in entry.concentration.get(name, {}).items():
                winner[networks.index(network), model.conditions.selections[boundary]] = len(data)
                data.append(datum)
        winner[:, model.conditions.axis] = -1
        self.given: Mask = winner >= 0
        self.home: Indices = np.full(winner.shape, -1)
        self._values: list[tuple[Value, Mask]] = []
        for index, datum in enumerate(data):
            if isinstance(datum, CompartmentRef):
                self.home[winner == index] = self._compartments.index(datum.compartment)
            else:
                self._values.append((datum, winner == index))

    def initial(self) -> tuple[Array, Array]:
        """The concentrations at the start, in the cells (networks, cells) and the compartments."""
        given = self._model.case.tracers[self.name].initial
        with collectively(self._comm):
            mixed = [given.get(name, Value(0.0))(None, 0.0) for name in self._compartments]
            return self._means("initial", 0.0), np.array(mixed)

    def source(self, t: float) -> Array:
        """(networks, cells) The amount that is added per time."""
        if self._source is None or self._source_varies:
            with collectively(self._comm):
                self._source = self._model.spaces.cells.volume * self._means("source", t)
        return self._source

    def boundary_values(self, t: float) -> Array:
        """(networks, exterior facets) The given concentrations, and 0 on all other facets."""
        values, geometry = np.zeros(self.given.shape), self._model.spaces.facets
        with collectively(self._comm):
            for value, where in self._values:
                if value.varies_in_space:
                    facets = np.flatnonzero(where.any(axis=0))
                    samples = self._model.conditions.sample(value, facets, t)
                    values[where] = np.average(samples, 1, geometry.weights[facets])
                else:
                    values[where] = value(None, t)
        return values

    def coefficients(self, t: float) -> Coefficients:
        """Those at `t`: the same object for as long as they do not change."""
        if self._coefficients is None or self._coefficients_vary:
            names, comm = self._networks, self._comm
            with collectively(comm):
                now = Coefficients(
                    [self._diffusivity(name, t) for name in names],
                    self._by_pair("exchange", t, NOT_NEGATIVE),
                    self._by_pair("reflection", t, SHARE),
                )
            before = self._coefficients
            same = before is not None and all(map(np.array_equal, _arrays(before), _arrays(now)))
            if not comm.allreduce(same, op=MPI.LAND):
                self._coefficients = now
        assert self._coefficients is not None
        return self._coefficients

    def _section(self, owner: Case | Region, key: str) -> dict[str, Any]:
        return getattr(owner.tracers.get(self.name), key, {})

    def _means(self, key: str, t: float) -> Array:
        def of(network: str) -> Array:
            return cell_means(self._model, lambda o: self._section(o, key).get(network), t)

        shape = len(self._networks), self._model.spaces.cells.count
        return np.reshape([of(network) for network in self._networks], shape)

    def _by_pair(self, key: str, t: float, rule: Rule) -> dict[tuple[int, int], Array]:
        def means(a: str, b: str) -> Array:
            return cell_means(self._model, lambda o: of_pair(self._section(o, key), a, b), t, rule)

        names = self._networks
        return {(i, j): means(names[i], names[j]) for i, j in self._pairs}

    def _diffusivity(self, network: str, t: float) -> Array:
        model, d = self._model, self._model.spaces.cells.dim
        tensor = np.zeros((model.spaces.cells.count, d, d))
        layers = model.regions.layers(lambda owner: self._section(owner, "diffusion").get(network))
        for given, cells in layers:
            D = model.materials.tensor(given, cells, t, may_vanish=True).mean(axis=1)
            tensor[cells] = D if D.ndim > 1 else D[:, None, None] * np.eye(d)
        return tensor


def _varies(entries: list[Any]) -> bool:
    return any(isinstance(item, Value) and item.varies_in_time for _, item in walk(tuple(entries)))


def _arrays(coefficients: Coefficients) -> list[Array]:
    diffusion, exchange, reflection = coefficients
    return [*diffusion, *exchange.values(), *reflection.values()]
