"""A vector of unknowns in physical units, as arrays that no partition affects, and back."""

import numpy as np
from dolfinx import la

from mpet_app.arrays import Array, Indices
from mpet_app.case import Case
from mpet_app.discretization.regions import Regions, of_network, of_solid
from mpet_app.discretization.spaces import Spaces
from mpet_app.parallel import collectively
from mpet_app.physics.scaling import Material


def initial_values(case: Case, spaces: Spaces, regions: Regions) -> Array:
    """The case's `initial` displacement and pressures, with no flux."""
    x, cells, U = np.zeros(spaces.size), spaces.cells, spaces.U
    u, _, p = spaces.split(x)
    points, weights = cells.quadrature(2 * spaces.degree + 1)
    layers = regions.layers(of_solid("initial"))
    with collectively(spaces.comm):
        for i, name in enumerate(case.networks):
            values = regions.field(of_network(name, "initial"), points, 0.0)
            p[i] = spaces.basis.project(values, points, weights).ravel()
        given = np.zeros((cells.count, len(U.element.points) if layers else 0, cells.dim))
        for vector, chosen in layers:
            for axis, value in enumerate(vector):
                given[chosen, :, axis] = regions.sample(value, chosen, U.element.points, 0.0)
    if layers:
        u[:] = U.from_reference(U.interpolate(given))
    return x


def by_cell(spaces: Spaces, names: list[str], x: Array) -> dict[str, Array]:
    """Each cell's coefficients on the reference basis."""
    u, v, p = spaces.split(x)
    arrays = {"displacement": spaces.U.to_reference(u)}
    for name, flux, pressure in zip(names, v, p, strict=True):
        arrays[f"flux_{name}"] = spaces.V.to_reference(flux)
        arrays[f"pressure_{name}"] = pressure.reshape(-1, spaces.basis.size)
    return arrays


def from_cells(spaces: Spaces, names: list[str], arrays: dict[str, Array]) -> Array:
    """The inverse of `by_cell`."""
    fluxes = [spaces.V.from_reference(arrays[f"flux_{name}"]) for name in names]
    pressures = [arrays[f"pressure_{name}"].ravel() for name in names]
    return np.concatenate([spaces.U.from_reference(arrays["displacement"]), *fluxes, *pressures])


def cell_means(spaces: Spaces, names: list[str], material: Material, x: Array) -> dict[str, Array]:
    """Pressures, fluxes (cells, 3) and the effective stress (xx, yy, zz, xy, yz, xz)."""
    u, v, p = spaces.split(x)
    d, (points, weights) = spaces.cells.dim, spaces.cells.quadrature(spaces.degree)

    def mean(values: Array) -> Array:
        values = np.broadcast_to(values, spaces.weights.shape)
        return values.reshape(-1, spaces.basis.size).mean(axis=1)

    means = {f"pressure_{name}": mean(pressure) for name, pressure in zip(names, p, strict=True)}
    for name, flux in zip(names, v, strict=True):
        values = spaces.V.evaluate(spaces.V.to_reference(flux), points)
        means[f"flux_{name}"] = np.pad(
            np.einsum("cqa,q->ca", values, weights), [(0, 0), (0, 3 - d)]
        )
    gradient = spaces.U.mean_gradient(spaces.U.to_reference(u))
    gradient = np.pad(gradient, [(0, 0), (0, 3 - d), (0, 3 - d)])
    i, j = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]
    stress = mean(material.mu)[:, None] * (gradient[:, i, j] + gradient[:, j, i])
    stress[:, :3] += mean(material.lam * spaces.div_u(u))[:, None]
    return means | {"stress": stress}


def vertex_displacement(spaces: Spaces, x: Array) -> tuple[Indices, Array]:
    """The original numbers of this rank's vertices, and the mean of u (vertices, 3) at each."""
    geometry, d = spaces.domain.mesh.geometry, spaces.cells.dim
    corners = np.vstack([np.zeros(d), np.eye(d)])
    values = spaces.U.evaluate(spaces.U.to_reference(spaces.split(x).u), corners)
    sums = la.vector(geometry.index_map(), 4)
    table, vertices = sums.array.reshape(-1, 4), spaces.cells.vertices.ravel()
    table[:, 3] = np.bincount(vertices, minlength=len(table))
    for axis in range(d):
        table[:, axis] = np.bincount(vertices, values[..., axis].ravel(), len(table))
    sums.scatter_reverse(la.InsertMode.add)
    owned = geometry.index_map().size_local
    numbers = np.array(geometry.input_global_indices[:owned], dtype=np.int64)
    return numbers, table[:owned, :3] / table[:owned, 3:]
