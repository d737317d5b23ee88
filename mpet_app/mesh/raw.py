"""A mesh as a file gives it: any shapes, in any state of repair."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case.values.components import Order
from mpet_app.mesh import topology
from mpet_app.mesh.data import Group


class MeshDefect(Exception):
    """What is wrong with a mesh file. The caller adds the file's name."""


class Unsupported(MeshDefect):
    """Something that the format allows, and that no reader here applies."""

    def __init__(self, what: str, advice: str = "") -> None:
        super().__init__(f"{what} is not read{'. ' * bool(advice)}{advice}")


class Misfit(MeshDefect):
    """A file of tags is sound, but those are not this mesh's."""


REVOLVE = "Save the section as plane elements in the x-y plane, and set mesh.axisymmetric: true"


@dataclass(frozen=True)
class Shape:
    """A kind of element. Its corners are numbered as in gmsh, Exodus and Abaqus."""

    plural: str
    dim: int
    corners: int
    #: Each face's corners, anticlockwise from outside, in the order of Exodus's side numbers.
    faces: tuple[tuple[int, ...], ...] = ()


VERTEX = Shape("points", 0, 1)
LINE = Shape("lines", 1, 2)
TRIANGLE = Shape("triangles", 2, 3, ((0, 1), (1, 2), (2, 0)))
QUAD = Shape("quadrilaterals", 2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRA = Shape("tetrahedra", 3, 4, ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)))
PYRAMID = Shape("pyramids", 3, 5, ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)))
WEDGE = Shape("wedges", 3, 6, ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)))
HEXAHEDRON = Shape(
    "hexahedra",
    3,
    8,
    ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
)
FACE_SHAPES = {2: LINE, 3: TRIANGLE, 4: QUAD}


@dataclass(frozen=True)
class Block:
    """Elements of one shape. Their corners come first in each row of `nodes`."""

    shape: Shape
    nodes: Indices
    start: int  # the number of the first element
    #: The elements only carry tags or data for elements that the mesh has anyway.
    overlay: bool = False

    @property
    def elements(self) -> Indices:
        return self.start + np.arange(len(self.nodes))

    @property
    def corners(self) -> Indices:
        return self.nodes[:, : self.shape.corners]


