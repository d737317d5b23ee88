"""Assembles the forms of `physics.tracer`, cell by cell."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Mask
from mpet_app.discretization.compiler import compile_form
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.physics import axisymmetry, tracer
from mpet_app.physics.tracer import Hybrid


class CellForms:
    """One set of forms for all tracers and networks. Only the constructor communicates.

    Each gives the cells' matrices (cells, d + 2, d + 2), on the concentration and then the traces.
    """

    def __init__(self, spaces: Spaces, has_slabs: Mask) -> None:
        mesh, cells, d = spaces.domain.mesh, spaces.cells, spaces.cells.dim
        self._count = cells.count
        self._sections = axisymmetry.sections(cells.corners(), 1) if cells.axisymmetric else None
        constant = basix.ufl.element("DG", cells.type, 0)
        linear = basix.ufl.element("CR", cells.type, 1, discontinuous=True)
        pairs = fem.functionspace(mesh, basix.ufl.mixed_element([constant, linear]))
        self._phi_D = fem.Function(fem.functionspace(mesh, ("DG", 0, (d, d))))
        self._v_n = fem.Function(fem.functionspace(mesh, linear))

        # A barycentric coordinate's gradient has the length |F| / (d |K|).
        gradients = linear.tabulate(1, cells.centroid)[1:, 0].T @ np.linalg.inv(cells.jacobian)
        self._areas = np.linalg.norm(gradients, axis=2) * cells.measure[:, None]
        every_side = np.indices((cells.count, d + 1), np.int32).transpose(1, 2, 0).ravel()
        sides = ufl.Measure("ds", mesh, 0, subdomain_data=[(0, every_side)])

        C, q = Hybrid(*ufl.TrialFunctions(pairs)), Hybrid(*ufl.TestFunctions(pairs))
        weight = fem.Function(fem.functionspace(mesh, constant))
        self._fill(weight, np.where(has_slabs, tracer.weight_with_slabs(d), 1.0))
        self._diffusion = compile_form(tracer.diffusion(C, q, self._phi_D, weight), spaces.comm)
        advection = tracer.advection(C, q, self._v_n, self._phi_D, sides)
        self._advection = compile_form(advection, spaces.comm)

        self._matrix = fem.create_matrix(self._diffusion)
        dofs = pairs.dofmap.list[: cells.count]
        column = dofs.argsort(axis=1).argsort(axis=1).astype(np.int32)
        self._entries = self._matrix.indptr[dofs][:, :, None] + column[:, None]

    def diffusion(self, phi_D: Array) -> Array:
        """For φ D (cells, d, d)."""
        return self._assemble(self._diffusion, phi_D)

    def advection(self, outflow: Array, phi_D: Array) -> Array:
        """For the fluid that flows out of each side (cells, d + 1)."""
        self._fill(self._v_n, outflow / self._areas)
        return self._assemble(self._advection, phi_D)

    def _assemble(self, form: fem.Form, phi_D: Array) -> Array:
        # The forms are plane. An axisymmetric cell enters through its diffusivity and its flows.
        self._fill(self._phi_D, self._sections.conductivity(phi_D) if self._sections else phi_D)
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, form)  # type: ignore[arg-type]
        return self._matrix.data[self._entries]

    def _fill(self, function: fem.Function, values: Array) -> None:
        dofmap = function.function_space.dofmap
        dofs = dofmap.list[: self._count]
        function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(*dofs.shape, dofmap.bs)
