"""The mass equations hold in every cell, by surface integrals of the physical fields.

Nothing here is assembled: the fields are only evaluated at points, and the coefficients are the
case's own numbers.
"""

import math

import basix
import numpy as np
import pytest

from mpet_app import Simulation

NAMES = "a", "b", "c"
ALPHA = np.array([0.6, 0.3, 0.1])
STORAGE = np.array([2e-7, 0, 5e-8])
BETA = np.array([[0, 3e-9, 0], [3e-9, 0, 1e-8], [0, 1e-8, 0]])
SOFT_STORAGE = 9e-7  # of network a, where x > 1


def case(dim):
    conductivities = 2e-9, (1e-10 * (np.eye(dim) + 0.3)).tolist(), 1e-13
    networks = {
        name: {"alpha": float(alpha), "storage": float(c), "conductivity": K}
        for name, alpha, c, K in zip(NAMES, ALPHA, STORAGE, conductivities, strict=True)
    }
    networks["a"] |= {"source": "1e-6 * x * y * (1 + t/50)", "initial": "1e3 * x", "density": 100}
    soft = {"solid": {"E": 2e5}, "networks": {"a": {"storage": SOFT_STORAGE}}}
    return {
        "mesh": {"box": {"size": [2, 1, 1][:dim], "cells": [6, 4] if dim == 2 else [4, 2, 2]}},
        "gravity": [0, 0, -9.81][-dim:],
        "solid": {"E": 3e6, "nu": 0.35},
        "networks": networks,
        "transfer": {"b": {"a": float(BETA[0, 1]), "c": float(BETA[1, 2])}},
        "regions": {"soft": {"where": "x > 1", **soft}},
        "boundaries": {
            "left": {"displacement": ["1e-6 * t * y", 0, 0][:dim], "pressure": {"a": "20 * t"}},
            "bottom": {"normal_displacement": 0, "flux": {"b": -1e-7}},
            "right": {"robin": {"c": {"conductance": 1e-10, "pressure": 500}}},
            "top": {"normal_load": "1e3 * (1 + sin(t/20))", "pressure": {"b": 0}},
        },
        "time": {"times": [10, 20, 30, 70]},
    }


class Cells:
    """Integrals over each cell, and over its faces."""

    def __init__(self, state):
        mesh = state.displacement.function_space.mesh
        self.dim = mesh.topology.dim
        self.corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        edges = (self.corners[:, 1:] - self.corners[:, :1])[..., : self.dim]
        self.volume = np.abs(np.linalg.det(edges)) / math.factorial(self.dim)
        # The face opposite a corner has the area vector -d |K| ∇(its barycentric coordinate).
        gradients = np.linalg.inv(edges).swapaxes(1, 2)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self.areas = -self.dim * self.volume[:, None, None] * gradients

    def mean(self, field, corners):
        kinds = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron
        reference, weights = basix.make_quadrature(kinds[corners.shape[1] - 2], 4)
        points = corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])
        cells = np.repeat(np.arange(len(points), dtype=np.int32), len(weights))
        values = field(points.reshape(-1, 3), cells).reshape(*points.shape[:2], -1)
        return weights @ values / weights.sum()

    def integral(self, field):
        return self.volume * self.mean(field, self.corners)[:, 0]

    def outflow(self, field):
        """Through each face: (cells, faces)."""
        means = [self.mean(field, np.delete(self.corners, k, 1)) for k in range(self.dim + 1)]
        return np.einsum("fca,cfa->cf", means, self.areas)


def imbalance(dim, *overrides):
    """The most that a cell gains or loses in a step, over the most that any cell holds."""
    states = list(Simulation(case(dim), overrides).steps())
    cells = Cells(states[0])
    storage = np.tile(STORAGE[:, None], len(cells.volume))
    storage[0, cells.corners[..., 0].mean(axis=1) > 1] = SOFT_STORAGE
    losses, before = [], None
    for state in states:
        p = np.array([cells.integral(state.pressure[name].eval) for name in NAMES])
        held = storage * p + ALPHA[:, None] * cells.outflow(state.displacement.eval).sum(axis=1)
        if before is not None:
            rate = np.array([cells.outflow(state.flux[name].eval).sum(axis=1) for name in NAMES])
            rate += BETA.sum(axis=1)[:, None] * p - BETA @ p
            rate[0] -= 1e-6 * (1 + state.time / 50) * cells.integral(lambda x, _: x[:, 0] * x[:, 1])
            losses.append(np.abs(held - before + state.dt * rate).max() / np.abs(held).max())
        before = held
    return np.max(losses)  # Unlike Python's max, it passes on a NaN.


@pytest.mark.parametrize("method", ["fixed_stress", "plain", "minres", "direct"])
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 2), (3, 1), pytest.param(3, 2, marks=pytest.mark.slow)]
)
def test_every_cell_balances_to_the_solvers_tolerance(dim, degree, method):
    settings = f"discretization.degree={degree}", f"solver.method={method}", "solver.rtol=1e-10"
    assert imbalance(dim, *settings) < 1e-9


@pytest.mark.parametrize(
    "overrides",
    [["discretization.degree=2", "discretization.displacement=BDFM"], ["solver.linear=multigrid"]],
    ids=["BDFM", "multigrid"],
)
def test_cells_balance_with_other_elements_and_block_solvers(overrides):
    assert imbalance(2, *overrides, "solver.rtol=1e-10") < 1e-9


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_the_imbalance_follows_the_tolerance(rtol):
    assert rtol / 100 < imbalance(2, f"solver.rtol={rtol}") < 10 * rtol


@pytest.mark.parametrize("dim", [2, 3])
def test_what_leaves_a_cell_enters_its_neighbour(dim):
    *_, state = Simulation(case(dim)).steps()
    cells = Cells(state)
    middles = (cells.corners.sum(axis=1, keepdims=True) - cells.corners).reshape(-1, 3)
    _, face, count = np.unique(middles.round(9), axis=0, return_inverse=True, return_counts=True)
    for field in state.displacement, *state.flux.values():
        flows = cells.outflow(field.eval).ravel()
        assert np.abs(np.bincount(face, flows)[count == 2]).max() < 1e-12 * np.abs(flows).max()
