"""What is drawn for some saved steps of a run, with scales that hold for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyvista as pv

from mpet_app.arrays import Array
from mpet_app.errors import InputError
from mpet_app.plot import colours, fields, framing
from mpet_app.plot.bare import BareMesh
from mpet_app.plot.body import Body
from mpet_app.plot.fields import Field
from mpet_app.plot.scan import Scan
from mpet_app.plot.units import Units
from mpet_app.plot.vectors import ARROWS_THROUGH
from mpet_app.plot.view import View
from mpet_app.results import SavedRun

_MARKS = ("arrows", "streamlines")
_MARGIN, _AROUND_BODY = 0.012, 0.1
"""Shares of the body's size that a panel shows beyond it: with no image under it, and with one."""

# A magnified deformation is plain to see, yet small against the body's size, against each of its
# sides, and against its details.
_MOVE_OF_SIZE, _MOVE_OF_SIDE, _MOST_STRAIN = 0.07, 0.25, 0.3
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Frame:
    """One saved step, with the section's `points` where they are drawn."""

    grid: pv.UnstructuredGrid
    points: Array


class Scene:
    """Attributes:
    times: A label for each saved step.
    scales: One for each field.
    typical: For each vector array drawn, the magnitude that gets a full arrow.
    bounds: [[left, right], [bottom, top]] along the page, in the coordinates of drawing.
    """

    def __init__(
        self, result: SavedRun, view: View, indices: Sequence[int], earlier: "Scene | None" = None
    ) -> None:
        """An `earlier` scene of the same run saves cutting the body again."""
        self.result, self.view = result, view
        shown = fields.named(result, view.get("field", "pressure"))
        self.units = Units(result.folder, view.get("unit", ()), [f.si for f in shown], True)
        self.times = self.units.times(result.times)
        self._start = result.grid(0) if view.get("change") else None
        last = self._last = self._read(-1)
        self.body: Body = earlier.body if earlier else Body(last, result.axisymmetric)
        body = self.body
        if earlier and all(view.get(key) == earlier.view.get(key) for key in framing.OPTIONS):
            self.framing: framing.Framing = earlier.framing
        else:
            # The same fields whatever is shown, so that all pictures of a run share one viewpoint.
            deciding = fields.named(result, ["pressure", "displacement"])
            means = [f.of(body.corners(last, f.array)).mean(axis=1) for f in deciding]
            self.framing = framing.frame(body, view, means)

        ranges = {field: colours.Range() for field in shown}
        self.typical = {v: 0.0 for f in shown for kind in _MARKS if (v := self.vector(f, kind))}
        section = self.framing.section
        self.rest = self.framing.place(section.points)
        least = most = np.zeros_like(section.points)
        strain = 0.0
        for index in indices:
            grid = self._grid(index)
            for field, span in ranges.items():
                values = self.corners(grid, field.array, field)
                span.add(section.sample(values) if self.framing.sliced else values)
            for name, size in self.typical.items():
                magnitudes = np.linalg.norm(np.nan_to_num(grid[name]), axis=1)
                self.typical[name] = max(size, float(np.percentile(magnitudes, 90)))
            moved = self.framing.place_vectors(
                section.at_points(body.corners(grid, "displacement"))
            )
            least, most = np.minimum(least, moved), np.maximum(most, moved)
            strain = max(strain, self._strain(moved))
        names = result.names if isinstance(result, BareMesh) else {}
        regions = {number: names.get(number, str(number)) for number in np.unique(body.regions)}
        self.scales = colours.scales(ranges, regions, view, self.units)
        self.magnification = self._magnification(np.maximum(-least, most).max(axis=0), strain)
        self.bounds = self._bounds(self.magnification * least, self.magnification * most)

    def frame(self, index: int) -> Frame:
        grid = self._grid(index)
        moved = self.framing.section.at_points(self.body.corners(grid, "displacement"))
        points = self.rest + self.magnification * self.framing.place_vectors(moved)
        return Frame(grid, points)

    def caption(self, index: int | None) -> str:
        """With the time of the step at `index`, if there is only one."""
        time = [] if index is None or isinstance(self.result, BareMesh) else [self.times[index]]
        return "   ·   ".join([*time, *self._notes()])

    def coordinates(self) -> Array:
        """The `bounds` of a flat picture, in metres."""
        framing, axes = self.framing, list(self.framing.flat or ())
        scale = framing.size / framing.stretch[axes]
        return framing.centre[axes, None] + self.bounds * scale[:, None]

    def backdrop(self, width: int, height: int) -> Array | None:
        """The shades of the image under the panels, as rows of pixels from the top."""
        if not (path := self.view.get("over")):
            return None
        if self.framing.flat is None:
            raise InputError("over: an image lies under one flat slice, with no cut or camera.")
        body = self.body.points[:, : self.body.dimension]
        points = np.empty((height, width, self.body.dimension))
        for plane in self.framing.planes:
            points[..., plane.axis] = plane.position
        (left, right), (bottom, top) = self.coordinates()
        across, up = self.framing.flat
        points[..., across] = left + (right - left) * (np.arange(width) + 0.5) / width
        points[..., up] = top + (bottom - top) * (np.arange(height)[:, None] + 0.5) / height
        scan = Scan(self.result, "over", path, body)
        if (grey := scan.grey(points.reshape(height * width, -1))) is None:
            raise scan.missed(body)
        return grey.reshape(height, width)

    def corners(self, grid: pv.UnstructuredGrid, array: str, field: Field | None = None) -> Array:
        """An array, or the `field` of it, as it is drawn at the corners of the cells."""
        values = self.body.corners(grid, array)
        values = field.of(values) if field else values
        if self.view.get("cells") or array in grid.point_data:
            return values
        continuous = array.startswith(("pressure_", "concentration_"))
        if continuous and self.result.summary.get("interfaces"):
            return values  # An average would blur the jump.
        # Where the material changes, stress and flux jump, but pressure does not.
        return self.body.smoothed(values, jumps=not continuous)

    def vector(self, field: Field, kind: str) -> str | None:
        """The array whose `kind`, arrows or streamlines, is drawn over `field`."""
        asked = self.view.get(kind)
        if not isinstance(asked, str):
            return field.vector if asked else None
        choices = ["displacement", *(f"flux_{name}" for name in self.result.networks)]
        if asked not in choices:
            raise fields.unknown(kind, asked, choices)
        return asked

    def _grid(self, index: int) -> pv.UnstructuredGrid:
        return self._last if index in (-1, len(self.result.steps) - 1) else self._read(index)

    def _read(self, index: int) -> pv.UnstructuredGrid:
        grid = self.result.grid(index)
        if self._start is not None:
            for name in {*grid.array_names} & {*self._start.array_names} - {"region"}:
                grid[name][:] -= self._start[name]
        return grid

    def _strain(self, moved: Array) -> float:
        """How much the triangles' sides are stretched or turned, but for the worst few."""
        a, b = self.framing.section.triangles[:, :2].T
        lengths = np.linalg.norm(self.rest[a] - self.rest[b], axis=1)
        return float(np.percentile(np.linalg.norm(moved[a] - moved[b], axis=1) / lengths, 99))

    def _magnification(self, greatest: Array, strain: float) -> float:
        asked = self.view.get("deform")
        if asked != "auto":
            return float(asked or 0.0)
        if greatest.max() < _ROUND_OFF:
            return 1.0
        room = np.minimum(_MOVE_OF_SIZE, _MOVE_OF_SIDE * np.ptp(self.rest, axis=0))
        moving = (greatest > 0) & (room > 1e-6)
        most = _MOST_STRAIN / max(strain, _ROUND_OFF)
        return framing.round_down((room[moving] / greatest[moving]).min(initial=most))

    def _bounds(self, least: Array, most: Array) -> Array:
        bounds = []
        for axis in self.framing.basis[:2]:
            along = self.rest @ axis
            low = along + np.minimum(least * axis, most * axis).sum(axis=1)
            high = along + np.maximum(least * axis, most * axis).sum(axis=1)
            bounds.append([low.min(), high.max()])
            if self.framing.flat is None and self.view.get("streamlines"):
                # They go on through the part that is cut away.
                whole = self.framing.place(self.body.points) @ axis
                bounds[-1] = [min(low.min(), whole.min()), max(high.max(), whole.max())]
        margin = (_AROUND_BODY if self.view.get("over") else _MARGIN) * np.ptp(bounds, axis=1).max()
        if self.framing.flat is None and self.view.get("arrows"):
            margin += 0.3 / ARROWS_THROUGH
        return np.array(bounds) + [-margin, margin]

    def _notes(self) -> list[str]:
        notes = [f"change since {self.times[0]}"] if self.view.get("change") else []
        length = self.units.length(self.framing.size)
        if self.framing.flat is None:
            sides = (f"{side / length.size:.4g}" for side in _rounded(self.framing.extent))
            notes.append(f"{' × '.join(sides)} {length.label}".strip())
        elif self.body.axisymmetric:
            notes.append("axis at x = 0")
        if self.framing.sliced:
            # Rounded to hide the nudge that keeps a plane off the faces of the mesh.
            digits = 3 - int(np.floor(np.log10(self.framing.size)))
            notes += [
                f"{'xyz'[p.axis]} = {length.format(round(p.position, digits) + 0.0, 7)}"
                for p in self.framing.planes
            ]
        if self.magnification:
            notes.append(f"deformation × {self.magnification:,.12g}")
        stretch = self.framing.stretch
        notes += [f"{'xyz'[i]} stretched × {stretch[i]:g}" for i in np.flatnonzero(stretch != 1)]
        for kind in _MARKS:
            drawn = {self.vector(scale.field, kind) or "" for scale in self.scales} - {""}
            if drawn:
                names = drawn if len(drawn) == 1 else {name.split("_")[0] for name in drawn}
                notes.append(f"{kind}: {' and '.join(sorted(names)).replace('_', ', ', 1)}")
        return notes


def _rounded(lengths: Array) -> list[float]:
    return [float(f"{length:.3g}") for length in lengths]
