"""A mesh's size, quality and groups, in words."""

import numpy as np

from mpet_app.arrays import Indices
from mpet_app.mesh import geometry
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import measures, place
from mpet_app.mesh.selection import surfaces

_UNITS = {1: "m", 2: "m^2", 3: "m^3"}


def describe(mesh: MeshData) -> str:
    dim = mesh.dim
    corners = mesh.points[mesh.cells]
    volumes, edges = measures(corners), geometry.edge_lengths(corners)
    ratios, angles = geometry.radius_ratios(corners), geometry.angles(corners)
    pieces = int(mesh.pieces.max()) + 1

    def cells(members: Indices) -> str:
        return f"{members.size:,} cells, {volumes[members].sum():.6g} {_UNITS[dim]}"

    def facets(sides: Indices) -> str:
        measure = measures(mesh.points[mesh.facets(sides)]).sum()
        interior = np.count_nonzero(mesh.opposite[sides] >= 0)
        note = f" ({interior:,} interior)" if interior else ""
        return f"{sides.size:,} facets{note}, {measure:.6g} {_UNITS[dim - 1]}"

    lines = [
        f"Mesh: {len(mesh.cells):,} {'triangles' if dim == 2 else 'tetrahedra'}, "
        f"{len(mesh.points):,} vertices, {pieces} piece{'s' * (pieces > 1)}",
        f"  bounds: {place(mesh.points.min(axis=0))} to {place(mesh.points.max(axis=0))} m",
        f"  {'area' if dim == 2 else 'volume'}: {volumes.sum():.6g} {_UNITS[dim]}",
        f"  edges: {edges.min():.3g} to {edges.max():.3g} m",
        f"  quality (radius ratio, 1 is best): median {np.median(ratios):.3g}, "
        f"worst {ratios.min():.3g} at {place(corners[ratios.argmin()].mean(axis=0))} m",
        f"  {'' if dim == 2 else 'dihedral '}angles: "
        f"{angles.min():.1f} to {angles.max():.1f} degrees",
    ]
    built_in = {"all": mesh.exterior, "outer": surfaces(mesh, True), "inner": surfaces(mesh, False)}
    taken = {group.name for group in (*mesh.facet_groups, *mesh.node_sets)}
    sections = {
        "Cell groups": [f"{group}: {cells(group.members)}" for group in mesh.cell_groups],
        "Facet groups": [f"{group}: {facets(group.members)}" for group in mesh.facet_groups],
        "Node sets": [f"{group}: {facets(group.members)}" for group in mesh.node_sets],
        "Dropped groups, for `facing`": [f"{g}: {facets(g.members)}" for g in mesh.borders],
        "Built-in boundaries": [
            f"{name}: {facets(sides)}"
            for name, sides in built_in.items()
            if sides.size and name not in taken
        ],
        "Cell arrays": [
            f"{name}: {' x '.join(map(str, values.shape[1:])) or 1} per cell"
            for name, values in mesh.cell_arrays.items()
        ],
    }
    for title, entries in sections.items():
        if entries:
            lines += [f"{title}:", *(f"  {entry}" for entry in entries)]
    return "\n".join(lines)
