"""Groups, arrays and errors reach the right ranks."""

import numpy as np
import pytest
from mesh import distributed
from mesh.samples import opened, slab
from support import python, shared_mesh

from mpet_app.mesh import MeshData

CHECKS = ["groups", "cell_arrays", "fewer_cells_than_ranks", "errors_reach_every_rank"]


def assert_checks_hold(folder, checks, ranks):
    # mpi4py.run aborts all ranks when one fails, so that a failure does not hang.
    code = "import mpet_app.backend, mpi4py.run; mpi4py.run.main()"
    done = python("-c", code, distributed.__file__, folder, *checks, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == checks


@pytest.mark.parametrize("check", CHECKS)
def test_the_checks_hold_on_one_rank(tmp_path, check):
    getattr(distributed, f"check_{check}")(tmp_path)


def test_the_checks_hold_on_three_ranks(tmp_path):
    assert_checks_hold(tmp_path, CHECKS, 3)


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_public_meshes_have_their_reference_measures_under_mpi(tmp_path, ranks):
    shared_mesh("expected.json")
    assert_checks_hold(tmp_path, ["public_meshes"], ranks)


def test_a_mesh_is_the_same_after_a_trip_through_plain_arrays(tmp_path):
    source = slab("wedge")
    source.write(tmp_path / "m.vtu")
    mesh = opened(tmp_path / "m.vtu")
    copy = MeshData.from_arrays(mesh.to_arrays())
    assert np.array_equal(copy.cell_arrays["MaterialIDs"], mesh.cell_tags())
    assert [str(group) for group in copy.facet_groups] == ["10", "20"]
    assert copy.fingerprint() == mesh.fingerprint()
    assert opened(tmp_path / "m.vtu", unit="mm").fingerprint() != mesh.fingerprint()


def test_building_a_box_imports_no_file_reader():
    code = """
import sys
from mpet_app.backend import MPI
from mpet_app.case import Mesh
from mpet_app.mesh import build_domain
build_domain(Mesh(box={"size": [1, 1], "cells": [2, 2]}), MPI.COMM_WORLD).select_facets("outer")
print(sorted({"meshio", "h5py", "netCDF4", "vtkmodules", "scipy.spatial"} & set(sys.modules)))
"""
    done = python("-c", code)
    assert done.stdout.strip() == "[]", done.stderr
