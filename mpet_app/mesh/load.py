"""From the case file's `mesh` section to a mesh."""

import logging
from math import factorial, prod

import numpy as np

from mpet_app.backend import MPI
from mpet_app.case import Mesh
from mpet_app.errors import InputError
from mpet_app.mesh import formats
from mpet_app.mesh.atlas import in_scanner_coordinates
from mpet_app.mesh.box import box
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.domain import Domain, distribute
from mpet_app.mesh.limits import check_cell_count
from mpet_app.mesh.prepare.refine import refine
from mpet_app.mesh.prepare.repair import repair
from mpet_app.mesh.prepare.subset import regroup
from mpet_app.mesh.prepare.zones import refine_zones
from mpet_app.mesh.scans import mesh_of_scan
from mpet_app.parallel import collectively

log = logging.getLogger(__name__)

# A point lies on the axis if it is nearer to it than this share of the body's radius.
_ON_AXIS = 1e-8


def read_mesh(spec: Mesh) -> MeshData:
    """The repaired and refined mesh, in metres. Not collective."""
    if spec.box is not None:
        dim = len(spec.box.cells)
        count = factorial(dim) * prod(spec.box.cells)
        check_cell_count(count, "mesh.box.cells")
        _check_refinement(count, dim, spec.refine)
        mesh = box(spec.box.size, [n << spec.refine for n in spec.box.cells])
    else:
        mesh = mesh_of_scan(spec) if spec.file is None else _read_file(spec)
        mesh = in_scanner_coordinates(mesh, spec)
        _check_refinement(len(mesh.cells), mesh.dim, spec.refine)
        for _ in range(spec.refine):
            mesh = refine(mesh)
            log.info("Mesh: refined to %d cells.", len(mesh.cells))
    mesh = mesh.with_same_cells(
        points=mesh.points * spec.scale, plane=mesh.plane * spec.scale, scale=spec.scale
    )
    if spec.axisymmetric and mesh.dim == 2:
        mesh = _beside_axis(mesh)
    return refine_zones(mesh, spec.zones)


def build_domain(spec: Mesh, comm: MPI.Comm, earlier: Domain | None = None) -> Domain:
    """Read the mesh on rank 0 and distribute it. An `InputError` is raised on every rank.

    If an `earlier` domain on these ranks has the same points and cells, the two share one mesh.
    """
    with collectively(comm):
        data = read_mesh(spec) if comm.rank == 0 else None
    if earlier is not None and earlier.axisymmetric == spec.axisymmetric:
        old = earlier.data
        same = (
            data
            and old
            and all(map(np.array_equal, (data.points, data.cells), (old.points, old.cells)))
        )
        if comm.bcast(same):
            return Domain(earlier.mesh, data)
    return distribute(data, comm, spec.axisymmetric)


def _beside_axis(mesh: MeshData) -> MeshData:
    """Check that `mesh` can be turned about x = 0, and put the points that lie there on it."""
    points = mesh.points.copy()
    x = points[:, 0]
    x[np.abs(x) < _ON_AXIS * np.abs(x).max()] = 0
    if x.min() < 0:
        raise InputError(
            f"mesh.axisymmetric: x is the distance from the axis, but the mesh reaches to "
            f"x = {x.min():g} m. Mesh only the half of the section that has x ≥ 0"
        )
    return mesh.with_same_cells(points=points, axisymmetric=True)


def _check_refinement(count: int, dim: int, times: int) -> None:
    check_cell_count(count << dim * min(times, 64), "mesh.refine")


def _read_file(spec: Mesh) -> MeshData:
    assert spec.file is not None
    raw = formats.read(spec.file, spec.facets)
    if spec.groups is not None:
        regroup(raw, spec.groups)
    if raw.tag_arrays:
        log.info("Mesh: took groups from the array %s.", ", ".join(sorted(raw.tag_arrays)))
    with formats.blaming("mesh.file", spec.file):
        return repair(raw, spec)
