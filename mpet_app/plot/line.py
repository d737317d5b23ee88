"""Fields along a straight line, as a plot and a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.errors import InputError
from mpet_app.plot import chart, fields, style
from mpet_app.plot.units import Units, quantity
from mpet_app.plot.view import Times, saved_indices
from mpet_app.results import SavedRun, layout
from mpet_app.results.result import setting
from mpet_app.results.spreadsheet import write_csv

if TYPE_CHECKING:
    from mpet_app.plot.body import Body

type Point = str | Sequence[float | str]


def profile(
    result: SavedRun,
    start: Point | None = None,
    end: Point | None = None,
    path: str | PathLike[str] | None = None,
    *,
    field: str | Sequence[str] = "pressure",
    time: Times = None,
    unit: str | Sequence[str] = (),
    change: bool = False,
) -> tuple[Path, Path]:
    """Plot fields from `start` to `end`, and return the paths of the plot and of its CSV table.

    The default line runs through the middle of the body, along its longest side. `time` may be
    several times, or `all`. The table is in SI, with a row for each cell or slab on the line, at
    each time. With `change`, the fields are less their values at the start.
    """
    from mpet_app.plot.body import Body  # late, since it needs PyVista
    from mpet_app.plot.slabs import Chains

    shown = fields.named(result, field)
    units = Units(result.folder, unit, [f.si for f in shown], lengths=True)
    indices = sorted(saved_indices(result, time))
    body = Body(result.grid(-1), result.axisymmetric)
    a, b = _ends(body, start, end)
    files = [result.folder / layout.step_name(int(step)) for step in result.steps]
    chains = Chains(files[-1], body, a, b)
    line = _cross(
        body,
        setting(result.folder, "discretization", "degree", 1),
        a,
        b,
        chains.cells,
        chains.shares,
    )
    if path is None:
        path = result.folder / layout.FIGURES / f"profile_{fields.stem(field)}.png"
    target = style.destination(path, (*style.FORMATS, ".csv"))
    plot = target.with_suffix(".png") if target.suffix.lower() == ".csv" else target

    origin = result.grid(0) if change else None

    def read(index: int, grid: Any, f: fields.Field) -> Array:
        now = body.corners(grid, f.array)
        before = None if origin is None else body.corners(origin, f.array)
        if not f.is_pressure:
            return line.sample(f.of(now if before is None else now - before))
        row = chains.read(files[index], f.network, line.shares, line.sample(f.of(now)))
        if before is None:
            return row
        return row - chains.read(files[0], f.network, line.shares, line.sample(f.of(before)))

    values = {}
    for index in indices:
        grid = result.grid(index)
        values[result.times[index]] = [read(index, grid, f) for f in shown]
    points = (a + np.outer(line.shares, b - a))[:, : result.dim]
    distances = line.shares * np.linalg.norm(b - a)
    table = _write_table(target.with_suffix(".csv"), distances, points, shown, values)

    # A line along an axis is plotted against that coordinate.
    moving = np.flatnonzero(a != b)
    name, along = ("xyz"[moving[0]], points[:, moving[0]]) if len(moving) == 1 else ("", distances)
    length = units.length(float(np.linalg.norm(b - a)))
    labels = dict(zip(result.times, units.times(result.times), strict=True))
    panels = [
        chart.Panel(
            f"{f.title}: change" if change else f.title,
            f.quantity,
            f.si,
            {labels[t]: np.insert(rows[i], line.gaps, np.nan) for t, rows in values.items()},
        )
        for i, f in enumerate(shown)
    ]
    abscissa = np.insert(along, line.gaps, np.nan) / length.size
    label = length.after(name or "Distance along the line")
    return chart.draw(plot, abscissa, label, panels, units, ordered=True), table


@dataclass(frozen=True)
class _Line:
    """Stations on a line. Cells that lie side by side along it share one."""

    cells: Indices
    weights: Array
    stations: Indices
    shares: Array
    """Of each station: 0 at the line's start and 1 at its end."""
    gaps: Indices
    """The stations before which the line was outside the body."""

    def sample(self, corners: Array) -> Array:
        values = (self.weights * corners[self.cells]).sum(axis=1)
        return np.bincount(self.stations, values) / np.bincount(self.stations)


def _cross(
    body: "Body", degree: int, a: Array, b: Array, more_cells: Indices, more_shares: Array
) -> _Line:
    """With a station for each cell on the line, and further ones at `more_shares`."""
    from mpet_app.plot.body import TOLERANCE, span_where_positive

    every = np.arange(len(body.cells))
    ends = body.barycentric(np.broadcast_to([a, b], (len(every), 2, 3)), every)
    first, change = ends[:, 0], ends[:, 1] - ends[:, 0]
    enter, leave = span_where_positive(first, change)
    cells = np.flatnonzero(leave - enter > 1e-9)
    if not len(cells):
        box = ", ".join(
            f"{'xyz'[i]} from {body.low[i]:g} to {body.high[i]:g}" for i in range(body.dimension)
        )
        raise InputError(f"profile: the line misses the body, which has {box} m.")

    # A cell's mean is its centroid's value to second order, so that is where it is plotted.
    centroids = body.mean_point(body.points[body.cells[cells]], degree)
    along = (centroids - a) @ (b - a) / ((b - a) @ (b - a))
    along = along.clip(enter[cells].min(), leave[cells].max())
    order = cells[np.argsort(enter[cells])]
    cells, along = np.r_[cells, more_cells], np.r_[along, more_shares]
    _, one, stations = np.unique(along.round(12), return_index=True, return_inverse=True)
    outside = enter[order][1:] > np.maximum.accumulate(leave[order])[:-1] + TOLERANCE
    gaps = np.searchsorted(along[one], enter[order][1:][outside])
    return _Line(cells, first[cells] + along[:, None] * change[cells], stations, along[one], gaps)


def _ends(body: "Body", start: Point | None, end: Point | None) -> tuple[Array, Array]:
    if start is None and end is None:
        longest = np.arange(3) == body.extent.argmax()
        return np.where(longest, body.low, body.centre), np.where(longest, body.high, body.centre)
    if start is None or end is None:
        raise InputError("profile: give both ends of the line, or neither.")
    a, b = (_point(given, body.dimension) for given in (start, end))
    if (a == b).all():
        raise InputError("profile: the two ends of the line are the same point.")
    return a, b


def _point(given: Point, dimension: int) -> Array:
    parts = given.split(",") if isinstance(given, str) else given
    if len(parts) != dimension:
        raise InputError(f"profile: the point {given} needs {dimension} coordinates.")
    return np.pad([quantity("profile", part, "m") for part in parts], (0, 3 - dimension))


def _write_table(
    path: Path,
    distances: Array,
    points: Array,
    shown: Sequence[fields.Field],
    values: dict[float, list[Array]],
) -> Path:
    columns = ["time", "distance", *"xyz"[: points.shape[1]], *(field.name for field in shown)]
    table = np.vstack(
        [
            np.column_stack([0 * distances + t, distances, points, *rows])
            for t, rows in values.items()
        ]
    )
    write_csv(path, (dict(zip(columns, row, strict=True)) for row in table.tolist()), columns)
    return path
