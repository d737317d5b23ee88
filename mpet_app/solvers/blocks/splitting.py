"""Splits the networks into smaller flow problems, since n together fill in n times as much."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from mpet_app.arrays import Array, Indices
from mpet_app.backend import MPI
from mpet_app.case import SolverSettings
from mpet_app.discretization.operator import StepOperator
from mpet_app.parallel import total

# Solving two networks in turn leaves the square of their coupling.
_WEAK = 0.1
# Solving them at the same time leaves the coupling itself.
_VERY_WEAK = _WEAK**2
# Modes must give C back to within this share. They cannot if one √R is so many times another.
_MODE_ERROR, _MAX_SPREAD = 1e-10, 1e5


def group_sizes(problem: StepOperator, settings: SolverSettings) -> list[int]:
    """Collective. How many networks each system of a sweep's flow will hold."""
    scaling, n = problem.scaling, problem.spaces.networks
    C = problem.stabilised(scaling.L(settings.stabilisation, problem.spaces.cells.strain_dim))
    if find_modes(problem, C) is not None:
        return [1] * n
    in_turn = settings.method == "fixed_stress"
    return [len(group) for group in find_groups(problem, C)] if in_turn else [n]


def find_groups(problem: StepOperator, C: Array) -> list[Indices]:
    """Collective. The groups of networks between which C (n, n, P) is weak everywhere."""
    count, group = connected_components(_strength(problem, C) > _WEAK, directed=False)
    return [np.flatnonzero(group == k) for k in range(count)]


def are_independent(problem: StepOperator, C: Array, groups: Sequence[Indices]) -> bool:
    """Collective. Whether the `groups` may be solved at the same time, and not in turn."""
    strength = _strength(problem, C)
    return all(np.delete(strength[own], own, axis=1).max(initial=0) < _VERY_WEAK for own in groups)


def _strength(problem: StepOperator, C: Array) -> Array:
    """(n, n) The greatest coupling of each two networks, from 0 to 1."""
    own = np.sqrt(np.einsum("iip->ip", C))
    both = own[:, None] * own
    strength = np.divide(np.abs(C), both, out=np.zeros(C.shape), where=both > 0)
    return total(problem.comm, strength.max(axis=2, initial=0), MPI.MAX)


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
    trusted = error.max() < _MODE_ERROR and root.max() < _MAX_SPREAD * root.min()
    return problem.comm.bcast((theta, X, Y) if trusted else None)
