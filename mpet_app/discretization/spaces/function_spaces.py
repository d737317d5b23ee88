"""The discrete spaces, and the layout of one rank's unknowns."""

from functools import cached_property
from typing import NamedTuple

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Indices
from mpet_app.case import Discretization
from mpet_app.discretization.compiler import assemble_matrix, compile_form
from mpet_app.discretization.spaces.cells import Cells
from mpet_app.discretization.spaces.elements import PressureBasis, displacement_element
from mpet_app.discretization.spaces.facets import Facets
from mpet_app.discretization.spaces.fluxes import FluxSpace
from mpet_app.discretization.spaces.hdiv import HdivSpace, ZeroSpace
from mpet_app.discretization.spaces.slabs import Slabs
from mpet_app.mesh import Domain
from mpet_app.parallel import total
from mpet_app.physics import flat_cells
from mpet_app.physics.residual import TERMS


class Fields(NamedTuple):
    """Views of one vector of unknowns, or of right-hand sides."""

    u: Array  # (displacement dofs,)
    v: Array  # (networks, flux dofs)
    p: Array  # (networks, pressure points)


class Spaces:
    """U, V and P of the paper. A rank's unknowns are one vector [u | v_1..v_n | p_1..p_n].

    Each network has a pressure at each *point*: first the *cell points*, which are the dofs of the
    cells' polynomials, and then those of the slabs. The pressures' mass matrix is diagonal.

    Attributes:
        deforms: Whether there is a displacement.
        weights: (points,) The volume that each point stands for.
        Bu: (div w, q): cell points by ghosted dofs.
    """

    def __init__(
        self, domain: Domain, networks: int, elements: Discretization, deforms: bool
    ) -> None:
        self.domain, self.comm, self.networks = domain, domain.mesh.comm, networks
        self.degree, self.deforms = elements.degree, deforms
        self.flat_cells = elements.flat_cells
        self.corrects_flat_cells = self.degree == 1 and elements.flat_cells == "corrected"
        self.cells = cells = Cells(domain)
        self.facets = Facets(domain, cells, 2 * self.degree + 2, domain.exterior)
        self.basis = PressureBasis(cells.type, self.degree)
        self.P = fem.functionspace(domain.mesh, self.basis.element)
        self.V = FluxSpace(domain, cells, self.facets, self.basis)
        self.U: HdivSpace = ZeroSpace(domain, cells)
        self.cell_points = cells.count * self.basis.size
        self.Bu = sp.csr_array((self.cell_points, 0))
        if deforms:
            element = displacement_element(cells.type, elements.displacement, self.degree)
            self.U = HdivSpace(domain, cells, self.facets, element)
            u, q = ufl.TrialFunction(self.U.space), ufl.TestFunction(self.P)
            lagrange = self.local_matrix(TERMS["dilation"].form(1, u, q))
            change = sp.kron(sp.eye_array(cells.count), self.basis.to_lagrange.T, format="csr")
            self.Bu = change @ lagrange[self.P.dofmap.list[: cells.count].ravel()]
        self.volume = float(total(self.comm, cells.volume.sum()))
        self.cut_slabs(np.zeros((cells.count, cells.dim + 1), dtype=np.int64))

    def cut_slabs(self, counts: Indices) -> None:
        """Lay out the unknowns, with `counts` (cells, d + 1) slabs behind each side. Collective.

        Where slabs are needed depends on coefficients and conditions that are sampled on these
        spaces. So this is the last step in making them, before any vector of unknowns exists.
        """
        self.slabs = Slabs(self.cells, self.basis, counts)
        self.V.lay_out(self.slabs)
        self.weights = self.slabs.weights
        self.size = self.U.size + self.networks * (self.V.size + len(self.weights))
        self.unknowns = int(total(self.comm, self.size))

    @cached_property
    def Bv(self) -> sp.csr_array:
        """(div z, q): points by ghosted dofs."""
        return self.V.broken_divergence() @ self.V.gather

    def drag_rules(self, conductivities: tuple[Array, ...]) -> list[flat_cells.Rule]:
        """At degree 1, the quadrature of each network's drag."""
        own = [self.cell_part(K) for K in conductivities]
        if any(K.ndim > 1 for K in own):
            return self._rules(own)
        return [self._unit_rule._replace(resistance=self._unit_rule.resistance / K) for K in own]

    @cached_property
    def _unit_rule(self) -> flat_cells.Rule:
        return self._rules([np.ones(1)])[0]

    def _rules(self, conductivities: list[Array]) -> list[flat_cells.Rule]:
        jacobian, corrected = self.cells.jacobian, self.corrects_flat_cells
        if self.V.sections is None:
            return flat_cells.rules(jacobian, conductivities, corrected)
        to_plane = self.V.sections.to_plane
        return [
            rule._replace(offset=np.linalg.solve(to_plane, rule.offset[..., None])[..., 0])
            for rule in flat_cells.rules(to_plane @ jacobian, conductivities, corrected, True)
        ]

    @cached_property
    def flat(self) -> fem.Function | None:
        """The `flat_cells.relaxation` of the elasticity, where it has a Gauss rule. Collective."""
        cells = self.cells
        if cells.axisymmetric or (cells.dim == 3 and self.degree > 1):
            return None
        function = fem.Function(fem.functionspace(self.domain.mesh, ("DG", 0)))
        if self.flat_cells == "corrected":
            dofs = function.function_space.dofmap.list[: cells.count, 0]
            function.x.array[dofs] = flat_cells.relaxation(cells.jacobian)
            function.x.scatter_forward()
        return function

    @cached_property
    def hoop(self) -> fem.Function | None:
        """In an axisymmetric body, the weights that `kinematics.strain` takes. Collective."""
        if not self.cells.axisymmetric:
            return None
        lagrange = basix.ufl.element("DG", self.cells.type, self.degree)
        element = "DG", 2 * self.degree - 1, (lagrange.dim,)
        function = fem.Function(space := fem.functionspace(self.domain.mesh, element))
        points = space.element.interpolation_points
        _, on_values = self.cells.division(self.basis, slice(None), points)
        # A polynomial's derivatives at any one point give its values at all the nodes.
        to_values = np.linalg.inv(lagrange.tabulate(self.degree, points).swapaxes(0, 1))
        weights = np.einsum("cqn,qnk->cqk", on_values, to_values)
        function.x.array.reshape(-1, lagrange.dim)[space.dofmap.list[: self.cells.count]] = weights
        function.x.scatter_forward()
        return function

    def pressure_offsets(self, conductivities: tuple[Array, ...]) -> Array:
        """(n, points, d) At degree 1, where each pressure stands, less its cell's centroid.

        A slab's stands on the line through its facet's centroid in the direction K n.
        """
        cells, slabs, offsets = self.cells, self.slabs, []
        middles = cells.on_sides(np.full((1, cells.dim - 1), 1 / cells.dim))[:, 0] - cells.centroid
        facet = np.einsum("sab,sb->sa", cells.jacobian[slabs.cell], middles[slabs.side])
        for K, rule in zip(conductivities, self.drag_rules(conductivities), strict=True):
            K_n, across = normal_conductivity(at(K, slabs.cell), slabs.normal)
            nodes = facet - (slabs.node / across)[:, None] * K_n
            offsets.append(np.vstack([rule.pressure_offset, nodes]))
        return np.array(offsets)

    def pressure_moments(self, assembled: Array) -> Array:
        """The moments (points,) of a source, from its vector on `P`. Slabs share it by volume."""
        by_cell = assembled[self.P.dofmap.list[: self.cells.count]] @ self.basis.to_lagrange
        return self.slabs.spread(by_cell.ravel())

    def local_vector(self, form: ufl.Form) -> Array:
        """This rank's contributions to a linear form, on ghosted dofs."""
        return fem.assemble_vector(compile_form(form, self.comm)).array

    def local_matrix(self, form: ufl.Form) -> sp.csr_array:
        """This rank's contributions to a bilinear form, on ghosted dofs."""
        return assemble_matrix(form, self.comm)

    def split(self, x: Array) -> Fields:
        """Views of the three fields in `x`."""
        n, first, last = self.networks, self.U.size, self.U.size + self.networks * self.V.size
        return Fields(
            x[:first],
            x[first:last].reshape(n, self.V.size),
            x[last:].reshape(n, len(self.weights)),
        )

    def at_points(self, by_cell: np.ndarray) -> np.ndarray:
        """Each pressure point's value (..., points), from that of its cell (..., cells)."""
        return by_cell[..., self.slabs.parent]

    def cell_part(self, coefficient: Array) -> Array:
        """Of a coefficient (P, ...), the values at the cell points. P may be 1 for all."""
        return coefficient if len(coefficient) == 1 else coefficient[: self.cell_points]

    def in_cells(self, coefficient: Array, cells: Indices) -> Array:
        """The mean (cells, ...) of a coefficient (P, ...) in some cells."""
        points = cells[:, None] * self.basis.size + np.arange(self.basis.size)
        return at(coefficient, points).mean(axis=1)

    def cell_integrals(self, values: Array) -> Array:
        """The integral over each cell (..., cells) of values (..., points)."""
        moments = self.mass(values) @ self.slabs.extension
        return moments.reshape(*values.shape[:-1], self.cells.count, self.basis.size).sum(axis=-1)

    def mass(self, values: Array) -> Array:
        """The pressures' mass matrix times values (..., points): their moments (values, q)."""
        return values * self.weights

    def inverse_mass(self, moments: Array) -> Array:
        """The inverse of `mass`."""
        return moments / self.weights

    def div_u(self, u: Array) -> Array:
        """div u at the pressure points. A slab has that of its cell."""
        return self.inverse_mass(self.slabs.spread(self.Bu @ self.U.ghosted(u)))

    def div_v(self, v: Array) -> Array:
        """div v_i at the pressure points."""
        return np.array([self.Bv @ self.V.ghosted(flux) for flux in v]) / self.weights

    def pressure_function(self, values: Array, name: str = "f") -> fem.Function:
        """The function with these values (P, ...) at the cell points. P may be 1 for all."""
        shape = values.shape[1:]
        mesh, element = self.domain.mesh, ("DG", self.degree - 1, shape)
        function = fem.Function(fem.functionspace(mesh, element) if shape else self.P, name=name)
        self.assign(function, values)
        return function

    def assign(self, function: fem.Function, values: Array) -> None:
        """Give a `pressure_function` other values."""
        shape, count = values.shape[1:], self.cells.count
        if len(values) > 1:
            by_cell = self.cell_part(values).reshape(count, self.basis.size, *shape)
            values = np.einsum("ab,cb...->ca...", self.basis.to_lagrange, by_cell)
        if count:
            dofs = function.function_space.dofmap.list[:count]
            function.x.array.reshape(-1, *shape)[dofs] = values
        function.x.scatter_forward()

    def coefficient(self, values: Array) -> fem.Function:
        """The `pressure_function` of the `flattened` values."""
        return self.pressure_function(self.flattened(values))

    def flattened(self, values: Array) -> Array:
        """`values` (P, ...), but constant in a cell where a jump could make them change sign."""
        if len(values) > 1 and self.degree > 1:
            values = self.cell_part(values)
            by_cell = values.reshape(self.cells.count, self.basis.size, *values.shape[1:])
            mean = by_cell.mean(axis=1, keepdims=True)
            # A polynomial is no less than the least of its Bernstein coefficients.
            bounds = np.einsum("ab,cb...->ca...", self.basis.to_bernstein, by_cell)
            steep = least(bounds - mean / 2) < np.minimum(least(mean), 0)
            by_cell = by_cell.copy()
            by_cell[steep] = mean[steep]
            values = by_cell.reshape(values.shape)
        return values

    def limited(self, values: Array) -> Array:
        """Positive `values` (P, ...), drawn to each cell's mean until `flattened` keeps them."""
        by_cell = values.reshape(len(values) // self.basis.size, self.basis.size, *values.shape[1:])
        mean = by_cell.mean(axis=1, keepdims=True)
        bounds = np.einsum("ab,cb...->ca...", self.basis.to_bernstein, by_cell - mean)
        if values.ndim == 1:
            relative = bounds / mean
        else:
            root = np.linalg.inv(np.linalg.cholesky(mean))
            relative = root @ bounds @ root.swapaxes(2, 3)
        share = 0.499 / np.maximum(-least(relative), 0.499)
        return (mean + (share * (by_cell - mean).T).T).reshape(values.shape)


def least(values: Array) -> Array:
    """Each cell's least value or eigenvalue, of scalars (cells, q) or tensors (cells, q, d, d)."""
    return (np.linalg.eigvalsh(values)[..., 0] if values.ndim > 2 else values).min(axis=1)


def at(coefficient: Array, points: Indices) -> Array:
    """A coefficient (P, ...) at some points. P may be 1 for all."""
    return coefficient[points if len(coefficient) > 1 else np.zeros_like(points)]


def normal_conductivity(K: Array, normal: Array) -> tuple[Array, Array]:
    """K n (count, d) and n·K n (count,), for scalars (count,) or tensors (count, d, d)."""
    K_n = K[:, None] * normal if K.ndim == 1 else np.einsum("sab,sb->sa", K, normal)
    return K_n, (K_n * normal).sum(axis=1)
