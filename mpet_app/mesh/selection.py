"""What an entry under `regions` or `boundaries` selects, on the whole mesh."""

from collections.abc import Callable, Sequence

import numpy as np

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case.values.value import Condition
from mpet_app.errors import InputError
from mpet_app.mesh import topology
from mpet_app.mesh.data import Group, MeshData, matching, members_of, unknown_group
from mpet_app.mesh.geometry import place, signed_volumes

METRES = "Coordinates are in metres, whatever mesh.unit is; give a length its unit, as in 50 mm."

type Tag = str | int | Sequence[str | int] | None
type Where = Callable[[Array], Mask] | None


def select_cells(mesh: MeshData, name: str, tag: Tag, where: Where) -> Indices:
    """The cells of the entry `regions.<name>`."""
    key = f"regions.{name}"
    chosen = np.zeros(len(mesh.cells), dtype=bool)
    on_atlas = mesh.on_atlas.get(name)
    for label in [None] if tag is None and on_atlas is not None else _labels(name, tag, where):
        if groups := matching(mesh.cell_groups, label):
            chosen[members_of(groups, key)] = True
        elif label is None or label == "all":
            chosen[:] = True
        else:
            others = (*mesh.facet_groups, *mesh.node_sets)
            hint = " It is a group of facets, for `boundaries`." if matching(others, label) else ""
            raise _unknown(key, tag, label, "cell group", mesh.cell_groups, ["all"], hint)
    if on_atlas is not None and not (chosen := chosen & on_atlas).any():
        raise InputError(f"{key}: the selection is empty: `tag` and `atlas` share no cell.")
    cells = np.flatnonzero(chosen)
    return cells if where is None else cells[holds_on(key, where, mesh, mesh.cells[cells], "cell")]


def select_facets(mesh: MeshData, name: str, tag: Tag, where: Where, facing: Tag = None) -> Indices:
    """The exterior sides of the entry `boundaries.<name>`."""
    key = f"boundaries.{name}"
    labels = [None] if tag is None and facing is not None else _labels(name, tag, where)
    narrowed = where is not None or facing is not None
    sides = np.unique(
        np.concatenate([facets_of(mesh, key, tag, label, narrowed) for label in labels])
    )
    if facing is not None:
        sides = np.intersect1d(sides, _facing(mesh, key, _labels(name, facing, None)))
        if not sides.size:
            raise InputError(f"{key}: the selection is empty: `tag` and `facing` share no facet.")
    if where is not None:
        try:
            sides = sides[holds_on(key, where, mesh, mesh.facets(sides), "facet")]
        except InputError:
            if tag is None and facing is None:
                _refuse_interior_condition(key, where, mesh)
            raise
    interior = sides[mesh.opposite[sides] >= 0]
    if interior.size:
        example = place(mesh.points[mesh.facets(interior[:1])[0]].mean(axis=0))
        advice = " Narrow it with `where`." if interior.size < sides.size else ""
        raise InputError(
            f"{key}: {interior.size} of the {sides.size} facets of "
            f"{', '.join(map(repr, labels))} are interior, such as the one at {example} m; "
            f"a boundary condition needs exterior facets.{advice}"
        )
    return sides


