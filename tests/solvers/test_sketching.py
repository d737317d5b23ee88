"""A sketched basis keeps the true residual below the tolerance, or gives way to an exact one."""

import numpy as np
import pytest
from problems import alike, difference, mixed, solve

from mpet_app import Cache
from mpet_app.backend import MPI
from mpet_app.solvers.fixed_stress import FixedStress
from mpet_app.solvers.recycling import recycler as recycling
from mpet_app.solvers.recycling import sketched
from mpet_app.solvers.recycling.sketched import SketchedBasis, SketchError
from mpet_app.solvers.store import Store

DIRECT = "solver.method=direct"


def empty_basis(length, sums=512):
    return SketchedBasis(MPI.COMM_SELF, np.ones((1, length)), Store(), sums)


@pytest.fixture
def steps(monkeypatch):
    """Even short vectors are sketched. Gives each step's true residual over rtol, and its space."""
    monkeypatch.setattr(sketched, "_LEAST_SAVING", 0)
    monkeypatch.setattr(recycling, "_MOST_UNSKETCHED", 0)
    seen, step = [], FixedStress.solve

    def checked(self, data, previous, *others):
        solution, problem = step(self, data, previous, *others), self.problem
        g = problem.spaces.split(self.right_hand_side(data, previous)[0]).p
        true = problem.norm(g - problem.image(solution.vector())) / solution.scale
        (recycler,) = self.blocks.recycled.values()
        seen.append((true / self.settings.rtol, recycler.space))
        return solution

    monkeypatch.setattr(FixedStress, "solve", checked)
    return seen


@pytest.mark.parametrize("share", [1, 0.002], ids=["spread", "local"])
def test_a_residual_that_is_least_in_the_sketch_lies_within_the_bounds(share):
    generator, length, count = np.random.default_rng(2), 5000, 100
    rows = generator.standard_normal((count + 20, length))
    rows *= generator.random(rows.shape) < share
    basis = empty_basis(length)
    directions, targets = np.split(basis.fill(rows.copy()), [count], axis=1)
    weights = np.linalg.lstsq(directions, targets)[0]
    residuals, coordinates = rows[count:] - weights.T @ rows[:count], targets - directions @ weights
    ratios = np.linalg.norm(residuals, axis=1) / np.linalg.norm(coordinates, axis=0)
    lower, upper = basis.bounds(count)
    assert lower < ratios.min() and ratios.max() < upper
    assert basis.vectors(coordinates.T) == pytest.approx(residuals, abs=1e-11)
    assert basis.functionals[0] @ coordinates == pytest.approx(residuals.sum(axis=1), abs=1e-11)
    products = basis.project(rows[:3]) @ coordinates
    assert products == pytest.approx(rows[:3] @ residuals.T, abs=1e-9)


def test_zero_and_dependent_vectors_add_nothing():
    first, second = np.random.default_rng(3).standard_normal((2, 5000))
    basis, given = empty_basis(5000), np.array([0 * first, first, 2 * first, second])
    assert basis.vectors(basis.add(*given)) == pytest.approx(given, abs=1e-13)
    assert basis.size == 2


def test_a_difference_that_round_off_hides_is_refused():
    first, second = np.random.default_rng(4).standard_normal((2, 5000))
    basis = empty_basis(5000)
    basis.fill(np.array([first, first + 1e-16 * second]))
    with pytest.raises(SketchError):
        basis.vectors(np.array([[0.0, 1.0]]))


@pytest.mark.parametrize("linear", ["direct", "multigrid"])
def test_the_true_residual_meets_the_tolerance_while_the_operator_changes(steps, linear):
    changes = "mesh.box.cells=[12,10]", "networks.a.conductivity=0.3*(1 + t)", "time.end=0.5"
    run = solve(alike(2), *changes, f"solver.linear={linear}", "solver.rtol=1e-8")
    assert 0.01 < max(residual for residual, _ in steps) <= 1
    assert all(isinstance(space.images.basis, SketchedBasis) for _, space in steps[1:])
    assert difference(solve(alike(2), *changes, DIRECT), run)[0] < 1e-6


def test_an_exact_basis_takes_over_from_a_sketch_that_fails(steps, monkeypatch):
    monkeypatch.setattr(sketched, "_MAX_ERROR", 1e-12)
    run = solve(mixed(2))
    assert not isinstance(steps[-1][1].images.basis, SketchedBasis)
    assert difference(solve(mixed(2), DIRECT), run)[0] < 1e-6


def test_images_are_kept_apart_only_for_a_term_that_keeps_changing(steps):
    def groups(change):
        solve(alike(2), "time.end=1.3", "discretization.wall_layers=0", change, cache=cache)
        return steps[-1][1].images.groups

    with Cache() as cache:
        keys = "transfer.a.b", "networks.a.storage", "networks.b.conductivity", "networks.b.storage"
        assert [groups(f"{key}=0.25") for key in keys] == [2, 2, 2, 2]
        assert [groups(f"networks.b.storage={c}") for c in (0.3, 0.4, 0.5)] == [2, 3, 3]
