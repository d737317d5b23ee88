"""One sweep of the fixed-stress iteration of Hong, Kraus, Lymbery and Wheeler."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import SolverSettings
from mpet_app.discretization.operator import StepOperator
from mpet_app.solvers.blocks.cache import SolverCache
from mpet_app.solvers.blocks.flow import Flow


class Sweep:
    """A linear map from loads and the mass equations' data to unknowns [u | v_i | p_i].

    Attributes:
        rtol: The relative residual to which each block is solved.
        defect: What the last call has left in its blocks' equations, or 0 if that was round-off.
    """

    def __init__(
        self, problem: StepOperator, blocks: SolverCache, settings: SolverSettings
    ) -> None:
        self.problem, self.rtol, self.defect = problem, blocks.plan.rtol, 0.0
        cells = problem.spaces.cells
        self.L = problem.scaling.L(settings.stabilisation, cells.strain_dim)
        self.mechanics = blocks.mechanics()
        C = problem.stabilised(self.L)
        # GCR sees the true mass equations, so its sweeps need not solve them exactly.
        self.flow = Flow(problem, C, blocks.plan, inexact=settings.method == "fixed_stress")
        blocks.factorizations += 1

    def __call__(self, r: Array, loads: Array | None = None) -> Array:
        """The paper's Algorithm 2. Its last iterate enters as r = g + L Σp - div u.

        With no loads and the residual as `r`, the result is the change to the next iterate.
        """
        x = self.flow_step(r, loads)
        self.elasticity_step(x, loads)
        return x

    def flow_step(self, r: Array, loads: Array | None = None) -> Array:
        """div v_i + ((Λ1 + Λ2) p)_i + L Σp = r_i,  (R_i⁻¹ v_i, z) - (p_i, div z) = (b_i, z)

        Returns [0 | v_i | p_i].
        """
        problem = self.problem
        if loads is None:  # A network that the residual hardly moves needs few digits.
            v, p = self.flow(None, r, 0.0, self.rtol * problem.norm(r))
        else:
            v, p = self.flow(problem.spaces.split(loads).v, self._balanced(r, loads), self.rtol)
        if len(problem.null):
            p -= problem.null_part(p)
        self.defect = self.flow.defect
        return np.concatenate([np.zeros(problem.spaces.U.size), v.ravel(), p.ravel()])

    def elasticity_step(self, x: Array, loads: Array | None = None) -> None:
        """a_h(u, w) + λ (div u, div w) = (f, w) + (Σp, div w), for the u and p in `x`."""
        if not self.problem.spaces.deforms:
            return
        split = self.problem.spaces.split
        f, (u, _, p) = 0.0 if loads is None else split(loads).u, split(x)
        u[:] = self.mechanics(f, self.problem.solid_pressure(p), self.rtol)
        self.defect += self.mechanics.linear.defect

    def lagged(self, x: Array) -> Array:
        """L Σp - div u, which the iterate `x` adds to g in step a."""
        return self.problem.lagged(x, self.L)

    def _balanced(self, r: Array, loads: Array) -> Array:
        """In a sealed body, step a has a solution only if `r` balances the given fluxes."""
        if not len(self.problem.null):
            return r
        spaces = self.problem.spaces
        leaving = spaces.div_v(spaces.split(self.problem.prescribed(loads)).v)
        return r - self.problem.net_source(r - leaving)
