"""A well test's log-log plot: a bore's change of pressure, and Bourdet's derivative of it.

A flow period begins at t = 0 and at each stage that changes the bore. With the flow q_i in the
period that begins at t_i, radial flow makes the pressure of period n linear in superposition time,

    S(t) = Σ (q_i - q_(i-1)) / (q_n - q_(n-1)) ln(t - t_i),  summed over i ≤ n.

So dp/dS is level in radial flow, in a build-up as in a drawdown.
"""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array
from mpet_app.errors import InputError
from mpet_app.plot import chart, style
from mpet_app.plot.units import Units
from mpet_app.results import SavedRun, layout
from mpet_app.results.columns import bores
from mpet_app.results.result import section


def derivative(
    result: SavedRun, path: str | PathLike[str] | None = None, *, unit: str | Sequence[str] = ()
) -> Path:
    """Draw the log-log plot of each bore's flow periods, by default to `figures/derivative.png`."""
    periods = [period for bore in bores(result.series) for period in _periods(result, bore)]
    if not periods:
        raise InputError(
            "derivative: this run has no bore (a well with a radius) that flows for three steps."
        )
    units = Units(result.folder, unit, ["Pa"])
    # The panels share one abscissa, so each has values on its own part of it alone.
    elapsed = np.concatenate([times for _, _, times, _ in periods])
    clock = units.fitting("s", elapsed.max())
    panels, first = [], 0
    for bore, start, times, lines in periods:
        room = first, len(elapsed) - first - len(times)
        lines = {name: np.pad(line, room, constant_values=np.nan) for name, line in lines.items()}
        title = f"{bore}, from {clock.format(start)}"
        panels.append(chart.Panel(title, "Pressure", "Pa", lines, "log"))
        first += len(times)
    file = style.destination(
        Path(path or result.folder / layout.FIGURES / "derivative.png"), style.FORMATS
    )
    label = clock.after("Elapsed time")
    return chart.draw(file, elapsed / clock.size, label, panels, units, log=True)


def _periods(result: SavedRun, bore: str) -> Iterator[tuple[str, float, Array, dict[str, Array]]]:
    """Each period's bore, its start, the times since then, and its two curves."""
    t, pressure = result.series["time"], result.series[f"well.{bore}.pressure"]
    flow = np.nansum([result.series[f"well.{bore}.flow.{n}"] for n in result.networks], axis=0)
    stages = (section(result.folder, "stages") or {}).values()
    starts = {0.0, *(stage["from"] for stage in stages if bore in stage.get("wells", {}))}
    firsts = np.unique([np.abs(t - start).argmin() for start in starts])
    # A period's flow is read at its end, when the bore's own storage has ceased to matter.
    lasts = [*firsts[1:], len(t) - 1]
    jumps = np.diff(flow[[0, *lasts]])
    for n, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        rows = slice(first + 1, last + 1)
        change = np.abs(pressure[rows] - pressure[first])
        if len(change) < 3 or not jumps[n] or not np.isfinite(change).all():
            continue
        superposed = np.log(t[rows, None] - t[firsts[: n + 1]]) @ jumps[: n + 1] / jumps[n]
        lines = {"change": change, "derivative": np.gradient(change, superposed)}
        yield bore, t[first], t[rows] - t[first], lines
