"""Which library factors a block, and that another steps in where it gives up."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

from mpet_app.solvers.blocks.ksp import CheckedKSP, has_cholmod, mumps_cholesky

pytestmark = pytest.mark.skipif(not has_cholmod(), reason="this PETSc has no CHOLMOD")


@pytest.mark.parametrize("block", [None, 3])
@pytest.mark.parametrize(
    ("least", "user", "library"),
    [
        (0.1, {}, "cholmod"),
        (0.1, {"ksp_max_it": 5}, "cholmod"),
        (0.1, {"mat_mumps_icntl_14": 50}, "mumps"),
        (-0.1, {}, "mumps"),
    ],
)
def test_a_matrix_with_this_least_eigenvalue_is_solved_by(least, user, library, block):
    generator, size = np.random.default_rng(0), 300
    basis = np.linalg.qr(generator.standard_normal((size, size)))[0]
    dense = (basis * np.r_[least, np.linspace(1, 2, size - 1)]) @ basis.T
    rows = sp.csr_array((dense + dense.T) / 2)
    entries = rows.indptr, rows.indices, rows.data
    matrix = PETSc.Mat().createAIJ(size, csr=entries, comm=PETSc.COMM_SELF)
    solve = CheckedKSP("mechanics", matrix, mumps_cholesky(2), user, block=block)
    x = generator.standard_normal(size)
    assert solve(dense @ x, 1e-12) == pytest.approx(x, abs=1e-9)
    assert solve.ksp.ksp.getPC().getFactorSolverType() == library
