"""The discrete spaces, and the layout of one rank's unknowns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from mpet_app.arrays import Array, Indices
from mpet_app.discretization import forms
from mpet_app.discretization.compiler import compile_form
from mpet_app.discretization.elements import (
    Element,
    PressureBasis,
    displacement_element,
    flux_element,
)
from mpet_app.discretization.geometry import Cells, Facets, Selection
from mpet_app.mesh import Domain
from mpet_app.parallel import total


class HdivSpace:
    """An H(div) space. Its vectors hold the owned dofs; `ghosted` ones add the neighbours'."""

    def __init__(self, domain: Domain, cells: Cells, element: Element) -> None:
        self.space = fem.functionspace(domain.mesh, element)
        self.element, self.cells = element.basix_element, cells
        self.index_map = self.space.dofmap.index_map
        self.size = self.index_map.size_local
        self.ghosted_size = self.size + self.index_map.num_ghosts
        self.dofs = self.space.dofmap.list[: cells.count]
        self.side_dofs = np.array(self.element.entity_dofs[cells.dim - 1])
        domain.mesh.topology.create_entity_permutations()
        self._permutations = domain.mesh.topology.get_cell_permutation_info()[: cells.count]
        self._buffer = la.vector(self.index_map) if domain.mesh.comm.size > 1 else None

    def ghosted(self, owned: Array) -> Array:
        """Add the ghosts' values."""
        if self._buffer is None:
            return owned
        self._buffer.array[: self.size] = owned
        self._buffer.scatter_forward()
        return self._buffer.array.copy()

    def accumulate(self, ghosted: Array) -> Array:
        """Sum each dof's contributions on its owner."""
        if self._buffer is None:
            return ghosted
        self._buffer.array[:] = ghosted
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._buffer.array[: self.size].copy()

    def scatter_add(self, dofs: Indices, values: Array) -> Array:
        """A ghosted vector, with `values` added at `dofs`."""
        return np.bincount(dofs.ravel(), values.ravel(), self.ghosted_size).astype(float)

    def global_dofs(self) -> Indices:
        """The global number of each ghosted dof."""
        return np.concatenate([np.arange(*self.index_map.local_range), self.index_map.ghosts])

    def orient(self, data: Array, cells: Selection = slice(None)) -> Array:
        """Take data on reference basis functions (cells, dofs, ...) to the mesh's orientation."""
        return self._transform("T_apply", data, cells)

    def to_reference(self, owned: Array) -> Array:
        """Each cell's coefficients on the reference basis, which no partition affects."""
        return self._transform("Tt_apply", self.ghosted(owned)[self.dofs], slice(None))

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

    def basis(self, cells: Indices, points: Array, which: Indices) -> Array:
        """The basis (cells, dofs, q, d) of each cell, at the reference points `points[which]`."""
        values = self._tabulate(points)[0][which]
        return self.orient(np.einsum("cab,cjqb->cjqa", self._piola(cells), values), cells)

    def gradient(self, cells: Indices, points: Array, which: Indices) -> Array:
        """The gradients (cells, dofs, q, d, d) of `basis`."""
        values = np.moveaxis(self._tabulate(points)[1:], 0, -1)[which]
        inverse = np.linalg.inv(self.cells.jacobian[cells])
        mapped = self._piola(cells)[:, None, None] @ values @ inverse[:, None, None]
        return self.orient(mapped, cells)

    def _tabulate(self, points: Array) -> Array:
        sets, q, d = points.shape
        table = self.element.tabulate(1, points.reshape(-1, d))
        return table.reshape(d + 1, sets, q, self.element.dim, d).transpose(0, 1, 3, 2, 4)

    def _piola(self, cells: Selection) -> Array:
        return self.cells.jacobian[cells] / self.cells.determinant[cells, None, None]

    def moments(self, values: Array, points: Array, weights: Array, cells: Selection) -> Array:
        """The ghosted vector (f, w), from f at a rule's points in `cells`: (cells, q, d)."""
        table = self.element.tabulate(0, points)[0] * weights[:, None, None]
        pulled = values @ (self._piola(cells) * self.cells.volume[cells, None, None])
        local = np.tensordot(pulled, table, ([1, 2], [0, 2]))
        return self.scatter_add(self.dofs[cells], self.orient(local, cells))

    def interpolate(self, values: Array) -> Array:
        """Reference coefficients of values (cells, ..., q, d) at `element.points`."""
        inverse = np.linalg.inv(self._piola(slice(None)))
        pulled = np.einsum("cab,c...qb->c...aq", inverse, values)
        matrix = self.element.interpolation_matrix
        return pulled.reshape(*pulled.shape[:-2], matrix.shape[1]) @ matrix.T

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """Values (cells, q, d) at reference points, from `to_reference` coefficients."""
        values = np.tensordot(coefficients, self.element.tabulate(0, points)[0], ([1], [1]))
        return values @ self._piola(slice(None)).transpose(0, 2, 1)

    def mean_gradient(self, coefficients: Array) -> Array:
        """The mean gradient (cells, d, d), from `to_reference` coefficients."""
        points, weights = self.cells.quadrature(self.element.embedded_superdegree)
        table = np.einsum("kqjb,q->jbk", self.element.tabulate(1, points)[1:], weights)
        reference = np.tensordot(coefficients, table, 1)
        return self._piola(slice(None)) @ reference @ np.linalg.inv(self.cells.jacobian)

    def function(self, owned: Array, name: str) -> fem.Function:
        """The DOLFINx function with these dofs."""
        function = fem.Function(self.space, name=name)
        function.x.array[:] = self.ghosted(owned)
        return function


