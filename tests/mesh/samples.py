"""Small meshes with known measures, and ways to open and measure a mesh."""

from itertools import combinations
from math import factorial

import meshio
import numpy as np

from mpet_app.case import Mesh
from mpet_app.mesh import read_mesh

# The corners of a square or cube, as its cells use them.
CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
CUTS = {
    "triangle": [[0, 1, 2], [0, 2, 3]],
    "quad": [[0, 1, 2, 3]],
    "tetra": [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
    "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "hexahedron": [list(range(8))],
}
DIM = {"triangle": 2, "quad": 2, "tetra": 3, "wedge": 3, "hexahedron": 3}
REGIONS, BOUNDARIES = {1: 0.5, 2: 1.5}, {10: 1.0, 20: 2.0}


def slab(kind, seed=0, facets=True, tag="MaterialIDs"):
    """The box 2 x 1 (x 1), its nodes shuffled and the inner ones moved.

    Region 1 is x < 0.5 and region 2 the rest; boundary 10 is x = 0 and boundary 20 is y = 1.
    """
    dim, rng = DIM[kind], np.random.default_rng(seed)
    shape = (5, 3, 3)[:dim]
    grid = np.indices(shape).reshape(dim, -1).T
    first = grid[(grid < np.array(shape) - 1).all(axis=1)]
    blocks = np.ravel_multi_index((first[:, None] + CORNERS[: 2**dim, :dim]).T, shape).T
    cells = blocks[:, CUTS[kind]].reshape(-1, len(CUTS[kind][0]))
    points = grid / 2
    parts, tags = [(kind, cells)], [np.where(points[cells, 0].mean(axis=1) < 0.5, 1, 2)]
    if facets:
        for number, on in [(10, points[:, 0] == 0), (20, points[:, 1] == 1)]:
            width = 2 if dim == 2 else 3 if kind == "tetra" else 4
            touching = cells[on[cells].sum(axis=1) == width]
            faces = touching[on[touching]].reshape(-1, width)
            if width == 4:  # Put the corners in order around the face.
                u, v = np.moveaxis(np.delete(points[faces], number // 10 - 1, axis=2), 2, 0)
                angle = np.arctan2(v - v.mean(1, keepdims=True), u - u.mean(1, keepdims=True))
                faces = np.take_along_axis(faces, angle.argsort(axis=1), axis=1)
            parts.append(({2: "line", 3: "triangle", 4: "quad"}[width], faces))
            tags.append(np.full(len(faces), number))
        parts[1:] = [(parts[1][0], np.concatenate([parts[1][1], parts[2][1]]))]
        tags[1:] = [np.concatenate(tags[1:])]
    inner = ((grid > 0) & (grid < np.array(shape) - 1)).all(axis=1) & (grid[:, 0] > 1)
    points[inner] += rng.uniform(-0.1, 0.1, (inner.sum(), dim))
    order = rng.permutation(len(points))
    return meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - dim)))[order],
        [(name, order.argsort()[nodes]) for name, nodes in parts],
        cell_data={tag: [values.astype(np.int32) for values in tags]},
    )


def part(mesh, index, tag):
    """One block of a meshio mesh, with its tags in the array `tag`."""
    (tags,) = mesh.cell_data.values()
    return meshio.Mesh(mesh.points, [mesh.cells[index]], cell_data={tag: [tags[index]]})


def opened(path, **keys):
    return read_mesh(Mesh(file=str(path), **keys))


def saved(folder, points, cells, name="mesh.vtu", **data):
    meshio.Mesh(np.array(points, dtype=float), cells, **data).write(folder / name)
    return folder / name


def sizes(corners):
    """The measures of simplices, by Gram's determinant."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / factorial(edges.shape[1])


def volume(mesh, cells=slice(None)):
    return sizes(mesh.points[mesh.cells[cells]]).sum()


def area(mesh, sides):
    return sizes(mesh.points[mesh.facets(sides)]).sum()


def regions(mesh):
    return {g.name or g.number: volume(mesh, g.members) for g in mesh.cell_groups}


def boundaries(mesh):
    groups = (*mesh.facet_groups, *mesh.node_sets)
    return {g.name or g.number: area(mesh, g.members) for g in groups}


def surface(mesh):
    """The measure of the facets that only one cell has: a crack between cells adds to it."""
    facets = np.sort(mesh.cells, axis=1)[:, list(combinations(range(mesh.dim + 1), mesh.dim))]
    facets, count = np.unique(facets.reshape(-1, mesh.dim), axis=0, return_counts=True)
    assert count.max() <= 2
    return sizes(mesh.points[facets[count == 1]]).sum()
