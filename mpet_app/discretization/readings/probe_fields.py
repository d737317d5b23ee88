"""The effective stress and the Darcy flux at a probe, as weights on the dofs.

Both are those of the cells that touch the point, so they are one order less accurate than the
displacement. Inside a wall layer, the slabs add their own strain and their own normal flux.
"""

from collections.abc import Iterator

import basix.ufl
import numpy as np
from dolfinx import fem

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.readings.probes import Probe
from mpet_app.discretization.spaces.function_spaces import Spaces, at
from mpet_app.discretization.spaces.hdiv import Weights
from mpet_app.parallel import total
from mpet_app.physics.residual import TERMS
from mpet_app.physics.scaling import Material

#: The components of the stress that are reported, in 2D and in 3D.
STRESSES = {2: ("xx", "yy", "zz", "xy"), 3: ("xx", "yy", "zz", "xy", "yz", "xz")}


type Row = dict[tuple[str, int], Weights]
"""A functional's weights on the fields that it reads, by name (u, v or p) and network."""


def stress_rows(spaces: Spaces, probe: Probe, material: Material) -> list[Row]:
    """One for each of `STRESSES`, less the initial stress."""
    d = spaces.cells.dim
    mu, lam = (_at_probe(spaces, probe, modulus) for modulus in (material.mu, material.lam))
    of_u = probe.share * _hooke(_gradients(spaces, probe), mu[:, None], lam[:, None], d)
    dofs = spaces.U.dofs[probe.cells].ravel()
    rows: list[Row] = [{("u", 0): (dofs, of_u[..., k].ravel())} for k in range(of_u.shape[-1])]
    if len(probe.chains.first):
        for row, in_slabs in zip(rows, _slab_stress(spaces, probe, material), strict=True):
            row |= in_slabs
    return rows


def _slab_stress(spaces: Spaces, probe: Probe, material: Material) -> Iterator[Row]:
    """A slab strains across itself, by its pressure's excess over the cell's mean."""
    slabs, first = spaces.slabs, probe.chains.first
    normal, outermost = slabs.normal[first], slabs.points[first, 0]
    mu, lam = at(material.mu, outermost), at(material.lam, outermost)
    strain = TERMS["slab_strain"].form(1 / (lam + 2 * mu), 1.0)
    per_excess = _hooke(
        np.einsum("s,sa,sb->sab", strain, normal, normal), mu, lam, spaces.cells.dim
    )
    points, shares = probe.slab_points()
    excess = slabs.excess()[points.ravel()].tocoo()
    weights, chain = excess.data * shares.ravel()[excess.row], excess.row // points[0].size
    drops = [probe.wall_drop(K) for K in material.conductivity]
    for component in per_excess.T:
        row: Row = {}
        for i, (alpha, (dofs, drop)) in enumerate(zip(material.alpha, drops, strict=True)):
            factor = at(alpha, outermost) * component
            row["p", i] = excess.col, factor[chain] * weights
            row["v", i] = dofs.ravel(), (factor[:, None] * drop).ravel()
        yield row


def initial_stress_at(spaces: Spaces, probe: Probe, stress: fem.Function | None) -> Array:
    """Collective. The components `STRESSES` of σ₀."""
    tensor, count = np.zeros((3, 3)), len(probe.cells)
    if stress is not None and count:
        points = np.zeros((count, 3))
        points[:, : len(probe.point)] = probe.point
        values = stress.eval(points, probe.cells.astype(np.int32)).reshape(count, 3, 3)
        tensor = probe.share * values.sum(axis=0)
    return total(spaces.comm, _components(tensor, spaces.cells.dim))


def flux_weights(spaces: Spaces, probe: Probe) -> list[Weights]:
    """For each axis. The flux across the slabs is linear in the depth between their faces."""
    V, slabs, cells = spaces.V, spaces.slabs, probe.read_cells
    dofs = [V.unbroken[V.core[cells]].ravel()]
    weights = [_basis(spaces, cells, probe.in_read_cells()).reshape(-1, spaces.cells.dim)]
    for k, (first, depth, X) in enumerate(zip(*probe.chains, strict=True)):
        side = slabs.side[first]
        chain = first + np.arange(slabs.counts[cells[k], side])
        faces = np.vstack([V.outer[first], V.inner[chain]])
        place = np.interp(depth, [0, *slabs.inner[chain]], range(len(faces)))
        shares = np.maximum(1 - np.abs(np.arange(len(faces)) - place), 0)
        shares[-1] -= 1  # The core's flux has the innermost face's already.
        point = np.ascontiguousarray(spaces.cells.on_sides(X[None])[side])
        on_facet = V.basis(cells[[k]], point)[0] / slabs.breadth[first]
        across = np.outer(on_facet[V.slab_dofs[side]] @ slabs.normal[first], slabs.normal[first])
        dofs.append(V.unbroken[faces].ravel())
        weights.append(np.kron(shares[:, None], across))
    return [(np.concatenate(dofs), probe.read_share * w) for w in np.concatenate(weights).T]


def _basis(spaces: Spaces, cells: Indices, points: Array) -> Array:
    if not len(cells):
        return np.zeros((0, spaces.V.dofs.shape[1], spaces.cells.dim))
    return spaces.V.flux_basis(cells, np.ascontiguousarray(points))


def _gradients(spaces: Spaces, probe: Probe) -> Array:
    """(cells, dofs, 3, 3) Of the displacement's basis, which Lagrange's interpolates exactly."""
    cells, U, d = probe.cells, spaces.U, spaces.cells.dim
    gradients = np.zeros((len(cells), U.dofs.shape[1], 3, 3))
    if not len(cells):
        return gradients
    lagrange = basix.ufl.element("DG", spaces.cells.type, spaces.degree).basix_element
    values = np.array([U.basis(cells, np.tile(node, (len(cells), 1))) for node in lagrange.points])
    slopes = lagrange.tabulate(1, np.ascontiguousarray(probe.reference[:, 0]))[1:, :, :, 0]
    inverse = np.linalg.inv(spaces.cells.jacobian[cells])
    gradients[..., :d, :d] = np.einsum("ncja,rcn,crb->cjab", values, slopes, inverse)
    if spaces.cells.axisymmetric:
        _, over_x = spaces.cells.division(spaces.basis, cells, probe.reference)
        gradients[..., 2, 2] = np.einsum("ncj,cn->cj", values[..., 0], over_x[:, 0])
    return gradients


def _at_probe(spaces: Spaces, probe: Probe, coefficient: Array) -> Array:
    """(cells,) A coefficient's polynomial, as the forms take it, at the point."""
    basis = spaces.basis
    if not len(probe.cells):
        return np.zeros(0)
    values = at(
        spaces.flattened(coefficient), probe.cells[:, None] * basis.size + range(basis.size)
    )
    return (values * basis.at(np.ascontiguousarray(probe.reference[:, 0]))).sum(axis=1)


def _hooke(gradient: Array, mu: Array, lam: Array, dim: int) -> Array:
    """(..., components) The effective stress of displacement gradients, 2 by 2 or 3 by 3."""
    d = gradient.shape[-1]
    stress = (lam * np.einsum("...aa->...", gradient))[..., None, None] * np.eye(3)
    stress[..., :d, :d] += mu[..., None, None] * (gradient + gradient.swapaxes(-1, -2))
    return _components(stress, dim)


def _components(tensors: Array, dim: int) -> Array:
    rows, columns = (["xyz".index(name[k]) for name in STRESSES[dim]] for k in (0, 1))
    return tensors[..., rows, columns]
