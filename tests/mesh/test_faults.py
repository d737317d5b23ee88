"""Whole cases whose meshes invite a wrong answer, with values from closed forms."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
from mesh.samples import CORNERS, area, boundaries, opened, saved
from physics.running import Run
from pytest import approx

from mpet_app import InputError, Simulation
from mpet_app.case import Mesh, Region
from mpet_app.mesh import read_mesh
from mpet_app.mesh.selection import select_cells, select_facets

FAULTS = Path(__file__).with_name("data") / "faults"
# A load of 1e4 on a confined unit column of modulus lam + 2 mu = 1e7.
SETTLED = "volume_change", -1e-3
RIGHT = {
    "medit-repeated-sections": SETTLED,
    "abaqus-elgen": SETTLED,
    "legacy-fenics-h5": SETTLED,
    "pinched-hexahedron": SETTLED,
    "ogs-xdmf-hyperslab": SETTLED,
    "abaqus-system": ("volume_change", -2000 * 10 * 2**2 / 2 / 1e7),  # its own weight
    "ogs-side-file-names-merge": ("outflow.right.w", 1),  # Darcy's law
    "near-in-utm": ("outflow.north.w", 0.5),
    "tie-not-applied": ("outflow.outlet.w", 50),
    "named-components": ("outflow.back.w", 1e-9),
    "dolfinx-padded-tensor": ("outflow.right.w", 2 * 9.869233e-16 / 1e-3),
    "masked-diffusion": ("amount.d.w", 0.2 * 8e-6 / 2),
}
#: The cause, and an override that settles it, with a column's value then.
REFUSED = {
    "unjoined-cells": ("not joined.*seams=join", "mesh.seams=join", "outflow.outlet.w", 50),
    "where-mm": ("excludes nothing", "regions.a.where=x < 50 mm", "outflow.left.w", 100 / 5.5),
    "overridden": (
        "boundaries.top: nothing is left of its normal_load.*: all",
        "boundaries.all={tag: [left, right, bottom], normal_displacement: 0}",
        *("volume_change", -1e-2),
    ),
    "exodus-fill-value": (
        "fill value.* 2 of the 4 cells",
        "regions.far={tag: 2, networks: {w: {conductivity: 1e-9}}}",
        *("outflow.right.w", 1e-9),
    ),
    "nodeset-one-element-thick": (
        "PLANE cannot be used: this node set holds every node",
        "boundaries.PLANE={tag: PLANE, where: 'near(y, 0) or near(y, 1)', normal_displacement: 0}",
        *("volume_change", -1e4 / (2 * 7e6)),
    ),
}


@pytest.mark.parametrize("folder", RIGHT)
def test_the_case_has_its_closed_form_value(folder):
    column, value = RIGHT[folder]
    assert Run(FAULTS / folder / "case.yaml")[column][-1] == approx(value, rel=1e-5, abs=0)


@pytest.mark.parametrize("folder", REFUSED)
def test_an_ambiguous_case_is_refused_until_it_is_settled(folder):
    cause, override, column, value = REFUSED[folder]
    with pytest.raises(InputError, match=cause):
        Simulation(FAULTS / folder / "case.yaml")
    assert Run(FAULTS / folder / "case.yaml", override)[column][-1] == approx(
        value, rel=1e-5, abs=0
    )


@pytest.mark.parametrize("folder", ["stress-array-in-2d", "tensor6-order"])
def test_a_stress_that_balances_the_load_leaves_the_body_at_rest(folder):
    assert Run(FAULTS / folder / "case.yaml")["volume_change"][-1] == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("folder", "cause"), [("overlapping-cells", "cells overlap"), ("truncated-mesh", "truncated")]
)
def test_a_broken_mesh_is_refused(folder, cause):
    with pytest.raises(InputError, match=cause):
        Simulation(FAULTS / folder / "case.yaml")


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        (
            "regions={lens: {where: y < 0.5, solid: {E: 1e6}, networks: {w: {conductivity: 1}}}, "
            "a: {where: x < 0.5, solid: {E: 2e6}}, b: {where: x >= 0.5, solid: {lam: 2, mu: 1}}}",
            "regions.lens: nothing is left of its solid.E, since .*: a, b",
        ),
        (
            "interfaces={a: {where: 'near(x, 0.5)', conductance: {w: 0}}, "
            "b: {where: 'near(x, 0.5)', conductance: {w: 1}}}",
            "interfaces.a: nothing is left of its conductance.w",
        ),
    ],
)
def test_a_setting_that_later_entries_erase_is_refused(entries, cause):
    with pytest.raises(InputError, match=cause):
        Simulation(FAULTS / "overridden" / "case.yaml", ["boundaries.top=null", entries])


def test_a_setting_may_vanish_under_one_that_repeats_it():
    run = Run(FAULTS / "overridden" / "case.yaml", "boundaries.all={normal_load: 10 kPa}")
    assert run["volume_change"][-1] == approx(-2e-2, rel=1e-5)


@pytest.mark.parametrize(
    ("where", "cells"),
    [
        ("x < 500", None),
        ("y < 50 mm and x < 50", None),
        ("y < 0.05 or x > 50", None),
        ("x < 200 mm", 200),
        ("0.05 < x < 0.11 and y >= 0", 100),
    ],
)
def test_a_where_in_the_meshs_own_unit_is_refused(where, cells):
    mesh = read_mesh(Mesh(box={"size": [100, 100], "cells": [10, 10]}, unit="mm"))
    condition = Region(where=where).where
    if cells:
        assert len(select_cells(mesh, "a", None, condition)) == cells
    else:
        with pytest.raises(InputError, match="regions.a.where: .* nothing.*50 mm"):
            select_cells(mesh, "a", None, condition)


def test_a_group_with_facets_of_no_cell_is_refused_only_if_it_is_used(tmp_path):
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 1], [1, 3], [1, 2], [1, 3]])]
    tags = {"MaterialIDs": [[1, 1], [5, 5, 6, 7]]}
    mesh = opened(saved(tmp_path, CORNERS[:4], cells, cell_data=tags), refine=1, keep=1)
    assert area(mesh, select_facets(mesh, "a", 6, None)) == approx(1)
    for tag in 5, 7:
        with pytest.raises(InputError, match=f"group {tag} .*1 of its faces belong to no cell"):
            select_facets(mesh, "a", tag, None)


@pytest.mark.parametrize(
    ("first", "middle"), [([1, 2, 3], [0.5, 0]), ([3, 1, 2], [1, 0.5]), ([2, 3, 1], None)]
)
def test_exodus_triangles_with_only_side_3_have_it_on_the_boundary(tmp_path, first, middle):
    with netCDF4.Dataset(tmp_path / "m.exo", "w") as file:
        arrays = {"coord": CORNERS[:4].T * 1.0, "connect1": [first, [1, 3, 4]]}
        for name, values in (arrays | {"elem_ss1": [1], "side_ss1": [3]}).items():
            axes = [file.createDimension(f"{name}{k}", n) for k, n in enumerate(np.shape(values))]
            file.createVariable(name, np.asarray(values).dtype, axes)[:] = values
        file["connect1"].elem_type = "TRI3"
    mesh = opened(tmp_path / "m.exo")
    if middle:
        facets = mesh.facets(select_facets(mesh, "a", 1, None))
        assert mesh.points[facets].mean(axis=1).tolist() == [middle]
    else:  # Both numberings put it there.
        with pytest.raises(InputError, match="from 1 or from 3"):
            select_facets(mesh, "a", 1, None)


def test_exodus_numbers_the_sides_of_each_element_type_in_its_own_way():
    folder = FAULTS / "exodus-side-numbers"
    assert boundaries(opened(folder / "mixed.exo")) == approx({1: 1, 2: 3})
    mesh = opened(folder / "shell_face.exo")
    assert area(mesh, select_facets(mesh, "a", 1, None)) == approx(2)
    with pytest.raises(InputError, match="faces of shells"):
        select_facets(mesh, "a", 2, None)


def test_near_serves_a_load_that_varies_in_time_under_adaptive_steps():
    run = Run(
        FAULTS / "near-in-utm" / "case.yaml",
        "boundaries.south.pressure.w=near(y, 6600000) * t / 1e9",
        "time={dt: 1e8, end: 1e9, tolerance: 1e-2}",
    )
    assert run["outflow.north.w"][-1] == approx(0.5, rel=1e-5)
