"""Turns what a file holds into a sound mesh of simplices, and logs what that took."""

import logging
from collections.abc import Sequence

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case import Mesh
from mpet_app.mesh import topology
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import signed_volumes
from mpet_app.mesh.limits import check_cell_count
from mpet_app.mesh.prepare import checks
from mpet_app.mesh.prepare.groups import ElementMap, carry_arrays, carry_groups, carry_node_sets
from mpet_app.mesh.prepare.split import split_cells, split_faces
from mpet_app.mesh.prepare.subset import keep_groups
from mpet_app.mesh.prepare.weld import merge_nodes, weld_pinches
from mpet_app.mesh.raw import Block, MeshDefect, RawMesh

log = logging.getLogger(__name__)


def repair(raw: RawMesh, spec: Mesh) -> MeshData:
    """The mesh in the file's own unit, its cells in the file's order."""
    # It imports SciPy's trees, which are slow to load, and which a box does without.
    from mpet_app.mesh.prepare.seams import check_contacts, check_ties, doubled_nodes

    dim = max((block.shape.dim for block in raw.blocks if not block.overlay), default=0)
    if dim < 2:
        raise MeshDefect(
            "it has no cells of two or three dimensions: it is truncated, or holds only a "
            "boundary. If there are physical groups, gmsh saves only their elements: add one for "
            "the surface or the volume"
        )
    if raw.axisymmetric and not spec.axisymmetric:
        raise MeshDefect(
            f"it has the axisymmetric element type {raw.axisymmetric}, but the case is in plane "
            "strain. Set mesh.axisymmetric: true"
        )
    count = sum(len(b.nodes) for b in raw.blocks if b.shape.dim == dim and not b.overlay)
    check_cell_count(count, f"mesh.file: {spec.file}")
    pinched = weld_pinches(raw)
    _check_points(raw, dim)
    mesh, vertex = _body(raw, dim, pinched, spec.keep)
    joined = False
    if spec.seams == "join" and (doubled := np.array(doubled_nodes(mesh))).size:
        node = np.empty(len(mesh.points) + 1, dtype=np.int64)
        node[vertex] = np.arange(len(vertex))
        merge_nodes(raw, *node[doubled])
        log.info(
            "Mesh: merged %d pairs of doubled nodes. It is now repaired anew.", doubled.shape[1]
        )
        mesh, vertex = _body(raw, dim, pinched, spec.keep)
        joined = True
    check_ties(raw, mesh, spec.seams, joined)
    check_contacts(mesh, spec.seams)
    if (pieces := mesh.pieces.max() + 1) > 1:
        log.info("Mesh: %d separate pieces, which share no facet.", pieces)
    return mesh.with_same_cells(node_sets=carry_node_sets(raw, mesh, vertex))


