"""The pressures at the probes, by a linear reconstruction with a limiter.

At degree 1 a cell has one pressure p_c, and a probe at x reads p = p_c + g·(x - x_c), with Darcy's
gradient g = ρ gravity - K⁻¹v. That is of second order, but beside a front that the mesh does not
resolve, g is far too steep. So p is kept within the range of the samples p_j around it: the cells
that share a vertex with its own, and the pressures given on their boundary facets.

On a wall with a flux, or under gravity, the true pressure does lie beyond all samples. With
q_j = g·(x_j - x), the reconstruction overshoots them by max(0, -max q_j). The range is widened by
that much if it fits them: if p_j - q_j varies little beside q_j. Where the solution is smooth, the
limiter thus moves a probe by O(h²) at most. It is not linear, so it is applied last, after the
recycled readings have been combined.

A probe inside a wall layer reads the slabs, which resolve the front, and is not limited. If it lies
on a wall with a given pressure, it reads that.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.constraints.conditions import Patch
from mpet_app.discretization.data.regions import of_network
from mpet_app.discretization.model import DiscreteModel
from mpet_app.parallel import collectively, total
from mpet_app.physics.boundaries import Pressure

# The reconstruction is trusted fully if p_j - q_j varies by less than this fraction of q_j's range.
_FITS = 0.25
# It is not trusted at all above this fraction. A gradual change keeps the probe continuous in time.
_MISSES = 0.5


class ProbePressures:
    """Its results have the shape (probes, networks). All methods are collective."""

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._at = model, model.readings.places
        # A *pair* is one probe and one network.
        self._pairs = list(itertools.product(model.readings.probes, model.case.networks))
        self._shape = len(model.readings.probes), len(model.case.networks)
        self._limited = bool(self._pairs) and model.spaces.degree == 1
        if self._limited:
            self._place_samples()
        self._hydrostatic = self._hydrostatic_part(0.0)
        layers = (model.regions.layers(of_network(n, "density")) for n in model.case.networks)
        self._density_varies = any(value.varies_in_time for net in layers for value, _ in net)
        self._in_layer = np.array([probe.in_layer for probe, _ in self._pairs], dtype=bool)
        self._on_walls = dict(self._drained_walls())

    def initial(self) -> Array:
        """The case's own initial values."""
        comm = self._model.spaces.comm
        with collectively(comm):
            values = [
                probe.share * self._sample(name, "initial", probe.cells, probe.reference, 0.0).sum()
                for probe, name in self._pairs
            ]
        return total(comm, values).reshape(self._shape)

    def at(self, t: float, readings: Array, compartments: Array) -> Array:
        """From a solution's readings and its compartments' pressures."""
        if self._density_varies:
            self._hydrostatic = self._hydrostatic_part(t)
        named = dict(zip(self._model.case.compartments, compartments, strict=True))
        p = readings[self._at["pressure"]] + self._hydrostatic[:, 0]
        if self._limited:
            given = (patch.pressure(x, t, named) for patch, x in self._walls)
            samples = np.concatenate([readings[self._at["neighbours"]], *given])[self._places]
            darcy = readings[self._at["gradient"]].reshape(len(p), -1)
            rises = np.einsum("ija,ia->ij", self._arms, darcy + self._hydrostatic[:, 1:])
            rises += np.einsum("ija,ia->ij", self._offsets, darcy)
            p = np.where(self._in_layer, p, limited(p, samples, rises))
        for pair, patch in self._on_walls.items():
            point = self._pairs[pair][0].point
            p[pair] = patch.pressure(np.pad(point, (0, 3 - len(point)))[None], t, named)[0]
        return p.reshape(self._shape)

    def _drained_walls(self) -> Iterator[tuple[int, Patch]]:
        """Each pair that lies on a wall with slabs and a given pressure, and that wall."""
        conditions, comm = self._model.conditions, self._model.spaces.comm
        for pair in np.flatnonzero(self._in_layer):
            for patch in conditions.fluid[pair % self._shape[1]]:
                touching = np.isin(self._pairs[pair][0].on_walls, patch.facets).sum()
                if patch.kind is Pressure and comm.allreduce(int(touching)):
                    yield int(pair), patch

    def _place_samples(self) -> None:
        """Find each pair's samples among the neighbours' readings and the walls' values."""
        model, d = self._model, self._model.spaces.cells.dim
        counter = itertools.count()
        # An arm is the vector from a probe to one of its samples.
        arms = [list(probe.arms) for probe, _ in self._pairs]
        places = [[next(counter) for _ in own] for own in arms]
        # In a stretched cell, the pressure dof is the value at a point offset from the centroid.
        rules = model.spaces.drag_rules(model.materials.latest.conductivity)
        offsets = [
            list(np.concatenate(model.spaces.comm.allgather(rule.pressure_offset[probe.around])))
            for probe in model.readings.probes
            for rule in rules
        ]
        self._walls: list[tuple[Patch, Array]] = []
        for network, patches in enumerate(model.conditions.fluid):
            for patch in (patch for patch in patches if patch.kind is Pressure):
                points = [probe.corners_around(patch.facets) for probe in model.readings.probes]
                for k, (probe, own) in enumerate(zip(model.readings.probes, points, strict=True)):
                    pair = k * self._shape[1] + network
                    arms[pair] += list(own[:, :d] - probe.point)
                    offsets[pair] += list(0 * own[:, :d])
                    places[pair] += [next(counter) for _ in own]
                if any(map(len, points)):
                    self._walls.append((patch, np.concatenate(points)))
        # A repeated sample changes no range, so repeating makes the lists equally long.
        longest = max(map(len, places))
        self._places = np.array([np.resize(own, longest) for own in places])
        self._arms, self._offsets = (
            np.array([np.resize(own, (longest, d)) for own in each]) for each in (arms, offsets)
        )

    def _hydrostatic_part(self, t: float) -> Array:
        """Gravity's part in each pair's pressure and in its gradient: (pairs, 1 + d)."""
        case, spaces = self._model.case, self._model.spaces
        if case.gravity is None:
            return np.zeros((len(self._pairs), 1 + spaces.cells.dim))
        gravity, parts = np.array(case.gravity), []
        with collectively(spaces.comm):
            for probe, name in self._pairs:
                density = self._sample(name, "density", probe.read_cells, spaces.cells.centroid, t)
                weight = probe.read_share * np.outer(density, gravity)
                parts.append([np.sum(weight * probe.descent), *weight.sum(axis=0)])
        return total(spaces.comm, parts).reshape(len(self._pairs), 1 + len(gravity))

    def _sample(self, network: str, key: str, cells: Indices, points: Array, t: float) -> Array:
        """A network's value at one reference point in each of a few cells."""
        regions, result = self._model.regions, np.zeros(len(cells))
        points = np.broadcast_to(points, (len(cells), 1, points.shape[-1]))
        for value, layer in regions.layers(of_network(network, key)):
            inside = np.isin(cells, layer)
            result[inside] = regions.sample(value, cells[inside], points[inside], t)[:, 0]
        return result


def limited(p: Array, samples: Array, rises: Array) -> Array:
    """Clip each p to the widened range of its `samples` (len(p), j). `rises` are the q_j."""
    least, most = rises.min(axis=1), rises.max(axis=1)
    misfit = np.ptp(samples - rises, axis=1)
    share = np.divide(misfit, most - least, out=np.zeros(len(p)), where=most > least)
    trust = np.clip((_MISSES - share) / (_MISSES - _FITS), 0, 1)
    low = samples.min(axis=1) - trust * np.maximum(least, 0)
    high = samples.max(axis=1) + trust * np.maximum(-most, 0)
    return np.clip(p, low, high)
