"""Joins each bore to the cells that it crosses.

A cell of network i receives WI (P + ρ g·(x - x₀) - p_i) from a bore whose pressure at its first
point x₀ is P. The part in p_i is the lumped term `bore`, and the rest is a source. Under a given
flow, P is the pressure of a compartment with the bore's key.
"""

from dataclasses import dataclass

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.case import Case, CompartmentRef, Value, Well
from mpet_app.case.schema.field_units import acceleration
from mpet_app.case.values.derived import scaled
from mpet_app.discretization.data.materials import Materials
from mpet_app.discretization.spaces.function_spaces import Spaces, at
from mpet_app.discretization.well_index import (
    LAYERS,
    Axis,
    Crossing,
    axial_well_index,
    grown,
    well_index,
)
from mpet_app.errors import InputError
from mpet_app.parallel import total
from mpet_app.physics.scaling import Key


@dataclass(frozen=True, eq=False)
class Bore:
    """A bore on one rank. Its `datum` is P less `offset`, and `weight` is counted likewise."""

    key: str
    networks: list[int]
    datum: Value | CompartmentRef
    offset: float
    cells: Indices
    index: Array  # (n, cells) WI
    weight: Array  # (cells,) the bore's pressure at each centroid, less the datum
    conductance: Array  # (n,) Σ WI, over all ranks
    lift: Array  # (n,) Σ WI weight, over all ranks

    def coefficient(self, spaces: Spaces) -> Array:
        """(n, points) WI per volume."""
        by_cell = np.zeros((spaces.networks, spaces.cells.count))
        by_cell[:, self.cells] = self.index / spaces.cells.volume[self.cells]
        return spaces.at_points(by_cell)

    def flows(self, datum: float, read: Array) -> Array:
        """(n,) Into each network, from Σ WI p (n,)."""
        return self.conductance * datum + self.lift - read

    def at_rest(self, read: Array) -> float:
        """The datum at which it has no net flow, from Σ WI p (n,)."""
        return float((read - self.lift).sum() / self.conductance.sum())


def find_bores(case: Case, spaces: Spaces, materials: Materials, density: Array) -> dict[str, Bore]:
    """Collective. By the wells' names. `density` (n, cells) is that of each network's fluid."""
    return {
        name: _bore(f"wells.{name}", well, case, spaces, materials, density)
        for name, well in case.wells.items()
        if well.radius is not None
    }


def lumped_terms(spaces: Spaces, bores: dict[str, Bore]) -> dict[Key, Array]:
    """The parameter of the term `bore`, in each network that has one."""
    networks = sorted({i for bore in bores.values() for i in bore.networks})
    coefficients = [bore.coefficient(spaces) for bore in bores.values()]
    return {("bore", (i,)): np.sum([k[i] for k in coefficients], axis=0) for i in networks}


def _bore(
    key: str, well: Well, case: Case, spaces: Spaces, materials: Materials, density: Array
) -> Bore:
    names, mesh = list(case.networks), spaces.cells
    networks = [names.index(name) for name in well.networks or names]
    if spaces.degree > 1:
        raise InputError(f"{key}.radius: a bore's well index is for discretization.degree: 1")
    for i in set(networks) & materials.varying_conductivities():
        raise InputError(
            f"{key}.radius: a bore's well index needs a conductivity that is constant in time, "
            f"but that of {names[i]} changes. Mesh the bore, or give a rate and no radius"
        )
    points = np.array(well.path or [well.at, well.at])
    index = np.zeros((len(names), mesh.count))
    for axis in map(Axis, points[:-1], np.diff(points, axis=0)):
        index[networks] += _indices(key, well, axis, spaces, materials, networks)
    conductance = total(spaces.comm, index.sum(axis=1))
    if not conductance.any():
        raise InputError(
            f"{key}.{'path' if well.path else 'at'}: lies outside the mesh. Points are in metres, "
            "whatever mesh.unit is"
        )
    cells = np.flatnonzero(index.any(axis=0))
    rho = spaces.comm.allreduce((index * density).sum()) / conductance.sum()
    gradient = rho * np.array(case.gravity or [0.0] * mesh.dim)
    datum, offset = well.pressure or CompartmentRef(compartment=key), 0.0
    if well.head is not None:
        datum, offset = scaled(well.head, rho * acceleration(case)), float(gradient @ points[0])
    centroids = mesh.points(mesh.centroid, cells)[:, 0, : mesh.dim]
    weight, index = (centroids - points[0]) @ gradient + offset, index[:, cells]
    lift = total(spaces.comm, index @ weight)
    return Bore(key, networks, datum, offset, cells, index, weight, conductance, lift)


def _indices(
    key: str, well: Well, axis: Axis, spaces: Spaces, materials: Materials, networks: list[int]
) -> Array:
    """(networks, cells) WI along one straight stretch. Every rank solves the small problems."""
    assert well.radius is not None
    comm, cells, geometry = spaces.comm, spaces.cells, spaces.domain.mesh.geometry

    def of_all(values: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(values))

    corners = cells.corners()
    vertices = np.asarray(geometry.input_global_indices)[cells.vertices]
    own = Crossing.of(corners, axis, well.radius).part > 0
    patch = grown(vertices, own, LAYERS, of_all)
    corners, vertices, crossed = (of_all(values[patch]) for values in (corners, vertices, own))
    owner = of_all(np.full(own.sum(), comm.rank))
    result = np.zeros((len(networks), cells.count))
    if not crossed.any():
        return result
    find = axial_well_index if cells.axisymmetric else well_index
    for row, i in zip(result, networks, strict=True):
        K = of_all(at(materials.latest.conductivity[i], np.flatnonzero(own)))
        K = K if K.ndim > 1 else K[:, None, None] * np.eye(cells.dim)
        size = np.trace(K, axis1=1, axis2=2)
        # Cells whose tensors differ only in size share one solve.
        shapes = K / size[:, None, None]
        _, firsts, group = np.unique(shapes.round(9), True, True, axis=0)
        index = np.zeros(len(K))
        for k, first in enumerate(firsts):
            wanted = crossed.copy()
            wanted[crossed] = group == k
            bore = axis, well.radius, well.skin or 0.0, spaces.corrects_flat_cells
            index[group == k] = find(corners, vertices, wanted, shapes[first], *bore)
        if not (np.isfinite(index) & (index > 0)).all():
            raise InputError(
                f"{key}.radius: the cells at the bore are too small for a radius of "
                f"{well.radius:g} m{f' and a skin of {well.skin:g}' if well.skin else ''}. They "
                "must be over ten times as wide as radius × exp(-skin). Coarsen them, or mesh the "
                "bore as a boundary"
            )
        row[own] = (size * index)[owner == comm.rank]
    return result
