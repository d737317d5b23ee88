"""The hybridised mixed problem of some networks that are solved together.

The flux space is broken, and multipliers λ on the facets restore its continuity. With W the inverse
of a cell's Darcy matrix, B its divergence, and E the sum of the outward fluxes through each facet,

    v = W (Bᵀp - Eᵀλ + b),        S p = r - B W b + B W Eᵀλ,        S = B W Bᵀ + C.

W and S couple only the unknowns of one cell, those of its slabs included. Eliminating both leaves
a symmetric positive definite system for λ, whose size does not depend on the slabs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from mpet_app.arrays import Array, Mask
from mpet_app.discretization.spaces.blocks import block_inverse
from mpet_app.discretization.spaces.function_spaces import Spaces
from mpet_app.solvers.blocks.matrices import Layout, distributed, first_index
from mpet_app.solvers.store import Store


class BrokenFlux:
    """One network's flux, eliminated cell by cell. Its sparse matrices act on ghosted dofs.

    Args:
        spaces: Has the flux space.
        M: Darcy's matrix on the broken dofs.
        fixed: Which owned dofs are prescribed.
        store: For what only a new load basis vector needs.
    """

    def __init__(self, spaces: Spaces, M: sp.csr_array, fixed: Mask, store: Store) -> None:
        V, self.fixed = spaces.V, fixed

        def summed(broken: Array) -> Array:
            return V.accumulate(V.scatter_add(V.unbroken, broken))

        # A facet has multipliers if it is interior or has a given flux.
        interior = V.ghosted(summed(np.ones(len(V.unbroken)))) > 1
        given = V.ghosted(fixed.astype(float)) > 0
        #: Which ghosted dofs have a multiplier.
        self.active: Mask = interior | given
        outward = np.zeros(len(V.unbroken))
        signs = np.sign(V.cell_divergence.sum(axis=1)[:, V.side_dofs[:, :1]])
        outward[V.own[:, V.side_dofs]] = signs
        outward *= self.active[V.unbroken]
        self.outward = summed(outward)
        E = V.gather.T @ sp.diags_array(outward)

        # On a sealing fault the flux is zero on both sides, so its dofs are coupled to no others.
        sealed = (interior & given)[V.unbroken]
        free = sp.diags_array(1.0 - sealed)
        W = block_inverse(free @ M @ free + sp.diags_array(sealed * M.diagonal()))
        B = V.broken_divergence() @ free
        # Where the two sides' fluxes differ by round-off, the less conductive side's is the better.
        share = 1 / W.diagonal()
        mean = V.gather.T @ sp.diags_array(share / V.ghosted(summed(share))[V.unbroken])

        WB, WE = W @ B.T, W @ E.T
        self.BWB, self.EWE = B @ WB, sp.csr_array(E @ WE)
        self.J, self.of_p, self.of_trace = (sp.csr_array(a) for a in (E @ WB, mean @ WB, mean @ WE))
        of_load = sp.csr_array(mean @ W @ mean.T)
        self._of_load = store.keep(of_load.data), of_load.indices, of_load.indptr

    def of_load(self, b: Array) -> Array:
        """The cells' shares of W b."""
        entries, *pattern = self._of_load
        return sp.csr_array((entries(), *pattern), shape=(len(b), len(b))) @ b

    def drop_blocks(self) -> None:
        """Free what only the multipliers' matrix is made from."""
        del self.BWB, self.EWE


class Condensed(NamedTuple):
    """A right-hand side, with the cells' unknowns eliminated.

    Attributes:
        jumps: The multipliers' right-hand side: the jumps of the flux where λ = 0.
        sources: r - B W b.
        given, loads: The parts of b on the fixed dofs, and on the other ghosted ones, if any.
    """

    jumps: Array
    sources: Array
    given: Array
    loads: Array | None


