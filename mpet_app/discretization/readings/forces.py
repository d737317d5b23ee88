"""The total force on the body over each boundary entry, reactions included.

It is taken from the discrete momentum equation, and not from the stress on the boundary, so that
the forces balance the body's weight as exactly as that equation is solved. Write the equation as
R(w) = 0, where R is the loads less the solid's response, and let e be a unit vector. Then

    force · e = R_B(e) - R(W).

R_B has only the boundary terms on the entry's facets: given tractions, and the shear that a clamp
exerts. W has the normal component e·n on those of its facets that are held, and no other dofs, so
-R(W) is the normal reaction there.

The part that is linear in the unknowns becomes rows of the readings, and `of_loads` gives the rest.
"""

from collections.abc import Iterator

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.compiler import add_to, compile_form
from mpet_app.discretization.constraints.conditions import BilinearTerm, facets_of
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.discretization.data.loads import Loads
from mpet_app.discretization.data.terms import Sums, Term, Values
from mpet_app.discretization.readings.probe_fields import Row
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.discretization.spaces.hdiv import Weights
from mpet_app.parallel import total
from mpet_app.physics import momentum
from mpet_app.physics.scaling import Material


class BoundaryForces:
    """Results run over the entries, and within each over the axes. All methods are collective."""

    def __init__(self, solid: ElasticityProblem, loads: Loads) -> None:
        self._solid, self._loads, self._spaces = solid, loads, solid.spaces
        spaces, U, d = self._spaces, self._spaces.U, self._spaces.cells.dim
        self._entries = list(solid.conditions.selections.values())
        shape = spaces.cells.count, d, len(U.element.points), d
        reference = U.interpolate(np.broadcast_to(np.eye(d)[:, None], shape)).swapaxes(0, 1)
        self._e = np.array([U.ghosted(U.from_reference(e)) for e in reference])
        self._e[0] *= not spaces.cells.axisymmetric  # Radial forces cancel around the axis.
        held = facets_of(solid.conditions.solid, "all", "normal", "plate")
        lifts = [self._lift(np.intersect1d(facets, held)) for facets in self._entries]
        self._W = sp.vstack([sp.csr_array((0, U.ghosted_size)), *lifts], format="csr")

        # (facets, entries) Which entries select each facet.
        listed = np.concatenate([np.empty(0, dtype=int), *self._entries])
        starts = np.cumsum([0, *map(len, self._entries)])
        size = spaces.facets.count, len(self._entries)
        self._selects = sp.csc_array((np.ones(len(listed), bool), listed, starts), size).tocsr()
        self._on_solid = set(loads.on_solid)
        self._per_unit: dict[Term, Array] = {}
        static = np.array([self._held_prestress(facets) for facets in self._entries]).reshape(-1)
        for term, values in loads.static_on_solid():
            static += self._of_term(term, values)
        self._static = total(spaces.comm, static)

    def rows(self, material: Material) -> Iterator[Row]:
        """The part that is linear in the unknowns."""
        if not self._entries:
            return
        spaces, U = self._spaces, self._spaces.U
        W = fem.Function(U.space)
        touched = np.isin(U.space.dofmap.list, self._W.indices).any(axis=1)
        near = _restricted(
            ufl.action(self._solid.form(), W, derivatives_expanded=True), spaces, touched
        )
        elasticity = compile_form(near, spaces.comm)
        terms = self._solid.conditions.bilinear_terms(self._solid.conditions.solid, 0.0)
        for k, facets in enumerate(self._entries):
            for axis, on_u in enumerate(self._shear(facets, terms)):
                W.x.array[:] = self._W[[k * len(self._e) + axis]].toarray()[0]
                if W.x.array.any():
                    add_to(response := np.zeros(U.ghosted_size), elasticity)
                    on_u += 2 * material.mu0 * response
                swept = spaces.slabs.spread(spaces.Bu @ W.x.array)
                on_p = {("p", i): _sparse(-alpha * swept) for i, alpha in enumerate(material.alpha)}
                yield {("u", 0): _sparse(on_u), **on_p}

    def of_loads(self, data: Array) -> Array:
        """The part that is linear in the loads `data`, which include the compartments'."""
        forces, fields = self._static.copy(), []
        for term, values in self._loads.varying(data):
            if term not in self._on_solid:
                continue
            if np.ndim(values):
                fields.append(self._of_term(term, values))
                continue
            if term not in self._per_unit:
                self._per_unit[term] = total(self._spaces.comm, self._of_term(term, 1.0))
            forces += values * self._per_unit[term]
        return forces + total(self._spaces.comm, np.sum(fields, axis=0)) if fields else forces

    def _lift(self, facets: Indices) -> sp.csr_array:
        """(d, ghosted dofs) W of each axis."""
        U = self._spaces.U
        first = U.mask(U.facet_dofs(facets)[:, 0])  # the others have no mean
        W = self._e * U.ghosted(first.astype(float))
        return sp.csr_array(W * (np.abs(W) > 1e-14 * np.abs(W).max(axis=0)))

    def _shear(self, facets: Indices, terms: list[BilinearTerm]) -> Array:
        """(d, ghosted dofs) The part of R_B(e) that is linear in u."""
        spaces, conditions = self._spaces, self._solid.conditions
        rows, e = np.zeros(self._e.shape), fem.Function(spaces.U.space)
        for term in terms:
            inside = np.isin(term.facets, facets)
            if spaces.comm.allreduce(int(inside.sum())):
                own = term._replace(facets=term.facets[inside], k=term.k[inside])
                form = conditions.form([own], spaces.U.space, self._solid.mu)
                compiled = compile_form(ufl.action(form, e, derivatives_expanded=True), spaces.comm)
                for row, unit in zip(rows, self._e, strict=True):
                    e.x.array[:] = -unit
                    add_to(row, compiled)
        return rows

    def _held_prestress(self, facets: Indices) -> Array:
        """(d,) This rank's share of the initial stress's part in R_B(e)."""
        spaces, sigma = self._spaces, self._solid.initial_stress
        if sigma is None:
            return np.zeros(len(self._e))
        clamped = np.intersect1d(facets, facets_of(self._solid.conditions.solid, "all"))
        w, (ds,) = ufl.TestFunction(spaces.U.space), spaces.facets.ds(clamped)
        form = momentum.clamped_prestress(sigma, w, ds, spaces.degree)
        return self._e @ spaces.local_vector(form)

    def _of_term(self, term: Term, values: Values) -> Array:
        """This rank's share of one load's part. Not collective."""

        def load(values: Values) -> Array:
            term.add(sums := Sums(self._spaces), {term.axis: values})
            return sums["f", 0]

        whole = load(values)
        given = np.zeros((len(self._entries), len(self._e)))
        if term.facets is not None:
            for k in np.unique(self._selects[term.facets].indices):
                inside = np.isin(term.facets, self._entries[k])[:, None]
                given[k] = self._e @ (whole if inside.all() else load(inside * np.asarray(values)))
        return given.ravel() - self._W @ whole


def _restricted(form: ufl.Form, spaces: Spaces, cells: Mask) -> ufl.Form:
    """`form` on only the cells that this ghosted mask marks, and their interior facets."""
    topology, d = spaces.domain.mesh.topology, spaces.cells.dim
    chosen = np.flatnonzero(cells).astype(np.int32)
    facets = dolfinx.mesh.compute_incident_entities(topology, chosen, d, d - 1)
    entities = {
        "cell": chosen[chosen < spaces.cells.count],
        "interior_facet": fem.compute_integration_domains(
            fem.IntegralType.interior_facet, topology, facets
        ),
    }
    parts = list(form.integrals_by_type("exterior_facet"))
    for kind, own in entities.items():
        domains = [(0, own)]
        parts += [
            part.reconstruct(subdomain_id=0, subdomain_data=domains)
            for part in form.integrals_by_type(kind)
        ]
    return ufl.Form(parts)


def _sparse(vector: Array) -> Weights:
    dofs = np.flatnonzero(vector).astype(np.int32)
    return dofs, vector[dofs]
