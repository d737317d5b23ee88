"""Reads, checks, repairs and distributes meshes, and selects their parts."""

from mpet_app.mesh.data import MeshData
from mpet_app.mesh.domain import Domain, distribute
from mpet_app.mesh.load import build_domain, read_mesh

__all__ = ["Domain", "MeshData", "build_domain", "distribute", "read_mesh"]