@dataclass
class RawMesh:
    """What a reader fills in. Elements of all dimensions are numbered in the order of adding."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)  # of elements
    node_sets: list[Group] = field(default_factory=list)  # of points
    arrays: list[tuple[str, Indices, Array]] = field(default_factory=list)  # name, elements, rows
    array_orders: dict[str, Order] = field(default_factory=dict)  # as in `MeshData`
    exterior_only: set[str] = field(default_factory=set)  # groups whose interior facets are void
    tag_arrays: set[str] = field(default_factory=set)  # the arrays that groups were made of
    ties: list[str] = field(default_factory=list)  # constraints between nodes, not applied
    couplings: list[str] = field(default_factory=list)  # contact and rigid elements, likewise
    axisymmetric: str = ""  # an element type that marks the mesh as the section of a round body
    single: bool = field(init=False)  # whether the file has the points in single precision

    def __post_init__(self) -> None:
        self.single = self.points.dtype.kind == "f" and self.points.dtype.itemsize == 4
        points = np.asarray(self.points, dtype=np.float64)
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise MeshDefect("it has no points with two or three coordinates")
        self.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    @property
    def size(self) -> int:
        return self.blocks[-1].start + len(self.blocks[-1].nodes) if self.blocks else 0

    @property
    def dim(self) -> int:
        return max((block.shape.dim for block in self.blocks), default=0)

    def dims(self) -> NDArray[np.int8]:
        """Each element's dimension."""
        dims = np.array([block.shape.dim for block in self.blocks], dtype=np.int8)
        return dims.repeat([len(block.nodes) for block in self.blocks])

    def used_points(self) -> Mask:
        used = np.zeros(len(self.points), dtype=bool)
        for block in self.blocks:
            used[block.nodes] = True
        return used

    def has_faces(self, faces: Indices) -> bool:
        """Whether each row holds the corners of a face of some cell."""
        wanted = np.zeros(len(self.points), dtype=bool)
        wanted[faces] = True
        known = [faces[:0]]
        for block in self.blocks:
            for face in block.shape.faces if block.shape.dim == self.dim else ():
                if len(face) == faces.shape[1]:
                    corners = block.corners[:, face]
                    known.append(corners[wanted[corners].all(axis=1)])
        return bool((topology.find(faces, np.concatenate(known)) >= 0).all())

    @contextmanager
    def all_or_nothing(self, keep: bool = True) -> Iterator[None]:
        """Take back what is added meanwhile if that fails, or if it is not to be kept."""
        lists: list[list[Any]] = [self.blocks, self.groups, self.node_sets, self.arrays]
        lengths, done = [len(entries) for entries in lists], False
        try:
            yield
            done = keep
        finally:
            for entries, length in zip(lists, lengths, strict=True):
                del entries[len(entries) if done else length :]

    def add(self, shape: Shape, nodes: ArrayLike, overlay: bool = False) -> Indices:
        """Append elements, and return their numbers."""
        block = Block(shape, np.asarray(nodes, dtype=np.int64), self.size, overlay)
        if block.nodes.size:
            if block.nodes.ndim != 2 or block.nodes.shape[1] < shape.corners:
                raise MeshDefect(f"its {shape.plural} have fewer than {shape.corners} nodes")
            if (absent := (block.nodes < 0) | (block.nodes >= len(self.points))).any():
                raise MeshDefect(
                    f"its element {block.elements[absent.any(axis=1)][0] + 1} uses node "
                    f"{block.nodes[absent][0] + 1} of {len(self.points)} (both counting from 1)"
                )
            self.blocks.append(block)
        return block.elements

    def add_sides(self, elements: Indices, faces: Indices) -> Indices:
        """Append face `faces[i]` of each element `elements[i]`, and return the new elements."""
        added: list[Indices] = [np.empty(0, dtype=np.int64)]
        for block in list(self.blocks):
            rows = elements - block.start
            inside = (rows >= 0) & (rows < len(block.nodes))
            for number, face in enumerate(block.shape.faces):
                nodes = block.nodes[rows[inside & (faces == number)]][:, face]
                added.append(self.add(FACE_SHAPES[len(face)], nodes, overlay=True))
        if sum(map(len, added)) != len(elements):
            raise MeshDefect("a side set names an element or a side that does not exist")
        return np.concatenate(added)

    def tag(
        self, elements: Indices, numbers: NDArray[Any], names: Mapping[int, str] | None = None
    ) -> None:
        """Put each element into the group of its number."""
        if len(numbers) != len(elements):
            raise MeshDefect(f"it has {len(numbers)} tags for {len(elements)} elements")
        order = np.argsort(numbers, kind="stable")
        values, starts = np.unique(numbers[order], return_index=True)
        for value, members in zip(values, np.split(elements[order], starts)[1:], strict=True):
            self.groups.append(Group((names or {}).get(int(value)), int(value), members))

    def attach(self, elements: Indices, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Keep these arrays, with a row for each element, as cell arrays."""
        for name, values in arrays.items():
            if len(values) != len(elements):
                raise MeshDefect(f"{name!r} has {len(values)} values for {len(elements)} elements")
            rows = np.asarray(values, dtype=np.float64)
            self.arrays.append((name, elements, rows[:, 0] if rows.shape[1:] == (1,) else rows))

    def overlay(self, other: "RawMesh", node: Indices) -> None:
        """Take the groups and arrays of a mesh whose point i is this mesh's point `node[i]`."""
        for block in other.blocks:
            if block.shape.dim >= self.dim:
                own = [b.corners for b in self.blocks if b.shape is block.shape and not b.overlay]
                if not own or (topology.find(node[block.corners], np.concatenate(own)) < 0).any():
                    raise Misfit(f"its {block.shape.plural} are not cells of the mesh")
        self.append(other, node, overlay=True)

    def append(self, other: "RawMesh", node: Indices, overlay: bool = False) -> None:
        """Add the elements, groups and arrays of a mesh whose point i is this one's `node[i]`."""
        offset = self.size
        for block in other.blocks:
            self.add(block.shape, node[block.corners if overlay else block.nodes], overlay)
        self.node_sets += [replace(g, members=node[g.members]) for g in other.node_sets]
        self.groups += [replace(g, members=g.members + offset) for g in other.groups]
        self.arrays += [(name, elements + offset, rows) for name, elements, rows in other.arrays]
        self.array_orders |= other.array_orders

    def locate(self, other: "RawMesh") -> Indices:
        """This mesh's number for each point of `other`, whose elements must use no new ones."""
        if np.array_equal(self.points, other.points, equal_nan=True):
            return np.arange(len(self.points))
        from scipy.spatial import KDTree

        used = np.unique(np.concatenate([block.corners.ravel() for block in self.blocks]))
        distance, nearest = KDTree(self.points[used]).query(other.points)
        tolerance = self.tolerance(other)
        if any((distance[block.corners] > tolerance).any() for block in other.blocks):
            raise Misfit("its vertices are not vertices of the mesh")
        return used[nearest]

    def tolerance(self, other: "RawMesh") -> float:
        """How far apart the two files may put one point, if either rounds it."""
        points = self.points[self.used_points()]
        rounding = 2e-7 if self.single or other.single else 0
        return float(1e-5 * np.ptp(points, axis=0).max() + rounding * np.abs(points).max())
