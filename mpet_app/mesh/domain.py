"""A mesh spread over the ranks, with its groups and arrays."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.backend import MPI

# isort: split
import basix.ufl
import dolfinx
import ufl

from mpet_app.axisymmetric import AxisymmetricMesh
from mpet_app.case import Interface, Mesh, Region, Value
from mpet_app.case.values.image import Image
from mpet_app.errors import InputError
from mpet_app.mesh import report, selection
from mpet_app.mesh.arrays import cell_array
from mpet_app.mesh.atlas import atlas_masks
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import measures
from mpet_app.mesh.images import image_array
from mpet_app.mesh.interfaces import select_interface
from mpet_app.mesh.selection import Tag, Where
from mpet_app.parallel import collectively, on_root

log = logging.getLogger(__name__)


class Domain:
    """The DOLFINx mesh, and what the case file can select on it. Every method is collective.

    Rank 0 keeps the whole mesh as `data` and answers each question from it, so that neither an
    answer nor an error depends on the partition. Arrays over cells cover owned cells, then ghosts.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, data: MeshData | None) -> None:
        self.mesh = mesh
        self.data = data
        #: On rank 0, the cell arrays of images by `Value.field`, and those that a restart has kept.
        self.images: dict[str, Array] = {}
        self.kept_images: Mapping[str, Array] = {}
        #: Whether the mesh is that of a saved run, which is being restarted.
        self.restored = False
        self.dim: int = mesh.topology.dim
        self.axisymmetric = isinstance(mesh.ufl_domain(), AxisymmetricMesh)
        self._cells_of_ranks = mesh.comm.gather(mesh.topology.original_cell_index.astype(np.int32))
        self.diameter = self._ask(_diameter)
        self.piece_count = self._ask(lambda whole: int(whole.pieces.max()) + 1)
        self.pieces: NDArray[np.int32] = self._spread(lambda whole: whole.pieces.astype(np.int32))
        self.cell_tags: NDArray[np.int32] = self._spread(MeshData.cell_tags)
        owned = mesh.topology.index_map(self.dim).size_local
        exterior = self._spread_sides(lambda whole: whole.exterior)[:owned]
        #: The cell and the local facet number of every exterior facet of an owned cell.
        self.exterior = np.ascontiguousarray(np.argwhere(exterior), dtype=np.int32)

    def cell_values(self, value: Value, settings: Mesh, used: Mask) -> Array:
        """The rows of a cell array or an image, in those of each rank's own cells that use it."""
        members = self.mesh.topology.original_cell_index[: len(used)][used]
        gathered, name = self.mesh.comm.gather(members) or [], str(value.field)

        def array(whole: MeshData) -> Array:
            cells = np.sort(np.concatenate(gathered))
            if not isinstance(value.source, Image):
                return cell_array(whole, value, cells, self.restored)
            kept = self.kept_images.get(name)
            self.images[name] = image_array(whole, settings, value, cells, kept)
            return self.images[name]

        return self._spread(array)

    def refuse(self, message: str) -> None:
        """Raise `InputError` for input that is ambiguous, unless a saved run has used it."""
        if not self.restored:
            raise InputError(message)
        log.warning("%s The restart goes on as the saved run did.", message)

    def read_atlases(self, regions: Mapping[str, Region], settings: Mesh) -> None:
        """Call this before any of the `regions` is selected."""
        with collectively(self.mesh.comm):
            if self.data is not None:
                self.images |= atlas_masks(self.data, settings, regions, self.kept_images)
                masks = {n: self.images[r.atlas_field] > 0 for n, r in regions.items() if r.atlas}
                self.data = self.data.with_same_cells(on_atlas=masks)

    def select_cells(self, name: str, tag: Tag = None, where: Where = None) -> Mask:
        """Which cells belong to the entry `regions.<name>`."""

        def mask(whole: MeshData) -> Mask:
            return _mask(len(whole.cells), selection.select_cells(whole, name, tag, where))

        return self._spread(mask)

    def select_facets(
        self, name: str, tag: Tag = None, where: Where = None, facing: Tag = None
    ) -> Mask:
        """Which rows of `exterior` belong to the entry `boundaries.<name>`."""
        chosen = self._spread_sides(
            lambda whole: selection.select_facets(whole, name, tag, where, facing)
        )
        return chosen[self.exterior[:, 0], self.exterior[:, 1]]

    def select_interface(
        self, name: str, entry: Interface, regions: Mapping[str, Region]
    ) -> NDArray[np.int8]:
        """`interfaces.select_interface`, for the entry `interfaces.<name>`."""
        return self._spread(lambda whole: select_interface(whole, name, entry, regions))

    def cut(self, sides: Indices) -> NDArray[np.int32]:
        """`pieces`, once the mesh is cut along each rank's `sides` (facets, 2) of its own cells."""
        cells = self.mesh.topology.original_cell_index[sides[:, 0]]
        gathered = self.mesh.comm.gather((self.dim + 1) * cells + sides[:, 1]) or []

        def numbers(whole: MeshData) -> NDArray[np.int32]:
            every = np.ones(len(whole.cells), dtype=bool)
            return whole.bodies(every, np.concatenate(gathered)).astype(np.int32)

        return self._spread(numbers)

    def bodies(self, chosen: Mask) -> NDArray[np.int32]:
        """`MeshData.bodies`, for a choice among each rank's own cells."""
        members = self.mesh.topology.original_cell_index[: len(chosen)][chosen]
        gathered = self.mesh.comm.gather(members.astype(np.int32)) or []

        def numbers(whole: MeshData) -> NDArray[np.int32]:
            return whole.bodies(_mask(len(whole.cells), np.concatenate(gathered))).astype(np.int32)

        return self._spread(numbers)

    def resolution(self) -> float:
        """`MeshData.resolution`."""
        return self._ask(MeshData.resolution)

    def describe(self) -> str:
        """The mesh's size, quality and groups."""
        return self._ask(report.describe)

    def _ask[T](self, question: Callable[[MeshData], T]) -> T:
        def answer() -> T:
            assert self.data is not None
            return question(self.data)

        return on_root(self.mesh.comm, answer)

    def _spread(self, per_cell: Callable[[MeshData], NDArray[Any]]) -> NDArray[Any]:
        """Give each rank its rows of an array over all cells."""
        shares = None
        with collectively(self.mesh.comm):
            if self.data is not None and self._cells_of_ranks is not None:
                values = per_cell(self.data)
                shares = [values[cells] for cells in self._cells_of_ranks]
        if shares is not None and len(shares) == 1:
            return shares[0]
        return self.mesh.comm.scatter(shares)

    def _spread_sides(self, sides: Callable[[MeshData], Indices]) -> Mask:
        return self._spread(
            lambda whole: _mask(whole.cells.size, sides(whole)).reshape(whole.cells.shape)
        )


