"""The drag of Darcy's law in one network: its terms `drag` and `slab_drag`, on the broken dofs."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization.compiler import compile_form
from mpet_app.discretization.spaces.function_spaces import Spaces, at, normal_conductivity
from mpet_app.errors import InputError
from mpet_app.physics.flat_cells import Rule
from mpet_app.physics.residual import TERMS
from mpet_app.physics.scaling import inverse

# The greatest ratio of a cell's drag along itself to that across it. It leaves two digits.
_MOST_FLATNESS = 3e14


class Drag:
    """(R⁻¹ v, z) of this `network`, given the conductivities `R` of all. All is collective."""

    def __init__(self, spaces: Spaces, R: tuple[Array, ...], network: int) -> None:
        self._spaces, self._network = spaces, network
        self._R_inverse = spaces.pressure_function(np.zeros((1, *R[network].shape[1:])))
        self._rule: Rule | None = None
        if spaces.degree == 1:
            shapes = (1, spaces.cells.dim), (1,)
            self._rule = Rule(*(spaces.pressure_function(np.zeros(s)) for s in shapes))  # type: ignore[arg-type]
        self._to_plane: ufl.core.expr.Expr | float = 1
        if (sections := spaces.V.sections) is not None and spaces.degree == 1:
            self._to_plane = spaces.pressure_function(sections.to_plane)
        elif sections is not None:
            self._to_plane = (2 * np.pi * ufl.SpatialCoordinate(spaces.domain.mesh)[0]) ** -0.5
        self.update(R)

    def update(self, R: tuple[Array, ...]) -> None:
        """Go on with other conductivities."""
        spaces, own = self._spaces, R[self._network]
        spaces.assign(self._R_inverse, spaces.flattened(inverse(spaces.cell_part(own))))
        if self._rule is not None:
            rule = spaces.drag_rules(R)[self._network]
            for function, values in zip(self._rule, rule, strict=True):
                spaces.assign(function, values)  # type: ignore[arg-type]
            self._check_digits(spaces.cell_part(own), rule)
        self._in_slabs = self._slab_diagonal(own)

    def matrix(self) -> sp.csr_array:
        """Broken dofs by broken dofs."""
        V = self._spaces.V
        in_cores = self._spaces.local_matrix(self._form(ufl.TrialFunction(V.broken_space)))
        return V.broken_matrix(in_cores, V.core) + sp.diags_array(self._in_slabs)

    def times(self, ghosted: Array) -> Array:
        """This rank's contributions to the drag of a flux, on ghosted dofs."""
        V, (flux, form) = self._spaces.V, self._action
        V.assign_core(flux, ghosted)
        in_slabs = V.scatter_add(V.unbroken, self._in_slabs * ghosted[V.unbroken])
        return V.from_broken(fem.assemble_vector(form).array, V.core) + in_slabs

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        flux = fem.Function(self._spaces.V.broken_space)
        return flux, compile_form(self._form(flux), self._spaces.comm)

    def _check_digits(self, R: Array, rule: Rule) -> None:
        """A flat cell's drag across itself is the small difference of terms like that along it."""
        offset, sections = rule.offset, self._spaces.V.sections
        if sections is not None:
            offset = np.einsum("cab,cb->ca", sections.to_plane, offset)
        along = normal_conductivity(inverse(at(R, np.arange(len(offset)))), offset)[1]
        ratio = (along / rule.resistance).max(initial=0)
        if (ratio := self._spaces.comm.allreduce(ratio, op=MPI.MAX)) > _MOST_FLATNESS:
            raise InputError(
                f"mesh: measured by the conductivity, some cells are about {ratio**0.5:.0e} times "
                "as wide as high, and round-off leaves no digits of the flow across them. Make "
                "them narrower, or the conductivity less anisotropic"
            )

    def _form(self, v: ufl.core.expr.Expr) -> ufl.Form:
        z = ufl.TestFunction(self._spaces.V.broken_space)
        degree = self._spaces.degree
        return TERMS["drag"].form(self._R_inverse, v, z, degree, self._rule, self._to_plane)

    def _slab_diagonal(self, R: Array) -> Array:
        """(broken dofs,) The flux through a slab's face passes from one pressure to the next."""
        spaces, slabs, V = self._spaces, self._spaces.slabs, self._spaces.V
        in_slab = at(R, slabs.points[:, 0])
        in_core = inverse(spaces.in_cells(inverse(spaces.cell_part(R)), slabs.cell))
        slab = 1 / normal_conductivity(in_slab, slabs.normal)[1]
        core = 1 / slabs.across_core(in_core)
        # A facet's dofs are moments against orthonormal polynomials, so ⟨z·n, z·n⟩ is diagonal.
        square, drag = 1 / ((spaces.cells.dim - 1) * slabs.area), TERMS["slab_drag"].form
        outward = drag(slab, square, 1, slabs.node - slabs.outer)
        inward = np.where(
            slabs.innermost,
            drag(core, square, 1, -slabs.node),
            drag(slab, square, 1, slabs.inner - slabs.node),
        )
        diagonal = np.zeros(len(V.unbroken))
        diagonal[V.outer] += outward[:, None]
        diagonal[V.inner] += inward[:, None]
        return diagonal
