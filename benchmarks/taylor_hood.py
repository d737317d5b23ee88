"""The baseline that FEniCS users run: total-pressure Taylor-Hood in one matrix, factored once.

    python benchmarks/taylor_hood.py DIM N STEPS [paper | coupled]

solves the bracket of `cases.py` and prints its answer. The displacement is P2. The total pressure
q = λ div u - Σ α_i p_i and the networks' pressures are P1.
"""

import json
import sys

import cases

from mpet_app.backend import MPI

# isort: split
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl import div, dx, grad, inner, sym


def assemble(form):
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=matrix.getSize())


class TaylorHood:
    """On the unit square or cube, with u = 0 on `clamped` and all pressures given all round."""

    def __init__(self, dim, n, parameters, dt, clamped):
        build = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.mesh = build(MPI.COMM_SELF, *[n] * dim)
        self.U = fem.functionspace(self.mesh, ("P", 2, (dim,)))
        self.Q = fem.functionspace(self.mesh, ("P", 1))
        u, w = ufl.TrialFunction(self.U), ufl.TestFunction(self.U)
        p, q = ufl.TrialFunction(self.Q), ufl.TestFunction(self.Q)
        strain, self.divergence, self.mass, laplace = (
            assemble(integrand * dx)
            for integrand in (
                inner(sym(grad(u)), sym(grad(w))),
                div(u) * q,
                p * q,
                inner(grad(p), grad(q)),
            )
        )

        alpha, storage, conductivity, beta = cases.PARAMETERS[parameters]
        self.networks, self.dt = len(alpha), dt
        # Rows and columns are [q, p_1, ..., p_n]. In the unit 2μ, the pivots are of one size.
        self.unit = unit = 2 * cases.MU
        share = np.r_[1, alpha]
        stored = unit * (np.outer(share, share) / cases.LAM + np.diag([0, *storage]))
        exchange = np.zeros_like(stored)
        for (i, j), value in beta.items():
            difference = np.eye(len(share))[i + 1] - np.eye(len(share))[j + 1]
            exchange += unit * dt * value * np.outer(difference, difference)
        pressures = sp.kron(stored + exchange, self.mass) + sp.kron(
            sp.diags([0, *conductivity]) * unit * dt, laplace
        )
        coupling = sp.kron(np.eye(len(share), 1), self.divergence)
        matrix = sp.bmat([[strain, coupling.T], [coupling, -pressures]], format="csr")
        self._stored = stored[1:]

        x = self.Q.tabulate_dof_coordinates()[:, :dim]
        self._rim = np.isclose(np.abs(x - 0.5), 0.5).any(axis=1)
        held = np.repeat(clamped(self.U.tabulate_dof_coordinates().T), dim)
        self._free = ~np.r_[held, np.zeros(len(x), bool), np.tile(self._rim, self.networks)]
        rows = matrix[self._free]
        self._lift = rows[:, ~self._free]
        self._factor(rows[:, self._free])
        self._x = np.zeros(len(self._free))
        self.u, self.pressures = self._x[: len(held)], self._x[len(held) :].reshape(-1, len(x))

    @property
    def p(self):
        """Each network's nodal pressures."""
        return self.unit * self.pressures[1:]

    def step(self, force, sources, rim):
        """`force` is (f, w), `sources` are (s_i, q), and `rim` holds each boundary pressure."""
        history = self._stored @ (self.mass @ self.pressures.T).T
        balance = -(history + self.dt * sources).ravel()
        b = np.r_[force / self.unit, np.zeros(len(self._rim)), balance]
        self.pressures[1:, self._rim] = np.asarray(rim)[:, None] / self.unit
        self._b.array[:] = b[self._free] - self._lift @ self._x[~self._free]
        self._ksp.solve(self._b, self._solution)
        if self._ksp.reason < 0:
            raise RuntimeError("the Taylor-Hood solve has failed")
        self._x[self._free] = self._solution.array

    def _factor(self, matrix):
        matrix.sort_indices()
        csr = matrix.indptr, matrix.indices, matrix.data
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self._ksp.setOperators(operator)
        self._ksp.setType("preonly")
        pc = self._ksp.getPC()
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(7, 5)  # METIS
        pc.getFactorMatrix().setMumpsIcntl(14, 80)
        if self.mesh.topology.dim == 3:
            pc.getFactorMatrix().setMumpsIcntl(35, 3)  # as in mpet_app.solvers.blocks.ksp
        self._solution, self._b = operator.createVecs()


def bracket(dim, n, steps, parameters="paper"):
    """The last step's volume change and mean pressures."""
    solver = TaylorHood(dim, n, parameters, cases.DT, lambda x: np.isclose(x[0], 0))
    top = mesh.locate_entities_boundary(solver.mesh, dim - 1, lambda x: np.isclose(x[dim - 1], 1))
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(solver.mesh, dim - 1, np.sort(top), 1))
    force = fem.assemble_vector(fem.form(-ufl.TestFunction(solver.U)[dim - 1] * ds(1))).array
    for time in cases.DT * np.arange(1, steps + 1):
        solver.step(force, 0.0, cases.MEAN + np.sin(2 * np.pi * time) * np.array(cases.SWING))
    means = (solver.mass @ solver.p.T).sum(axis=0)
    answer = {f"mean_pressure.{name}": p for name, p in zip(cases.NETWORKS, means, strict=True)}
    return {"volume_change": (solver.divergence @ solver.u).sum(), **answer}


if __name__ == "__main__":
    print(json.dumps(bracket(*map(int, sys.argv[1:4]), *sys.argv[4:])))
