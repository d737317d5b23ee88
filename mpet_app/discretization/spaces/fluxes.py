"""The space of the Darcy fluxes: Raviart-Thomas, with the fluxes between the slabs.

A facet's own dofs always hold the flux through that facet, so boundary conditions and outflows do
not see the slabs. Each slab adds a copy of those dofs, for the flux through its inner face. In a
cell with slabs, the innermost copy takes the facet's place in the Raviart-Thomas flux of the core.

The *broken* dofs are those of each cell by itself, in the mesh's orientation, and then the slabs'.
Darcy's law and the divergence are stated on them, cell by cell.

In an axisymmetric body the dofs are those of the discharge, which is the flux times 2πx. From
degree 2 its space is BDM, for the reason that `physics.axisymmetry` gives.
"""

from functools import cached_property

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.compiler import assemble_matrix
from mpet_app.discretization.spaces.blocks import from_blocks, to_blocks
from mpet_app.discretization.spaces.cells import Cells
from mpet_app.discretization.spaces.elements import PressureBasis, flux_element
from mpet_app.discretization.spaces.facets import Facets
from mpet_app.discretization.spaces.hdiv import HdivSpace
from mpet_app.discretization.spaces.slabs import Slabs
from mpet_app.mesh import Domain
from mpet_app.physics import axisymmetry
from mpet_app.physics.residual import TERMS


