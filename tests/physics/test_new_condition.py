"""A condition that `physics.boundaries` gains works with every solver, which know nothing of it."""

import pytest
from ufl import dot

from mpet_app.physics import boundaries
from mpet_app.stepping import Simulation


@pytest.fixture
def spring(monkeypatch):
    """The example of docs/extending.md, under a key that case files already have."""
    monkeypatch.setitem(boundaries.CONDITIONS, "normal_displacement", None)

    class Spring(boundaries.Condition, key="normal_displacement"):
        holds = "all"

        @staticmethod
        def datum(given):
            return ()

        @staticmethod
        def coefficient(given):
            return given

        def bilinear(self, u, w, k):
            return k * dot(u, w) * self.ds


@pytest.mark.parametrize("method", ["fixed_stress", "minres", "direct"])
def test_a_column_on_a_spring_sinks_by_its_load_over_the_stiffness(spring, method):
    case = {
        "mesh": {"box": {"size": [1, 2], "cells": [2, 3]}},
        "solid": {"E": 50, "nu": 0},
        "networks": {"a": {"alpha": 0, "storage": 1, "conductivity": 1}},
        "boundaries": {"bottom": {"normal_displacement": 20}, "top": {"normal_load": 3}},
        "time": {"dt": 1, "end": 1},
        "solver": {"method": method, "rtol": 1e-10},
        "output": {"probes": {"top": [0.4, 2]}},
    }
    simulation = Simulation(case)
    *_, last = simulation.steps()
    sunk = -last.row[simulation.columns.index("probe.top.displacement.y")]
    assert sunk == pytest.approx(3 / 20 + 3 * 2 / 50, rel=1e-8)
