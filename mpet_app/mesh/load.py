"""From the case file's `mesh` section to a mesh."""

from dataclasses import replace
from math import factorial, prod
from typing import Any

from mpet_app.backend import MPI
from mpet_app.mesh.box import box
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.domain import Domain, distribute
from mpet_app.mesh.limits import check_cell_count
from mpet_app.parallel import collectively


def read_mesh(spec: Any) -> MeshData:
    """The repaired and refined mesh, in metres. Not collective."""
    dim = len(spec.box.cells)
    count = factorial(dim) * prod(spec.box.cells)
    check_cell_count(count, "mesh.box.cells")
    check_cell_count(count << dim * min(spec.refine, 64), "mesh.refine")
    mesh = box(spec.box.size, [n << spec.refine for n in spec.box.cells])
    return replace(mesh, points=mesh.points * spec.scale)


def build_domain(spec: Any, comm: MPI.Comm) -> Domain:
    """Read the mesh on rank 0 and distribute it. An `InputError` is raised on every rank."""
    with collectively(comm):
        data = read_mesh(spec) if comm.rank == 0 else None
    return distribute(data, comm)
