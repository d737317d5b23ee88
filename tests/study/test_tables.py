"""The paper's tables: its cells, its stopping rule, and our counts beside its own."""

import collections

import numpy as np
import pytest

from mpet_app import Simulation
from mpet_app.backend import MPI
from mpet_app.solvers import monolithic
from mpet_app.study import reports
from mpet_app.study.verification import printed, tables
from mpet_app.study.verification.printed import Cell

CELLS = printed.cells()


def test_the_four_tables_have_378_different_cells():
    assert len({cell[:6] for cell in CELLS}) == len(CELLS) == 378
    sizes = collections.Counter((cell.networks, cell.lam_factor) for cell in CELLS)
    two, four = ((2, f) for f in (0.01, 1, 100)), ((4, f) for f in (1, 1e4, 1e8))
    assert sizes == dict.fromkeys(two, 72) | dict.fromkeys(four, 54)


def test_a_cell_poses_the_papers_parameters():
    cell = Cell(2, 2, 100, 1e-8, 0.1, 1e4, 0, 0)
    scaling = (
        tables.TableBlock(cell._replace(beta=5e-10, first_factor=1), MPI.COMM_SELF)
        .problem(cell)
        .scaling
    )
    two_mu, alpha = 4.8e6, np.array([0.95, 0.12])
    assert scaling.lam == pytest.approx(4.2e8 / two_mu)
    R = two_mu * np.array([6.18e-16, 27.2e-11]) / alpha**2
    assert np.ravel(scaling.R) == pytest.approx(R, rel=1e-12, abs=0)
    assert scaling.R_least().ravel() == pytest.approx(R, rel=1e-12, abs=0)
    assert scaling.alpha_p.ravel() == pytest.approx(two_mu * np.array([54e-9, 14e-9]) / alpha**2)
    exchange = two_mu * 1e-8 * np.array([[1, -1], [-1, 1]]) / np.outer(alpha, alpha)
    assert scaling.Lambda1[..., 0] == pytest.approx(exchange)


def test_with_four_networks_the_second_factor_is_on_the_third():
    networks = tables.case_of(Cell(4, 2, 1, None, 100, 1e6, 0, 0)).to_dict()["networks"]
    K, K3 = 100 * 1e-10 / 2.67e-3, 1e6 * 1.4e-14 / 8.9e-4
    assert [n["conductivity"] for n in networks.values()] == pytest.approx([K, K, K3, K], rel=1e-12)


@pytest.mark.parametrize("start", tables.STARTS)
@pytest.mark.parametrize("networks", [2, 4])
def test_each_solver_stops_when_the_whole_residual_has_fallen_by_1e8(networks, start):
    """The norm is formed here from the paper's blocks, in dense matrices."""
    cell = Cell(networks, 3, 1, 1e-8 if networks == 2 else None, 1, 1e4, 0, 0)
    block = tables.TableBlock(cell, MPI.COMM_SELF)
    problem = block.problem(cell)
    spaces, free, every = problem.spaces, ~problem.fixed(), range(problem.spaces.size)
    K = monolithic.assemble(problem).getValues(every, every)
    u, v, p = (part.ravel() for part in spaces.split(np.array(every)))
    R, lam = np.min(problem.scaling.R), problem.scaling.lam[0]
    Lambda = -K[np.ix_(p, p)] + np.kron(
        R * np.eye(networks) + 1 / max(1, lam), np.diag(spaces.weights)
    )
    B, blocks = K[np.ix_(p, v)], np.zeros_like(K)
    blocks[np.ix_(u, u)], blocks[np.ix_(p, p)] = K[np.ix_(u, u)], Lambda
    blocks[np.ix_(v, v)] = K[np.ix_(v, v)] + B.T @ np.linalg.solve(Lambda, B)
    b = monolithic.weak(problem, block.loads(problem))
    if start == "random":
        b -= K @ (tables.random_unknowns(spaces) * free)

    def norm(r):
        return np.sqrt(r[free] @ np.linalg.solve(blocks[np.ix_(free, free)], r[free]))

    for name, solution in block.solve(cell, tables.SOLVERS, start).items():
        assert 1e-10 < norm(b - K @ solution.vector()) / norm(b) <= 1e-8, name


def test_a_cell_is_the_run_that_a_user_would_make():
    cell = Cell(2, 4, 1, 1e-8, 0.1, 1e6, 0, 0)
    block = tables.TableBlock(cell._replace(beta=5e-10, second_factor=1), MPI.COMM_SELF)
    problem, solution = block.problem(cell), block.solve(cell, ["plain"], "zero")["plain"]
    p = problem.spaces.split(solution.vector()).p * problem.scaling.pressure_unit[:, None]
    *_, state = Simulation(tables.case_of(cell), ["solver.method=direct"]).steps()
    expected = np.array([f.x.array for f in state.pressure.values()])
    assert np.abs(p - expected).max() < 1e-6 * np.abs(expected).max()


def default_counts(cells):
    return list(tables.rows(cells, ["fixed_stress"], "zero", MPI.COMM_SELF))


def test_the_default_solver_is_within_four_sweeps_of_the_paper_on_a_sample():
    rows = default_counts([cell for cell in CELLS if cell.N == 16][::11])
    assert len({reports.table_name(row) for row in rows}) == 6
    assert all(0 < row["fixed_stress"] <= row["paper_fixed_stress"] + 4 for row in rows)


def test_its_count_hardly_depends_on_h_in_the_slowest_table():
    rows = default_counts([c for c in CELLS if c[2:6] == (0.01, 5e-10, 1, 1e6)])
    counts = [row["fixed_stress"] for row in rows]
    assert len(counts) == 3 and max(counts) - min(counts) <= 1


@pytest.mark.slow
def test_the_default_solver_meets_both_bounds_in_every_cell():
    rows = default_counts(CELLS)
    assert reports.excess(rows) <= 4 and reports.spread(rows) <= 1


def test_the_summary_reports_the_worst_cell_and_hides_no_failure():
    same = [cell for cell in CELLS if cell[2:6] == (1, 5e-10, 1, 1)]

    def rows(*counts):
        return [c._asdict() | {"fixed_stress": n} for c, n in zip(same, counts, strict=True)]

    assert (reports.excess(rows(9, 14, 10)), reports.spread(rows(9, 14, 10))) == (6, 5)
    assert reports.excess(rows(9, None, 10)) == reports.spread(rows(9, None, 10)) == np.inf
    assert "9-10, 1 failed" in reports.counts_table(rows(9, None, 10), ["fixed_stress"])
