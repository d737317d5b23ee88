"""Line plots in panels that share an abscissa."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from mpet_app.plot import paper
from mpet_app.plot.fields import Array
from mpet_app.plot.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Panel:
    title: str
    quantity: str
    si: str
    lines: dict[str, Array]
    """By label. A label has one colour in all panels; the empty one is left out of the legend."""
    kind: Literal["line", "count", "log"] = "line"


def draw(
    path: Path,
    abscissa: Array,
    label: str,
    panels: Sequence[Panel],
    units: Units,
    *,
    log: bool = False,
    ordered: bool = False,
) -> Path:
    """With `ordered`, the colours run through a map, as suits a row of times."""
    import matplotlib
    from matplotlib.figure import Figure

    count = len(panels)
    columns = count if count <= 3 else 2 if count == 4 else 4 if count in (7, 8) else 3
    rows = math.ceil(count / columns)
    width, height = (5.4, 3.5) if count == 1 else (3.9, 2.8)
    labels = list(dict.fromkeys(name for panel in panels for name in panel.lines if name))
    with paper.style():
        styles = list(matplotlib.rcParams["axes.prop_cycle"])
        if ordered and len(labels) > 1:
            shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(labels)))
            styles = [{"color": shade} for shade in shades]
        style_of = {name: styles[i % len(styles)] for i, name in enumerate(labels)}
        figure = Figure((columns * width, rows * height), layout="constrained")
        handles = {}
        for number, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, number + 1)
            axes.set(xlabel=label, xscale="log" if log else "linear", xmargin=0.01)
            values = np.concatenate(list(panel.lines.values()))
            values = values[np.isfinite(values)]
            unit = units.fitting(panel.si, np.abs(values).max(initial=0) if panel.si else 1.0)
            for name, line in panel.lines.items():
                (handles[name],) = axes.plot(
                    abscissa,
                    line / unit.size,
                    marker="o" if len(abscissa) <= 30 else None,
                    markersize=3,
                    drawstyle="steps-mid" if panel.kind == "count" else "default",
                    **style_of.get(name, {"color": "#303030"} if labels else {}),
                )
            axes.set(title=panel.title, ylabel=unit.after(panel.quantity))
            _ordinate(axes, panel.kind, values / unit.size)
            axes.grid(True)
        if labels:
            figure.legend(
                [handles[name] for name in labels],
                labels,
                loc="outside right center" if len(labels) > 4 * columns else "outside lower center",
                ncols=math.ceil(len(labels) / (14 * rows)) if len(labels) > 4 * columns else 12,
            )
        return paper.save(figure, path)


def _ordinate(axes: "Axes", kind: str, values: Array) -> None:
    from matplotlib.ticker import MaxNLocator

    if kind == "count":
        axes.set_ylim(0, 1.05 * values.max(initial=1))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    elif kind == "log" and (values > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    elif values.size and np.ptp(values) < 1e-6 * np.abs(values).max():
        # A constant, whose round-off would otherwise fill the panel.
        axes.set_ylim(*np.sort([0.95 * values[0], 1.05 * values[0]]))
