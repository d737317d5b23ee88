"""The defects that no repair can mend. Places are given in the file's own coordinates."""

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import edge_lengths, place, signed_volumes
from mpet_app.mesh.prepare.groups import ElementMap
from mpet_app.mesh.raw import MeshDefect


def finite(points: Array) -> None:
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise MeshDefect(f"the coordinates of the node at {place(points[bad][0])} are not finite")


def planar(points: Array) -> None:
    """Triangles and quadrilaterals must lie in a plane of constant z."""
    extent = np.ptp(points, axis=0)
    if extent[2] <= 1e-7 * extent.max():
        return
    low, high = points[points[:, 2].argmin()], points[points[:, 2].argmax()]
    advice = "Mesh the volume; in gmsh, give it a physical group too"
    if extent.min() <= 1e-7 * extent.max():
        advice = "For a 2D problem, turn it into the x-y plane"
    raise MeshDefect(
        "it is a surface mesh: it has no volume cells, and z is not constant, but runs from the "
        f"node at {place(low)} to that at {place(high)}. {advice}"
    )


def solid(corners: Array, volumes: Array, cell_of: ElementMap, single: bool) -> None:
    """No cell may be flat, to within the round-off of its coordinates."""
    dim = corners.shape[2]
    size = edge_lengths(corners).max(axis=1)
    noise = 1e-13 * size + (3e-8 if single else 1e-15) * np.abs(corners).max(axis=(1, 2))
    if (flat := np.flatnonzero(np.abs(volumes) <= noise * size ** (dim - 1))).size:
        element = cell_of.elements[cell_of.targets == flat[0]].min()
        raise MeshDefect(
            f"{_cells(flat.size)} no volume{' (zero area)' * (dim == 2)}: the first is the file's "
            f"element {element + 1} (counting from 1), at {place(corners[flat[0]].mean(axis=0))}, "
            f"with the corners {', '.join(map(place, corners[flat[0]]))}"
        )


def conforming(mesh: MeshData) -> None:
    """At most two cells may share a facet, one on each side of it."""

    def at(sides: Indices) -> str:
        return place(mesh.points[mesh.facets(sides[:1])[0]].mean(axis=0))

    sides = np.flatnonzero(mesh.opposite >= 0)
    if (crowded := sides[mesh.opposite[mesh.opposite[sides]] != sides]).size:
        raise MeshDefect(f"cells overlap: more than two share the facet at {at(crowded)}")

    # Put the neighbour's far vertex in place of the cell's own: the orientation must change.
    sides = sides[mesh.opposite[sides] > sides]
    cell, local = np.divmod(sides, mesh.dim + 1)
    mirrored = mesh.cells[cell]
    mirrored[np.arange(len(sides)), local] = mesh.cells.ravel()[mesh.opposite[sides]]
    if (folded := sides[signed_volumes(mesh.points[mirrored]) > 0]).size:
        raise MeshDefect(
            f"cells overlap: the mesh folds over itself at {folded.size} facets, "
            f"such as the one at {at(folded)}"
        )


def _cells(count: int) -> str:
    return "1 cell has" if count == 1 else f"{count} cells have"
