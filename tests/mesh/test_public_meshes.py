"""The public meshes open as they are, with the measures that other readers found."""

import logging

import numpy as np
import pytest
from mesh.public import EXPECTED, NAMES
from mesh.samples import area, boundaries, opened, regions, volume
from pytest import approx
from support import shared_mesh

from mpet_app.mesh.selection import select_facets


@pytest.mark.parametrize("name", NAMES)
def test_a_public_mesh_has_its_reference_measures(name, caplog):
    caplog.set_level(logging.INFO)
    mesh, expected = opened(shared_mesh(name)), EXPECTED[name]
    assert mesh.dim == expected["dim"]
    assert volume(mesh) == approx(expected["measure"], rel=1e-9)
    assert area(mesh, mesh.exterior) == approx(expected["boundary_measure"], rel=1e-9)
    assert [mesh.points.min(0), mesh.points.max(0)] == approx(np.array(expected["bounds"]))
    assert mesh.pieces.max() + 1 == expected["connected_pieces"]
    assert {str(k): v for k, v in regions(mesh).items()} == approx(expected["regions"], rel=1e-9)

    found = {str(g.name or g.number): area(mesh, g.members) for g in mesh.facet_groups}
    assert found == approx(expected["boundaries"], rel=1e-9)
    assert [group.name for group in mesh.node_sets] == expected.get("node_sets", [])
    kinds = {"regions": "cell_groups", "boundaries": "facet_groups", "node_sets": "node_sets"}
    for kind, numbers in expected.get("tags", {}).items():
        assert {group.name: group.number for group in getattr(mesh, kinds[kind])} == numbers

    if clockwise := expected["negatively_oriented_cells"]:
        assert f"reoriented {clockwise} clockwise cells" in caplog.text
    assert not [record.message for record in caplog.records if record.levelno > logging.INFO]


@pytest.mark.parametrize(
    ("name", "sides"),
    [
        ("pylith_mandel/mesh_tri.exo", {"x_neg": 1, "x_pos": 1, "y_neg": 10, "y_pos": 10}),
        ("pylith_magma/mesh_tri.exo", {"boundary_xneg": 20e3, "boundary_yneg": 20e3}),
        ("sfepy/abaqus_tet.inp", {"NS1": 2, "NS2": 0}),
    ],
)
def test_node_sets_cover_the_sides_that_they_name(name, sides):
    found = boundaries(opened(shared_mesh(name)))
    assert {side: found[side] for side in sides} == approx(sides)


@pytest.mark.parametrize(
    ("name", "cavity"),
    [("skfem/annulus.msh", ["inter"]), ("dolfin_xml_cylinder/turek_2d.xml", ["4", "5", "6"])],
)
def test_inner_is_the_hole_and_outer_the_rest(name, cavity):
    mesh, expected = opened(shared_mesh(name)), EXPECTED[name]
    inner = sum(expected["boundaries"][group] for group in cavity)
    assert area(mesh, select_facets(mesh, "inner", None, None)) == approx(inner)
    outer = expected["boundary_measure"] - inner
    assert area(mesh, select_facets(mesh, "outer", None, None)) == approx(outer)
