"""Step a of the paper's algorithm: the fluxes and pressures of all networks."""

import numpy as np

from mpet_app.arrays import Array
from mpet_app.discretization.operator import StepOperator
from mpet_app.physics.scaling import diagonal
from mpet_app.solvers.blocks.hybrid import BrokenFlux, Hybrid
from mpet_app.solvers.blocks.plan import BlockSolverPlan


class Flow:
    """(R_i⁻¹ v_i, z) - (p_i, div z) = (b_i, z), and div v_i + (C p)_i = r_i, for C (n, n, P)."""

    def __init__(self, problem: StepOperator, C: Array, plan: BlockSolverPlan) -> None:
        spaces, scaling = problem.spaces, problem.scaling
        if len(problem.null):
            # C may leave a pressure level free. The outer iteration corrects this shift.
            C = C + diagonal(1e-8 * scaling.R_least() + 1e-13 * np.einsum("iip->ip", C))
        self._modes = find_modes(problem, C)
        if self._modes is None:
            fluxes = [
                BrokenFlux(spaces, problem.darcy_blocks(i), fixed)
                for i, fixed in enumerate(problem.fixed_v)
            ]
            self.systems = [Hybrid(spaces, fluxes, C, plan)]
        else:
            unit = BrokenFlux(spaces, problem.darcy_blocks(0) * scaling.R[0], problem.fixed_v[0])
            self.systems = [
                Hybrid(spaces, [unit], np.full((1, 1, 1), theta), plan) for theta in self._modes[0]
            ]
        self._fixed = problem.fixed_v

    def __call__(self, b: Array | None, r: Array) -> tuple[Array, Array]:
        """v and p. `b` holds the given fluxes on the fixed dofs."""
        if self._modes is None:
            return self.systems[0](b, r)
        _, X, Y = self._modes
        loads = None if b is None else np.where(self._fixed, X.T @ b, Y.T @ b)
        r = X.T @ r
        solved = [
            system(None if loads is None else loads[k, None], r[k, None])
            for k, system in enumerate(self.systems)
        ]
        v, p = (np.concatenate(field) for field in zip(*solved, strict=True))
        return (Y @ v if b is None else np.where(self._fixed, b, Y @ v)), X @ p


def find_modes(problem: StepOperator, C: Array) -> tuple[Array, Array, Array] | None:
    """θ, X and Y such that p = X p̂ and v = Y v̂ split the networks into scalar problems.

    They solve C X = R X θ, with Y = R X and XᵀY = 1. The networks must differ in constants alone.
    """
    scaling = problem.scaling
    if not (scaling.uniform and problem.alike) or any(R.ndim > 1 for R in scaling.R):
        return None
    root, coupling = np.sqrt(np.concatenate(scaling.R)), C[..., 0]
    # The singular values of a factor keep twice as many digits as the eigenvalues would.
    size = np.sqrt(np.where(coupling.diagonal() > 0, coupling.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(coupling / np.outer(size, size))
    _, sigma, Qt = np.linalg.svd((vectors * np.sqrt(np.maximum(values, 0))).T * size / root)
    theta, X, Y = sigma**2, Qt.T / root[:, None], Qt.T * root[:, None]
    weight = np.sqrt(coupling.diagonal() + scaling.R_least()[:, 0])
    error = np.abs((Y * theta) @ Y.T - coupling) / np.outer(weight, weight)
    trusted = error.max() < 1e-10 and root.max() < 1e5 * root.min()
    return problem.comm.bcast((theta, X, Y) if trusted else None)
