"""The H(div) spaces of the displacement and the fluxes, as arrays of dofs."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.compiler import add_to, compile_form
from mpet_app.discretization.spaces.cells import Cells, Selection
from mpet_app.discretization.spaces.elements import Element
from mpet_app.discretization.spaces.facets import Facets
from mpet_app.mesh import Domain
from mpet_app.physics.kinematics import BodyMeasure

type Weights = tuple[Indices, Array]
"""A sparse functional: ghosted dofs, which may repeat, and its weights on them."""


class HdivSpace:
    """An H(div) space. Its vectors hold the owned dofs; `ghosted` ones add the neighbours'.

    A subclass may append dofs to both that DOLFINx does not know, and that no other rank needs.

    Attributes:
        dofs: The ghosted dofs of each owned cell: (cells, dofs).
        side_dofs: The places in a cell of each side's dofs, which carry the normal component:
            (d + 1, dofs of a facet). The first is the flux through the facet.
    """

    def __init__(self, domain: Domain, cells: Cells, facets: Facets, element: Element) -> None:
        self.space = fem.functionspace(domain.mesh, element)
        self.element, self.cells, self._facets = element.basix_element, cells, facets
        self.index_map = self.space.dofmap.index_map
        self.size = self.index_map.size_local
        self.ghosted_size = self.size + self.index_map.num_ghosts
        self.dofs = self.space.dofmap.list[: cells.count]
        self.side_dofs = np.array(self.element.entity_dofs[cells.dim - 1])
        domain.mesh.topology.create_entity_permutations()
        self._permutations = domain.mesh.topology.get_cell_permutation_info()[: cells.count]
        self._buffer = la.vector(self.index_map) if domain.mesh.comm.size > 1 else None

    def measure(self, on_mesh: ufl.Measure) -> ufl.Measure | BodyMeasure:
        """The measure with which a term on this space is integrated over the whole body."""
        return BodyMeasure(on_mesh)

    def ghosted(self, owned: Array) -> Array:
        """Add the ghosts' values."""
        if self._buffer is None:
            return owned
        shared = self.index_map.size_local
        self._buffer.array[:shared] = owned[:shared]
        self._buffer.scatter_forward()
        return np.concatenate([self._buffer.array, owned[shared:]])

    def accumulate(self, ghosted: Array) -> Array:
        """Sum each dof's contributions on its owner."""
        if self._buffer is None:
            return ghosted
        array = self._buffer.array
        array[:] = ghosted[: len(array)]
        self._buffer.scatter_reverse(la.InsertMode.add)
        return np.concatenate([array[: self.index_map.size_local], ghosted[len(array) :]])

    def scatter_add(self, dofs: Indices, values: Array) -> Array:
        """A ghosted vector, with `values` added at `dofs`."""
        return np.bincount(dofs.ravel(), values.ravel(), self.ghosted_size).astype(float)

    def global_dofs(self) -> Indices:
        """The global number of each ghosted dof."""
        return np.concatenate([np.arange(*self.index_map.local_range), self.index_map.ghosts])

    def facet_dofs(self, chosen: Indices, among: Facets | None = None) -> Indices:
        """The ghosted dofs (chosen, dofs of a facet) on some facets, by default exterior ones."""
        facets = among or self._facets
        return self.dofs[facets.cell[chosen, None], self.side_dofs[facets.side[chosen]]]

    def mask(self, dofs: Indices) -> Mask:
        """Which owned dofs some rank lists among its ghosted `dofs`. Collective."""
        return self.accumulate(self.scatter_add(dofs, np.ones(dofs.shape))) > 0

    def normal_projection(self, g: ufl.core.expr.Expr, chosen: Indices) -> Callable[[Array], None]:
        """A function that adds to a ghosted vector the dofs with w·n = g on the `chosen` facets.

        The facets' dofs are moments against orthonormal polynomials, so the L² projection needs no
        solve: <w·n, w·n> is the reference facet's area over the facet's.
        """
        mesh, dofs, (ds,) = self.space.mesh, self.facet_dofs(chosen), self._facets.ds(chosen)
        normal = ufl.dot(ufl.TestFunction(self.space), ufl.FacetNormal(mesh))
        inverse_mass = (self.cells.dim - 1) * ufl.FacetArea(mesh)
        form = compile_form(inverse_mass * g * normal * ds, mesh.comm)

        def add(ghosted: Array) -> None:
            add_to(values := np.zeros(self.ghosted_size), form)
            ghosted[dofs] += values[dofs]  # the others hold only round-off

        return add

    def orient(self, data: Array, cells: Selection = slice(None)) -> Array:
        """Take data on reference basis functions (cells, dofs, ...) to the mesh's orientation."""
        return self._transform("T_apply", data, cells)

    def to_reference(self, owned: Array) -> Array:
        """Each cell's coefficients on the reference basis, which no partition affects."""
        return self.unorient(self.ghosted(owned)[self.dofs])

    def unorient(self, coefficients: Array) -> Array:
        """Each cell's coefficients (cells, dofs) on the reference basis, from oriented ones."""
        result = np.empty(coefficients.shape)
        for cells, matrix in self._orientations:
            result[cells] = coefficients[cells] @ matrix.T
        return result

    @cached_property
    def _orientations(self) -> list[tuple[Indices, Array]]:
        """The cells of each orientation, with the matrix that undoes it. There are few."""
        kinds, identity = np.unique(self._permutations), np.eye(self.dofs.shape[1])[None]
        groups = [np.flatnonzero(self._permutations == kind) for kind in kinds]
        return [(cells, self._transform("Tt_apply", identity, cells[:1])[0]) for cells in groups]

    def from_reference(self, coefficients: Array) -> Array:
        """The inverse of `to_reference`."""
        return self.accumulate(self.scatter_add(self.dofs, self.shares(coefficients)))

    def shares(self, coefficients: Array) -> Array:
        """Each cell's share in the mean of the dofs with these reference coefficients."""
        count = self.ghosted(self.accumulate(self.scatter_add(self.dofs, np.ones(self.dofs.shape))))
        values = self._transform("Tt_inv_apply", coefficients, slice(None))
        return (values.T / count[self.dofs].T).T

    def _transform(self, name: str, data: Array, cells: Selection) -> Array:
        data = np.array(data, dtype=float, order="C")
        if data.size:
            apply = getattr(self.space.element, name)
            apply(data.reshape(-1), self._permutations[cells].copy(), data[0, 0].size)
        return data

    def basis(self, cells: Indices, points: Array) -> Array:
        """The basis (cells, dofs, d) of some cells, each at its own reference point (cells, d)."""
        values = self.element.tabulate(0, points)[0] @ self._piola(cells).swapaxes(1, 2)
        return self.orient(values, cells)

    def _piola(self, cells: Selection) -> Array:
        return self.cells.jacobian[cells] / self.cells.determinant[cells, None, None]

    def interpolate(self, values: Array) -> Array:
        """Reference coefficients of values (cells, ..., q, d) at `element.points`."""
        inverse = np.linalg.inv(self._piola(slice(None)))
        pulled = np.einsum("cab,c...qb->c...aq", inverse, values)
        matrix = self.element.interpolation_matrix
        return pulled.reshape(*pulled.shape[:-2], matrix.shape[1]) @ matrix.T

    def function(self, owned: Array, name: str) -> fem.Function:
        """The DOLFINx function with these dofs."""
        function = fem.Function(self.space, name=name)
        function.x.array[:] = self.ghosted(owned)[: len(function.x.array)]
        return function


class ZeroSpace(HdivSpace):
    """The displacement's space in a rigid solid. It has no dofs, and no forms are made on it."""

    def __init__(self, domain: Domain, cells: Cells) -> None:
        self._mesh, self.cells, self._buffer = domain.mesh, cells, None
        self.size = self.ghosted_size = 0
        self.dofs = np.zeros((cells.count, 0), dtype=np.int32)

    def function(self, owned: Array, name: str) -> fem.Function:
        return fem.Function(fem.functionspace(self._mesh, ("DG", 0, (self.cells.dim,))), name=name)
