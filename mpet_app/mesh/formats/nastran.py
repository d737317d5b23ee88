"""Nastran bulk data, in free, small and large fields. Property numbers are the groups.

meshio skips included files, unknown elements and the coordinate systems of nodes.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Array, Indices
from mpet_app.mesh import raw
from mpet_app.mesh.formats.parsing import (
    add_cell_data,
    check_leftovers,
    node_labels,
    numbers,
    with_includes,
)
from mpet_app.mesh.raw import MeshDefect, RawMesh, Unsupported

# After the element's and the property's number come the corners. meshio adds _ for second order.
_SHAPES = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM", "CTUBE"], raw.LINE),
    **dict.fromkeys(["CTRIA3", "CTRIA6", "CTRIAR", "CPLSTN3", "CPLSTN6"], raw.TRIANGLE),
    **dict.fromkeys(["CQUAD", "CQUAD4", "CQUAD8", "CQUAD9", "CQUADR", "CSHEAR"], raw.QUAD),
    **dict.fromkeys(["CPLSTN4", "CPLSTN8"], raw.QUAD),
    **dict.fromkeys(["CPYRAM", "CPYRA"], raw.PYRAMID),
    **{"CTETRA": raw.TETRA, "CPENTA": raw.WEDGE, "CHEXA": raw.HEXAHEDRON},
}
# Properties, materials, loads, constraints, settings, and elements that are no part of the body.
_HARMLESS = re.compile(
    r"PARAM|MDLPRM|P(SOLID|LSOLID|SHELL|COMP\w?|L?PLANE|SHEAR|BARL?|BEAML?|ROD|TUBE|ELAS|BUSH|GAP)"
    r"|PDAMP|PMASS|MAT\w*|TABLE\w*|TABDMP1|CORD[12][RCS]|SPC\w*|SUPORT1?|SET[13]|SPOINT|[AB]SET1?"
    r"|FORCE\d?|MOMENT\d?|PLOAD\w*|\w?LOAD\d?|GRAV|ACCEL1?|RFORCE|TEMP\w*|DAREA|DELAY|LSEQ|TIC"
    r"|EIG\w+|FREQ\d?|TSTEP\w*|NLPARM|NLSTEP|CELAS\d|CDAMP\d|CMASS\d|CONM\d|CBUSH(1D)?|CGAP|PLOTEL"
)
_JOINING = re.compile(r"RBE\d|RBAR|RROD|MPC|MPCADD")
_COMMENT, _INCLUDE = r"(?m)\$.*|^(#|//).*", r"(?im)^[ \t]*INCLUDE\b(.*)"
_LONGEST_FIELD = 80


def read(path: Path) -> RawMesh:
    control, *bulk = re.split(
        r"(?im)^[ \t]*BEGIN\s+BULK.*", with_includes(path, _COMMENT, _INCLUDE)
    )
    if len(bulk) > 1:
        raise Unsupported("a second BEGIN BULK")
    text, *end = re.split(r"(?im)^[ \t]*ENDDATA", bulk[0] if bulk else control)
    if bulk and not end:
        raise MeshDefect("the file is truncated: it ends before ENDDATA")
    cards = _Cards(text)
    names = cards.kinds()
    for name in names:
        if name not in _SHAPES and name not in ("GRID", "GRDSET"):
            _check_harmless(name)
    for name in ("GRID", "GRDSET"):
        if (systems := cards.numbers(name, 2)[:, 1]).any():
            raise Unsupported(f"{name} in the coordinate system {systems.max():.0f}")

    grids = cards.numbers("GRID", 5)
    mesh = RawMesh(grids[:, 2:])
    for name in filter(_JOINING.fullmatch, names):
        (mesh.ties if name.startswith("MPC") else mesh.couplings).append(name)
    node = node_labels(grids[:, 0], mesh.points)
    for name in filter(_SHAPES.__contains__, names):
        rows = cards.numbers(name, 2 + _SHAPES[name].corners).astype(np.int64)
        elements = mesh.add(_SHAPES[name], node(rows[:, 2:]))
        add_cell_data(mesh, elements, {"nastran:ref": rows[:, 1]})
    if not end:
        # The nodes on the edges of second-order elements follow the corners.
        curved = [n for n in names if n in _SHAPES and (_SHAPES[n].dim == 3 or n[-1] in "689")]
        listed = np.concatenate([[], *(cards.numbers(n, 22)[:, 2:].ravel() for n in curved)])
        check_leftovers(mesh, "end it with ENDDATA", np.flatnonzero(np.isin(grids[:, 0], listed)))
    return mesh


def _check_harmless(name: str) -> None:
    if "AX" in name or name == "CQUADX":
        raise Unsupported(f"the axisymmetric entry {name}", raw.REVOLVE)
    if not (_HARMLESS.fullmatch(name) or _JOINING.fullmatch(name)):
        raise Unsupported(f"the entry {name}", "If it leaves the mesh as it is, delete it")


class _Cards:
    """The entries of bulk data, as the places of their fields in the text.

    A line has a head and 8 fields, or 4 if the head has a star. Commas part them, or else the head
    takes 8 columns and the fields share the next 64. A head that is blank, or begins with + or *,
    continues the entry.
    """

    def __init__(self, text: str) -> None:
        text = re.sub(r"\s*\n", "\n", "\n" + text.upper().expandtabs(8) + "\n")[1:]
        if (sign := text.find("=")) >= 0:
            line = text[text.rfind("\n", 0, sign) + 1 :].partition("\n")[0]
            raise Unsupported(f"the line {line.strip()[:40]!r}, which replicates or assigns,")
        self._codes = codes = np.frombuffer(text.encode("ascii", "replace"), dtype=np.uint8)
        self._ends = np.flatnonzero(codes == ord("\n"))
        self._starts = np.concatenate([[0], self._ends + 1])[:-1]
        # A line's commas, from number `_first` on. The last entry serves lines that have too few.
        self._commas = np.append(np.flatnonzero(codes == ord(",")), len(codes))
        self._first = np.searchsorted(self._commas, self._starts)
        commas = np.searchsorted(self._commas, self._ends) - self._first
        self._free = commas > 0

        stops = np.where(self._free, self._commas[self._first], self._starts + 8)
        heads, head = np.unique(self._words(self._starts, stops, self._ends), return_inverse=True)
        spelt = [word.decode().strip() for word in heads]
        self._width = np.array([4 if "*" in word else 8 for word in spelt], dtype=int)[head]
        # One more field would only name the continuation, but a free line may go on beyond that.
        counts = np.where(commas > self._width + 1, commas, self._width)
        self._before = np.concatenate([[0], np.cumsum(counts)])
        begins = np.array([word[:1] not in ("", "+", "*") for word in spelt], dtype=bool)[head]
        self._names = np.array([word.strip("*_") for word in spelt], dtype=str)[head[begins]]
        self._bounds = self._before[np.append(np.flatnonzero(begins), len(counts))]

    def kinds(self) -> list[str]:
        """The entries' names, in the order of their first use."""
        return self._names[np.sort(np.unique(self._names, return_index=True)[1])].tolist()

    def numbers(self, name: str, count: int) -> Array:
        """The first `count` fields of each entry of this name, with 0 for a blank one."""
        cards = np.flatnonzero(self._names == name)
        columns = []
        for position in range(count):
            field = self._bounds[cards] + position
            given = field < self._bounds[cards + 1]
            columns.append(np.zeros(len(cards)))
            if given.any():
                columns[-1][given] = _reals(self._fields(field[given]), name)
        return np.column_stack(columns)

    def _fields(self, fields: Indices) -> NDArray[np.bytes_]:
        """The text of these fields, which count through the whole file."""
        line = np.searchsorted(self._before, fields, side="right") - 1
        place, size = fields - self._before[line], 64 // self._width[line]
        fixed = self._starts[line] + 8 + place * size
        after, until = (
            self._commas.take(self._first[line] + place + k, mode="clip") for k in (0, 1)
        )
        starts, stops = np.where(self._free[line], [after + 1, until], [fixed, fixed + size])
        return self._words(starts, stops, self._ends[line])

    def _words(self, starts: Indices, stops: Indices, ends: Indices) -> NDArray[np.bytes_]:
        """The text between these places, but not beyond the `ends` of their lines."""
        lengths = np.minimum(stops, ends) - starts
        if (width := int(lengths.max(initial=1))) > _LONGEST_FIELD:
            raise MeshDefect(f"the file is damaged: it has a field of {width} characters")
        letters = np.zeros((len(starts), width), dtype=np.uint8)
        for column in range(width):
            inside = lengths > column
            letters[inside, column] = self._codes[starts[inside] + column]
        return letters.view(f"S{width}").ravel()


def _reals(fields: NDArray[np.bytes_], name: str) -> Array:
    """Nastran may leave out the E of an exponent, as in 1.5-3, and a blank field is 0."""
    fields = np.strings.strip(fields)
    text = b" ".join(np.where(fields == b"", b"0", fields).tolist()).replace(b"D", b"E")
    text = re.sub(rb"(?<=[\d.])(?=[-+])", b"E", text)
    if word := re.search(rb"\S*[^-+.\dE ]\S*", text):
        raise MeshDefect(f"a {name} has {word[0].decode()!r} in place of a number")
    if (values := numbers(text)).size != fields.size:
        raise MeshDefect(f"the fields of a {name} are out of their columns")
    return values
