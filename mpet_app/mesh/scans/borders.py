"""What is to be meshed: parts, and the triangles around them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.errors import InputError
from mpet_app.mesh.geometry import place
from mpet_app.mesh.limits import check_cell_count

_CELL_VOLUME = 1 / (6 * np.sqrt(2))
"""The volume of a regular tetrahedron with edges of length 1."""


@dataclass(frozen=True)
class Part:
    """A cell group to be. `triangles` enclose it, and all face the same way."""

    name: str | None
    number: int | None
    triangles: Indices


@dataclass(frozen=True)
class Borders:
    """The surfaces of the parts, in metres. Where parts overlap, the first wins.

    Attributes:
        triangles: Those of all parts, each once.
        volumes: What each part should measure, or None if it must be found from its triangles.
    """

    points: Array
    triangles: Indices
    parts: list[Part]
    volumes: Array | None = None

    def parts_at(self, points: Array) -> Indices:
        """For each point, the index of its part, or -1 outside.

        The winding number tells the inside even of a surface that crosses itself.
        """
        found = np.full(len(points), -1)
        for index, part in enumerate(self.parts):
            low, high = self.bounds(part)
            asked = np.flatnonzero((found < 0) & ((low <= points) & (points <= high)).all(axis=1))
            if asked.size:
                # libigl works in single precision, so the origin must be near and the size 1.
                corners, at = ((x - low) / (high - low).max() for x in (self.points, points[asked]))
                winding = libigl().fast_winding_number(corners, part.triangles, at)
                found[asked[np.abs(winding) > 0.5]] = index
        return found

    def bounds(self, part: Part) -> tuple[Array, Array]:
        corners = self.points[part.triangles.ravel()]
        return corners.min(axis=0), corners.max(axis=0)


def libigl() -> Any:
    """The module, once it is certain that both libraries of the optional mesher are there."""
    from importlib.util import find_spec

    if not (find_spec("pytetwild") and find_spec("igl")):
        raise InputError(
            "mesh.scan and mesh.surfaces need the optional mesher, which is not installed. "
            "Install it with: python -m pip install pytetwild libigl"
        )
    import igl

    return igl


def check_size(size: float, extent: Array, advice: str) -> None:
    """Refuse a `size` that is useless or too costly for a box of this `extent`, in metres."""
    context = f"mesh.size: {size:g} m, in a body that spans {place(extent)} m{advice}"
    if size > extent.max():
        raise InputError(f"{context}: the cells would be larger than the body.")
    # The mesher fills the whole box and one more layer. A brain's folds then double the count.
    with np.errstate(over="ignore"):
        cells = 2 * np.prod(extent / size + 2) / _CELL_VOLUME
    check_cell_count(int(min(cells, 1e18)), context)
