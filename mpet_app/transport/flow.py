"""All the fluid that moves in one step, as volumes per time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import CompartmentRef
from mpet_app.discretization.model import DiscreteModel
from mpet_app.parallel import total
from mpet_app.physics.scaling import Scaling
from mpet_app.transport.unknowns import Unknowns


class Drain(NamedTuple):
    """What leaves a network through one fluid condition: `flow` on some exterior `facets`."""

    network: int
    facets: Indices
    target: int  # a compartment's place among the unknowns, or the outside
    flow: Array


@dataclass(frozen=True, eq=False)
class Flow:
    """Networks are numbered as in `Unknowns.networks`.

    Attributes:
        sides: (networks, cells, d + 1) Out of each side.
        sources: (networks, cells) Into each cell, from sources and wells.
        transfer: For each pair, what passes from the first to the second in each cell (cells,).
        drains: How the flow through the exterior facets divides.
        ends: (2, passages) The places that each inflow, link and outlet joins.
        passed: (passages,) The flow from the first end to the second.
        gain: (volumes,) The sum of all that enters, also from networks that hold no tracer.
        turnover: (volumes,) The same sum without the signs.
    """

    sides: Array
    sources: Array
    transfer: dict[tuple[int, int], Array]
    drains: list[Drain]
    ends: Indices
    passed: Array
    gain: Array
    turnover: Array

    def is_close(self, other: "Flow", share: float, comm: MPI.Comm) -> bool:
        """Collective. Whether each kind of flow differs by at most `share` of its greatest size."""
        pairs = zip(self._kinds(), other._kinds(), strict=True)
        sizes = [[np.abs(a - b).max(initial=0), np.abs(a).max(initial=0)] for a, b in pairs]
        return all(change <= share * size for change, size in total(comm, sizes, MPI.MAX))

    def _kinds(self) -> Iterator[Array]:
        yield from (*self.sides, *self.sources, *self.transfer.values(), *self.passed[:, None])
        yield from (drain.flow for drain in self.drains)


def read_flow(
    model: DiscreteModel, unknowns: Unknowns, scaling: Scaling, x: Array, pressures: Array, t: float
) -> Flow:
    """Collective. The flow of the step that was solved last.

    Args:
        model: The case on its mesh.
        unknowns: Says which networks and compartments hold tracers.
        scaling: The units of `x`.
        x: The step's unknowns [u | v_i | p_i].
        pressures: (compartments,) In physical units.
        t: The time at which the step read its data.
    """
    spaces, names = model.spaces, list(model.case.networks)
    held = [names.index(name) for name in unknowns.networks]
    _, v, p = spaces.split(x)
    dofs = spaces.V.dofs[:, spaces.V.side_dofs[:, 0]]
    sides = np.empty(unknowns.sides.shape)
    for k, i in enumerate(held):
        sides[k] = scaling.flux_unit[i] * spaces.V.ghosted(v[i])[dofs] * unknowns.outward

    def by_cell(values: Array) -> Array:
        shape = *values.shape[:-1], spaces.cells.count, spaces.basis.size
        return (values * spaces.weights).reshape(shape).sum(axis=-1)

    # With τ = 1, the mass equation's right-hand side is s / α.
    loads = model.loads.assemble(model.loads.data(t), 1.0, np.zeros(v.shape, dtype=bool))
    material = model.materials.latest
    sources = by_cell(material.alpha0[held, None] * spaces.split(loads).p[held])

    gain, turnover = np.zeros((2, unknowns.size))
    unknowns.in_cells(gain)[:] = sources - sides.sum(axis=2)
    unknowns.in_cells(turnover)[:] = np.abs(sources) + np.abs(sides).sum(axis=2)

    def enters(place: Indices | int, flow: Array | float) -> None:
        gain[place] += flow
        turnover[place] += np.abs(flow)

    p, transfer = p * scaling.pressure_unit[:, None], {}
    for (i, j), beta in material.beta.items():
        flow = by_cell(beta * (p[i] - p[j]))
        for network, sign in (i, -1), (j, 1):
            if network in held:
                enters(unknowns.cells[held.index(network)], sign * flow)
        if i in held and j in held:
            transfer[held.index(i), held.index(j)] = flow

    drains, exterior = [], (spaces.facets.cell, spaces.facets.side)
    for k, i in enumerate(held):
        for patch, flow in model.circuit.wall_flows(i, sides[k][exterior], pressures, t):
            name = patch.datum.compartment if isinstance(patch.datum, CompartmentRef) else None
            drains.append(Drain(k, patch.facets, unknowns.place(name), flow))
    sums = total(spaces.comm, [drain.flow.sum() for drain in drains])
    for drain, drained in zip(drains, sums, strict=True):
        enters(drain.target, drained)

    ends, passed = _passages(model, unknowns, pressures, t)
    for first, second, flow in zip(*ends, passed, strict=True):
        enters(first, -flow)
        enters(second, flow)
    volumes = slice(unknowns.volumes)
    return Flow(sides, sources, transfer, drains, ends, passed, gain[volumes], turnover[volumes])


def _passages(
    model: DiscreteModel, unknowns: Unknowns, pressures: Array, t: float
) -> tuple[Indices, Array]:
    """The ends and the flows of the inflows, the links and the outlets."""
    case, circuit = model.case, model.circuit
    branches = circuit.at(t)
    flows = branches.flows(pressures)
    pairs = [
        *((None, name) for name in case.compartments),
        *((link.from_, link.to) for link in case.links.values()),
        *((name, None) for name in case.compartments),
    ]
    ends = [[unknowns.place(end if isinstance(end, str) else None) for end in two] for two in pairs]
    passed = np.concatenate([branches.inflow, flows[circuit.links], flows[circuit.outlets]])
    return np.array(ends, dtype=int).reshape(-1, 2).T, passed
