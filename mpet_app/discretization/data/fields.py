"""A vector of unknowns in physical units, as arrays that no partition affects, and back."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import Case
from mpet_app.discretization.data.regions import Regions, of_network, of_solid
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.parallel import collectively
from mpet_app.physics.scaling import Material

SLAB_COUNTS = "slab_counts"
"""The name of a checkpoint's array (cells, d + 1) with the number of slabs behind each side."""
SLAB_THINNING = "slab_thinning"
"""Likewise `Slabs.thinning` of an axisymmetric body, which only the pictures read."""


def placed_initial_values(
    case: Case, spaces: Spaces, regions: Regions, material: Material
) -> Array:
    """`initial_values`, with each pressure taken where it stands.

    At degree 1, the pressure of a slab or of a flat cell does not stand at the centroid. It gets
    what the initial gradient adds there, beyond the hydrostatic one. So a steady flow stays steady.
    """
    x, cells = initial_values(case, spaces, regions), spaces.cells
    if spaces.degree > 1:
        return x
    points, weights = cells.quadrature(3)
    fit = np.linalg.pinv(np.sqrt(weights)[:, None] * (points - cells.centroid)) * np.sqrt(weights)
    gravity = np.array(case.gravity or [0.0] * cells.dim)
    fields = spaces.split(x).p, case.networks, spaces.pressure_offsets(material.conductivity)
    for p, name, offsets in zip(*fields, strict=True):
        values = regions.field(of_network(name, "initial"), points, 0.0)
        slopes = (values - values[:, :1]) @ fit.T  # on the reference cell
        gradient = np.linalg.solve(cells.jacobian.swapaxes(1, 2), slopes[..., None])[..., 0]
        with collectively(spaces.comm):
            gradient -= regions.field(of_network(name, "density"), cells.centroid, 0.0) * gravity
        p += (gradient[spaces.slabs.parent] * offsets).sum(axis=1)
    return x


def initial_values(case: Case, spaces: Spaces, regions: Regions) -> Array:
    """The case's `initial` displacement and pressures, projected on the cells, with no flux."""
    x, cells, U = np.zeros(spaces.size), spaces.cells, spaces.U
    u, _, p = spaces.split(x)
    points, weights = cells.quadrature(2 * spaces.degree + 1)
    layers = regions.layers(of_solid("initial"))
    with collectively(spaces.comm):
        for i, name in enumerate(case.networks):
            values = regions.field(of_network(name, "initial"), points, 0.0)
            p[i] = spaces.slabs.of_cells(spaces.basis.project(values, points, weights).ravel())
        given = np.zeros((cells.count, len(U.element.points) if layers else 0, cells.dim))
        for vector, chosen in layers:
            for axis, value in enumerate(vector):
                given[chosen, :, axis] = regions.sample(value, chosen, U.element.points, 0.0)
    if layers:
        u[:] = U.from_reference(U.interpolate(given))
    return x


def by_cell(spaces: Spaces, names: list[str], x: Array) -> dict[str, Array]:
    """Each cell's coefficients on the reference basis, and the pressures of its slabs."""
    (u, v, p), slabs = spaces.split(x), spaces.slabs
    width = spaces.comm.allreduce(slabs.widest, op=MPI.MAX)
    arrays = {"displacement": spaces.U.to_reference(u)} if spaces.deforms else {}
    for name, flux, pressure in zip(names, v, p, strict=True):
        arrays[f"flux_{name}"] = spaces.V.to_reference(flux)
        arrays[f"pressure_{name}"] = pressure[: spaces.cell_points].reshape(-1, spaces.basis.size)
        if width:
            arrays[f"slabs_{name}"] = slabs.padded(pressure, width)
    if width and spaces.cells.axisymmetric:
        arrays[SLAB_THINNING] = slabs.thinning
    return arrays | ({SLAB_COUNTS: slabs.counts.astype(float)} if width else {})


def from_cells(spaces: Spaces, names: list[str], arrays: dict[str, Array]) -> Array:
    """The inverse of `by_cell`. No step needs the fluxes between the slabs, which are left zero."""
    fluxes = [spaces.V.from_reference(arrays[f"flux_{name}"]) for name in names]
    pressures = []
    for name in names:
        pressures.append(arrays[f"pressure_{name}"].ravel())
        if spaces.slabs.count:
            pressures.append(spaces.slabs.unpadded(arrays[f"slabs_{name}"]))
    u = spaces.U.from_reference(arrays["displacement"]) if spaces.deforms else np.zeros(0)
    return np.concatenate([u, *fluxes, *pressures])
