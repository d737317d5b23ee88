"""What an entry under `boundaries` or `regions` selects."""

from pathlib import Path

import numpy as np
import pytest
from mesh.samples import CORNERS, area, opened, saved, slab, volume
from pytest import approx

from mpet_app.errors import InputError
from mpet_app.mesh.box import box
from mpet_app.mesh.selection import select_cells, select_facets


@pytest.fixture(scope="module")
def hybrid():
    """The box 2 x 1 x 2. Facet groups: rock (1) at z = 0, 2 at y = 0, 3 in 2, seam (4) at z = 1."""
    return opened(Path(__file__).with_name("data") / "hybrid_41.msh")


def selected(mesh, name, tag=None, where=None):
    return area(mesh, select_facets(mesh, name, tag, where))


def left_half(x):
    return x[:, 0] < 1


@pytest.mark.parametrize(
    ("name", "tag", "where", "expected"),
    [
        ("rock", None, None, 2),
        ("all", None, None, 16),
        ("wall", ("rock",), None, 2),
        ("rock", (2,), None, 4),
        ("wall", ("2",), None, 4),
        ("wall", ("rock", 2, 3), None, 6),
        ("rock", None, left_half, 8),
        ("wall", (2,), left_half, 2),
        ("wall", ("outer",), left_half, 8),
    ],
)
def test_a_boundary_is_selected_by_name_tag_and_where(hybrid, name, tag, where, expected):
    assert selected(hybrid, name, tag, where) == approx(expected)


@pytest.mark.parametrize(
    ("name", "tag", "where", "expected"),
    [
        ("rock", None, None, 4),
        ("all", None, None, 4),
        ("soft", (1,), None, 2),
        ("soft", ("lower layer", 2), None, 4),
        ("lower layer", None, left_half, 2),
        ("soft", (1,), left_half, 1),
    ],
)
def test_a_region_is_selected_by_name_tag_and_where(hybrid, name, tag, where, expected):
    assert volume(hybrid, select_cells(hybrid, name, tag, where)) == approx(expected)


@pytest.mark.parametrize(
    ("name", "tag", "where", "words"),
    [
        ("seem", None, None, "boundaries.seem: .* Did you mean 'seam'. Valid choices: rock .1., 2"),
        ("wall", (9,), None, "boundaries.wall.tag: the mesh has no facet group or node set 9"),
        ("lower layer", None, None, "It is a cell group, for `regions`"),
        ("left", None, None, "no facet group or node set 'left'"),
        ("inner", None, None, "empty: the mesh has no cavity"),
        ("wall", None, lambda x: x[:, 0] > 5, "wall.where: .* empty.* in metres"),
        ("wall", (3,), lambda x: x[:, 0] > 1, "wall.where: .* empty"),
        ("seam", None, None, r"'seam' are interior, such as the one at \(.*, 1\) m"),
        ("wall", (1, 4), None, "are interior.*Narrow it with `where`"),
        ("wall", None, lambda x: abs(x[:, 2] - 1) < 1e-9, r"only on interior facets.*, 1\) m"),
    ],
)
def test_a_wrong_boundary_is_refused_with_its_key_and_cause(hybrid, name, tag, where, words):
    with pytest.raises(InputError, match=words):
        select_facets(hybrid, name, tag, where)


def test_regions_see_only_cell_groups(hybrid):
    with pytest.raises(InputError, match="regions.seam: .* a group of facets, for `boundaries`"):
        select_cells(hybrid, "seam", None, None)
    with pytest.raises(InputError, match="regions.soft.where: the selection is empty"):
        select_cells(hybrid, "soft", None, lambda x: x[:, 2] > 2)


@pytest.mark.parametrize(
    ("size", "sides"),
    [
        ([2, 3], [("left", "right"), ("bottom", "top")]),
        ([2, 3, 5], [("left", "right"), ("front", "back"), ("bottom", "top")]),
    ],
)
def test_a_box_names_its_sides(size, sides):
    mesh = box(size, [3, 1, 2][: len(size)])
    assert volume(mesh) == approx(np.prod(size))
    for axis, names in enumerate(sides):
        for name, level in zip(names, (0, size[axis]), strict=True):
            facets = select_facets(mesh, name, None, None)
            assert (mesh.points[mesh.facets(facets), axis] == level).all()
            assert area(mesh, facets) == approx(np.prod(size) / size[axis])


def test_a_meshs_own_group_overrides_a_built_in_name_of_its_kind_only(tmp_path):
    mesh = slab("triangle", tag="gmsh:physical")
    mesh.field_data = {"all": [1, 2], "outer": [10, 1]}
    mesh.write(tmp_path / "m.msh", "gmsh22")
    mesh = opened(tmp_path / "m.msh")
    assert volume(mesh, select_cells(mesh, "all", None, None)) == approx(0.5)
    assert selected(mesh, "outer") == approx(1)
    assert selected(mesh, "all") == approx(6)


def blocks(folder, solid):
    """The mesh of the unit squares or cubes where `solid` is true."""
    dim, shape = solid.ndim, np.array(solid.shape) + 1
    points = np.pad(np.indices(shape).reshape(dim, -1).T, ((0, 0), (0, 3 - dim)))
    cells = np.ravel_multi_index((np.argwhere(solid)[:, None] + CORNERS[: 2**dim, :dim]).T, shape)
    return opened(saved(folder, points + 1e3, [("quad" if dim == 2 else "hexahedron", cells.T)]))


@pytest.mark.parametrize("dim", [2, 3])
def test_inner_is_every_cavity_and_outer_encloses_every_piece(tmp_path, dim):
    solid = np.zeros((9, 5, 5)[:dim], dtype=bool)
    solid[:7] = True
    solid[(slice(1, 4),) * dim] = False  # a cavity of side 3,
    solid[(2,) * dim] = True  # a piece afloat in it,
    solid[(5, 2, 2)[:dim]] = False  # a cavity of side 1,
    solid[(8, 0, 0)[:dim]] = True  # and a piece outside.
    mesh = blocks(tmp_path, solid)
    assert selected(mesh, "inner") == approx({2: 12 + 4, 3: 54 + 6}[dim])
    assert selected(mesh, "outer") == approx({2: 24 + 4 + 4, 3: 190 + 6 + 6}[dim])


def test_inner_may_be_larger_than_outer(tmp_path):
    solid = np.ones((9, 9), dtype=bool)
    solid[1:8:2, 1:8] = solid[1:8, 1] = False  # a comb
    mesh = blocks(tmp_path, solid)
    assert selected(mesh, "outer") == approx(36)
    assert selected(mesh, "inner") == approx(64)


def test_half_of_a_quadrilateral_face_is_not_in_a_node_set(tmp_path):
    sets = {"three": [0, 1, 2], "four": [0, 1, 2, 3]}
    mesh = opened(saved(tmp_path, CORNERS, [("hexahedron", [range(8)])], "m.inp", point_sets=sets))
    assert selected(mesh, "four") == approx(1)
    with pytest.raises(
        InputError, match="empty: the node set 'three' holds all the vertices of no"
    ):
        selected(mesh, "three")
