"""The pictures of a fit and of a sensitivity study."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from mpet_app.arrays import Array
from mpet_app.plot import style
from mpet_app.study.columns import dimension
from mpet_app.study.figures import drawn
from mpet_app.study.fitting import noise
from mpet_app.study.fitting.least_squares import Objective
from mpet_app.study.fitting.measurements import Measurement
from mpet_app.study.fitting.sensitivity import Sensitivities
from mpet_app.study.fitting.uncertainty import Uncertainty

# The band is found at this many of the readings, and interpolated between them.
_BAND_POINTS = 100
_MOST_PANELS, _MOST_ROWS = 12, 40


def fit(
    objective: Objective, values: Array, predicted: Array, uncertainty: Uncertainty, path: Path
) -> None:
    """For each series: the data, the fitted curve with its 95% band, and the residuals below."""
    shown = list(zip(objective.data, objective.rows, strict=True))[:_MOST_PANELS]
    across = min(len(shown), 2 if len(shown) <= 4 else 3)
    down = -(-len(shown) // across)
    gradients = uncertainty.jacobian * objective.magnitudes(values)
    with drawn(path, 1.5 + 5 * across, 5 * down) as figure:
        places = figure.subfigures(down, across, squeeze=False).ravel()
        for place, (series, rows) in zip(places, shown, strict=False):
            band = None
            if uncertainty.covariances is not None:
                some = np.unique(np.linspace(0, len(rows) - 1, _BAND_POINTS).astype(int))
                widths = noise.half_widths(uncertainty.covariances[::8], gradients[rows[some]])
                band = np.interp(np.arange(len(rows)), some, widths)
            curve, residuals = place.subplots(2, sharex=True, height_ratios=[3, 1])
            _series(curve, residuals, series, predicted[rows], band)


def _series(
    curve: Axes, residuals: Axes, series: Measurement, fitted: Array, band: Array | None
) -> None:
    times, size = series.times / series.time_unit.factor, series.unit.factor
    dots = {"ls": "", "marker": "o", "ms": 3 if len(times) < 300 else 1, "color": "#555555"}
    curve.plot(times, series.values / size, label="data", **dots)  # type: ignore[arg-type]
    marker = "" if np.ptp(times) else "_"
    curve.plot(times, fitted / size, marker=marker, ms=20, color="C1", label="fit", zorder=3)
    residuals.plot(times, (series.values - fitted) / size, **dots)  # type: ignore[arg-type]
    residuals.axhline(0, color="C1")
    if band is not None:
        shade = {"color": "C1", "alpha": 0.25, "lw": 0}
        ends = (fitted - band) / size, (fitted + band) / size
        curve.fill_between(times, *ends, label="95% band of the fit", **shade)  # type: ignore[arg-type]
        residuals.fill_between(times, -band / size, band / size, **shade)  # type: ignore[arg-type]
    kind = dimension(series.column)
    unit = series.unit.text or ("SI" if kind.planar else kind.unit)
    unit = style.literal(f" ({unit})" if unit else "")
    curve.set(title=style.literal(series.column), ylabel=(series.change or "value") + unit)
    residuals.set(xlabel=f"time ({series.time_unit.text or 's'})", ylabel=f"data − fit{unit}")
    gaps = np.diff(times)
    if len(gaps) > 3 and times[0] > 0 and np.median(gaps[-3:]) > 30 * np.median(gaps[:3]):
        residuals.set_xscale("log")
    curve.legend()
    for axes in curve, residuals:
        axes.grid()


def sensitivity(found: Sensitivities, path: Path) -> None:
    """A map of the columns by the parameters for each measure, with the figure in each cell."""
    rows = np.sort(np.argsort(-found.local.max(axis=1), kind="stable")[:_MOST_ROWS])
    panels: list[tuple[str, Array, Array | None]] = [("Local sensitivity", found.local, None)]
    if found.indices:
        panels.append(("First-order Sobol index", found.indices.first, found.indices.first_error))
        panels.append(("Total Sobol index", found.indices.total, found.indices.total_error))
    width = 3.5 + len(panels) * max(0.85 * len(found.parameters), 2.2)
    with drawn(path, width, 2.6 + 0.3 * len(rows)) as figure:
        grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (title, array, errors) in zip(grid, panels, strict=True):
            norm = LogNorm(1e-3, 10, clip=True) if errors is None else Normalize(0, 1, clip=True)
            axes.imshow(array[rows].clip(1e-3), cmap="Blues", norm=norm, aspect="auto")
            for (i, j), number in np.ndenumerate(array[rows]):
                text = f"{number:.2g}" if number >= 1e-3 else ""
                if errors is not None:
                    text = f"{number:.2f} ± {errors[rows[i], j]:.2f}"
                colour = "white" if norm(max(number, 1e-3)) > 0.6 else "black"
                axes.text(j, i, text, ha="center", va="center", size=8, color=colour)
            names = list(map(style.literal, found.parameters))
            axes.set_xticks(range(len(names)), names, rotation=40, ha="right")
            axes.set_title(title)
        grid[0].set_yticks(range(len(rows)), [style.literal(found.columns[i]) for i in rows])
