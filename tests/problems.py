"""Small cases that between them use every feature, and a way to compare their solutions."""

import copy
import functools
import json
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

from mpet_app.discretization.model import DiscreteModel
from mpet_app.solvers.blocks.plan import choose
from mpet_app.stepping import Simulation, stage


def _box(d, n=3):
    return {"box": {"size": [1.0, 0.8, 0.6][:d], "cells": [n + 1, n] if d == 2 else [2, 2, 2]}}


def _base(d):
    return {
        "mesh": _box(d),
        "solid": {"E": 3.0, "nu": 0.3},
        "networks": {
            "a": {"alpha": 0.6, "storage": 0.05, "conductivity": 0.3, "initial": "1 + x"},
            "b": {"alpha": 0.3, "storage": 0, "conductivity": 0.002},
        },
        "transfer": {"a": {"b": 0.4}},
        "time": {"dt": 0.1, "end": 0.25},
        "solver": {"rtol": 1e-10, "max_iterations": 2000},
        "output": {"probes": {"inside": [0.3, 0.4, 0.3][:d], "corner": [1.0, 0.8, 0.6][:d]}},
    }


def alike(d):
    """Uniform, with one kind of condition for all networks: the flow splits into modes."""
    return _base(d) | {
        "boundaries": {
            "left": {"displacement": [0] * d, "pressure": {"a": "1 + sin(3*t)", "b": 2}},
            "top": {"traction": [0.1, -0.2, 0.3][:d], "flux": {"a": 0.1, "b": "-0.01*t"}},
        }
    }


def mixed(d):
    """Every kind of condition, with data that vary in space and time."""
    case = _base(d)
    case["solid"]["body_force"] = ["y*t", -0.3, 0.1][:d]
    case["networks"]["a"]["source"] = "sin(3*x - t)"
    case["networks"]["b"]["conductivity"] = (0.01 * (np.eye(d) + 0.3)).tolist()
    return case | {
        "boundaries": {
            "left": {"displacement": ["0.01*y*t", 0.02, "0.01*z"][:d], "pressure": {"a": "y + t"}},
            "bottom": {"normal_displacement": "0.01*x", "flux": {"a": "0.1*x", "b": 0.002}},
            "right": {"normal_load": "y*t", "robin": {"b": {"conductance": 0.5, "pressure": 2}}},
            "top": {"traction": [0.1, "-x", 0.3][:d], "pressure": {"b": "cos(x + t)"}},
        }
    }


def layered(d):
    """Regions, coefficients in space and time, gravity and a steady start."""
    case = mixed(d)
    case["solid"] |= {"E": "3 + x", "density": 0.2}
    case["networks"]["a"] |= {"conductivity": "0.3*(1 + t + y)", "density": 0.1}
    soft = {"solid": {"lam": 0.5, "mu": 0.05}, "networks": {"b": {"alpha": 0, "storage": 0.1}}}
    case["time"]["start"] = "steady"
    return case | {"gravity": [0, 0, -2][-d:], "regions": {"soft": {"where": "x > 0.5", **soft}}}


def pressed(d):
    """A plate, on a body that can slide."""
    return _base(d) | {
        "boundaries": {
            "bottom": {"normal_displacement": 0},
            "top": {"plate": {"force": "1 + t"}},
            "right": {"pressure": {"a": 0}},
        }
    }


def floating(d):
    """No displacement condition, and two compartments."""
    case = _base(d)
    case["time"]["start"] = "equilibrium"
    return case | {
        "boundaries": {
            "all": {"normal_load": {"compartment": "bath"}},
            "left": {"pressure": {"a": {"compartment": "bath"}}},
            "right": {"pressure": {"b": {"compartment": "well"}}},
        },
        "compartments": {
            "bath": {"compliance": 0.01, "inflow": "0.3*t", "initial": 1},
            "well": {"resistance": 50, "outlet": 3},
        },
    }


def sealed(d):
    """The paper's L²₀: clamped and sealed with no storage, and here with no transfer either."""
    case = _base(d)
    case["networks"]["a"] |= {"storage": 0, "source": "(x - 0.5)*t"}
    case["solid"]["body_force"] = ["y", "x*x", 0][:d]
    return case | {"transfer": {}, "boundaries": {"all": {"displacement": [0] * d}}}


