"""The effective stress that the solid bears at u = 0."""

import basix.ufl
import numpy as np
from dolfinx import fem

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case import Case, Value
from mpet_app.case.schema.tensors import AtRest, Tensor
from mpet_app.discretization.data.overburden import Overburden
from mpet_app.discretization.data.regions import Regions, of_solid
from mpet_app.discretization.data.tensors import sample_tensor
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.mesh.geometry import place
from mpet_app.parallel import collectively


def initial_stress(case: Case, spaces: Spaces, regions: Regions) -> fem.Function | None:
    """Collective. σ₀ (3, 3), projected on polynomials of the elements' degree, if there is any."""
    layers = regions.layers(of_solid("initial_stress"))
    if not layers:
        return None
    points, weights = spaces.cells.quadrature(max(2 * spaces.degree + 1, 5))
    table = basix.ufl.element("DG", spaces.cells.type, spaces.degree).tabulate(0, points)[0]
    projection = np.linalg.solve((table.T * weights) @ table, table.T * weights)
    stress = fem.Function(fem.functionspace(spaces.domain.mesh, ("DG", spaces.degree, (3, 3))))
    nodal, dofs = stress.x.array.reshape(-1, 3, 3), stress.function_space.dofmap.list
    if any(isinstance(given, AtRest) for given, _ in layers):
        overburden = Overburden(case, spaces, regions, points, weights)
    with collectively(spaces.comm):
        for given, cells in layers:
            if isinstance(given, AtRest):
                k0 = regions.sample(given.k0, cells, points, 0.0)
                if (k0 < 0).any():
                    raise InputError(
                        f"{given.k0.key}: must not be negative, but falls to {k0.min():g}"
                    )
                values = overburden.stress(k0, cells)
            else:
                values = _sample(regions, given, cells, points)
            size = values.shape[-1]
            nodal[dofs[cells], :size, :size] = np.einsum("jq,cqab->cjab", projection, values)
            if size == 2 and spaces.cells.axisymmetric:  # the hoop stress that a uniform one needs
                nodal[dofs[cells], 2, 2] = nodal[dofs[cells], 0, 0]
    stress.x.scatter_forward()
    return stress


def _sample(regions: Regions, given: Tensor, cells: Indices, points: Array) -> Array:
    """(cells, q, d, d), or (cells, q, 3, 3) for a diagonal with σ_zz."""

    def sample(value: Value, tensor: bool) -> Array:
        values = regions.sample(value, cells, points, 0.0, tensor=tensor)
        if tensor and values.ndim == 2:
            raise InputError(f"{value.key}: {value.origin} has 1 component; a stress has more")
        return values

    def where(bad: Mask) -> str:
        return f"at {place(regions.cells.points(points, cells)[bad][0, : regions.cells.dim])}"

    return sample_tensor(given, sample, where, definite=False)
