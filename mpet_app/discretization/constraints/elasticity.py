"""The elasticity problem, which no step changes: its form, given dofs, plates and motions."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, alike
from mpet_app.backend import MPI
from mpet_app.discretization.constraints.conditions import (
    BilinearTerm,
    Conditions,
    Patch,
    facets_of,
    joined,
)
from mpet_app.discretization.constraints.faceting import roller_faceting
from mpet_app.discretization.constraints.rigid import NoMotions, RigidMotions
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.errors import InputError
from mpet_app.parallel import total
from mpet_app.physics import momentum
from mpet_app.physics.boundaries import Displacement
from mpet_app.physics.residual import TERMS
from mpet_app.physics.scaling import Material


class ElasticityProblem:
    """The momentum balance over 2μ, with the reference value of μ. All methods are collective.

    Attributes:
        m, lam: μ over its reference value, and λ over twice that, at the cell points: (P,).
        mu: μ in physical units, as the forms take it.
        confined: The facets on which u·n is given.
        fixed, tied: Which owned dofs are prescribed, and which follow a plate.
        plates: For each plate, the dofs of a unit normal displacement.
        rigid: The motions that are left free.
        initial_stress: The effective stress (3, 3) at u = 0, if any.
        prestress: Its load on the ghosted dofs, in physical units.
    """

    def __init__(
        self,
        spaces: Spaces,
        conditions: Conditions,
        material: Material,
        initial_stress: fem.Function | None = None,
    ) -> None:
        self.spaces, self.conditions, self._two_mu = spaces, conditions, 2 * material.mu0
        self.m = spaces.cell_part(material.mu) / material.mu0
        self.lam = spaces.cell_part(material.lam) / self._two_mu
        self.mu = spaces.coefficient(material.mu)
        U, patches = spaces.U, conditions.solid
        given = [patch for patch in patches if patch.kind.has("essential")]
        self.confined = np.append(joined(given), conditions.axis)
        # With u·n given all over the facets of a curved wall, nothing could slide along it
        # (Babuška's paradox). So there only each facet's mean is given: its first dof.
        rollers, faceting = roller_faceting(spaces, patches)
        curved = rollers[faceting.uncertainty > 0]
        self.fixed = U.mask(U.facet_dofs(self.confined)) & ~U.mask(U.facet_dofs(curved)[:, 1:])
        if spaces.cells.axisymmetric:  # The other dofs then sweep a little volume, of second order.
            self.confined = np.setdiff1d(self.confined, curved)
        self.tied = U.mask(U.facet_dofs(facets_of(patches, "plate")))
        self.plates = [self._plate(patch) for patch in patches if patch.kind.holds == "plate"]
        self.initial_stress, self.prestress = initial_stress, np.zeros(U.ghosted_size)
        if initial_stress is not None:
            (clamped,) = spaces.facets.ds(facets_of(given, "all"))
            w = ufl.TestFunction(U.space)
            form = momentum.prestress(initial_stress, w, self.mu, clamped, spaces.degree)
            self.prestress = spaces.local_vector(form)
        internal = np.where(self.fixed, 0.0, U.accumulate(self.prestress)) / self._two_mu
        # With a clamp on no facet, a body that has none shares the others' compiled form.
        unclamped = BilinearTerm(Displacement, self.confined[:0], spaces.facets.weights[:0])
        self._terms = conditions.bilinear_terms(patches, 0.0) or [unclamped]
        # A spring holds the body only where it has some stiffness.
        stiff = {term.kind: term.facets for term in self._terms if term.kind.has("coefficient")}
        holding = [
            replace(p, facets=np.intersect1d(p.facets, stiff[p.kind])) if p.kind in stiff else p
            for p in patches
        ]
        self.rigid = RigidMotions(spaces, holding, faceting, internal)

    def form(self, lam: Array | None = None) -> ufl.Form:
        """a_h(u, w) / 2μ with its boundary terms, for the material's scaled λ or for `lam` (P,)."""
        spaces, U = self.spaces, self.spaces.U.space
        lam_h = spaces.coefficient(self._two_mu * (self.lam if lam is None else lam))
        u, w = ufl.TrialFunction(U), ufl.TestFunction(U)
        form = TERMS["elasticity"].form(
            self.mu, u, w, lam_h, spaces.degree, spaces.hoop, spaces.flat
        )
        form += self.conditions.form(self._terms, U, self.mu)
        return fem.Constant(U.mesh, 1 / self._two_mu) * form

    def compression_form(self) -> ufl.Form:
        """What `form` has more than it has with no λ."""
        spaces, U, lam = self.spaces, self.spaces.U.space, self._two_mu * self.lam
        u, w = ufl.TrialFunction(U), ufl.TestFunction(U)
        form = momentum.compression(u, w, spaces.coefficient(lam), spaces.degree, spaces.hoop)
        return fem.Constant(U.mesh, 1 / self._two_mu) * form

    def same_as(self, other: "ElasticityProblem") -> bool:
        """Whether `other`, of any case, has the same matrix and constraints on the same dofs."""
        if self is other:
            return True
        ours, theirs = self.spaces, other.spaces
        if not (ours.deforms and theirs.deforms):
            alone = ours.deforms == theirs.deforms and ours.degree == theirs.degree
            return alone and ours.domain.mesh is theirs.domain.mesh
        if ours.domain.mesh is not theirs.domain.mesh or ours.U.element != theirs.U.element:
            return False

        def arrays(solid: ElasticityProblem) -> list[np.ndarray]:
            terms = [array for term in solid._terms for array in (term.facets, term.k)]
            held: list[np.ndarray] = [solid.fixed, solid.tied, *solid.plates, *solid.rigid.moments]
            return [solid.m, solid.lam, *terms, *held]

        kinds = [[term.kind for term in solid._terms] for solid in (self, other)]
        # A term such as a spring does not scale with μ, as the clamp's penalty does.
        scales = set(kinds[0]) == {Displacement} or self._two_mu == other._two_mu
        same_penalty = ours.flat_cells == theirs.flat_cells
        same = (
            kinds[0] == kinds[1] and same_penalty and scales and alike(arrays(self), arrays(other))
        )
        return ours.comm.allreduce(same, op=MPI.LAND)

    def _plate(self, plate: Patch) -> Array:
        comm, facets = self.spaces.comm, self.spaces.facets
        areas, normals = facets.area[plate.facets], facets.normal[plate.facets]
        area, *normal = total(comm, [areas.sum(), *(areas @ normals)])
        if area == 0:
            raise InputError(f"boundaries.{plate.name}.plate: later entries cover all its facets")
        bend = np.linalg.norm(normals - np.array(normal) / area, axis=1).max(initial=0)
        if comm.allreduce(bend, op=MPI.MAX) > 1e-3:
            raise InputError(
                f"boundaries.{plate.name}.plate: a plate needs a flat boundary, but the facets of "
                "this one face different ways. Give each flat side an entry of its own"
            )
        U = self.spaces.U
        U.normal_projection(ufl.as_ufl(1), plate.facets)(unit := np.zeros(U.ghosted_size))
        return U.accumulate(unit)


class RigidSolid(ElasticityProblem):
    """What the flow needs to know of a solid with no dofs. It has no form."""

    def __init__(self, spaces: Spaces, conditions: Conditions, material: Material) -> None:
        self.spaces, self.conditions = spaces, conditions
        self.m, self.lam = map(spaces.cell_part, (material.mu / material.mu0, material.lam))
        self.mu = spaces.coefficient(material.mu)
        self.confined = np.arange(spaces.facets.count)
        self.fixed = self.tied = np.zeros(0, dtype=bool)
        self.plates, self.rigid, self.initial_stress = [], NoMotions(), None
