"""What several formats need: numbers from text, records of varying length, labels and tags."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Array, Indices, Mask
from mpet_app.case.text import decode
from mpet_app.mesh.geometry import place
from mpet_app.mesh.raw import MeshDefect, RawMesh, Unsupported

# In order of preference; compared without case or punctuation.
_TAG_NAMES = (
    *("materialids", "gmshphysical", "meditref", "nametoread", "celltags", "facettags"),
    *("cellentityids", "subdomains", "boundaries", "region", "regions", "material", "materialid"),
    *("matid", "marker", "markers", "tag", "tags"),
    *("tetgenref", "nastranref", "avsucdmaterial", "netgenindex", "su2tag", "ugridref"),
)
_NOT_TAGS = re.compile(r"gmsh:|bulk_|vtk|global|pedigree", re.IGNORECASE)
_LIKE_TAGS = re.compile(r"label|tag|mark|region|domain|zone|layer|group|mat|id$", re.IGNORECASE)
_MOST_GUESSED_GROUPS = 1000
_DEEPEST_INCLUDE = 8


@contextmanager
def hdf5(path: Path) -> Iterator[Any]:
    """Read through a Python file, which no lock of a notebook or a viewer stops."""
    import h5py  # slow to import, and a box does without

    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def xml(content: bytes) -> ElementTree.Element:
    """The root of an XML document. Editors change the encoding and leave its declaration."""
    text = decode(content)
    body = text.lstrip()
    if entity := re.search(r"<!ENTITY\s+(\S+)\s+(SYSTEM|PUBLIC)", body):
        raise Unsupported(f"the external entity {entity[1]}")
    try:
        return ElementTree.fromstring(body)
    except ElementTree.ParseError as error:
        line = error.position[0] + text.count("\n", 0, len(text) - len(body))
        cause = str(error).partition(":")[0]
        raise MeshDefect(f"the file is truncated or damaged at line {line} ({cause})") from None


def with_includes(
    path: Path, comment: str, include: str, root: Path | None = None, depth: int = 0
) -> str:
    """A file's text without comments, and with the files that it includes in their places.

    Args:
        path: The file.
        comment: The pattern of a comment.
        include: That of a line which includes a file, whose name is the pattern's group.
        root: Where a file is looked for that is not beside the one that names it.
        depth: The number of files that include this one in turn.
    """
    root = root or path.parent

    def included(line: re.Match[str]) -> str:
        if depth == _DEEPEST_INCLUDE:
            raise MeshDefect(f"the included file {path.name} includes itself")
        other = included_file(line[1], path.parent, root)
        return with_includes(other, comment, include, root, depth + 1)

    return re.sub(include, included, re.sub(comment, "", decode(path.read_bytes())))


def included_file(name: str, *folders: Path) -> Path:
    """The file of this name in the first of the `folders` that has it."""
    name = name.strip().rstrip(", \t").strip("'\"").replace("\\", "/")
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    raise MeshDefect(f"the included file {name} is missing")


def numbers(text: bytes | str, dtype: type = np.float64) -> NDArray[Any]:
    """The numbers in a text, between white space."""
    if not text.strip():
        return np.empty(0, dtype=dtype)
    try:
        with warnings.catch_warnings(action="error"):  # Before 2.3, NumPy only warns and stops.
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        text = text if isinstance(text, str) else text.decode(errors="replace")
    number = r"[-+]?\d+" if dtype is np.int64 else r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)"
    word = re.search(rf"(?i)(?<!\S)(?!{number}(?!\S))\S+", text)
    start = word.start() if word else 0
    line = text[text.rfind("\n", 0, start) + 1 :].partition("\n")[0].strip()
    raise MeshDefect(f"the file is truncated or damaged: expected numbers in {line[:80]!r}")


def per_line(text: str, marked: Callable[[NDArray[np.uint8]], Mask]) -> Indices:
    """For each line of a text, the number of its bytes that `marked` picks from all of them."""
    codes = np.frombuffer(text.encode() + b"\n", dtype=np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    return np.diff(np.searchsorted(np.flatnonzero(marked(codes)), ends), prepend=0)


def runs(stream: Indices, layout: Callable[[Indices], tuple[int, slice]]) -> Iterator[Indices]:
    """Cut a stream of records into tables of consecutive records of one kind.

    `layout` sees the stream from a record on, and gives that record's length and the columns that
    determine it.
    """
    while stream.size:
        width, kind = layout(stream)
        if not 0 < width <= stream.size:
            raise MeshDefect("the file is truncated: its last element is incomplete")
        table = stream[: stream.size // width * width].reshape(-1, width)
        count = 1
        while count < len(table):  # Doubling the window keeps the whole search linear.
            differs = (table[count : 2 * count, kind] != table[0, kind]).any(axis=1)
            count += int(differs.argmax()) if differs.any() else len(differs)
            if differs.any():
                break
        yield table[:count]
        stream = stream[count * width :]


class Labels:
    """Finds the positions of the labels that a file gives its nodes or elements."""

    def __init__(self, labels: NDArray[Any], noun: str) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order].astype(np.int64)
        self._noun = noun

    def __call__(self, wanted: NDArray[Any]) -> Indices:
        position = np.searchsorted(self._sorted, wanted, side="right") - 1
        missing = self._sorted[position] != wanted if self._sorted.size else position < 0
        if missing.any():
            label = int(wanted[missing][0])
            raise MeshDefect(f"it refers to {self._noun} {label}, which it does not define")
        return self._order[position]


def node_labels(labels: NDArray[Any], points: Array) -> Labels:
    """The labels of nodes that a file may repeat, but not move."""
    position = Labels(labels, "node")
    if (moved := (np.abs(points[position(labels)] - points) > 0).any(axis=1)).any():
        raise MeshDefect(f"it defines node {int(labels[moved][0])} twice, at different places")
    return position


def check_leftovers(mesh: RawMesh, advice: str, named: Indices | None = None) -> None:
    """In a format with no counts and no last word, a cut shows only in nodes that are left over.

    A few nodes far from the body are no sign of it, nor are those that the file has `named`.
    """
    used = mesh.used_points()
    unused = np.setdiff1d(np.flatnonzero(~used), [] if named is None else named)
    if not unused.size or not mesh.blocks:
        return
    if len(unused) <= mesh.dim:  # too few for a cell of their own
        widest = max(np.ptp(mesh.points[block.corners], axis=1).max() for block in mesh.blocks)
        gaps = np.abs(mesh.points[used] - mesh.points[unused, None]).max(axis=2).min(axis=1)
        if (gaps > 2 * widest).all():
            return
    raise MeshDefect(
        f"the file seems to be truncated: no element uses {len(unused)} of its nodes, such as the "
        f"one at {place(mesh.points[unused[0]])}. If it is whole, {advice}"
    )


def add_cell_data(mesh: RawMesh, elements: Indices, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Keep the arrays, and make groups of the one that holds tags."""
    mesh.attach(elements, arrays)
    _tag(mesh, elements, arrays)


