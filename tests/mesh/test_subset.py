"""`mesh.keep`, `mesh.groups` and `facing`."""

import numpy as np
import pytest
from mesh.samples import area, boundaries, opened, regions, slab, surface, volume
from pytest import approx
from support import shared_mesh

from mpet_app.errors import InputError
from mpet_app.mesh import MeshData
from mpet_app.mesh.selection import select_facets


def written(folder, kind="tetra", name="m.vtu", **arrays):
    """The slab, with cell arrays that are functions of its tags."""
    mesh = slab(kind)
    for label, function in arrays.items():
        mesh.cell_data[label] = [function(tags) for tags in mesh.cell_data["MaterialIDs"]]
    mesh.write(folder / name)
    return folder / name


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])
def test_the_kept_body_has_its_own_groups_arrays_and_borders(tmp_path, kind, refine):
    mesh = opened(written(tmp_path, kind, k=lambda tags: tags / 4), keep=2, refine=refine)
    mesh = MeshData.from_arrays(mesh.to_arrays())
    assert regions(mesh) == approx({2: 1.5})
    assert boundaries(mesh) == approx({20: 1.5})
    assert surface(mesh) == approx(5 if mesh.dim == 2 else 8)
    assert (mesh.cell_arrays["k"] == 0.5).all()
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    bared = select_facets(mesh, "wall", None, None, [1])
    assert area(mesh, bared) == approx(1)
    assert (mesh.points[mesh.facets(bared), 0] == 0.5).all()
    assert area(mesh, select_facets(mesh, "w", ["all"], lambda x: x[:, 1] < 0.5, [1])) == approx(
        0.5
    )


@pytest.mark.parametrize("kept", ["a", "b"])
def test_tags_and_node_sets_on_an_interface_become_boundaries_from_either_side(tmp_path, kept):
    (tmp_path / "m.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,2,0\n4,0,3\n5,1,3\n6,2,3\n*ELEMENT,TYPE=CPE4,ELSET=a\n1,1,2,5,4\n"
        "*ELEMENT,TYPE=CPE4,ELSET=b\n2,2,3,6,5\n*SURFACE,NAME=seam\n1,S2\n*NSET,NSET=nodes\n2,5\n"
    )
    assert boundaries(opened(tmp_path / "m.inp", keep=kept)) == approx({"seam": 3, "nodes": 3})


def test_the_named_array_replaces_the_default_groups(tmp_path):
    path = written(tmp_path, zone=lambda tags: np.where(tags < 10, 3.0 - tags, 0))
    mesh = opened(path, groups="zone")
    assert regions(mesh) == approx({2: 0.5, 1: 1.5})
    assert boundaries(mesh) == approx({10: 1, 20: 2})
    assert volume(opened(path, groups="zone", keep=[2])) == approx(0.5)


@pytest.mark.parametrize(
    ("keys", "tag", "facing", "message"),
    [
        ({"keep": 7}, None, [1], "mesh.keep: the mesh has no cell group 7. Valid choices: 1, 2"),
        ({"groups": "K"}, None, [1], "mesh.groups: .* no cell array 'K'.* MaterialIDs, k"),
        ({"groups": "k"}, None, [1], "mesh.groups: 'k' must hold whole numbers"),
        ({}, None, [1], "wall.facing: no group was dropped"),
        ({"keep": 2}, None, [2], "wall.facing: .* no dropped group 2. It is kept"),
        ({"keep": 2}, [20], [1], "`tag` and `facing` share no facet"),
    ],
)
def test_a_wrong_label_is_named(tmp_path, keys, tag, facing, message):
    with pytest.raises(InputError, match=message):
        mesh = opened(written(tmp_path, k=lambda tags: tags / 4), **keys)
        select_facets(mesh, "wall", tag, None, facing)


def test_the_brain_is_cut_from_a_whole_head_by_its_float_labels():
    mesh = opened(shared_mesh("whole_head/mesh.xdmf"), keep=[2])
    assert (len(mesh.cells), volume(mesh)) == (127_785, approx(1.315846e-3))
    for label, count, measure in [
        (1, 54_542, 0.193834),
        (3, 1605, 0.0110255),
        (4, 720, 0.00289142),
    ]:
        sides = select_facets(mesh, "wall", None, None, [label])
        assert (len(sides), area(mesh, sides)) == (count, approx(measure, rel=5e-6))