PROBLEMS = {
    problem.__name__: problem for problem in (alike, mixed, layered, pressed, floating, sealed)
}


def first_problem(case, *overrides):
    """The operator of the first step."""
    simulation = Simulation(copy.deepcopy(case), overrides)
    first = next(simulation.case.time.steps(0, 0.0))
    return DiscreteModel(simulation.case, simulation.domain, first).problem(first)


def leanest(*args):
    """The plan of a run that is short of memory: multigrid for both blocks, and no fallback."""
    return replace(choose(*args), multigrid=True, projects=True, factors_fit=False, flow_room=0)


def short(*args):
    """The plan just before that: factors in single precision, and all that can be on disk."""
    plan = replace(
        choose(*args), multigrid=True, single_coarse=True, single_flow=True, projects=True
    )
    return replace(plan, budget=1e8, memory=1e8)


@contextmanager
def planned(plan):
    """Let `plan` choose the blocks' solvers. No setting makes so small a run short of memory."""
    with mock.patch.object(stage, "choose", side_effect=plan) as chooser:
        yield
    assert chooser.called


def compressed(*args):
    """The plan of a large run in 3D, whose mechanics has factors in single precision."""
    return replace(choose(*args), compressed=True, projects=True)


def solve(case, *overrides, comm=None, cache=None):
    """The series, and the last step's cell arrays in the mesh's order, on every rank."""
    simulation = Simulation(copy.deepcopy(case), overrides, comm=comm, cache=cache)
    states = list(simulation.steps())
    series = dict(zip(simulation.columns, np.array([s.row for s in states]).T, strict=True))
    arrays = states[-1].checkpoint().cells | {"stress": states[-1].cell_data()["stress"]}
    numbers = simulation.domain.mesh.topology.original_cell_index[: len(arrays["stress"])]
    order = np.argsort(np.concatenate(simulation.comm.allgather(np.array(numbers))))
    return series, {
        k: np.concatenate(simulation.comm.allgather(a))[order] for k, a in arrays.items()
    }


def direct(case, *overrides):
    """`solve` by the direct solver. Tests that ask for the same answer share it, read-only."""
    return _direct(json.dumps(case), overrides)


@functools.lru_cache
def _direct(case, overrides):
    return solve(json.loads(case), *overrides, "solver.method=direct")


def difference(first, second):
    """The greatest relative difference of any field or kind of column, with its name.

    Fields must be finite. A column may be NaN only in the first row, which ends no step.
    """
    (series, fields), (other_series, other_fields) = first, second
    assert fields and fields.keys() == other_fields.keys()
    assert series and series.keys() == other_series.keys()
    found = {}
    for name, ours in fields.items():
        theirs = other_fields[name]
        assert ours.shape == theirs.shape, name
        if name.startswith("slabs_"):  # NaN fills the rows of cells that have fewer slabs.
            ours, theirs = (
                np.where(np.isnan(ours) & np.isnan(theirs), 0, a) for a in (ours, theirs)
            )
        assert np.isfinite(ours).all() and np.isfinite(theirs).all(), f"{name} is not finite"
        found[name] = np.abs(ours - theirs).max() / (np.abs(ours).max() or 1.0)
    kinds = {}
    for name, column in series.items():
        kind = ".".join(name.split(".")[::2] if name.startswith("probe") else name.split(".")[:1])
        kinds.setdefault(kind, []).append((column, other_series[name]))
    for kind in kinds.keys() - {"iterations", "residual", "mass_error"}:
        ours, theirs = np.array(kinds[kind]).swapaxes(0, 1)
        assert (np.isnan(ours) == np.isnan(theirs)).all(), kind
        gap = np.abs(ours - theirs)
        assert gap.shape[1] > 1 and np.isfinite(gap[:, 1:]).all(), f"{kind} is not finite"
        # A column that should vanish is compared with the data's size, which is about one.
        found[f"the column {kind}"] = np.nanmax(gap) / max(np.nanmax(np.abs(ours)), 1e-3)
    worst = max(found, key=found.get)
    return found[worst], worst
