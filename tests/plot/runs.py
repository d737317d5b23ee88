"""Run folders whose fields are formulas, so that what a picture must show is known."""

import itertools

import numpy as np

from mpet_app import Result
from mpet_app.results import layout
from mpet_app.results.stepfile import Header
from mpet_app.results.stepwriter import StepContent, write_step


def box(size, cells):
    """Kuhn's triangulation of a box with a corner at the origin."""
    counts = np.array(cells)
    nodes = np.indices(counts + 1).reshape(len(cells), -1).T
    corners = np.indices(counts).reshape(len(cells), -1).T
    simplices = []
    for order in itertools.permutations(range(len(cells))):
        walk = np.vstack([0 * counts, np.eye(len(cells), dtype=int)[list(order)].cumsum(axis=0)])
        numbers = np.ravel_multi_index(np.moveaxis(corners[:, None] + walk, 2, 0), counts + 1)
        if np.linalg.det(walk[1:]) < 0:
            numbers[:, [0, 1]] = numbers[:, [1, 0]]
        simplices.append(numbers)
    return nodes * np.array(size) / counts, np.concatenate(simplices)


def write_run(
    folder,
    size=(2.0, 1.0),
    cells=(16, 8),
    *,
    pressures=None,
    flux=lambda x, t: x * 0 + [1e-6, 0, 0],
    displacement=lambda x, t: 1e-4 * t * x,
    stress=lambda x, t: np.tile([30.0, 0, 0, 40.0, 0, 0], (len(x), 1)),
    region=lambda x: np.zeros(len(x)),
    keep=lambda x: np.ones(len(x), bool),
    times=(0.0, 1.0, 2.0),
    series=None,
    case="",
):
    """Each formula takes points (n, 3) and a time. Steps are numbered 0, 10, 20, ..."""
    pressures = pressures or {"a": lambda x, t: 100 * t * x[:, 0]}
    points, simplices = box(size, cells)
    padded = np.pad(points, [(0, 0), (0, 3 - len(size))])
    simplices = simplices[keep(padded[simplices].mean(axis=1))]
    used, simplices = np.unique(simplices, return_inverse=True)
    points, padded = points[used], padded[used]
    middles = padded[simplices].mean(axis=1)
    (folder / layout.STEPS).mkdir(parents=True)
    for number, time in enumerate(map(float, times)):
        data = {"stress": stress(middles, time), "region": region(middles).astype(np.int32)}
        for name, pressure in pressures.items():
            data |= {
                f"pressure_{name}": pressure(middles, time),
                f"flux_{name}": flux(middles, time),
            }
        content = StepContent(
            header=Header(10 * number, time, len(size), list(pressures), {}, case),
            mesh={"points": points, "cells": simplices},
            tables={},
            point_data={"displacement": [displacement(padded, time)]},
            cell_data={name: [rows] for name, rows in data.items()},
            state={},
        )
        write_step(folder / layout.step_name(10 * number), content)

    t = np.array(times)
    columns = {"step": np.arange(len(t)), "time": t, "iterations": 3 + 0 * t}
    columns |= {"residual": 1e-9 + 0 * t, "mass_error": 1e-12 + 0 * t, "volume_change": 1e-4 * t}
    for name in pressures:
        columns |= {f"mean_pressure.{name}": 100 * t, f"source.{name}": 0 * t}
    columns |= series or {}
    table = np.column_stack(list(columns.values()))
    np.savetxt(folder / layout.SERIES, table, delimiter=",", header=",".join(columns), comments="")
    return Result(folder)
