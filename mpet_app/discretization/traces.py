"""Integrals of an H(div) basis over some exterior facets."""

from functools import cached_property

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.discretization.geometry import Facets
from mpet_app.discretization.spaces import HdivSpace


class Trace:
    """Data are given at the facets' quadrature points, (facets, q). Results are ghosted vectors."""

    def __init__(self, space: HdivSpace, facets: Facets, chosen: Indices) -> None:
        self.space, self.cell = space, facets.cell[chosen]
        self.n, self.weights = facets.normal[chosen], facets.weights[chosen]
        self._where = self.cell, facets.reference, facets.side[chosen]
        #: The dofs that carry the normal component: their places in the cell, and their numbers.
        self.local = space.side_dofs[facets.side[chosen]]
        self.dofs = space.dofs[self.cell[:, None], self.local]

    @cached_property
    def basis(self) -> Array:
        """(facets, the cell's dofs, q, d)"""
        return self.space.basis(*self._where)

    @cached_property
    def normal_basis(self) -> Array:
        """w·n: (facets, the facet's dofs, q)"""
        own = self.space.basis(*self._where)[np.arange(len(self.cell))[:, None], self.local]
        return np.einsum("fjqa,fa->fjq", own, self.n)

    def strain_traction(self) -> Array:
        """ε(w) n: (facets, the cell's dofs, q, d)"""
        gradient = self.space.gradient(*self._where)
        return np.einsum("fjqab,fb->fjqa", gradient + gradient.swapaxes(3, 4), self.n) / 2

    def mask(self) -> Mask:
        """Which owned dofs lie on the facets. Collective."""
        return (
            self.space.accumulate(self.space.scatter_add(self.dofs, np.ones(self.dofs.shape))) > 0
        )

    def moments(self, values: Array | float, tests: Array) -> Array:
        """<values, test> for `tests` (facets, the cell's dofs, q)."""
        local = np.einsum("fjq,fq->fj", tests, values * self.weights)
        return self.space.scatter_add(self.space.dofs[self.cell], local)

    def normal_moments(self, values: Array | float) -> Array:
        """<values, w·n>"""
        return self.space.scatter_add(self.dofs, self._normal_moments(values))

    def normal_mass(self, values: Array | float) -> Array:
        """<values v·n, w·n>, as one block for each facet."""
        basis = self.normal_basis
        return np.einsum("fiq,fjq,fq->fij", basis, basis, values * self.weights)

    def projection(self, values: Array | float) -> Array:
        """The dofs whose normal component is the L² projection of `values`."""
        moments = self._normal_moments(values)[..., None]
        return self.space.scatter_add(self.dofs, np.linalg.solve(self.normal_mass(1.0), moments))

    def _normal_moments(self, values: Array | float) -> Array:
        return np.einsum("fjq,fq->fj", self.normal_basis, values * self.weights)