class FluxSpace(HdivSpace):
    """Making one is collective.

    Attributes:
        broken_space: The Raviart-Thomas space without continuity, on the reference basis.
        cell_divergence: (cells, pressure points, dofs) The blocks of (div z, q).
        unbroken: (broken dofs,) The ghosted dof that each broken one stands for.
        own, core: (cells, dofs) The broken dofs of each cell's facets and of its core.
        slab_dofs: Those of `side_dofs` that slabs copy: all, but for BDM's highest moment.
        outer, inner: (slabs, dofs of a facet) Those of each slab's two faces.
        sections: In an axisymmetric body, what the discharge means in each cell.
    """

    def __init__(self, domain: Domain, cells: Cells, facets: Facets, basis: PressureBasis) -> None:
        family = "BDM" if cells.axisymmetric and basis.degree > 1 else "RT"
        super().__init__(domain, cells, facets, flux_element(cells.type, basis.degree, family))
        element = flux_element(cells.type, basis.degree, family, broken=True)
        self.broken_space = fem.functionspace(domain.mesh, element)
        self._broken_dofs = self.broken_space.dofmap.list[: cells.count]
        P = fem.functionspace(domain.mesh, basis.element)
        form = TERMS["divergence"].form(ufl.TrialFunction(self.space), ufl.TestFunction(P))
        matrix = assemble_matrix(form, domain.mesh.comm)
        lagrange = to_blocks(matrix, P.dofmap.list[: cells.count], self.dofs)
        self.cell_divergence: Array = basis.to_lagrange.T @ lagrange
        self._pressure_basis = basis
        self.sections = None
        if cells.axisymmetric:
            self.sections = axisymmetry.sections(cells.corners(), basis.degree)

    def measure(self, on_mesh: ufl.Measure) -> ufl.Measure:
        return on_mesh

    def breadth(self, facets: Facets, chosen: Indices) -> Array:
        """(chosen, q) The discharge of a unit flux. At degree 1 a facet has only its mean."""
        if self._pressure_basis.degree == 1:
            return (facets.area / facets.measure)[chosen, None]
        return self.cells.breadth(facets.points[chosen])

    def flux_basis(self, cells: Indices, points: Array) -> Array:
        """Like `basis`, but of the flux itself. It is finite on the axis."""
        if self.sections is None:
            return self.basis(cells, points)
        if self._pressure_basis.degree == 1:
            return self.basis(cells, points) @ self.sections.to_flux[cells].swapaxes(1, 2)
        nodes, weights = self.cells.division(self._pressure_basis, cells, points[:, None])
        at_nodes = [self.basis(cells, np.tile(node, (len(cells), 1))) for node in nodes]
        return np.einsum("cn,ncja->cja", weights[:, 0], at_nodes) / (2 * np.pi)

    def function(self, owned: Array, name: str) -> fem.Function:
        """The flux. In an axisymmetric body it is a discontinuous function."""
        if self.sections is None:
            return super().function(owned, name)
        space = fem.functionspace(self.space.mesh, ("DG", self._pressure_basis.degree, (2,)))
        function, cells = fem.Function(space, name=name), np.arange(self.cells.count)
        dofs = self.ghosted(owned)[self.dofs]
        for k, node in enumerate(space.element.interpolation_points):
            values = np.einsum(
                "cj,cja->ca", dofs, self.flux_basis(cells, np.tile(node, (len(cells), 1)))
            )
            function.x.array.reshape(-1, 2)[space.dofmap.list[cells, k]] = values
        function.x.scatter_forward()
        return function

    def lay_out(self, slabs: Slabs) -> None:
        """Number the dofs, with those of these `slabs`."""
        self._slabs, on_facet = slabs, slabs.basis.size
        self.slab_dofs = self.side_dofs[:, :on_facet]
        extra = np.arange(slabs.count * on_facet, dtype=np.int32)
        known = self.index_map.size_local + self.index_map.num_ghosts
        self.size, self.ghosted_size = self.index_map.size_local + len(extra), known + len(extra)
        self.unbroken: Indices = np.concatenate([self.dofs.ravel(), known + extra])
        self.own = np.arange(self.dofs.size, dtype=np.int32).reshape(self.dofs.shape)
        self.inner = self.dofs.size + extra.reshape(-1, on_facet)
        sides = slabs.cell[:, None], self.slab_dofs[slabs.side]
        self.outer = np.where(slabs.level[:, None] == 0, self.own[sides], self.inner - on_facet)
        self.core, last = self.own.copy(), slabs.innermost
        self.core[sides[0][last], sides[1][last]] = self.inner[last]

    @cached_property
    def gather(self) -> sp.csr_array:
        """(broken dofs, ghosted dofs) `unbroken` as a matrix."""
        count = len(self.unbroken)
        entries = np.ones(count), self.unbroken, np.arange(count + 1, dtype=np.int32)
        return sp.csr_array(entries, shape=(count, self.ghosted_size))

    def broken_divergence(self) -> sp.csr_array:
        """(points, broken dofs) (div z, q). A slab's is what leaves through its two faces."""
        slabs, B = self._slabs, self.cell_divergence
        count = len(self.unbroken)
        rows = np.arange(B.shape[0] * B.shape[1]).reshape(B.shape[:2])
        in_cores = slabs.core.T @ from_blocks(B, rows, self.core, (rows.size, count))
        through = self._facet_moments()
        faces = np.concatenate([through, -through], axis=2)
        dofs = np.hstack([self.outer, self.inner])
        in_slabs = from_blocks(faces, slabs.points - rows.size, dofs, (slabs.points.size, count))
        return sp.vstack([in_cores, in_slabs], format="csr")

    def broken_matrix(self, assembled: sp.csr_array, dofs: Indices) -> sp.csr_array:
        """A matrix on `broken_space`, placed on the broken `dofs`: `own` or `core`."""
        blocks = to_blocks(assembled, self._broken_dofs, self._broken_dofs)
        blocks = self.orient(self.orient(blocks).swapaxes(1, 2))
        return from_blocks(blocks, dofs, dofs, (len(self.unbroken),) * 2)

    def from_broken(self, assembled: Array, dofs: Indices) -> Array:
        """A ghosted vector, from a linear form on `broken_space` that tests the broken `dofs`."""
        return self.scatter_add(self.unbroken[dofs], self.orient(assembled[self._broken_dofs]))

    def assign_core(self, function: fem.Function, ghosted: Array) -> None:
        """Give a function on `broken_space` the flux in each cell's core."""
        function.x.array[self._broken_dofs] = self.unorient(ghosted[self.unbroken[self.core]])

    def _facet_moments(self) -> Array:
        """(slabs, points, dofs of a facet) ⟨z·n, q⟩ on each slab's facet."""
        cells, slabs = self.cells, self._slabs
        X, weights = basix.make_quadrature(cells.facet_type, 2 * slabs.basis.degree)
        tests = slabs.basis.at(X).T * weights / weights.sum()
        normals = -cells.dim * basix.cell.volume(cells.type) * cells.inward  # times the areas
        reference = np.array(
            [
                (tests @ (self.element.tabulate(0, points)[0] @ normal)).T
                for points, normal in zip(cells.on_sides(X), normals, strict=True)
            ]
        )
        # Piola's map keeps the flux through a facet, but for the sign of the determinant.
        signs = np.sign(cells.determinant[slabs.cell, None, None])
        moments = self.orient(signs * reference[slabs.side], slabs.cell)
        return moments[np.arange(slabs.count)[:, None], self.slab_dofs[slabs.side]].swapaxes(1, 2)
