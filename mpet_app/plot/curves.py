"""Plots of `series.csv` against time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array
from mpet_app.errors import InputError
from mpet_app.plot import chart, style
from mpet_app.plot.chart import Panel
from mpet_app.plot.fields import unknown
from mpet_app.plot.units import UNEVEN_STEPS, Units
from mpet_app.results import SavedRun, columns, layout
from mpet_app.results.result import setting

_NEGLIGIBLE = 1e-7
"""A curve that stays below this share of its greatest neighbour is zero but for solver error."""
_MESH_ERROR_OF_DISPLACEMENT, _MESH_ERROR_OF_FORCE = 5e-3, 1e-4
"""A component that symmetry makes zero keeps about this share of the greatest one."""


def series(
    result: SavedRun,
    topics: str | Sequence[str] = (),
    path: str | PathLike[str] | None = None,
    *,
    unit: str | Sequence[str] = (),
    log: bool | None = None,
    change: bool = False,
) -> list[Path]:
    """Plot topics of the series against time, and return the files.

    A topic is one of `TOPICS` or a column's name. Each goes to `figures/<topic>.png`, or all to
    `path`. The default is every one of `TOPICS` that the run has. With `log` left out, the time
    axis is logarithmic if the steps grow. With `change`, curves count from their first values.
    """
    asked = [topics] if isinstance(topics, str) else list(topics)
    figures = {topic: _panels(result, topic) for topic in asked or TOPICS}
    for topic in asked:
        if not figures[topic]:
            raise InputError(f"series: this run has no {topic}, or they are all zero.")
    if change:
        figures = {topic: list(map(_since_start, figure)) for topic, figure in figures.items()}
    panels = [panel for figure in figures.values() for panel in figure]
    units = Units(result.folder, unit, [panel.si for panel in panels])

    times = result.series["time"]
    steps = np.diff(times)
    if log is None:
        log = len(steps) > 3 and bool(steps.max() > UNEVEN_STEPS * steps[0])
    clock = units.fitting("s", times.max(initial=0))
    abscissa = np.where(times > 0, times, np.nan) if log else times
    if len(times) == 2:
        # A run of one step is a static problem, and has values rather than curves.
        abscissa = abscissa[1:]
        figures = {topic: list(map(_last_row, figure)) for topic, figure in figures.items()}
        panels = list(map(_last_row, panels))
    files = {result.folder / layout.FIGURES / f"{t}.png": p for t, p in figures.items() if p}
    return [
        chart.draw(
            style.destination(name, style.FORMATS),
            abscissa / clock.size,
            units.times(times)[-1] if len(abscissa) == 1 else clock.after("Time"),
            content,
            units,
            log=log,
        )
        for name, content in (files if path is None else {Path(path): panels}).items()
    ]


def _since_start(panel: Panel) -> Panel:
    """A panel with no values at the start, as flows may have none, stays as it is."""
    if any(np.isnan(line[0]) for line in panel.lines.values()):
        return panel
    lines = {name: line - line[0] for name, line in panel.lines.items()}
    return replace(panel, title=f"{panel.title}: change", lines=lines)


def _last_row(panel: Panel) -> Panel:
    return replace(panel, lines={name: line[-1:] for name, line in panel.lines.items()})


def _panels(result: SavedRun, topic: str) -> list[Panel]:
    if topic in TOPICS:
        return [panel for panel in TOPICS[topic](result) if panel.lines]
    if topic not in result.series:
        raise unknown("series", topic, [*TOPICS, *result.series])
    column, volume = columns.parse(topic), _volume(result)
    si = {"time": "s", "pressure": "Pa", "length": "m", "velocity": "m/s", "volume": volume}
    si |= {"flow": f"{volume}/s", "force": _force(result)}
    quantity = column.quantity.replace("tracer_outflow", "amount per second").replace("_", " ")
    lines = {"": result.series[topic]}
    return [Panel(topic, quantity.capitalize(), si.get(column.dimension, ""), lines)]


def _means(result: SavedRun) -> list[Panel]:
    pressures = _columns(result, "mean_pressure.")
    return [
        Panel("Mean pressure", "Pressure", "Pa", pressures),
        _volume_change(result, {"": result.series["volume_change"]}),
    ]


def _volume_change(result: SavedRun, lines: dict[str, Array]) -> Panel:
    """In a body that is held all round, it is round-off, and is left out."""
    held = _greatest(list(lines.values())) <= 1e-15 * result.summary.get("volume", 0)
    return Panel("Volume change", "Volume", _volume(result), {} if held else lines)


def _probes(result: SavedRun) -> list[Panel]:
    moves = {a: _columns(result, "probe.", f".displacement.{a}") for a in "xyz"}
    greatest = _greatest([line for lines in moves.values() for line in lines.values()])
    return [
        *(
            Panel(f"Pressure, {n}", "Pressure", "Pa", _columns(result, "probe.", f".pressure.{n}"))
            for n in result.networks
        ),
        *(
            Panel(f"Displacement {axis}", "Displacement", "m", lines)
            for axis, lines in moves.items()
            if _greatest(list(lines.values())) > _MESH_ERROR_OF_DISPLACEMENT * greatest
        ),
    ]


def _flows(result: SavedRun) -> list[Panel]:
    panels, flow = [], f"{_volume(result)}/s"
    for network in result.networks:
        lines = _columns(result, "outflow.", f".{network}")
        crossing = _columns(result, "crossflow.", f".{network}")
        lines |= {f"across {name}": line for name, line in crossing.items()}
        lines["source (inflow)"] = result.series[f"source.{network}"]
        title = f"Outflow, {network}"
        panels.append(Panel(title, "Flow", flow, _significant(lines)))
    return panels


def _transfer(result: SavedRun) -> list[Panel]:
    pairs = _significant(_columns(result, "transfer."))
    lines = {pair.replace(".", " → "): line for pair, line in pairs.items()}
    return [Panel("Transfer between networks", "Flow", f"{_volume(result)}/s", lines)]


def _compartments(result: SavedRun) -> list[Panel]:
    return [
        Panel("Compartments", "Pressure", "Pa", _columns(result, "compartment.")),
        Panel("Links", "Flow", f"{_volume(result)}/s", _columns(result, "link.")),
    ]


def _wells(result: SavedRun) -> list[Panel]:
    flows = {name: _columns(result, "well.", f".flow.{name}") for name in result.networks}
    flows = {name: own for name, own in flows.items() if own and _greatest(list(own.values()))}
    pressures = {b: result.series[f"well.{b}.pressure"] for b in columns.bores(result.series)}
    return [
        Panel("Bores", "Pressure", "Pa", pressures),
        *(Panel(f"Flow, {n}", "Flow", f"{_volume(result)}/s", own) for n, own in flows.items()),
    ]


def _regions(result: SavedRun) -> list[Panel]:
    def lines(suffix: str) -> dict[str, Array]:
        return _columns(result, "region.", f".{suffix}")

    volume = _volume(result)
    transfers = {pair: lines(f"transfer.{pair}") for pair in _columns(result, "transfer.")}
    return [
        *(
            Panel(f"Mean pressure, {n}", "Pressure", "Pa", lines(f"mean_pressure.{n}"))
            for n in result.networks
        ),
        _volume_change(result, lines("volume_change")),
        *(
            Panel(pair.replace(".", " → "), "Transfer", f"{volume}/s", _significant(flows))
            for pair, flows in transfers.items()
        ),
    ]


def _forces(result: SavedRun) -> list[Panel]:
    forces = _columns(result, "force.")
    floor = max(_MESH_ERROR_OF_FORCE * _greatest(list(forces.values())), _least_force(result))
    shown = {name: line for name, line in forces.items() if _greatest([line]) > floor}
    by_axis = {a: {n[:-2]: line for n, line in shown.items() if n[-1] == a} for a in "xyz"}
    return [Panel(f"Force {a}", "Force", _force(result), lines) for a, lines in by_axis.items()]


def _least_force(result: SavedRun) -> float:
    """A pressure all over a closed surface leaves a force that is only the solver's error."""
    pressure = _greatest(list(_columns(result, "mean_pressure.").values()))
    return _NEGLIGIBLE * pressure * max(result.summary.get("boundaries", {}).values(), default=0)


