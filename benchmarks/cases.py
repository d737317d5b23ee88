"""The cases that the benchmarks run."""

NETWORKS = ("p1", "p2", "p3", "p4")
LAM, MU, DT = 505.0, 216.0, 0.0125

#: alpha, storage and conductivity of each network, and beta of each pair.
PARAMETERS = {
    # The four-network table of Hong, Kraus, Lymbery and Wheeler.
    "paper": (
        [0.99] * 4,
        [4.5e-10] * 4,
        [1e-10 / 2.67e-3, 1e-10 / 2.67e-3, 1.4e-14 / 8.9e-4, 1e-10 / 2.67e-3],
        {(0, 1): 1.5e-19, (1, 2): 2e-19, (1, 3): 1.5e-19, (2, 3): 1e-13},
    ),
    # Networks that exchange fluid, and drain within the run.
    "coupled": (
        [0.49, 0.25, 0.01, 0.25],
        [1e-5, 2e-5, 1e-6, 1e-5],
        [1e-6, 1e-4, 1e-4, 1e-5],
        {(0, 2): 1e-5, (0, 3): 1e-5, (1, 3): 1e-5, (2, 3): 1e-5},
    ),
}

#: Each network's boundary pressure is mean + swing sin 2πt.
MEAN, SWING = [2, 20, 30, 40], [1, 10, 0, 0]

QUIET = {"every": 0, "figures": False, "overwrite": True}


def bracket(dim, n, steps, parameters="paper"):
    """A unit square or cube with four networks, clamped on the left and pulled down on top."""
    alpha, storage, conductivity, beta = PARAMETERS[parameters]
    transfer = {}
    for (i, j), value in beta.items():
        transfer.setdefault(NETWORKS[i], {})[NETWORKS[j]] = value
    pressures = [f"{m} + {s}*sin(2*pi*t)" if s else m for m, s in zip(MEAN, SWING, strict=True)]
    return {
        "mesh": {"box": {"size": [1] * dim, "cells": [n] * dim}},
        "solid": {"lam": LAM, "mu": MU},
        "networks": {
            name: {"alpha": a, "storage": c, "conductivity": k}
            for name, a, c, k in zip(NETWORKS, alpha, storage, conductivity, strict=True)
        },
        "transfer": transfer,
        "boundaries": {
            "all": {"pressure": dict(zip(NETWORKS, pressures, strict=True))},
            "left": {"displacement": [0] * dim},
            "top": {"traction": [0] * (dim - 1) + [-1]},
        },
        "time": {"dt": DT, "end": steps * DT},
        "output": dict(QUIET),
    }


def travelling(n, steps):
    """The coupled bracket under a narrow load that crosses its top: no few patterns span it."""
    case = bracket(2, n, steps, "coupled")
    case["boundaries"]["top"] = {"traction": [0, f"-50*exp(-((x - t/{steps * DT})/0.02)^2)"]}
    return case


def strip_footing(n=64, steps=50):
    """One network, under a load on part of the surface."""
    return {
        "mesh": {"box": {"size": [10, 10], "cells": [n, n]}},
        "solid": {"E": 3e7, "nu": 0.2},
        "networks": {"water": {"conductivity": 1e-9}},
        "boundaries": {
            "all": {"normal_displacement": 0},
            "top": {"normal_load": "where(x < 1.25, 1e4, 0)", "pressure": {"water": 0}},
        },
        "time": {"dt": 10, "end": 10 * steps},
        "output": dict(QUIET),
    }