def _check_points(raw: RawMesh, dim: int) -> None:
    blocks = [block for block in raw.blocks if block.shape.dim == dim]
    used = np.zeros(len(raw.points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    checks.finite(raw.points[used])
    if dim == 2:
        checks.planar(raw.points[used])
    _log_conversions(raw, blocks, used)


def _body(
    raw: RawMesh, dim: int, pinched: bool, keep: Sequence[str | int] | None
) -> tuple[MeshData, Indices]:
    """The simplices that are kept, with their groups and arrays, and each node's vertex."""
    blocks = [block for block in raw.blocks if block.shape.dim == dim]
    points, cells, cell_of = _simplices(blocks, raw.points[:, :dim], raw.size, pinched)
    kept = np.zeros(len(points), dtype=bool)
    kept[cells] = True
    # Vertices that no cell uses get a number that no cell has, so that they match nothing.
    vertex = np.where(kept, np.cumsum(kept) - 1, np.count_nonzero(kept))
    points, cells = points[kept], vertex[cells]

    volumes = signed_volumes(points[cells])
    checks.solid(points[cells], volumes, cell_of, raw.single)
    if (clockwise := volumes < 0).any():
        cells[clockwise, -2:] = cells[clockwise, :-3:-1]
        log.info("Mesh: reoriented %d clockwise cells.", np.count_nonzero(clockwise))
    plane = float(raw.points[blocks[0].nodes[0, 0], 2]) if dim == 2 else 0.0
    mesh = MeshData(points, cells, single=raw.single or _widened(points), plane=plane)
    checks.conforming(mesh)

    cell_groups, facet_groups = carry_groups(raw, mesh, cell_of, *_sides(raw, mesh, vertex))
    mesh = mesh.with_same_cells(
        cell_groups=cell_groups,
        facet_groups=facet_groups,
        cell_arrays=carry_arrays(raw, mesh, cell_of),
        array_orders=raw.array_orders,
    )
    if keep is not None:
        mesh, old_vertices = keep_groups(mesh, keep)
        renumbered = np.full(len(points) + 1, len(old_vertices))
        renumbered[old_vertices] = np.arange(len(old_vertices))
        vertex = renumbered[vertex]
    return mesh, vertex


def _widened(points: Array) -> bool:
    """Whether these coordinates use just the digits of single precision, and are not round."""
    if np.array_equal(points.round(3), points):
        return False
    with np.errstate(over="ignore"):
        narrow = points.astype(np.float32)
    return bool((narrow == points).all() and (narrow.view(np.int32) & 1).any())


def _simplices(
    blocks: list[Block], points: Array, size: int, pinched: bool
) -> tuple[Array, Indices, ElementMap]:
    """The points, the distinct simplices, and which of them each of `size` elements became.

    In a mesh whose cells are `pinched`, those that have collapsed altogether are left out.
    """
    simplices, parents = [], []
    overlay = np.zeros(size, dtype=bool)
    for shape in dict.fromkeys(block.shape for block in blocks):
        alike = [block for block in blocks if block.shape is shape]
        corners = np.concatenate([block.corners for block in alike])
        elements = np.concatenate([block.elements for block in alike])
        overlay[elements] = np.concatenate([np.full(len(b.nodes), b.overlay) for b in alike])

        # gmsh 2.2 repeats an element for each of its groups, and so does a file of cell tags.
        original = elements[topology.find(corners, corners)]
        first = original == elements
        if repeated := np.count_nonzero(~first & ~overlay[elements]):
            log.info("Mesh: merged %d %s that were listed twice.", repeated, shape.plural)
        parts, row, points = split_cells(shape, corners[first], points, pinched)
        if flat := np.count_nonzero(first) - np.count_nonzero(np.diff(row, prepend=-1)):
            log.info("Mesh: left out %d %s that are wholly pinched out.", flat, shape.plural)
        if shape.corners > shape.dim + 1:
            log.info("Mesh: split %d %s into %d simplices.", first.sum(), shape.plural, len(parts))
        simplices.append(parts)
        parents.append((elements[first][row], elements, original))

    parent, elements, original = (np.concatenate(column) for column in zip(*parents, strict=True))
    order = np.argsort(parent, kind="stable")
    own = ElementMap(parent[order], np.arange(len(parent)))
    rows, cells = own.expand(original)
    return points, np.concatenate(simplices)[order], ElementMap(elements[rows], cells)


def _sides(raw: RawMesh, mesh: MeshData, vertex: Indices) -> tuple[ElementMap, Indices]:
    """Which sides each of the file's faces became, and the faces that belong to no cell."""
    facets: list[Indices] = [np.empty((0, mesh.dim), dtype=np.int64)]
    elements: list[Indices] = [np.empty(0, dtype=np.int64)]
    for block in raw.blocks:
        if block.shape.dim == mesh.dim - 1:
            parts, row = split_faces(block.corners)
            facets.append(vertex[parts])
            elements.append(block.elements[row])
    sides = topology.find_sides(np.concatenate(facets), mesh.cells)
    found, faces = sides >= 0, np.concatenate(elements)
    if not found.all():
        log.info("Mesh: %d facets belong to no cell.", np.count_nonzero(~found))
    return ElementMap(faces[found], sides[found]), faces[~found]


def _log_conversions(raw: RawMesh, blocks: list[Block], used: Mask) -> None:
    curved = sum(len(b.nodes) for b in blocks if b.nodes.shape[1] > b.shape.corners)
    if curved:
        log.info("Mesh: kept only the corners of %d second-order or higher cells.", curved)
    if unused := np.count_nonzero(~used):
        log.info("Mesh: removed %d unused nodes.", unused)
    if blocks[0].shape.dim == 2:
        log.info("Mesh: 2D, in the plane z = %g.", raw.points[used.argmax(), 2])
    if raw.single:
        log.info("Mesh: converted the coordinates from single precision (float32).")
