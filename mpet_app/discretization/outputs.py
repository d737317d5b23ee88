"""The integrals and point values that a run reports. Each is linear in the unknowns."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mpet_app.arrays import Array, Indices
from mpet_app.case import Case, CompartmentRef
from mpet_app.discretization.conditions import Conditions, Patch
from mpet_app.discretization.probes import Probe
from mpet_app.discretization.spaces import HdivSpace, Spaces
from mpet_app.discretization.traces import Trace
from mpet_app.parallel import total
from mpet_app.physics.scaling import Material, Scaling

type Reader = Callable[[Array], Array]


class OutputFunctionals:
    """`places` says where each kind of reading stands in a `reader`'s result, in physical units."""

    def __init__(
        self, case: Case, spaces: Spaces, conditions: Conditions, material: Material
    ) -> None:
        self._spaces, n, w = spaces, spaces.networks, spaces.weights
        self.probes = [Probe(spaces, name, point) for name, point in case.output.probes.items()]
        U, V, row, networks = spaces.U, spaces.V, self._row, range(n)

        def div(factor: Array) -> Array:
            return U.accumulate(np.broadcast_to(factor, w.shape) @ spaces.Bu)

        def normal(space: HdivSpace, facets: Indices) -> Array:
            return space.accumulate(Trace(space, spaces.facets, facets).normal_moments(1.0))

        def facing(name: str, patches: list[Patch]) -> Indices:
            own = [p.facets for p in patches if p.datum == CompartmentRef(compartment=name)]
            return np.concatenate([np.empty(0, dtype=int), *own])

        outflows = [normal(V, facets) for facets in conditions.selections.values()]
        whole = normal(V, np.arange(spaces.facets.count))
        axes = range(spaces.cells.dim)
        self._constant = {
            "volume_change": [row(u=div(np.ones(1)))],
            "mean_pressure": [row(p={i: w / spaces.volume}) for i in networks],
            "stored": [row(p={i: w * material.storage[i]}) for i in networks],
            "squeezed": [row(u=div(material.alpha[i])) for i in networks],
            "outflow": [row(v={i: outflow}) for outflow in outflows for i in networks],
            "net_outflow": [row(v={i: whole}) for i in networks],
            "displacement": [row(u=p.displacement(axis)) for p in self.probes for axis in axes],
            "drained": [
                row(v={i: normal(V, facing(name, conditions.fluid[i])) for i in networks})
                for name in case.compartments
            ],
            "displaced": [
                row(u=normal(U, facing(name, conditions.solid))) for name in case.compartments
            ],
        }
        counts = {name: len(rows) for name, rows in self._constant.items()}
        counts |= {"transfer": len(material.beta), "pressure": n * len(self.probes)}
        ends = np.cumsum(list(counts.values()))
        self.places = {
            name: slice(end - count, end)
            for (name, count), end in zip(counts.items(), ends, strict=True)
        }

    def reader(self, material: Material, scaling: Scaling) -> Reader:
        """Takes the readings of a vector in the units of `scaling`. Both calls are collective."""
        spaces, w = self._spaces, self._spaces.weights
        rows = [row for rows in self._constant.values() for row in rows]
        rows += [self._row(p={i: w * b, j: -w * b}) for (i, j), b in material.beta.items()]
        for probe in self.probes:
            for i, K in enumerate(material.conductivity):
                slope = {i: probe.darcy_slope(K)} if spaces.degree == 1 else {}
                rows.append(self._row(v=slope, p={i: probe.pressure()}))
        matrix = sp.vstack(rows, format="csr")
        matrix.data *= physical_units(spaces, scaling)[matrix.indices]
        return lambda x: total(spaces.comm, matrix @ x)

    def _row(
        self,
        u: Array | None = None,
        v: dict[int, Array] | None = None,
        p: dict[int, Array] | None = None,
    ) -> sp.csr_array:
        dense = np.zeros(self._spaces.size)
        fields = self._spaces.split(dense)
        fields.u[:] = 0 if u is None else u
        for field, parts in (fields.v, v), (fields.p, p):
            for i, weights in (parts or {}).items():
                field[i] = weights
        where = np.flatnonzero(dense).astype(np.int32)
        ends = np.array([0, len(where)], dtype=np.int32)
        return sp.csr_array((dense[where], where, ends), shape=(1, len(dense)))


def physical_units(spaces: Spaces, scaling: Scaling) -> Array:
    """The factors that take a scaled vector to physical units."""
    units = np.ones(spaces.size)
    _, v, p = spaces.split(units)
    v[:], p[:] = scaling.flux_unit[:, None], scaling.pressure_unit[:, None]
    return units
