"""Where a tracer's unknowns stand, on one rank and among all."""

import numpy as np
from dolfinx import la

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.model import DiscreteModel


class Unknowns:
    """A rank's vector is [the cells of each network | the compartments | the traces | outside].

    The first two parts are the *volumes*, which hold fluid. Every rank has a copy of the
    compartments, and of the traces on its neighbours' facets. The last entry stands for all that
    lies outside the model, and is clean.

    Attributes:
        networks: The names of the networks that hold tracers.
        compartments: Where each compartment that holds tracers stands, by its name.
        cells: (networks, cells)
        sides: (networks, cells, d + 1) The trace on each side of a cell.
        beyond: Likewise the trace that the next cell has there. It differs only on a membrane.
        outward: (cells, d + 1) The flow out of each side for one unit of its first flux dof.
        owned: (size,) Whether this rank solves for an entry, and counts it in sums.
    """

    def __init__(self, model: DiscreteModel) -> None:
        case, spaces = model.case, model.spaces
        self.comm, topology, d = spaces.comm, spaces.domain.mesh.topology, spaces.cells.dim
        self.networks = [name for name, entry in case.networks.items() if entry.porosity]
        mixed = [name for name, entry in case.compartments.items() if entry.volume]
        n, count = len(self.networks), spaces.cells.count
        self.cells: Indices = np.arange(n * count).reshape(n, count)
        self.compartments = {name: n * count + k for k, name in enumerate(mixed)}
        self.volumes = n * count + len(mixed)
        self.outward: Array = spaces.cell_divergence().sum(axis=1)[:, spaces.V.side_dofs[:, 0]]

        self._facet_map = topology.index_map(d - 1)
        facets = topology.connectivity(d, d - 1).array.reshape(-1, d + 1)[:count]
        two_sided = self._membranes(model, facets)
        last = self.volumes - 1 + np.cumsum(1 + two_sided).reshape(two_sided.shape)
        self._traces = np.stack([last - two_sided, last], axis=-1)
        back = (self.outward < 0).astype(int)
        self.sides: Indices = self._traces[:, facets, back]
        self.beyond: Indices = self._traces[:, facets, 1 - back]
        self.outside = self.volumes + two_sided.size + int(two_sided.sum())
        self.size = self.outside + 1

        self.owned: Mask = np.zeros(self.size, dtype=bool)
        self.owned[self.cells] = True
        # A trace goes with the cell that its facet's normal points out of, or with its only cell.
        self.owned[self.sides[(self.outward > 0) | (self.sides != self.beyond)]] = True
        self.owned[self.sides[:, spaces.facets.cell, spaces.facets.side]] = True
        self.owned[self.cells.size : self.volumes] = self.comm.rank == self.comm.size - 1

    def in_cells(self, volumes: Array) -> Array:
        """The view (networks, cells) of a vector that begins with the volumes."""
        return volumes[: self.cells.size].reshape(self.cells.shape)

    def place(self, compartment: str | None) -> int:
        """Where a compartment stands. All else is outside."""
        return self.compartments.get(compartment or "", self.outside)

    def numbered(self, turn: Array) -> tuple[Indices, Indices]:
        """Collective. The owned entries in the solver's order, and every entry's global number.

        The cells come first, then the traces by rising `turn` (size,), then the compartments. The
        outside has the number -1.
        """
        part = np.repeat([0, 2, 1], np.diff([0, self.cells.size, self.volumes, self.size]))
        order = np.lexsort([np.where(part == 1, turn, 0), part])
        order = order[self.owned[order]]
        counts = self.comm.allgather(len(order))
        numbers = np.full(self.size, -1)
        numbers[order] = sum(counts[: self.comm.rank]) + np.arange(len(order))
        numbers[part == 2] = sum(counts) + np.arange(-len(self.compartments), 0)
        for traces in self._traces:
            numbers[traces] = self._summed(numbers[traces] + 1) - 1
        return order, numbers

    def _membranes(self, model: DiscreteModel, facets: Indices) -> Mask:
        """(networks, ghosted facets) Where each side of a facet has a trace of its own."""
        n, interfaces = len(self.networks), model.conditions.interfaces
        marked = np.zeros((n, self._facet_map.size_local + self._facet_map.num_ghosts))
        if interfaces is not None:
            listed = facets[interfaces.facets.cell, interfaces.facets.side]
            for name, row in zip(self.networks, marked, strict=True):
                for _, chosen in interfaces.layers[list(model.case.networks).index(name)]:
                    row[listed[chosen]] = 1
                row[:] = self._summed(row[:, None])[:, 0]
        return marked > 0

    def _summed(self, values: Array) -> Array:
        """Collective. Values (ghosted facets, k), summed over the ranks that know each facet."""
        shared = la.vector(self._facet_map, values.shape[1])
        shared.array[:] = values.ravel()
        shared.scatter_reverse(la.InsertMode.add)
        shared.scatter_forward()
        return shared.array.reshape(values.shape).copy()