def surfaces(mesh: MeshData, outer: bool) -> Indices:
    """The exterior sides whose surface encloses a body, or else those that line a cavity."""
    dim, sides = mesh.dim, mesh.exterior
    if mesh.axisymmetric:  # The axis is no surface, and must not join a cavity to the outside.
        sides = sides[mesh.points[mesh.facets(sides), 0].any(axis=1)]
    facets = mesh.facets(sides)
    cell, local = np.divmod(sides, dim + 1)
    # Facets are joined through their edges (vertices in 2D), but never across pieces.
    ridge = np.unique(topology.keys(topology.all_facets(facets)), return_inverse=True)[1]
    first, second = topology.equal_pairs(ridge + ridge.size * np.repeat(mesh.pieces[cell], dim))
    surface = topology.components(len(facets), first // dim, second // dim)

    # The cones from any point to a surface's facets sum to the volume inside it: with the
    # outward normal, a positive volume for a body and a negative one for a cavity.
    cones = mesh.points[mesh.cells[cell]]
    apex = mesh.points[facets[np.unique(surface, return_index=True)[1], 0]]
    apex[:, 0] *= not mesh.axisymmetric  # From the axis, the cones of its missing sides are empty.
    cones[np.arange(len(cones)), local] = apex[surface]
    return sides[(np.bincount(surface, signed_volumes(cones))[surface] > 0) == outer]


def _labels(name: str, tag: Tag, where: Where) -> Sequence[str | int | None]:
    """The groups that an entry asks for. None stands for everything."""
    if tag is None:
        return [name if where is None else None]
    return [tag] if isinstance(tag, str | int) else tag


def _facing(mesh: MeshData, key: str, labels: Sequence[str | int | None]) -> Indices:
    """The sides that bordered these dropped groups."""
    parts = []
    for label in labels:
        if groups := matching(mesh.borders, label):
            parts.append(members_of(groups, key))
        elif not mesh.borders:
            raise InputError(f"{key}.facing: no group was dropped; name the body under mesh.keep.")
        else:
            hint = " It is kept." if matching(mesh.cell_groups, label) else ""
            message = unknown_group(label, "dropped group", mesh.borders, [], hint)
            raise InputError(f"{key}.facing: {message}")
    if not (sides := np.unique(np.concatenate(parts))).size:
        raise InputError(
            f"{key}.facing: the selection is empty: no facet of the body bordered "
            f"{', '.join(map(repr, labels))}."
        )
    return sides


def facets_of(
    mesh: MeshData, key: str, tag: Tag, label: str | int | None, narrowed: bool
) -> Indices:
    """The sides of one label. If they are then `narrowed`, a node set may cover too many."""
    if groups := matching(mesh.facet_groups, label):
        return members_of(groups, key)
    if groups := matching(mesh.node_sets, label):
        sides = np.concatenate([g.members for g in groups]) if narrowed else members_of(groups, key)
        cause = f"the node set {label!r} holds all the vertices of no exterior facet"
    elif label is None or label == "all":
        return mesh.exterior
    elif label in ("outer", "inner"):
        sides = surfaces(mesh, outer=label == "outer")
        cause = "the mesh has no cavity, so there is no inner boundary"
    else:
        hint = " It is a cell group, for `regions`." if matching(mesh.cell_groups, label) else ""
        known = (*mesh.facet_groups, *mesh.node_sets)
        if not known:
            hint += " It has none at all; a second file of facet tags goes under mesh.facets."
        kind = "facet group or node set"
        raise _unknown(key, tag, label, kind, known, ["all", "outer", "inner"], hint)
    if not sides.size:
        raise InputError(f"{key}: the selection is empty: {cause}.")
    return sides


def _midpoints(mesh: MeshData, entities: Indices) -> Array:
    midpoints = np.zeros((len(entities), 3))
    for vertices in entities.T:
        midpoints[:, : mesh.dim] += mesh.points[vertices]
    return midpoints / entities.shape[1]


def _refuse_interior_condition(key: str, where: Callable[[Array], Mask], mesh: MeshData) -> None:
    sides = np.flatnonzero(mesh.opposite > np.arange(mesh.opposite.size))
    midpoints = _midpoints(mesh, mesh.facets(sides))
    holds = np.broadcast_to(where(midpoints), len(sides)).astype(bool)
    if holds.any():
        raise InputError(
            f"{key}.where: the selection is empty: the condition holds only on interior facets, "
            f"such as the one at {place(midpoints[holds][0, : mesh.dim])} m; a boundary condition "
            "needs exterior facets."
        ) from None


def holds_on(
    key: str, where: Callable[[Array], Mask], mesh: MeshData, entities: Indices, noun: str
) -> Mask:
    midpoints = _midpoints(mesh, entities)
    holds = np.broadcast_to(where(midpoints), len(entities)).astype(bool)
    if not holds.any():
        low, high = (place(end[: mesh.dim]) for end in (midpoints.min(0), midpoints.max(0)))
        raise InputError(
            f"{key}.where: the selection is empty: the condition holds at none of the "
            f"{len(entities)} {noun} midpoints, which span {low} to {high}. "
            f"{METRES}"
        )
    check_units(key, where, mesh, midpoints, holds)
    return holds


def check_units(
    key: str, where: Callable[[Array], Mask], mesh: MeshData, points: Array, holds: Mask
) -> None:
    """Refuse a condition whose bare numbers seem to be in the unit of a mesh not in metres.

    It was tested at the `points`, and `holds` for some of the cells or facets that it may select.
    """
    if mesh.scale == 1 or not isinstance(where, Condition):
        return
    if not (comparisons := where.expression.bare_comparisons()):
        return
    centres = _midpoints(mesh, mesh.cells)
    cause = "it excludes nothing" if holds.all() and where(centres).all() else ""
    # One bound of several may lie just outside the mesh, but hardly ten times as far out.
    beyond = np.concatenate([points, centres, centres * np.clip(1 / mesh.scale, 0.1, 10)])
    for comparison in comparisons:
        in_metres, in_own_unit = comparison(beyond, 0.0), comparison(centres / mesh.scale, 0.0)
        if np.ptp(in_metres) == 0 and np.ptp(in_own_unit) > 0:
            cause = f"{comparison.text} {'excludes' if in_metres[0] else 'selects'} nothing"
    if cause:
        low, high = place(mesh.points.min(axis=0)), place(mesh.points.max(axis=0))
        raise InputError(f"{key}.where: {cause} of a mesh that spans {low} to {high} m. {METRES}")


def _unknown(
    key: str,
    tag: Tag,
    label: str | int,
    kind: str,
    groups: Sequence[Group],
    built_in: list[str],
    hint: str,
) -> InputError:
    advice = " An entry of another name needs `tag` or `where`." if tag is None else ""
    message = unknown_group(label, kind, groups, built_in, hint)
    return InputError(f"{key if tag is None else key + '.tag'}: {message}{advice}")