def tag_by_any_array(mesh: RawMesh) -> None:
    """If no cell is in a group, look for tags among the fields that have a value for each.

    If there is no group at all, that field tags the facets too.
    """
    is_cell = mesh.dims() == mesh.dim
    if any(is_cell[group.members].any() for group in mesh.groups):
        return
    fields: dict[str, NDArray[Any]] = {}
    for name, elements, values in mesh.arrays:
        if values.ndim == 1:
            fields.setdefault(name, np.full(mesh.size, np.nan))[elements] = values
    facets_too, before = not mesh.groups, set(mesh.tag_arrays)
    _tag(mesh, np.flatnonzero(is_cell), {name: values[is_cell] for name, values in fields.items()})
    for name in mesh.tag_arrays - before if facets_too else ():
        facets = np.flatnonzero(~is_cell & (fields[name] == np.round(fields[name])))
        mesh.tag(facets, fields[name][facets])


def _tag(mesh: RawMesh, elements: Indices, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Make groups of the array with a customary name, or else the first of whole numbers."""
    whole = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values) and np.isfinite(values).all() and (values % 1 == 0).all()
    }
    plain = {re.sub(r"[\W_]", "", name.lower()): name for name in whole}

    def doubt(name: str) -> int:
        return 0 if whole[name].dtype.kind in "iu" else 1 if _LIKE_TAGS.search(name) else 2

    names = [plain[name] for name in _TAG_NAMES if name in plain] or [
        name
        for name in sorted(whole, key=doubt)
        if not _NOT_TAGS.match(name) and np.unique(whole[name]).size <= _MOST_GUESSED_GROUPS
    ]
    if names:
        mesh.tag(elements, whole[names[0]])
        mesh.tag_arrays.add(names[0])
