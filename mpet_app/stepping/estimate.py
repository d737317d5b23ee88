"""A step's error in time, estimated from the pressures without forming them.

The displacement and the fluxes follow from the pressures and the loads with no time derivative, so
only the pressures are watched: each network's in L², and each compartment's. A tracer is
one more field, over all the networks and compartments that contain it.

Forming a field from the recycled basis costs far more than a step that needs no sweep. So each
network's pressure is read through a *sketch*: its values are added, with random signs, into 128
sums (the count sketch of Charikar, Chen and Farach-Colton). That is linear, so the solvers carry it
along with the other readings. It keeps the norm of any one field to about 1 / √(2 × 128) = 6%.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from mpet_app.arrays import Array
from mpet_app.case import Case
from mpet_app.discretization.model import DiscreteModel
from mpet_app.parallel import total
from mpet_app.physics.scaling import Scaling, diagonal
from mpet_app.stepping.scheme import StepSolution

# The number of sums in a sketch, which sets its accuracy as above.
_SUMS = 128

type Sample = tuple[float, Array]
"""A time, and the sketches (fields, sums) of the pressures then."""


def pressure_keys(case: Case) -> list[str]:
    """The keys of the networks and then of the compartments, for messages."""
    kinds = "networks", "compartments"
    return [f"{kind}.{name}" for kind in kinds for name in getattr(case, kind)]


class PressureSketch:
    """The sketch of each network's pressure. Its norm is the pressure's root mean square."""

    def __init__(self, model: DiscreteModel) -> None:
        self._spaces = spaces = model.spaces
        #: The fields that `of` gives, by their keys in the case.
        self.fields = pressure_keys(model.case)
        #: How many of them are pressures. The tracers follow.
        self.pressure_count = len(self.fields)
        self.fields += [f"tracers.{name}" for name in model.case.tracers]
        self._porous = sum(entry.porosity is not None for entry in model.case.networks.values())
        # Each point draws its sum and its sign from a hash of its cell's number in the mesh file
        # and its position within that cell. So the steps do not depend on the MPI partition.
        cells = np.array(spaces.domain.mesh.topology.original_cell_index[: spaces.cells.count])
        cell, size = spaces.at_points(np.arange(len(cells))), spaces.basis.size
        order, position = np.argsort(cell, kind="stable"), np.empty_like(cell)
        position[order] = np.arange(len(cell)) - cell[order].searchsorted(cell[order])
        # The points of a cell's slabs are told apart in the high bits.
        numbers = cells[cell] * size + position % size + (position // size << 40)
        draw = (_scrambled(numbers.astype(np.uint64)) % np.uint64(2 * _SUMS)).astype(int)
        entries = np.where(draw % 2, 1, -1) * np.sqrt(
            spaces.mass(np.ones(len(cell))) / spaces.volume
        )
        places = draw // 2, np.arange(len(draw))
        self._matrix = sp.csr_array((entries, places), shape=(_SUMS, len(draw)))

    def read(self, scaling: Scaling, x: Array) -> Array:
        """Collective. (networks × sums,) The sketches of the unknowns `x`, in physical units."""
        sums = (self._matrix @ self._spaces.split(x).p.T) * scaling.pressure_unit
        return total(self._spaces.comm, sums.T.ravel())

    def of(self, solution: StepSolution) -> Array:
        """Collective. (fields, sums) A solution's sketches. Its readings end with `read`'s."""
        n = self._spaces.networks
        sketches = np.zeros((len(self.fields), _SUMS))
        sketches[:n] = solution.readings[-n * _SUMS :].reshape(n, _SUMS)
        sketches[n : self.pressure_count, 0] = solution.pressures
        if solution.tracers is not None:
            held = solution.tracers.means
            sketches[self.pressure_count :] = [self._of_tracer(values) for values in held]
        return sketches

    def _of_tracer(self, values: Array) -> Array:
        """(sums,) The sketch of a tracer's values in the networks' cells and the compartments."""
        spaces, sums = self._spaces, np.zeros(_SUMS)
        *networks, lumps = np.split(values, spaces.cells.count * np.arange(1, self._porous + 1))
        for shift, cells in enumerate(networks):
            sums += np.roll(self._matrix @ spaces.at_points(cells), shift)
        return total(spaces.comm, sums) + np.bincount(np.arange(len(lumps)) % _SUMS, lumps, _SUMS)

    def sensitivity(self, scaling: Scaling) -> Array:
        """Collective. (fields,) About how far a unit residual may move each pressure.

        This is the stability estimate of Hong et al. It uses the Λ of `Scaling.Lambda`, but with
        each network's own R_i in the place of the least one.
        """
        spaces, s = self._spaces, scaling
        Lambda = s.reaction() + diagonal(s.R_least()) + s.coupling(1 / np.maximum(s.m, s.lam))
        # As there, a small shift keeps Λ from being singular in floating point.
        Lambda = Lambda + 1e-12 * diagonal(np.einsum("iip->ip", Lambda))
        inverse = np.einsum("pii->ip", np.linalg.inv(np.moveaxis(Lambda, 2, 0)))
        integrals = total(spaces.comm, spaces.mass(inverse).sum(axis=1))
        networks = s.pressure_unit * np.sqrt(integrals) / spaces.volume
        compartments = [networks.min()] * (self.pressure_count - len(networks))
        tracers = np.zeros(len(self.fields) - self.pressure_count)
        return np.concatenate([networks, compartments, tracers])


def local_error(samples: Sequence[Sample], tau: float) -> Array:
    """(fields,) The error of the newest of q + 2 samples, for the formula of order q with this τ.

    It is τ (t - t_0) ... (t - t_(q-1)) y[t, t_0, ..., t_q], with a divided difference of y: for
    equal steps dt² y″ / 2 at order 1, and 2 dt³ y‴ / 9 at order 2.
    """
    times, differences = np.array([t for t, _ in samples]), np.array([y for _, y in samples])
    for k in range(1, len(samples)):
        differences = -np.diff(differences, axis=0) / (times[:-k] - times[k:])[:, None, None]
    return tau * math.prod(times[0] - times[1:-1]) * sizes(differences[0])


def sizes(sketches: Array) -> Array:
    """(fields,) The root mean square of each field, from its sketch (fields, sums)."""
    return np.linalg.norm(sketches, axis=1)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """A hash of each 64-bit number, with the constants of SplitMix64."""
    numbers = (numbers + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))
