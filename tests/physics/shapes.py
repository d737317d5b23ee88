"""Small meshes with no tags, and the words for a column along the last axis."""

from itertools import permutations

import meshio
import numpy as np


def height(dim):
    return "xyz"[dim - 1]


def upward(dim, value, sideways=0):
    return [*[sideways] * (dim - 1), value]


def column(dim, layers=4):
    """The unit square or cube."""
    return {"box": {"size": [1] * dim, "cells": upward(dim, layers, 2)}}


def grid(*counts):
    """The points and simplices of the unit square or cube."""
    dim, shape = len(counts), np.add(counts, 1)
    first = np.indices(counts).reshape(dim, -1).T
    paths = [
        np.cumsum([[0] * dim, *np.eye(dim, dtype=int)[list(p)]], 0)
        for p in permutations(range(dim))
    ]
    corners = (first[:, None, None] + np.array(paths)).reshape(-1, dim + 1, dim)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape)
    return np.indices(shape).reshape(dim, -1).T / counts, cells


def jittered(*counts):
    """The same, with its inner points moved."""
    points, cells = grid(*counts)
    shift = np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / counts
    return points + shift * ((points > 0) & (points < 1)), cells


def ring(dim, around, across):
    """1 < r < 2; in 3D a tube of length 1/2."""
    points, cells = grid(*[across, around, max(across // 3, 1)][:dim])
    r, angle = 1 + points[:, 0], 2 * np.pi * points[:, 1]
    points = np.column_stack([r * np.cos(angle), r * np.sin(angle), points[:, 2:] / 2])
    _, first, merged = np.unique(
        points.round(9) + 0.0, return_index=True, return_inverse=True, axis=0
    )
    return points[first], merged.ravel()[cells]


def disc(dim, count):
    """r < 1, with unequal facets; in 3D a cylinder of length 1/2."""
    points, cells = grid(*[count, count, max(count // 8, 1)][:dim])
    square = 2 * points[:, :2] - 1
    angle = np.arctan2(square[:, 1], square[:, 0])
    angle += 0.1 * np.sin(angle + 1)
    r = np.abs(square).max(axis=1)
    return np.column_stack([r * np.cos(angle), r * np.sin(angle), points[:, 2:] / 2]), cells


def saved(folder, points, cells, name="mesh.vtu", **arrays):
    """The `mesh` section for these simplices and cell arrays."""
    dim = points.shape[1]
    meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - dim))),
        [("triangle" if dim == 2 else "tetra", cells)],
        cell_data={key: [np.asarray(values, dtype=float)] for key, values in arrays.items()},
    ).write(folder / name)
    return {"file": str(folder / name)}


def rotation(dim):
    """A rotation that leaves no axis in a plane of the old ones."""
    from scipy.spatial.transform import Rotation

    vector = [0, 0, 0.6] if dim == 2 else [0.5, -0.7, 0.9]
    return Rotation.from_rotvec(vector).as_matrix()[:dim, :dim]


def linear(coefficients):
    """The expression a x + b y + c z."""
    return (
        "(" + " + ".join(f"({a:.17g})*{x}" for a, x in zip(coefficients, "xyz", strict=False)) + ")"
    )


def two_layers(way, dim, folder, sections):
    """A unit column in which each tuple of `sections` is a value below and above half height.

    `way` is how the case says so: by "regions", by "expressions" or by cell "arrays".
    """
    points, cells = grid(*upward(dim, 4, 2))
    above, arrays = points[cells, -1].mean(axis=1) > 0.5, {}

    def lower(value):
        if isinstance(value, dict):
            return {key: lower(item) for key, item in value.items()}
        if isinstance(value, list):
            return [lower(item) for item in value]
        if not isinstance(value, tuple):
            return value
        if way == "regions":
            return value[0]
        if way == "expressions":
            return f"where({height(dim)} < 0.5, {value[0]}, {value[1]})"
        arrays[name := f"array{len(arrays)}"] = np.where(above, value[1], value[0])
        return {"field": name}

    def upper(value):
        if isinstance(value, dict):
            return {key: upper(item) for key, item in value.items() if "(" in repr(item)}
        if isinstance(value, list):
            return [upper(item) for item in value]
        return value[1] if isinstance(value, tuple) else value

    case = lower(sections)
    if way == "regions":
        case["regions"] = {"upper": {"where": f"{height(dim)} > 0.5", **upper(sections)}}
    return {**case, "mesh": saved(folder, points, cells, **arrays)}


def at_height(dim, level):
    return {"where": f"near({height(dim)}, {level})"}