class Fields(NamedTuple):
    """Views of one vector of unknowns, or of right-hand sides."""

    u: Array  # (displacement dofs,)
    v: Array  # (networks, flux dofs)
    p: Array  # (networks, pressure points)


class Spaces:
    """U, V and P of the paper. A rank's unknowns are one vector [u | v_1..v_n | p_1..p_n]."""

    def __init__(self, domain: Domain, networks: int, family: str, degree: int) -> None:
        self.domain, self.comm = domain, domain.mesh.comm
        self.networks, self.degree = networks, degree
        self.cells = cells = Cells(domain)
        self.facets = Facets(domain, cells, 2 * degree + 2)
        self.U = HdivSpace(domain, cells, displacement_element(cells.type, family, degree))
        self.V = HdivSpace(domain, cells, flux_element(cells.type, degree))
        self.basis = PressureBasis(cells.type, degree)
        self.P = fem.functionspace(domain.mesh, self.basis.element)
        self.weights = np.repeat(cells.volume / self.basis.size, self.basis.size)
        self.size = self.U.size + networks * (self.V.size + len(self.weights))
        self.volume, unknowns = total(self.comm, [cells.volume.sum(), self.size]).tolist()
        self.unknowns = int(unknowns)
        # (div w, q) and (div z, q): owned pressure points by ghosted dofs.
        self.Bu, self.Bv = self._divergence(self.U), self._divergence(self.V)

    def _divergence(self, hdiv: HdivSpace) -> sp.csr_array:
        rows = self.P.dofmap.list[: self.cells.count].ravel()
        lagrange = self.local_matrix(forms.divergence(hdiv.space, self.P))[rows]
        change = sp.kron(sp.eye_array(self.cells.count), self.basis.to_lagrange.T, format="csr")
        return change @ lagrange

    def local_matrix(self, form: ufl.Form) -> sp.csr_array:
        """This rank's contributions to a bilinear form, on ghosted dofs."""
        compiled = compile_form(form, self.comm)
        matrix = fem.assemble_matrix(compiled)
        maps = [space.dofmap.index_map for space in compiled.function_spaces]
        rows, columns = (index.size_local + index.num_ghosts for index in maps)
        width = matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts
        whole = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(rows, width))
        return whole[:, :columns] if width > columns else whole.copy()

    @cached_property
    def broken_V(self) -> fem.FunctionSpace:
        """V without continuity, on the reference basis."""
        element = flux_element(self.cells.type, self.degree, broken=True)
        return fem.functionspace(self.domain.mesh, element)

    def cell_matrices(self, form: ufl.Form) -> Array:
        """The blocks (cells, dofs, dofs) of a form on `broken_V`."""
        dofs = self.broken_V.dofmap.list[: self.cells.count]
        return _blocks(self.local_matrix(form), dofs, dofs)

    def cell_divergence(self) -> Array:
        """The blocks (cells, pressure points, dofs) of `Bv`."""
        points = np.arange(len(self.weights)).reshape(-1, self.basis.size)
        return _blocks(self.Bv, points, self.V.dofs)

    def split(self, x: Array) -> Fields:
        """Views of the three fields in `x`."""
        n, first, last = self.networks, self.U.size, self.U.size + self.networks * self.V.size
        return Fields(
            x[:first],
            x[first:last].reshape(n, self.V.size),
            x[last:].reshape(n, len(self.weights)),
        )

    def div_u(self, u: Array) -> Array:
        """div u at the pressure points."""
        return self.Bu @ self.U.ghosted(u) / self.weights

    def div_v(self, v: Array) -> Array:
        """div v_i at the pressure points."""
        return np.array([self.Bv @ self.V.ghosted(flux) for flux in v]) / self.weights

    def pressure_function(self, p: Array, name: str) -> fem.Function:
        """The DOLFINx function with the values `p` at the pressure points."""
        function = fem.Function(self.P, name=name)
        values = p.reshape(-1, self.basis.size) @ self.basis.to_lagrange.T
        function.x.array[self.P.dofmap.list[: self.cells.count]] = values
        function.x.scatter_forward()
        return function

    def coefficient(self, values: Array) -> fem.Function:
        """A coefficient for the forms, from its values (P, ...) at the pressure points."""
        shape = values.shape[1:]
        space = fem.functionspace(self.domain.mesh, ("DG", self.basis.coefficient_degree, shape))
        function = fem.Function(space)
        dofs = space.dofmap.list[: self.cells.count]
        function.x.array.reshape(-1, *shape)[dofs] = self.nodal(values)
        function.x.scatter_forward()
        return function

    def nodal(self, values: Array) -> Array:
        """The dofs of `coefficient`: (cells, 1, ...), or (cells, vertices, ...) from degree 2."""
        count, size, shape = self.cells.count, self.basis.size, values.shape[1:]
        values = np.broadcast_to(values, (count * size, *shape)).reshape(count, size, *shape)
        return self._extrapolate(values) if self.basis.coefficient_degree else values[:, :1]

    def _extrapolate(self, values: Array) -> Array:
        """Vertex values. A cell with a jump inside, where they could turn negative, is flat."""
        nodal = np.einsum("ab,cb...->ca...", self.basis.to_coefficient, values)
        mean = values.mean(axis=1, keepdims=True)
        margin = nodal - mean / 2
        lowest = np.linalg.eigvalsh(margin)[..., 0] if values.ndim > 2 else margin
        steep = (lowest < 0).any(axis=1)
        nodal[steep] = mean[steep]
        return nodal


def _blocks(matrix: sp.csr_array, rows: Indices, columns: Indices) -> Array:
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return matrix[i.ravel(), j.ravel()].reshape(i.shape) if i.size else np.zeros(i.shape)
