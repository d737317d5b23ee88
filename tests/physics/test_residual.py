"""`physics.residual.TERMS` is the one statement of the equations that every solver solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from physics.running import Run, assert_close, error

from mpet_app.discretization.compiler import compile_form
from mpet_app.physics.residual import TERMS, Lumped

METHODS = ["fixed_stress", "plain", "minres", "direct"]
NETWORKS = {
    "a": {"alpha": 0.6, "storage": 0.2, "conductivity": 0.3, "source": 1, "density": 0.5},
    "b": {"alpha": 0.3, "storage": 0.1, "conductivity": 0.05, "source": -2, "density": 0.5},
}
CASE = {
    "mesh": {"box": {"size": [1, 1], "cells": [3, 2]}},
    "gravity": [0, -2],
    "solid": {"lam": 2, "mu": 1, "body_force": [1, 0.5]},
    "networks": NETWORKS,
    "transfer": {"a": {"b": 0.4}},
    "boundaries": {
        "all": {"pressure": {"a": 0, "b": 0}},
        "left": {"normal_displacement": 0},
        "bottom": {"normal_displacement": 0},
    },
    "time": {"dt": 0.1, "end": 0.1},
    "discretization": {"wall_layers": 0},
    "solver": {"rtol": 1e-11, "L": "auto"},
}


def each_network(key, factor):
    return [f"networks.{name}.{key}={factor * own[key]}" for name, own in NETWORKS.items()]


def scale(monkeypatch, name, factor):
    form = TERMS[name].form
    scaled = TERMS[name]._replace(form=lambda *args, **more: factor * form(*args, **more))
    monkeypatch.setitem(TERMS, name, scaled)


def fields(run):
    cells = run.cells()
    return np.c_[cells["pressure_a"], cells["flux_a"], run.displacement()]


@pytest.mark.parametrize(
    ("terms", "equivalent"),
    [
        (["elasticity"], ["solid.lam=4", "solid.mu=2"]),
        (["drag"], each_network("conductivity", 1 / 2)),
        (["drag", "slab_drag"], each_network("conductivity", 1 / 2)),
        (["dilation"], each_network("alpha", 2)),
        (["divergence"], each_network("conductivity", 4) + each_network("density", 1 / 2)),
        (["storage"], each_network("storage", 2)),
        (["transfer"], ["transfer.a.b=0.8"]),
        (["body_force"], ["solid.body_force=[2, 1]"]),
        (["weight"], each_network("density", 2)),
        (["source"], each_network("source", 2)),
    ],
)
def test_doubling_a_term_is_the_same_as_doubling_its_parameter(monkeypatch, terms, equivalent):
    slabs = f"discretization.wall_layers={3 * (len(terms) - 1)}"
    plain, expected = Run(CASE, slabs), Run(CASE, slabs, *equivalent)
    for name in terms:
        scale(monkeypatch, name, 2)
    found = Run(CASE, slabs)
    assert_close(found.cells()["pressure_a"], expected.cells()["pressure_a"])
    assert_close(found.displacement(), expected.displacement())
    assert error(fields(found), fields(plain)) > 1e-3


def test_the_slabs_strain_goes_with_the_inverse_of_the_moduli(monkeypatch):
    slabs = "discretization.wall_layers=3"
    expected = fields(Run(CASE, slabs, "solid.lam=1", "solid.mu=0.5"))
    scale(monkeypatch, "elasticity", 0.5)
    assert error(fields(Run(CASE, slabs)), expected) > 1e-5
    scale(monkeypatch, "slab_strain", 2)
    assert_close(fields(Run(CASE, slabs)), expected)


@pytest.mark.parametrize("method", METHODS)
def test_the_terms_assembled_by_dolfinx_alone_vanish_at_the_solution(method):
    state = Run(CASE, "discretization.degree=2", f"solver.method={method}").states[1]
    u, v, p = state.displacement, state.flux, state.pressure
    w, z, q = (ufl.TestFunction(f.function_space) for f in (u, v["a"], p["a"]))
    domain, form = u.function_space.mesh, {name: term.form for name, term in TERMS.items()}
    one, g = fem.Constant(domain, 1.0), fem.Constant(domain, [0.0, -2.0])

    def size(*terms, without=()):
        parts = [fem.assemble_vector(compile_form(term, domain.comm)).array for term in terms]
        return np.abs(np.delete(sum(parts), without)).max() / np.abs(parts).max()

    rollers = mesh.locate_entities_boundary(domain, 1, lambda x: np.minimum(x[0], x[1]) < 1e-9)
    held = fem.locate_dofs_topological(u.function_space, 1, rollers)
    ones = fem.Function(fem.functionspace(domain, ("DG", 0)))
    ones.x.array[:] = 1
    forces = [form["dilation"](-one * own["alpha"], w, p[n]) for n, own in NETWORKS.items()]
    load = form["body_force"](fem.Constant(domain, [-1.0, -0.5]), w)
    assert size(form["elasticity"](ones, u, w, 2 * ones, 2), *forces, load, without=held) < 1e-8
    for (name, own), other in zip(NETWORKS.items(), "ba", strict=True):
        k = {key: fem.Constant(domain, float(value)) for key, value in own.items()}
        darcy = [
            form["drag"](1 / k["conductivity"], v[name], z, 2, None),
            -form["divergence"](z, p[name]),
            -form["weight"](k["density"], z, ufl.dx, g),
        ]
        stored = (
            form["dilation"](k["alpha"], u, q) + form["storage"](k["storage"], p[name], q) * ufl.dx
        )
        rates = [
            form["divergence"](v[name], q),
            form["transfer"](0.4, p[name], p[other], q, 0) * ufl.dx,
            -form["source"](k["source"], q, ufl.dx),
        ]
        assert max(size(*darcy, without=[]), size(10 * stored, *rates, without=[])) < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_new_volume_term_works_with_every_solver(monkeypatch, method):
    """The leak of docs/extending.md, under a key that case files already have.

    In a rigid sealed body c ṗ + k p = s, so a step from rest gives p = s / (c / τ + k).
    """
    monkeypatch.setitem(TERMS, "leak", Lumped("rate", "porosity", lambda k, p, q: k * p * q))
    own = {"conductivity": 1, "source": 3}
    networks = {"a": own | {"storage": 0.2, "porosity": 0.5}, "b": own | {"porosity": 0.25}}
    case = {key: CASE[key] for key in ("mesh", "time", "solver")} | {"networks": networks}
    run = Run(case | {"solid": "rigid"}, f"solver.method={method}")
    assert_close(run.cells()["pressure_a"], 3 / (0.2 / 0.1 + 0.5))
    assert_close(run.cells()["pressure_b"], 3 / 0.25)
    assert run["mass_error"][-1] < 1e-8