def _tracers(result: SavedRun) -> list[Panel]:
    panels = [panel for tracer in result.tracers for panel in _of_tracer(result, tracer)]
    return [replace(panel, lines=_significant(panel.lines)) for panel in panels]


def _of_tracer(result: SavedRun, tracer: str) -> list[Panel]:
    """Concentrations are in the user's own unit, so all these are bare numbers."""
    networks = result.tracers[tracer]
    outflows = _columns(result, "tracer_outflow.", f".{tracer}")
    panels = [
        Panel(f"{tracer}: amount", "Amount", "", _columns(result, f"amount.{tracer}.")),
        Panel(f"{tracer}: outflow", "Amount per second", "", outflows),
    ]
    for n in networks:
        regions = _columns(result, "region.", f".amount.{tracer}.{n}")
        panels.append(Panel(f"{tracer} in {n}, by region", "Amount", "", regions))
    for n in networks:
        probes = _columns(result, "probe.", f".concentration.{tracer}.{n}")
        panels.append(Panel(f"{tracer} in {n}, at the probes", "Concentration", "", probes))
    return panels


def _sweeps(result: SavedRun) -> list[Panel]:
    table = result.series
    if len(table["step"]) < 2:
        return []
    iterations = np.where(table["step"] > 0, table["iterations"], np.nan)
    errors = {"residual": table["residual"], "mass error": table["mass_error"]}
    errors |= {"tracer error": table["tracer_error"]} if "tracer_error" in table else {}
    return [
        Panel("Work per step", "Sweeps or iterations", "", {"": iterations}, "count"),
        Panel("Accuracy", "Relative error", "", errors, "log"),
    ]


TOPICS: dict[str, Callable[[SavedRun], list[Panel]]] = {
    "means": _means,
    "probes": _probes,
    "flows": _flows,
    "transfer": _transfer,
    "compartments": _compartments,
    "wells": _wells,
    "regions": _regions,
    "forces": _forces,
    "tracers": _tracers,
    "sweeps": _sweeps,
}


def _columns(result: SavedRun, prefix: str, suffix: str = "") -> dict[str, Array]:
    return {
        name.removeprefix(prefix).removesuffix(suffix): values
        for name, values in result.series.items()
        if name.startswith(prefix) and name.endswith(suffix)
    }


def _significant(lines: dict[str, Array]) -> dict[str, Array]:
    floor = _NEGLIGIBLE * _greatest(list(lines.values()))
    return {name: line for name, line in lines.items() if _greatest([line]) > floor}


def _greatest(lines: Sequence[Array]) -> float:
    return float(np.nanmax(np.abs(lines), initial=0.0))


def _per_depth(result: SavedRun) -> bool:
    """Whether volumes and forces are per unit depth, as in a plane body with no thickness."""
    thickness = setting(result.folder, "mesh", "thickness", None)
    return result.dim == 2 and not (thickness or result.axisymmetric)


def _volume(result: SavedRun) -> str:
    return "m²" if _per_depth(result) else "m³"


def _force(result: SavedRun) -> str:
    return "N/m" if _per_depth(result) else "N"
