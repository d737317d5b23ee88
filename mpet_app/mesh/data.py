"""A checked mesh of simplices as plain arrays, on one rank."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case.values.components import Order
from mpet_app.errors import InputError
from mpet_app.mesh import topology
from mpet_app.mesh.geometry import edge_lengths

_GROUP_KINDS = ("cell_groups", "facet_groups", "node_sets", "borders")
_MOST_LISTED = 40
# netCDF marks what was never written with 9.97e36, and other writers with the largest float.
_FILL = 9.9e36
# Runs of formats 1 and 2 read their cell arrays in these orders, by the number of columns.
_RELEASED_ORDERS = {3: "xx yy zz", 4: "xx xy yx yy", 6: "xx yy zz xy yz xz"}


def is_datum(values: Array) -> Mask:
    """Which numbers are finite, and no fill value."""
    return np.abs(values) < _FILL


@dataclass(frozen=True, eq=False)
class Group:
    """A part of a mesh with a name, a number or both.

    Attributes:
        defect: Why it may not be what the file meant. A case that selects it is refused.
    """

    name: str | None
    number: int | None
    members: Indices
    defect: str = ""

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return self.name if self.number is None else f"{self.name} ({self.number})"


def matching(groups: Sequence[Group], label: str | int | None) -> list[Group]:
    """The groups of this name or number."""
    if label is None:
        return []
    by_name = [group for group in groups if group.name == str(label)]
    by_number = [g for g in groups if g.number is not None and str(g.number) == str(label)]
    return (by_name or by_number) if isinstance(label, str) else (by_number or by_name)


def members_of(groups: Sequence[Group], key: str) -> Indices:
    """The members of the groups that the case selects at `key`."""
    for group in groups:
        if group.defect:
            raise InputError(f"{key}: the group {group} cannot be used: {group.defect}.")
    return np.concatenate([group.members for group in groups])


def unknown_group(
    label: str | int | None, kind: str, groups: Sequence[Group], built_in: list[str], hint: str = ""
) -> str:
    """The message for a label that matches none of `groups`."""
    names = [group.name for group in groups if group.name]
    spellings = {name.lower(): name for name in built_in + names}
    if close := get_close_matches(str(label).lower(), spellings, n=1):
        hint = f" Did you mean {spellings[close[0]]!r}?{hint}"
    choices = [str(group) for group in groups[:_MOST_LISTED]]
    if len(groups) > _MOST_LISTED:
        choices.append(f"{len(groups) - _MOST_LISTED} more")
    choices += [name for name in built_in if name not in names]
    listed = f"Valid choices: {', '.join(choices)}." if choices else "It has none at all."
    return f"the mesh has no {kind} {label!r}.{hint} {listed}"


@dataclass(frozen=True, eq=False)
class MeshData:
    """Positively oriented triangles or tetrahedra, with every point in use.

    A facet is known by a *side*: side (d + 1) c + i is the facet of cell c opposite its vertex i.
    Facet groups hold one side of each facet, and node sets the exterior sides that they cover.
    `borders` hold, for each cell group that `mesh.keep` dropped, the sides that bordered it.
    """

    points: Array
    cells: Indices
    cell_groups: tuple[Group, ...] = ()
    facet_groups: tuple[Group, ...] = ()
    node_sets: tuple[Group, ...] = ()
    cell_arrays: Mapping[str, Array] = field(default_factory=dict)
    borders: tuple[Group, ...] = ()
    single: bool = False  # whether the file's coordinates were rounded to single precision
    #: For arrays of several columns, the file's labels for them or its format's convention.
    array_orders: Mapping[str, Order] = field(default_factory=dict)
    #: For a 2D mesh, the z of its plane in the file, at which images are sampled.
    plane: float = 0.0
    #: Metres per unit of the file's coordinates. A saved run does not keep it.
    scale: float = 1.0
    #: Whether the body is this section, turned about the y axis. A saved run's case says so.
    axisymmetric: bool = False
    #: By the name of an entry under `regions`, the cells on its atlas's labels. It is not stored.
    on_atlas: Mapping[str, Mask] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def opposite(self) -> Indices:
        """For each side, the neighbouring cell's side of the same facet, or -1."""
        return topology.opposite_sides(self.cells)

    @cached_property
    def exterior(self) -> Indices:
        """The sides that have no neighbour."""
        return np.flatnonzero(self.opposite < 0)

    @cached_property
    def pieces(self) -> Indices:
        """For each cell, the number of its facet-connected piece."""
        return self.bodies(np.ones(len(self.cells), dtype=bool))

    def bodies(self, chosen: Mask, cuts: Indices | None = None) -> Indices:
        """A number for each cell, which chosen cells share if facets but `cuts` join them."""
        sides = np.flatnonzero(self.opposite > np.arange(self.opposite.size))
        first, second = sides // (self.dim + 1), self.opposite[sides] // (self.dim + 1)
        joined = chosen[first] & chosen[second]
        if cuts is not None:
            joined &= ~np.isin(sides, np.minimum(cuts, self.opposite[cuts]))
        return topology.components(len(self.cells), first[joined], second[joined])

    def with_same_cells(self, **changes: Any) -> Self:
        """A copy with other points, groups or arrays, which need not find its neighbours again."""
        copy = replace(self, **changes)
        known = vars(self).keys() & {"opposite", "exterior", "pieces"}
        vars(copy).update({name: vars(self)[name] for name in known})
        return copy

    def facets(self, sides: Indices) -> Indices:
        """The vertices of each of these sides."""
        cell, local = np.divmod(sides, self.dim + 1)
        return self.cells[cell[:, None], topology.local_facets(self.dim + 1)[local]]

    def cell_tags(self) -> NDArray[np.int32]:
        """Each cell's group number, or 0. Where groups overlap, the one of fewest cells counts.

        If the file numbers no group, they count from 1 in its order.
        """
        numbers = [group.number for group in self.cell_groups]
        if all(number is None for number in numbers):
            numbers = list(range(1, len(numbers) + 1))
        tags = np.zeros(len(self.cells), dtype=np.int32)
        pairs = zip(numbers, self.cell_groups, strict=True)
        for number, group in sorted(pairs, key=lambda pair: -pair[1].members.size):
            if number is not None and abs(number) < 2**31:
                tags[group.members] = number
        return tags

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Numeric arrays under keys that any HDF5 file accepts; names go into `labels`, as JSON."""
        arrays: dict[str, NDArray[Any]] = {"points": self.points, "cells": self.cells}
        labels: dict[str, Any] = {"cell_arrays": list(self.cell_arrays), "single": self.single}
        labels |= {"array_orders": dict(self.array_orders), "plane": self.plane}
        for kind in _GROUP_KINDS:
            groups = getattr(self, kind)
            labels[kind] = [(group.name, group.number, group.members.size) for group in groups]
            if groups:
                arrays[kind] = np.concatenate([group.members for group in groups])
        for index, values in enumerate(self.cell_arrays.values()):
            arrays[f"cell_array_{index}"] = values
        arrays["labels"] = np.frombuffer(json.dumps(labels).encode(), dtype=np.uint8)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The inverse of `to_arrays`."""
        labels = json.loads(np.asarray(arrays["labels"], dtype=np.uint8).tobytes())

        def groups(kind: str) -> tuple[Group, ...]:
            members = np.asarray(arrays.get(kind, ()), dtype=np.int64)
            listed = labels.get(kind, ())  # Format 1 has no borders.
            ends = np.cumsum([size for _, _, size in listed])
            return tuple(
                Group(name, number, members[end - size : end])
                for (name, number, size), end in zip(listed, ends, strict=True)
            )

        cell_arrays = {
            name: np.asarray(arrays[f"cell_array_{index}"], dtype=np.float64)
            for index, name in enumerate(labels["cell_arrays"])
        }
        released = {
            name: _RELEASED_ORDERS[values[0].size].split()
            for name, values in cell_arrays.items()
            if values[0].size in _RELEASED_ORDERS
        }
        return cls(
            points=np.asarray(arrays["points"], dtype=np.float64),
            cells=np.asarray(arrays["cells"], dtype=np.int64),
            cell_arrays=cell_arrays,
            array_orders={
                name: order if isinstance(order, str) else tuple(order)
                for name, order in labels.get("array_orders", released).items()
            },
            single=labels.get("single", False),
            plane=labels.get("plane", 0.0),
            cell_groups=groups("cell_groups"),
            facet_groups=groups("facet_groups"),
            node_sets=groups("node_sets"),
            borders=groups("borders"),
        )

    def resolution(self) -> float:
        """The distance below which two places count as one: the default tolerance of `near`.

        It follows the mesh's size and the round-off of its coordinates, and stays far below its
        shortest edge.
        """
        size, reach = np.ptp(self.points, axis=0).max(), np.abs(self.points).max()
        shortest = min(
            edge_lengths(self.points[cells]).min()
            for cells in np.array_split(self.cells, 1 + len(self.cells) // 20_000)
        )
        wanted = 1e-6 * size + (1.2e-7 * reach if self.single else 0)
        return float(max(min(wanted, 0.05 * shortest), 1e-14 * reach))

    def includes(self, other: Self) -> bool:
        """Whether this is `other`, but for groups and arrays that only a later reader finds."""

        def among(group: Group, groups: Sequence[Group]) -> bool:
            alike = (g for g in groups if (g.name, g.number) == (group.name, group.number))
            return any(np.array_equal(g.members, group.members) for g in alike)

        def has(name: str, values: Array) -> bool:
            if (own := self.cell_arrays.get(name)) is None:
                return False
            if own.shape[1:] == (6,) and values.shape[1:] == (9,):
                own = own[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]]  # as formats 1 and 2 keep XDMF's Tensor6
            return np.array_equal(own, values, equal_nan=True)

        return (
            np.array_equal(self.points, other.points)
            and np.array_equal(self.cells, other.cells)
            and all(among(g, getattr(self, k)) for k in _GROUP_KINDS for g in getattr(other, k))
            and all(has(name, values) for name, values in other.cell_arrays.items())
        )

    def fingerprint(self) -> str:
        """A digest of the points, cells, groups and arrays."""
        digest = hashlib.sha256()
        for key, values in (
            replace(self, single=False, array_orders={}, plane=0.0).to_arrays().items()
        ):
            digest.update(f"{key}{values.shape}".encode())
            digest.update(values.tobytes())
        return digest.hexdigest()
