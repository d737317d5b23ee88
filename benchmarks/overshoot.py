"""Prints how far the first step on Terzaghi's column overshoots the undrained pressure.

    python benchmarks/overshoot.py

The exact pressure lies between 0 and the load. The column has a unit height, load,
constrained modulus and consolidation time, and no storage.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mpet_app import Simulation

# isort: split
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.sparse.linalg import spsolve
from taylor_hood import assemble

STEPS = [1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
LAYERS = 16


def moduli(nu: float) -> tuple[float, float]:
    """λ and μ, with λ + 2μ = 1."""
    return nu / (1 - nu), (0.5 - nu) / (1 - nu)


def ours(
    dt: float,
    aspect: float = 1,
    nu: float = 0.3,
    degree: int = 1,
    dim: int = 2,
    layers: int = LAYERS,
    nodal: bool = False,
    defaults: bool = False,
) -> float:
    """The greatest cell mean or, if `nodal`, vertex value. `aspect` is width over height.

    The element is the paper's, unless `defaults` allows wall layers and corrects flat cells.
    """
    across = 8 if dim == 2 else 3
    size, cells = [across * aspect / layers] * (dim - 1), [across] * (dim - 1)
    lam, mu = moduli(nu)
    element = {} if defaults else {"wall_layers": 0, "flat_cells": "plain"}
    case = {
        "mesh": {"box": {"size": [*size, 1], "cells": [*cells, layers]}},
        "solid": {"lam": lam, "mu": mu},
        "networks": {"water": {"conductivity": 1}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": 1, "pressure": {"water": 0}},
        },
        "discretization": {"degree": degree, **element},
        "time": {"dt": dt, "end": dt},
    }
    *_, state = Simulation(case).steps()
    if not nodal:
        return float(state.cell_data()["pressure_water"].max())
    pressure = state.pressure["water"]
    at_vertices = fem.Function(fem.functionspace(pressure.function_space.mesh, ("DG", 1)))
    at_vertices.interpolate(pressure)
    return float(at_vertices.x.array.max())


def taylor_hood(dt: float, means: bool = False) -> float:
    """The greatest nodal value, or cell mean, for continuous P2 displacement and P1 pressure."""
    width, (lam, mu) = 8 / LAYERS, moduli(0.3)
    grid = mesh.create_rectangle(MPI.COMM_SELF, [np.zeros(2), np.array([width, 1])], [8, LAYERS])
    U, Q = fem.functionspace(grid, ("P", 2, (2,))), fem.functionspace(grid, ("P", 1))
    u, w = ufl.TrialFunction(U), ufl.TestFunction(U)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)

    def matrix(integrand: ufl.core.expr.Expr) -> sp.csr_array:
        return assemble(integrand * ufl.dx)

    shear = matrix(ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(w))))
    A = 2 * mu * shear + lam * matrix(ufl.div(u) * ufl.div(w))
    B, K = matrix(ufl.div(u) * q), matrix(ufl.dot(ufl.grad(p), ufl.grad(q)))
    system = sp.bmat([[A, -B.T], [-B, -dt * K]], format="csr")
    # With rollers on the other sides, the load's work is -∫ div w.
    load = np.r_[-B.T @ np.ones(B.shape[0]), np.zeros(B.shape[0])]
    x, y, _ = U.tabulate_dof_coordinates().T
    rollers = np.column_stack([np.isclose(x, 0) | np.isclose(x, width), np.isclose(y, 0)])
    free = ~np.r_[rollers.ravel(), np.isclose(Q.tabulate_dof_coordinates()[:, 1], 1)]
    solution = np.zeros(len(free))
    solution[free] = spsolve(system[free][:, free], load[free])
    pressure = solution[rollers.size :]
    return float((pressure[Q.dofmap.list].mean(axis=1) if means else pressure).max())


ROWS: dict[str, Callable[[float], float]] = {
    "Default, squares": partial(ours, defaults=True),
    "Default, cubes": partial(ours, dim=3, defaults=True),
    "Default, cells 4 times as wide as high": partial(ours, aspect=4, defaults=True),
    "Default, cells 4 times as high as wide": partial(ours, aspect=1 / 4, defaults=True),
    "Degree 1, squares": ours,
    "Degree 1, squares, 64 layers": partial(ours, layers=64),
    "Degree 1, squares, ν = 0": partial(ours, nu=0),
    "Degree 1, squares, ν = 0.49": partial(ours, nu=0.49),
    "Degree 1, cubes": partial(ours, dim=3),
    "Degree 1, cells 4 times as wide as high": partial(ours, aspect=4),
    "Degree 1, cells 16 times as wide as high": partial(ours, aspect=16),
    "Degree 1, cells 4 times as high as wide": partial(ours, aspect=1 / 4),
    "Degree 2, squares: cell means": partial(ours, degree=2),
    "Degree 2, squares: vertices": partial(ours, degree=2, nodal=True),
    "Taylor–Hood, squares: cell means": partial(taylor_hood, means=True),
    "Taylor–Hood, squares: vertices": taylor_hood,
}


def main() -> None:
    print("| First step |", " | ".join(f"{dt:.0e}".replace("e-0", "e-") for dt in STEPS), "|")
    print("| --- |" + " ---: |" * len(STEPS))
    for name, peak in ROWS.items():
        percents = (f"{100 * max(peak(dt) - 1, 0):.1f}" for dt in STEPS)
        print(f"| {name} |", " | ".join(percents), "|", flush=True)


if __name__ == "__main__":
    main()
