"""Point values of the fields, as weights on their dofs.

A probe reads the polynomials of the cells that touch it. At degree 1, where a cell has one
pressure, it reads the line L through that value with the gradient of Darcy's law.

Inside a wall layer it reads the chain of slabs at the nearest facet: L, plus the departures from L
of the wall's and the slabs' pressures, interpolated in the square root of the depth.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.discretization.constraints.interfaces import Interfaces
from mpet_app.discretization.data.location import Location
from mpet_app.discretization.spaces.function_spaces import Spaces, at, normal_conductivity
from mpet_app.discretization.spaces.hdiv import HdivSpace, Weights

logger = logging.getLogger(__name__)

# Distances that differ by less than this share of a cell's height are equal but for round-off.
_TIE = 1e-9


class Reading(NamedTuple):
    """One network's pressure at a probe, less what gravity adds: weights on p and on v."""

    on_p: Weights
    on_v: Weights
    gradient: list[Weights]  # at degree 1, the components of -K⁻¹v


class Chains(NamedTuple):
    """The chains of slabs that a probe reads."""

    first: Indices  # (chains,) the outermost slab of each
    depth: Array  # (chains,) the probe's, behind the facet
    on_facet: Array  # (chains, d - 1) the nearest point of the reference facet


class Probe(Location):
    """The mean over the cells that touch a point. Making one is collective.

    Attributes:
        in_layer: Whether it reads slabs, which are those of its `chains`.
        read_cells: This rank's cells whose pressures it reads, each with the weight `read_share`.
        descent: (read_cells, d) Gravity adds ρ g times this to each one's reading.
        on_walls: The exterior facets with slabs on which the point lies.
        arms: From the point to the centroids of the cells `around` it, on any rank: (cells, d).
    """

    def __init__(
        self, spaces: Spaces, name: str, point: tuple[float, ...], interfaces: Interfaces | None
    ) -> None:
        super().__init__(spaces, key := f"output.probes.{name}", point, interfaces)
        if self.straddles:
            logger.warning(
                "%s: the point lies on an interface, so it reads a mean of the pressures on both "
                "sides. Move it slightly to read one.",
                key,
            )
        comm, cells, slabs = spaces.comm, spaces.cells, spaces.slabs
        centroids = comm.allgather(self._centroids(self.around))
        self._first = sum(map(len, centroids[: comm.rank]))
        self.arms = np.concatenate(centroids) - self.point

        self.chains = chains = self._nearest_chains()
        count = comm.allreduce(len(chains.first))
        self.in_layer = count > 0
        self.read_cells = slabs.cell[chains.first] if count else self.cells
        self.read_share = 1 / count if count else self.share
        self._slabs, self._shares, self._depths = self._interpolation()
        self.descent = self.point - self._centroids(self.read_cells)
        if spaces.degree > 1:  # The cell's polynomial has the weight, but the slabs' lack it.
            self.descent[:] = 0
            if count:
                depth = (self._shares * self._depths).sum(axis=1, keepdims=True)
                self.descent = -depth * slabs.normal[chains.first]
        on_wall = chains.first[chains.depth == 0]
        sides = slabs.cell[on_wall] * (cells.dim + 1) + slabs.side[on_wall]
        self.on_walls = np.flatnonzero(np.isin(spaces.facets.sides @ [cells.dim + 1, 1], sides))

    def displacement(self, axis: int) -> Weights:
        """Weights on the displacement's dofs."""
        U, direction = self._spaces.U, np.eye(len(self.point))[[axis]]
        weights = _component(U, U.basis, self.cells, self.reference[:, 0], direction)
        return U.dofs[self.cells].ravel(), self.share * weights.ravel()

    def pressures(self, conductivities: tuple[Array, ...]) -> list[Reading]:
        """Of each network."""
        if self._spaces.degree > 1:
            return [self._with_slabs(K, self._polynomial(), _NONE, []) for K in conductivities]
        spaces = self._spaces
        fields = spaces.drag_rules(conductivities), spaces.pressure_offsets(conductivities)
        return [
            self._line(K, rule.offset[self.read_cells], offsets)
            for K, rule, offsets in zip(conductivities, *fields, strict=True)
        ]

    def in_read_cells(self) -> Array:
        """(read_cells, d) The point on their reference cell."""
        return self._reference(self.point)

    def slab_points(self) -> Weights:
        """The pressure points of the slabs that it reads, with their weights: (chains, ...)."""
        slabs = self._spaces.slabs
        along = slabs.basis.at(self.chains.on_facet)[:, None]
        return slabs.points[self._slabs], self.read_share * self._shares[..., None] * along

    def neighbours(self) -> list[Weights]:
        """At degree 1, the weights on the pressure points that read each cell of `arms`."""
        weights: list[Weights] = [_NONE] * len(self.arms)
        for k, cell in enumerate(self.around, start=self._first):
            weights[k] = np.array([cell]), np.ones(1)
        return weights

    def corners_around(self, facets: Indices) -> Array:
        """The corners (points, 3) of those `facets` that touch the probe's cells, on any rank."""
        cells, vertices = self._spaces.facets.cell[facets], self._spaces.facets.vertices[facets]
        near = self.touches(vertices) & np.isin(cells, self.around)
        x = self._spaces.domain.mesh.geometry.x[vertices[near]]
        # Just inside the facet, since data may jump or be singular at a vertex.
        x += 1e-8 * (x.mean(axis=1, keepdims=True) - x)
        return np.concatenate(self._spaces.comm.allgather(x.reshape(-1, 3)))

    def _line(self, K: Array, rule_offset: Array, offsets: Array) -> Reading:
        """At degree 1. `offsets` (points, d) say where the pressures stand in their cells."""
        spaces, cells, slabs = self._spaces, self.read_cells, self._spaces.slabs
        V, own = spaces.V, 1 - self._shares.sum(axis=1)
        nodes = offsets[slabs.points[self._slabs, 0]]
        if self.in_layer:  # The wall's node lies in line with the two outermost slabs'.
            K_n, across = normal_conductivity(at(K, cells), slabs.normal[self.chains.first])
            nodes[:, 0] += (slabs.node[self.chains.first] / across)[:, None] * K_n
        way = self.descent - own[:, None] * offsets[cells]
        way -= np.einsum("ck,cka->ca", self._shares, nodes)
        rule_point = self._reference(self._centroids(cells) + rule_offset)

        def slope(along: Array) -> Weights:
            K_cell, along = at(K, cells), np.broadcast_to(along, way.shape)
            tensors = K_cell if K.ndim > 1 else K_cell[:, None, None] * np.eye(way.shape[1])
            direction = -np.linalg.solve(tensors, along[..., None])[..., 0]
            weights = self.read_share * _component(V, V.flux_basis, cells, rule_point, direction)
            return V.unbroken[V.core[cells]].ravel(), weights.ravel()

        gradient = [slope(axis) for axis in np.eye(way.shape[1])]
        return self._with_slabs(K, (cells, self.read_share * own), slope(way), gradient)

    def _polynomial(self) -> Weights:
        """From degree 2, the cells' polynomials, less their values at the slabs' depths."""
        basis, cells = self._spaces.basis, self.read_cells
        if not len(cells):
            return _NONE
        weights = basis.at(self._reference(self.point))
        for share, depth in zip(self._shares.T, self._depths.T, strict=True):
            normal = self._spaces.slabs.normal[self.chains.first]
            node = self.point + (self.chains.depth - depth)[:, None] * normal
            weights -= share[:, None] * basis.at(self._reference(node))
        points = (cells[:, None] * basis.size + np.arange(basis.size)).ravel()
        return points, self.read_share * weights.ravel() @ self._spaces.slabs.core[points][
            :, points
        ]

    def _with_slabs(
        self, K: Array, on_p: Weights, on_v: Weights, gradient: list[Weights]
    ) -> Reading:
        """Add the slabs' pressures."""
        if not len(self.chains.first):
            return Reading(on_p, on_v, gradient)
        on_p, on_v = _joined(on_p, self.slab_points()), _joined(on_v, self.wall_drop(K))
        return Reading(on_p, on_v, gradient)

    def wall_drop(self, K: Array) -> Weights:
        """(chains, dofs) On v: the wall's pressure less the outermost slab's, times its share."""
        spaces, slabs, (first, _, X) = self._spaces, self._spaces.slabs, self.chains
        shares, cells = self.read_share * self._shares, self.read_cells
        across = normal_conductivity(at(K, slabs.points[first, 0]), slabs.normal[first])[1]
        across = across * slabs.breadth[first]
        drop = (shares[:, 0] * slabs.node[first] / across)[:, None] * slabs.normal[first]
        points = spaces.cells.on_sides(X)[slabs.side[first], np.arange(len(first))]
        return spaces.V.dofs[cells], _component(spaces.V, spaces.V.basis, cells, points, -drop)

    def _nearest_chains(self) -> Chains:
        """The chains at the nearest facets, if the point is nearer to them than their centroids."""
        cells, slabs = self._spaces.cells, self._spaces.slabs
        first = np.flatnonzero((slabs.level == 0) & np.isin(slabs.cell, self.around))
        cell, side, d = slabs.cell[first], slabs.side[first], cells.dim
        vertices = cells.vertices[cell[:, None], cells.side_vertices[side]]
        corners = self._spaces.domain.mesh.geometry.x[vertices][..., :d]
        edges, arm = corners[:, 1:] - corners[:, :1], self.point - corners[:, 0]
        X = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ arm[..., None])[..., 0]
        barycentric = np.maximum(np.c_[1 - X.sum(axis=1), X], 0)
        X = barycentric[:, 1:] / barycentric.sum(axis=1, keepdims=True)
        distance = np.linalg.norm(arm - np.einsum("cf,cfa->ca", X, edges), axis=1)
        height = slabs.height[first]
        depth = -(arm * slabs.normal[first]).sum(axis=1)
        # A point just outside a curved wall belongs to the cell that `Location` has found.
        behind = (depth > -_TIE * height) | np.isin(cell, self.cells)
        distance[~behind | (distance > height / (d + 1))] = np.inf
        least = self._spaces.comm.allreduce(distance.min(initial=np.inf), op=MPI.MIN)
        chosen = np.isfinite(distance) & (distance <= least + _TIE * height)
        depth = np.where(depth < _TIE * height, 0.0, distance)
        return Chains(first[chosen], depth[chosen], X[chosen])

    def _interpolation(self) -> tuple[Indices, Array, Array]:
        """For each cell that is read, and for its wall and slabs: the slab, share and depth.

        The wall counts as the outermost slab. The shares fall to zero at the centroid's depth.
        """
        cells, slabs, (first, depth, _) = self._spaces.cells, self._spaces.slabs, self.chains
        if not self.in_layer:
            none = np.zeros((len(self.read_cells), 0))
            return none.astype(int), none, none
        counts = slabs.counts[slabs.cell[first], slabs.side[first]][:, None]
        level = np.arange(-1, counts.max(initial=1))
        members = first[:, None] + np.clip(level, 0, counts - 1)
        depths = np.where(level < 0, 0.0, slabs.node[members])
        centroid = slabs.height[first] / (cells.dim + 1)
        shares = np.zeros(depths.shape)
        for k, count in enumerate(counts[:, 0]):
            nodes = np.append(depths[k, : count + 1], centroid[k])
            # The first stretch, from the wall itself, is linear.
            place = np.interp(np.sqrt(depth[k]), np.sqrt(nodes[1:]), range(count + 1))
            place += min(depth[k] / nodes[1], 1)
            shares[k, : count + 1] = np.maximum(1 - np.abs(np.arange(count + 1) - place), 0)
        return members, shares, depths

    def _centroids(self, cells: Indices) -> Array:
        return self._spaces.cells.points(self._spaces.cells.centroid, cells)[
            :, 0, : len(self.point)
        ]

    def _reference(self, x: Array) -> Array:
        """A point, or one for each of `read_cells`, on their reference cells."""
        cells = self._spaces.cells
        arms = x - cells.origin[self.read_cells]
        return np.linalg.solve(cells.jacobian[self.read_cells], arms[..., None])[..., 0]


_NONE: Weights = np.empty(0, np.int32), np.empty(0)


def _component(
    space: HdivSpace, basis: Callable[..., Array], cells: Indices, points: Array, direction: Array
) -> Array:
    """(cells, dofs) Each cell's `basis` at its reference point, along its `direction`."""
    if not space.dofs[cells].size:
        return np.zeros(space.dofs[cells].shape)
    return (basis(cells, np.ascontiguousarray(points)) * direction[:, None]).sum(axis=2)


def _joined(*parts: Weights) -> Weights:
    dofs = np.concatenate([dofs.ravel() for dofs, _ in parts])
    return dofs, np.concatenate([weights.ravel() for _, weights in parts])
