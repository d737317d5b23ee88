"""The elasticity problem, which no step changes: its form, given dofs, plates and motions."""

import functools

import numpy as np
import ufl

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.discretization import forms
from mpet_app.discretization.conditions import Conditions, Patch, facets_of
from mpet_app.discretization.faceting import normal_uncertainty
from mpet_app.discretization.rigid import RigidMotions
from mpet_app.discretization.spaces import Spaces
from mpet_app.discretization.traces import Trace
from mpet_app.errors import InputError
from mpet_app.parallel import total
from mpet_app.physics.scaling import Scaling


class ElasticityProblem:
    """u is prescribed on `fixed`, follows one of `plates` on its dofs, and is free elsewhere."""

    def __init__(self, spaces: Spaces, conditions: Conditions, scaling: Scaling) -> None:
        self.spaces, self.m, self.lam = spaces, scaling.m, scaling.lam
        U, facets = spaces.U, spaces.facets
        self._clamped = facets_of(conditions.solid, "displacement")
        #: The facets on which u·n is given.
        self.confined = facets_of(conditions.solid, "displacement", "normal_displacement")
        # With u·n given all over the facets of a curved wall, nothing could slide along it
        # (Babuška's paradox). So there only each facet's mean is given: its first dof.
        rollers = facets_of(conditions.solid, "normal_displacement")
        loose = Trace(U, facets, rollers[normal_uncertainty(spaces, rollers) > 0]).dofs[:, 1:]
        self.fixed = Trace(U, facets, self.confined).mask()
        self.fixed &= U.accumulate(U.scatter_add(loose, np.ones(loose.shape))) == 0
        self.tied = Trace(U, facets, facets_of(conditions.solid, "plate")).mask()
        plates = [patch for patch in conditions.solid if patch.kind == "plate"]
        self.plate_areas = {patch.name: self._flat_area(patch) for patch in plates}
        #: For each plate, the dofs of a unit normal displacement.
        self.plates = [U.accumulate(Trace(U, facets, p.facets).projection(1.0)) for p in plates]
        self.rigid = RigidMotions(spaces, conditions.solid)
        self.tangential_tests = functools.cache(
            functools.partial(_tangential_tests, spaces, self.m)
        )

    def form(self, lam: Array | None = None) -> ufl.Form:
        """a_h(u, w) + (λ div u, div w), with the material's λ or with `lam`."""
        spaces = self.spaces
        m, lam_h = spaces.coefficient(self.m), spaces.coefficient(self.lam if lam is None else lam)
        clamped = spaces.domain.exterior[np.sort(self._clamped)]
        return forms.elasticity(spaces.U.space, spaces.degree, m, lam_h, clamped)

    def _flat_area(self, plate: Patch) -> float:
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
        return float(area)


def _tangential_tests(spaces: Spaces, m: Array, patch: Patch) -> Array:
    """What the exterior term of `forms.elasticity` multiplies a given displacement by."""
    facets, trace = spaces.facets, Trace(spaces.U, spaces.facets, patch.facets)
    eta = forms.penalty(spaces.cells.dim, spaces.degree) * facets.area[patch.facets]
    eta = (eta / spaces.cells.volume[trace.cell])[:, None, None, None]
    tests = eta * trace.basis - trace.strain_traction()
    tests -= np.einsum("fjqa,fa,fb->fjqb", tests, trace.n, trace.n)
    stiffness = spaces.nodal(m)[trace.cell]
    if spaces.basis.coefficient_degree:
        points = facets.reference[facets.side[patch.facets]]
        stiffness = stiffness[:, :1] + np.einsum(
            "fqa,fa->fq", points, stiffness[:, 1:] - stiffness[:, :1]
        )
    return tests * stiffness[:, None, :, None]
