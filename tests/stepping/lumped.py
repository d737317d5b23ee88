"""Cases whose solutions are those of one or two ordinary differential equations."""

import numpy as np


def cell(source=0, **time):
    """A held, sealed square that loses fluid only to a second network, which stays at zero.

    Its uniform pressure obeys dp/dt = source - p.
    """
    return {
        "mesh": {"box": {"size": [1, 1], "cells": [2, 2]}},
        "solid": {"lam": 2, "mu": 1},
        "networks": {
            "w": {"alpha": 1, "storage": 1, "conductivity": 1, "source": source},
            "sink": {"alpha": 0, "storage": 1e12, "conductivity": 1},
        },
        "transfer": {"w": {"sink": 1}},
        "boundaries": {"all": {"displacement": [0, 0]}},
        "time": time,
    }


def vessel(inflow=0, **time):
    """A compartment on a column that passes no fluid: dP/dt = inflow - P.

    The column's own compliance is 1/14, and the compartment's makes the sum one.
    """
    return {
        "mesh": {"box": {"size": [1, 1], "cells": [1, 2]}},
        "solid": {"lam": 2, "mu": 1},
        "networks": {"w": {"alpha": 1, "storage": 0.1, "conductivity": 0.5}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": {"compartment": "c"}},
        },
        "compartments": {"c": {"compliance": 13 / 14, "resistance": 1, "inflow": inflow}},
        "time": time,
    }


LUMPED = {"network": (cell, "mean_pressure.w"), "compartment": (vessel, "compartment.c")}


def under_cosine(t):
    """The solution of dy/dt = cos 3t - y from rest."""
    return (np.cos(3 * t) + 3 * np.sin(3 * t) - np.exp(-t)) / 10


def terzaghi(cells=40, load=1, **time):
    """A unit column with λ + 2μ = 1, whose consolidation time is one."""
    return {
        "mesh": {"box": {"size": [1 / cells, 1], "cells": [1, cells]}},
        "solid": {"lam": 0.4, "mu": 0.3},
        "networks": {"w": {"alpha": 1, "storage": 0, "conductivity": 1}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": load, "pressure": {"w": 0}},
        },
        "time": time,
    }


def mean_excess_pressure(t):
    """Terzaghi's series for that column."""
    rates = (np.pi * (np.arange(20_000) + 0.5)) ** 2
    return np.array([(2 / rates) @ np.exp(-rates * time) for time in t])
