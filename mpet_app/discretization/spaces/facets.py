"""Facets of a rank's own cells: their geometry, measures, and data on them."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.spaces.cells import Cells
from mpet_app.mesh import Domain


class FacetFunction(fem.Function):
    """Values at the boundary's quadrature points. A form that holds one needs its `entity_map`."""

    entity_map: dolfinx.mesh.EntityMap


class Facets:
    """The `sides` (facets, 2), each a cell and a local facet, with a quadrature of this `degree`.

    An interior facet is seen from that cell alone, as if it were on the boundary.

    Attributes:
        cell, side: Each facet's cell, and its number in that cell: (facets,).
        vertices: (facets, d)
        normal, area, measure: As in `SideGeometry`. On the axis of a body, the area is zero.
        points, weights: The rule on each facet: (facets, q, 3) and (facets, q).
    """

    def __init__(self, domain: Domain, cells: Cells, degree: int, sides: Indices) -> None:
        self._mesh = domain.mesh
        self.sides = sides
        self.cell, self.side = sides.T
        self.count = len(self.cell)
        self.vertices = cells.vertices[self.cell[:, None], cells.side_vertices[self.side]]
        self.normal, self.area, self.measure, _ = cells.side_geometry(self.cell, self.side)

        self._surface, self._map, self._in_surface = self._submesh()
        self._rule = X, weights = basix.make_quadrature(self._surface.basix_cell(), degree)
        geometry = self._surface.geometry
        corners = geometry.x[geometry.dofmaps[0][self._in_surface]]
        self.points = corners[:, :1] + X @ (corners[:, 1:] - corners[:, :1])
        self.weights = np.outer(self.measure, weights / weights.sum()) * cells.breadth(self.points)
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}

    def ds(self, *groups: Indices) -> list[ufl.Measure]:
        """A measure on each group of facets. Those of one call may stand in one form."""
        data = [(k, self.sides[np.sort(group)].ravel()) for k, group in enumerate(groups)]
        return [ufl.Measure("ds", self._mesh, k, subdomain_data=data) for k, _ in data]

    def function(self, shape: tuple[int, ...] = ()) -> FacetFunction:
        """A datum or coefficient for boundary terms, to be filled by `assign`. Collective."""
        if shape not in self._spaces:
            element = basix.ufl.quadrature_element(
                self._surface.basix_cell(), shape, points=self._rule[0], weights=self._rule[1]
            )
            self._spaces[shape] = fem.functionspace(self._surface, element)
        function = FacetFunction(self._spaces[shape])
        function.entity_map = self._map
        return function

    def assign(
        self, function: FacetFunction, chosen: Indices, values: Array | float, axis: int = 0
    ) -> None:
        """Set one component on the `chosen` facets, from its values (chosen, q) at `points`."""
        dofmap = function.function_space.dofmap
        function.x.array[dofmap.bs * dofmap.list[self._in_surface[chosen]] + axis] = values

    def _submesh(self) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.EntityMap, Indices]:
        """The facets as a mesh, so that their data take no room elsewhere."""
        topology, d = self._mesh.topology, self._mesh.topology.dim
        numbers = topology.connectivity(d, d - 1).array[(d + 1) * self.cell + self.side]
        # A facet's owner must list it too, and need not own its cell.
        listed = la.vector(topology.index_map(d - 1))
        listed.array[numbers] = 1
        listed.scatter_reverse(la.InsertMode.add)
        members = np.flatnonzero(listed.array).astype(np.int32)
        surface, entity_map, *_ = dolfinx.mesh.create_submesh(self._mesh, d - 1, members)
        return surface, entity_map, entity_map.sub_topology_to_topology(numbers, inverse=True)