class Hybrid:
    """(R_i⁻¹ v_i, z) - (p_i, div z) = (b_i, z), and (div v_i, q) + (C p, q)_i = (r_i, q).

    `C` is the matrix on the points of these networks. To solve it, `condense` the right-hand side,
    solve with `matrix`, and `expand` the multipliers. What that solve leaves are jumps of the
    broken flux. Averaging them away leaves a residual of their size in Darcy's law.
    """

    def __init__(self, spaces: Spaces, fluxes: Sequence[BrokenFlux], C: sp.csr_array) -> None:
        self._spaces, self._fluxes = spaces, fluxes
        self._S_inverse = block_inverse(C + sp.block_diag([f.BWB for f in fluxes], format="csr"))
        self._active = np.any([flux.active for flux in fluxes], axis=0)
        self._owned = np.flatnonzero(self._active[: spaces.V.index_map.size_local])

    def condense(self, b: Array | None, r: Array) -> Condensed:
        """`b` holds the given fluxes on the fixed dofs."""
        V, fluxes = self._spaces.V, self._fluxes
        y, given, loads = self._spaces.mass(r), np.zeros((len(fluxes), V.size)), None
        if b is not None:
            given = np.where([flux.fixed for flux in fluxes], b, 0.0)
            loads = np.array([V.ghosted(load) for load in b - given])
            y -= [load @ flux.of_p for load, flux in zip(loads, fluxes, strict=True)]
        p, jumps = self._pressure(y), np.empty((len(self._owned), len(fluxes)))
        for i, flux in enumerate(fluxes):
            jump = flux.J @ p[i] if loads is None else flux.J @ p[i] + loads[i] @ flux.of_trace
            jumps[:, i] = (V.accumulate(jump) - flux.outward * given[i])[self._owned]
        return Condensed(jumps.ravel(), y, given, loads)

    def expand(self, condensed: Condensed, multipliers: Array) -> tuple[Array, Array]:
        """v and p."""
        V, fluxes, (_, y, given, loads) = self._spaces.V, self._fluxes, condensed
        traces, v = np.zeros_like(given), np.empty_like(given)
        traces[:, self._owned] = multipliers.reshape(-1, len(fluxes)).T
        ghosted = [V.ghosted(trace) for trace in traces]
        p = self._pressure(y + [trace @ f.J for trace, f in zip(ghosted, fluxes, strict=True)])
        for i, flux in enumerate(fluxes):
            local = flux.of_p @ p[i] - flux.of_trace @ ghosted[i]
            local = local if loads is None else local + flux.of_load(loads[i])
            v[i] = np.where(flux.fixed, given[i], V.accumulate(local))
        return v, p

    def uniform_pressures(self) -> Array:
        """The multipliers (networks, owned rows) of a unit pressure in each network."""
        V = self._spaces.V
        means = V.dofs[:, V.side_dofs[:, 0]]
        constant = V.accumulate(V.scatter_add(means, np.ones(means.shape)))[self._owned] > 0
        return np.kron(constant, np.eye(len(self._fluxes))).astype(float)

    def matrix(self) -> PETSc.Mat:
        """E W Eᵀ - E W Bᵀ S⁻¹ B W Eᵀ, with a facet dof's multipliers side by side."""
        fluxes, active = self._fluxes, np.flatnonzero(self._active)
        rows = (active[:, None] + len(self._active) * np.arange(len(fluxes))).ravel()
        # A multiplier that only other networks need stays in the system, coupled to nothing.
        typical = np.max([flux.EWE.diagonal() for flux in fluxes], axis=0)
        own = [flux.EWE + sp.diags_array(typical * ~flux.active) for flux in fluxes]
        J = sp.block_diag([flux.J for flux in fluxes], format="csr")[rows]
        H = sp.block_diag(own, format="csr")[rows][:, rows] - J @ self._S_inverse @ J.T
        # An ordering needs a symmetric pattern, and round-off may zero only one of two entries.
        H = sp.csr_array(H + H.T) / 2
        layout = self._layout()
        return distributed(self._spaces.comm, H, layout, layout, block=len(fluxes))

    def _pressure(self, y: Array) -> Array:
        return (self._S_inverse @ y.ravel()).reshape(y.shape)

    def _layout(self) -> Layout:
        V, n = self._spaces.V, len(self._fluxes)
        numbers = np.zeros(V.size)
        numbers[self._owned] = first_index(self._spaces.comm, len(self._owned))
        numbers[self._owned] += np.arange(len(self._owned))
        active = V.ghosted(numbers)[self._active].astype(np.int64)
        return (active[:, None] * n + np.arange(n)).ravel(), len(self._owned) * n