def distribute(data: MeshData | None, comm: MPI.Comm, axisymmetric: bool = False) -> Domain:
    """Spread rank 0's mesh over `comm`, with a layer of ghost cells across the cut facets."""
    dim = comm.bcast(None if data is None else data.dim)
    if comm.rank == 0 and data is not None:
        data = data.with_same_cells(axisymmetric=axisymmetric)
        points, cells = data.points, np.asarray(data.cells, dtype=np.int64)
    else:
        data, points, cells = None, np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64)
    partitioner = None
    if comm.size > 1:
        destinations = _destinations(data, comm.size)

        def partitioner(*_: object) -> Any:
            return destinations

    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    geometry = AxisymmetricMesh(element) if axisymmetric else ufl.Mesh(element)
    mesh = dolfinx.mesh.create_mesh(comm, cells, geometry, points, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return Domain(mesh, data)


def _destinations(data: MeshData | None, ranks: int) -> Any:
    """For each cell its owner, then the other ranks that own a neighbour of it."""
    if data is None:
        return dolfinx.graph.adjacencylist(np.empty((0, 1), dtype=np.int32))._cpp_object
    opposite = data.opposite.reshape(data.cells.shape)
    neighbours = opposite // (data.dim + 1)
    owner = _owners(neighbours, ranks)
    others = np.sort(np.where(opposite < 0, owner[:, None], owner[neighbours]), axis=1)
    table = np.column_stack([owner, others])
    new = np.column_stack([owner >= 0, (others != owner[:, None]) & (np.diff(table) != 0)])
    return _adjacency(table.astype(np.int32), new)


def _owners(neighbours: Indices, ranks: int) -> Indices:
    """Partition the cells on this rank alone: parallel partitioners can fail on empty ranks."""
    count = len(neighbours)
    if count < 8 * ranks:
        return np.arange(count) * ranks // count
    graph = _adjacency(neighbours, neighbours >= 0)
    return np.array(dolfinx.graph.partitioner()(MPI.COMM_SELF, ranks, graph, False).array)


def _adjacency(table: NDArray[Any], keep: Mask) -> Any:
    offsets = np.concatenate([[0], np.cumsum(keep.sum(axis=1))]).astype(np.int32)
    return dolfinx.graph.adjacencylist(table[keep], offsets)._cpp_object


def _mask(size: int, members: Indices) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[members] = True
    return mask


def _diameter(mesh: MeshData) -> float:
    """Twice the greatest distance of a vertex from the centroid, which no rotation changes."""
    volume, moment = 0.0, np.zeros(mesh.dim)
    for cells in np.array_split(mesh.cells, 1 + len(mesh.cells) // 20_000):
        corners = mesh.points[cells]
        volumes = measures(corners)
        volume += volumes.sum()
        moment += np.tensordot(volumes, corners, 1).mean(axis=0)
    centroid = moment / volume
    return 2 * float(np.linalg.norm(mesh.points - centroid, axis=1).max())
