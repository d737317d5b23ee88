"""The pressures in the wall layers of a saved step, along a line.

A step file's cell arrays are means, which hide a boundary layer that is thinner than the cell.
Its restart data hold the slabs that resolve it; see `physics.wall_layers`. A point reads the chain
of slabs behind the nearest facet, by interpolation in the logarithm of the depth, as a probe does.
"""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mpet_app.arrays import Array, Indices
from mpet_app.errors import InputError
from mpet_app.physics import wall_layers
from mpet_app.plot.body import TOLERANCE, Body, span_where_positive
from mpet_app.results import stepfile

logger = logging.getLogger(__name__)

_COUNTS, _THINNING = "slab_counts", "slab_thinning"


class Chains:
    """The chains of slabs that the line from `a` to `b` passes through, in the step file `path`.

    A place on the line is given by its share of the way.

    Attributes:
        shares: Where the line is at the depth of a slab's pressure.
        cells: The cell of that slab.
    """

    def __init__(self, path: Path, body: Body, a: Array, b: Array) -> None:
        self._body, self._a, self._b, d = body, a, b, body.dimension
        counts = np.zeros(body.cells.shape, dtype=int)
        self._thinning, saved = np.ones(counts.shape), stepfile.state_names(path)
        if _THINNING in saved:  # An axisymmetric cell has room for less than a plane one.
            self._thinning = stepfile.read_state(path, _THINNING, slice(None))
        if _COUNTS in saved:
            counts = stepfile.read_state(path, _COUNTS, slice(None)).astype(int)
            self._case: dict[str, Any] = yaml.safe_load(stepfile.read_header(path).case)
            self._degree: int = self._case["discretization"]["degree"]
        self._counts = counts
        cell, side = np.nonzero(counts)

        # The side i lies opposite the vertex i, so that vertex's coordinate measures the depth.
        at_origin_and_axes = np.broadcast_to(a + np.eye(4)[:, 1:], (len(cell), 4, 3))
        coordinates = body.barycentric(at_origin_and_axes, cell)
        start, gradients = coordinates[:, 0], coordinates[:, 1:] - coordinates[:, :1]
        own = np.arange(len(cell))
        height = 1 / np.linalg.norm(gradients[own, :, side], axis=1)
        normal = gradients[own, :, side] * height[:, None]
        ends = np.stack([start, start + (b - a) @ gradients], axis=1)
        depths = ends[own, :, side] * height[:, None]
        feet = ends - depths[..., None] * np.einsum("ca,cav->cv", normal, gradients)[:, None]
        # Behind the facet, its foot is on the facet and it is no deeper than the centroid.
        relative = depths[..., None] / height[:, None, None]
        bounds = np.concatenate([feet, relative, 1 / (d + 1) - relative], axis=2)
        enter, leave = span_where_positive(bounds[:, 0] + TOLERANCE, bounds[:, 1] - bounds[:, 0])
        passed = leave > enter
        self._cell, self._side, self._height = cell[passed], side[passed], height[passed]
        self._spans, self._depths = np.c_[enter, leave][passed], depths[passed]

        shares, cells = [np.empty(0)], [np.empty(0, dtype=int)]
        for chain, (first, last, low, high) in enumerate(np.c_[self._depths, self._spans]):
            if abs(last - first) > TOLERANCE * self._height[chain]:
                found = (self._nodes(chain)[:-1] - first) / (last - first)
                shares.append(found[(low <= found) & (found <= high)])
                cells.append(np.full(len(shares[-1]), self._cell[chain]))
        self.shares: Array = np.concatenate(shares)
        self.cells: Indices = np.concatenate(cells)

    def read(self, path: Path, network: str, shares: Array, values: Array) -> Array:
        """`values` at `shares`, with the network's pressure wherever that is in a layer."""
        if not len(self._cell) or (weight := self._weights.get(network)) is None:
            return values
        slabs, cores = (
            stepfile.read_state(path, f"{kind}_{network}", slice(None))
            for kind in ("slabs", "pressure")
        )
        points = self._a + np.outer(shares, self._b - self._a)
        values, nearest = values.copy(), np.full(len(shares), np.inf)
        per_slab = slabs.shape[1] // self._counts.sum(axis=1).max()
        for chain, (cell, side) in enumerate(zip(self._cell, self._side, strict=True)):
            before, count = self._counts[cell, :side].sum(), self._counts[cell, side]
            own = slabs[cell].reshape(-1, per_slab)[before : before + count].mean(axis=1)
            # Less the water's weight, at the place to which each pressure is referred.
            corners = self._body.points[self._body.cells[cell]]
            referred = corners if self._degree == 1 else np.delete(corners, side, axis=0)
            core = cores[cell].mean() - weight @ self._core_point(cell)
            excess = np.append(own - weight @ referred.mean(axis=0), core)

            (low, high), nodes = self._spans[chain], self._nodes(chain)
            depth = np.interp(shares, [0, 1], self._depths[chain])
            here = (low <= shares) & (shares <= high) & (depth < nearest)
            depth = nearest[here] = depth[here]
            inside = np.interp(np.log(depth.clip(min=nodes[0])), np.log(nodes), excess)
            # Nearer to the wall than the first slab, the pressure is linear.
            slope = (excess[1] - excess[0]) / (nodes[1] - nodes[0])
            values[here] = inside + slope * (depth - nodes[0]).clip(max=0) + points[here] @ weight
        return values

    def _core_point(self, cell: int) -> Array:
        """Where the core has its mean pressure. From degree 2, the slabs' share moves that."""
        corners, d = self._body.points[self._body.cells[cell]], self._body.dimension
        whole, has_chain = self._body.mean_point(corners, self._degree), self._counts[cell] > 0
        if self._degree == 1:
            return whole
        facets = (corners.sum(axis=0) - corners) / d
        end = wall_layers.extent(d, self._degree)[1]
        taken = has_chain * end * self._thinning[cell] / has_chain.sum()
        if self._body.axisymmetric:
            taken *= facets[:, 0] / corners[:, 0].mean()
        return (whole - taken @ facets) / (1 - taken.sum())

    def _nodes(self, chain: int) -> Array:
        """The depths of a chain's pressures, and then that of its cell's centroid."""
        cell, side, d = self._cell[chain], self._side[chain], self._body.dimension
        level = np.arange(self._counts[cell, side])
        shares = wall_layers.depths(level, level[::-1], *wall_layers.extent(d, self._degree))[1]
        shares *= self._thinning[cell, side] / d / np.count_nonzero(self._counts[cell])
        return self._height[chain] * np.append(shares, 1 / (d + 1))

    @cached_property
    def _weights(self) -> dict[str, Array]:
        """ρ g of each network for which it is one known vector. A step file does not hold it."""
        if not any(self._case.get("gravity", ())):
            return dict.fromkeys(self._case["networks"], np.zeros(3))
        from mpet_app.case.compose.loading import validate
        from mpet_app.case.schema.field_units import in_model_terms

        try:
            case = in_model_terms(validate(self._case, None))
        except InputError as error:
            logger.info("The profile shows cell means, since the case cannot be read: %s", error)
            return {}
        gravity, weights = np.pad(case.gravity or (), (0, 3 - self._body.dimension)), {}
        for name, network in case.networks.items():
            density = network.density.constant if network.density else 0.0
            regional = (region.networks.get(name) for region in case.regions.values())
            if density is None or any(entry and entry.density for entry in regional):
                logger.info("The density of %s varies, so its profile shows cell means.", name)
            else:
                weights[name] = density * gravity
        return weights
