"""The cell means and vertex values that a step file shows."""

import numpy as np
from dolfinx import fem, la

from mpet_app.arrays import Array, Indices
from mpet_app.discretization.compiler import compile_expression
from mpet_app.discretization.constraints.elasticity import ElasticityProblem
from mpet_app.physics import flat_cells, functionals
from mpet_app.physics.scaling import Material


class CellFields:
    """What a step file shows of a vector of unknowns in physical units. All is collective."""

    def __init__(self, solid: ElasticityProblem, names: list[str], material: Material) -> None:
        spaces = solid.spaces
        self._spaces, self._names = spaces, names
        self._u, self._v = (
            spaces.U.function(np.zeros(spaces.U.size), "u"),
            fem.Function(spaces.V.broken_space),
        )
        d, comm = spaces.cells.dim, spaces.comm
        points, self._weights = spaces.cells.quadrature(max(2 * spaces.degree - 2, 1))
        if spaces.deforms:
            lam = spaces.coefficient(material.lam)
            initial = solid.initial_stress
            stress = functionals.effective_stress(self._u, solid.mu, lam, initial, spaces.hoop)
            self._stress = compile_expression(stress, points, comm)
        self._offset = spaces.pressure_function(np.zeros((1, d)))
        flux = flat_cells.at_rule_point(self._v, self._offset) if spaces.degree == 1 else self._v
        self._flux = compile_expression(flux, points, comm)
        self._corners = compile_expression(self._u, np.vstack([np.zeros(d), np.eye(d)]), comm)

    def means(self, x: Array, conductivities: tuple[Array, ...]) -> dict[str, Array]:
        """Pressures (cells,), fluxes (cells, 3) and any effective stress (cells, 6).

        The flux is that of the cell's core, and at degree 1 that which Darcy's law sees.
        """
        spaces, (u, v, p) = self._spaces, self._spaces.split(x)
        means = {
            f"pressure_{name}": integrals / spaces.cells.volume
            for name, integrals in zip(self._names, spaces.cell_integrals(p), strict=True)
        }
        rules = spaces.drag_rules(conductivities) if spaces.degree == 1 else []
        for i, name in enumerate(self._names):
            spaces.V.assign_core(self._v, spaces.V.ghosted(v[i]))
            if rules:
                spaces.assign(self._offset, rules[i].offset)
            mean = np.einsum("cqa,q->ca", self._evaluate(self._flux), self._weights)
            if spaces.V.sections is not None:
                mean = np.einsum("cab,cb->ca", spaces.V.sections.to_flux, mean)
            means[f"flux_{name}"] = np.pad(mean, [(0, 0), (0, 3 - spaces.cells.dim)])
        if not spaces.deforms:
            return means
        self._u.x.array[:] = spaces.U.ghosted(u)
        return means | {
            "stress": np.einsum("cqa,q->ca", self._evaluate(self._stress), self._weights)
        }

    def vertex_displacement(self, x: Array) -> tuple[Indices, Array]:
        """The original numbers of this rank's vertices, and the mean of u (vertices, 3) at each."""
        spaces, geometry = self._spaces, self._spaces.domain.mesh.geometry
        if spaces.deforms:
            self._u.x.array[:] = spaces.U.ghosted(spaces.split(x).u)
        values, sums = self._evaluate(self._corners), la.vector(geometry.index_map(), 4)
        table, vertices = sums.array.reshape(-1, 4), spaces.cells.vertices.ravel()
        table[:, 3] = np.bincount(vertices, minlength=len(table))
        for axis in range(spaces.cells.dim):
            table[:, axis] = np.bincount(vertices, values[..., axis].ravel(), len(table))
        sums.scatter_reverse(la.InsertMode.add)
        owned = geometry.index_map().size_local
        numbers = np.array(geometry.input_global_indices[:owned], dtype=np.int64)
        return numbers, table[:owned, :3] / table[:owned, 3:]

    def _evaluate(self, expression: fem.Expression) -> Array:
        """(cells, points, components)"""
        cells = np.arange(self._spaces.cells.count, dtype=np.int32)
        return expression.eval(self._spaces.domain.mesh, cells)
