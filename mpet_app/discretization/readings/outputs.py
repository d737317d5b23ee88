"""The integrals and point values that a run reports, as sparse rows in physical units."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case import Case
from mpet_app.discretization.constraints.conditions import Conditions, Leaks, Patch, facing, joined
from mpet_app.discretization.constraints.interfaces import Interfaces
from mpet_app.discretization.data.bores import Bore
from mpet_app.discretization.data.regions import Regions
from mpet_app.discretization.readings.probe_fields import STRESSES, Row, flux_weights, stress_rows
from mpet_app.discretization.readings.probes import Probe
from mpet_app.discretization.spaces.facets import Facets
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.discretization.spaces.hdiv import HdivSpace, Weights, ZeroSpace
from mpet_app.parallel import total
from mpet_app.physics import functionals
from mpet_app.physics.scaling import Key, Material, Reaction, Scaling

type Reader = Callable[[Array], Array]
"""From a vector of scaled unknowns to its readings, in physical units. Collective."""

_NONE: Weights = np.empty(0, np.int32), np.empty(0)


class OutputFunctionals:
    """The rows act on a rank's ghosted unknowns. All methods are collective.

    Args:
        forces: The rows of `BoundaryForces`.

    Attributes:
        places: Where each kind of reading stands in a `Reader`'s result.
        probes: The case's probes.
    """

    def __init__(
        self,
        case: Case,
        spaces: Spaces,
        conditions: Conditions,
        material: Material,
        regions: Regions,
        bores: dict[str, Bore],
        forces: Iterable[Row],
    ) -> None:
        self._spaces, n = spaces, spaces.networks
        points, interfaces = case.output.probes.items(), conditions.interfaces
        self.probes = [Probe(spaces, name, point, interfaces) for name, point in points]
        U, V, networks, axes = spaces.U, spaces.V, range(n), range(spaces.cells.dim)
        fields = [("u", 0), *((name, i) for name in "vp" for i in networks)]
        sizes = [0, U.ghosted_size, *[V.ghosted_size] * n, *[len(spaces.weights)] * n]
        *starts, self._size = np.cumsum(sizes).tolist()
        self._starts = dict(zip(fields, starts, strict=True))
        self._conditions, self._compartments = conditions, list(case.compartments)

        outflows = [self._outflow(V, facets) for facets in conditions.selections.values()]
        whole = self._outflow(V, np.arange(spaces.facets.count))
        mean = self._integral(np.array([1 / spaces.volume]))
        rows: dict[str, list[Row]] = {
            "volume_change": [{("u", 0): self._swelling(np.ones(1))}],
            "mean_pressure": [{("p", i): mean} for i in networks],
            "outflow": [{("v", i): outflow} for outflow in outflows for i in networks],
            "net_outflow": [{("v", i): whole} for i in networks],
            "displacement": [{("u", 0): p.displacement(a)} for p in self.probes for a in axes],
            "displaced": [
                {("u", 0): self._outflow(U, joined(facing(name, conditions.solid)))}
                for name in case.compartments
            ],
        }
        crossing = self._crossflows(interfaces) if interfaces else []
        rows["crossflow"] = [{("v", i): flow} for flow in crossing for i in networks]
        # At degree 1, these let a probe's pressure be limited once the readings are combined.
        self._sloped = self.probes if spaces.degree == 1 else []
        rows["neighbours"] = [
            {("p", i): cell} for p in self._sloped for i in networks for cell in p.neighbours()
        ]
        self._regions = [spaces.at_points(mask) for mask in regions.masks.values()]
        volumes = total(spaces.comm, [spaces.weights[inside].sum() for inside in self._regions])
        rows["region_mean_pressure"] = [
            {("p", i): _within(inside, mean, spaces.volume / volume)}
            for inside, volume in zip(self._regions, volumes, strict=True)
            for i in networks
        ]
        rows["region_volume_change"] = [
            {("u", 0): self._swelling(inside.astype(float))} for inside in self._regions
        ]
        rows["force"] = list(forces)
        self._bores: dict[str, Row] = {
            bore.key: {("p", i): self._integral(k) for i, k in enumerate(bore.coefficient(spaces))}
            for bore in bores.values()
        }
        rows["bore"] = [{key: own} for row in self._bores.values() for key, own in row.items()]
        stressed = "stress" in case.output.probe_fields and spaces.deforms
        self._stressed, self._material = self.probes if stressed else [], material
        fluxes = [
            flux_weights(spaces, p) for p in self.probes if "flux" in case.output.probe_fields
        ]
        rows["flux"] = [{("v", i): axis} for flux in fluxes for i in networks for axis in flux]
        self._constant = self._matrix([row for group in rows.values() for row in group])
        self._made: dict[str, tuple[object, sp.csr_array]] = {}
        counts = {name: len(group) for name, group in rows.items()}
        counts |= {"stored": n, "lost": n, "squeezed": n, "transfer": len(material.beta)}
        counts |= {"region_transfer": len(self._regions) * len(material.beta)}
        counts |= {"pressure": n * len(self.probes), "gradient": n * len(self._sloped) * len(axes)}
        counts |= {"stress": len(self._stressed) * len(STRESSES[len(axes)])}
        counts |= {"drained": len(case.compartments)}
        ends = np.cumsum(list(counts.values()))
        self.places = {
            name: slice(end - count, end)
            for (name, count), end in zip(counts.items(), ends, strict=True)
        }

    def reader(self, material: Material, scaling: Scaling) -> Reader:
        """Reads vectors in the units of `scaling`. Only rows of a new coefficient are made anew."""
        spaces, matrices = self._spaces, [self._constant]
        makers: dict[str, Callable[[Any], list[Row]]] = {
            "constant": self._stored,
            "alpha": self._squeezed,
            "beta": self._transfers,
            "conductivity": self._probed_pressures,
        }
        for name, make in makers.items():
            coefficient = getattr(material, name)
            if name not in self._made or self._made[name][0] is not coefficient:
                self._made[name] = coefficient, self._matrix(make(coefficient))
            matrices.append(self._made[name][1])
        leaks = self._conditions.latest
        if "drained" not in self._made or leaks.parts and self._made["drained"][0] is not leaks:
            self._made["drained"] = leaks, self._matrix(self._drained(leaks))
        matrices.append(self._made["drained"][1])

        def read(x: Array) -> Array:
            u, v, p = spaces.split(x)
            physical = np.concatenate([spaces.U.ghosted(u), *map(spaces.V.ghosted, v), *p])
            _, fluxes, pressures = np.split(physical, [self._starts[name, 0] for name in "vp"])
            fluxes.reshape(len(v), spaces.V.ghosted_size)[:] *= scaling.flux_unit[:, None]
            pressures.reshape(p.shape)[:] *= scaling.pressure_unit[:, None]
            return total(spaces.comm, np.concatenate([rows @ physical for rows in matrices]))

        return read

    def _drained(self, leaks: Leaks) -> list[Row]:
        """∫ v·n where each compartment sets a pressure, times its share. A bore has Σ WI p."""
        spaces, facets = self._spaces, self._spaces.facets

        def weights(patches: list[Patch]) -> Weights:
            if not any(patch in leaks.parts for patch in patches):
                return self._outflow(spaces.V, joined(patches))
            share, chosen = np.zeros(facets.weights.shape), np.unique(joined(patches))
            for patch in patches:
                share[patch.facets] += leaks.parts[patch].share if patch in leaks.parts else 1.0
            facets.assign(datum := facets.function(), chosen, share[chosen])
            (ds,) = facets.ds(chosen)
            form = functionals.outflow(ufl.TestFunction(spaces.V.space), ds, datum)
            dofs = spaces.V.facet_dofs(chosen).ravel()
            return dofs, spaces.local_vector(form)[dofs]

        networks = list(enumerate(self._conditions.fluid))
        return [
            self._bores.get(name)
            or {("v", i): weights(facing(name, patches)) for i, patches in networks}
            for name in self._compartments
        ]

    def _stored(self, constant: dict[Key, Array]) -> list[Row]:
        """What each network stores, and then what it loses by any lumped term but the transfer."""
        n = self._spaces.networks
        sums = np.zeros((2, n, n, len(next(iter(constant.values())))))
        for key, parameter in constant.items():
            term = Reaction.of(key, parameter)
            places = np.ix_(term.networks, term.networks)
            sums[0 if term.stored else 1][places] += term.matrix[..., None] * parameter
        return [
            {("p", j): self._integral(entry) for j, entry in enumerate(row)}
            for matrix in sums
            for row in matrix
        ]

    def _squeezed(self, alpha: Array) -> list[Row]:
        return [{("u", 0): self._swelling(a)} for a in alpha]

    def _transfers(self, beta: dict[tuple[int, int], Array]) -> list[Row]:
        """What the first network of each pair gives: in the whole body, and then in each region."""
        terms = [Reaction.of(("transfer", pair), b) for pair, b in beta.items()]
        return [
            {
                ("p", j): self._integral(entry * term.coefficient * inside)
                for j, entry in zip(term.networks, term.matrix[0], strict=True)
            }
            for inside in [True, *self._regions]
            for term in terms
        ]

    def _probed_pressures(self, conductivity: tuple[Array, ...]) -> list[Row]:
        """The rows of the pressures, then those of their gradients, and those of the stress."""
        pressures: list[Row] = []
        gradients: list[Row] = []
        for probe in self.probes:
            for i, reading in enumerate(probe.pressures(conductivity)):
                pressures.append({("p", i): reading.on_p, ("v", i): reading.on_v})
                gradients += [{("v", i): weights} for weights in reading.gradient]
        material = replace(self._material, conductivity=conductivity)
        stresses = [row for p in self._stressed for row in stress_rows(self._spaces, p, material)]
        return pressures + gradients + stresses

    def _integral(self, coefficient: Array) -> Weights:
        """∫ k p, for the `coefficient` k (P,)."""
        moments = self._spaces.mass(coefficient)
        points = np.flatnonzero(moments).astype(np.int32)
        return points, moments[points]

    def _swelling(self, alpha: Array) -> Weights:
        """∫ α div u, for α (P,). The slabs' own strain adds nothing to it."""
        spaces = self._spaces
        by_cell = spaces.slabs.cell_means(np.broadcast_to(alpha, spaces.weights.shape))
        vector = by_cell @ spaces.Bu
        # Two cells' weights on a facet cancel but for round-off.
        dofs = np.flatnonzero(np.abs(vector) > 1e-13 * np.abs(vector).max(initial=0))
        return dofs.astype(np.int32), vector[dofs]

    def _outflow(self, space: HdivSpace, facets: Indices, among: Facets | None = None) -> Weights:
        if isinstance(space, ZeroSpace):
            return _NONE
        (ds,) = (among or self._spaces.facets).ds(facets)
        form = functionals.outflow(ufl.TestFunction(space.space), space.measure(ds))
        # Only a facet's first dof has a mean, unless the measure has a weight.
        weighted = space is self._spaces.U and space.cells.axisymmetric
        dofs = space.facet_dofs(facets, among)[:, : None if weighted else 1].ravel()
        return dofs, self._spaces.local_vector(form)[dofs]

    def _crossflows(self, interfaces: Interfaces) -> list[Weights]:
        among = interfaces.facets
        dofs, weights = self._outflow(self._spaces.V, np.arange(among.count), among)
        signs = (interfaces.signs[name] for name in interfaces.oriented)
        return [(dofs[sign != 0], (sign * weights)[sign != 0]) for sign in signs]

    def _matrix(self, rows: list[Row]) -> sp.csr_array:
        parts = [(self._starts[key], *weights) for row in rows for key, weights in row.items()]
        columns = [np.empty(0, np.int32), *((s + dofs).astype(np.int32) for s, dofs, _ in parts)]
        values = np.concatenate([np.empty(0), *(weights for _, _, weights in parts)])
        ends = np.cumsum([0, *(sum(len(dofs) for dofs, _ in row.values()) for row in rows)])
        entries = values, np.concatenate(columns), ends.astype(np.int32)
        return sp.csr_array(entries, shape=(len(rows), self._size))


def _within(inside: Mask, row: Weights, factor: float = 1.0) -> Weights:
    """The part of a functional of the pressure on the points `inside`, times `factor`."""
    points, weights = row
    return points[inside[points]], factor * weights[inside[points]]


def physical_units(spaces: Spaces, scaling: Scaling) -> Array:
    """The factors that take a scaled vector to physical units."""
    units = np.ones(spaces.size)
    _, v, p = spaces.split(units)
    v[:], p[:] = scaling.flux_unit[:, None], scaling.pressure_unit[:, None]
    return units
