"""The studies' plots."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator, ScalarFormatter

from mpet_app.plot import style
from mpet_app.study.accuracy.advice import GOOD, worst_columns
from mpet_app.study.accuracy.estimate import Accuracy
from mpet_app.study.reports import Row, grouped, printed_count, table_name

_NORMS = {
    "displacement": "Displacement, L²",
    "energy": "Displacement, energy norm",
    "flux": "Fluxes, L²",
    "pressure": "Pressures, L²",
}
_VARIANTS = {
    "h": "",
    "tau": "",
    "incompressible": ", ν = 0.49999",
    "varying": ", varying",
    "nonlinear": ", nonlinear",
    "faulted": ", faulted",
    "layered": ", wall layers",
}
_SOLVERS = {
    "plain": "plain, L: paper",
    "minres": "minres",
    "fixed_stress": "fixed_stress (the default)",
}


@contextmanager
def drawn(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A new figure of this size in inches, which is saved when the `with` block ends."""
    with style.applied():
        yield (figure := Figure(figsize=(width, height), layout="constrained"))
        style.save(figure, path, dpi=110)


def accuracy(found: Accuracy, path: Path) -> None:
    """The two errors of the worst columns, as bars."""
    names = worst_columns(found)[:40]
    with drawn(path, 9, 1.5 + 0.3 * len(names)) as figure:
        axes = figure.subplots()
        for shift, cause in (-0.2, "space"), (0.2, "time"):
            shares = found.shares(cause)
            widths = [shares.get(name, np.nan) for name in names]
            label = cause if shares else f"{cause}: not estimated"
            axes.barh(np.arange(len(names)) + shift, widths, 0.4, label=label)
        axes.axvline(GOOD, color="black", lw=0.8)
        axes.set_yticks(range(len(names)), list(map(style.literal, names)))
        axes.set(xlim=(1e-5, max(1, axes.get_xlim()[1])), ylim=(len(names) - 0.5, -0.5))
        axes.set(xscale="log", xlabel="Worst error over the run, as a share of the column's range")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        axes.grid(axis="x")
        axes.set_axisbelow(True)
        figure.legend(loc="outside upper right", ncols=2)


def convergence(rows: Sequence[Row], path: Path) -> None:
    """A column for each norm; a row for h in each dimension, and one for τ."""
    panels = grouped(rows, lambda r: "τ" if r["study"] == "tau" else f"h in {r['dim']}D")
    with drawn(path, 13, 3.1 * len(panels)) as figure:
        grid = figure.subplots(len(panels), len(_NORMS), squeeze=False)
        for line, (label, panel) in zip(grid, panels.items(), strict=True):
            for axes, (norm, title) in zip(line, _NORMS.items(), strict=True):
                _errors(axes, panel, "tau" if label == "τ" else "h", norm)
                axes.set(title=title, xlabel=label)
            line[0].set_ylabel("error")
            line[-1].legend(loc="center left", bbox_to_anchor=(1.02, 0.5))


def _errors(axes: Axes, rows: Sequence[Row], size: str, norm: str) -> None:
    lines = grouped(rows, lambda r: (r["study"], r["dim"], r["element"]))
    for (study, dim, element), line in lines.items():
        name = f"{element}{_VARIANTS[study]}" + (f", {dim}D" if size == "tau" else "")
        axes.loglog([r[size] for r in line], [r[norm] for r in line], "o", ls="-", ms=3, label=name)
    ticks = sorted({row[size] for row in rows})
    axes.set_xticks(ticks, [f"1/{1 / tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid()


def counts(rows: Sequence[Row], solvers: Sequence[str], path: Path) -> None:
    """A panel for each solver, with the cells from left to right, by table and then by h."""
    tables = grouped(rows, table_name)
    ordered = [row for table in tables.values() for row in table]
    edges = np.cumsum([0, *map(len, tables.values())]) - 0.5
    with drawn(path, 12, 0.6 + 2.6 * len(solvers)) as figure:
        grid = figure.subplots(len(solvers), sharex=True, squeeze=False)[:, 0]
        for axes, solver in zip(grid, solvers, strict=True):
            printed = [printed_count(row, solver) for row in ordered]
            axes.plot(printed, "_", color="black", ms=5, label="printed in the paper")
            for N in sorted({row["N"] for row in ordered}):
                ours = np.array([r[solver] if r["N"] == N else None for r in ordered], dtype=float)
                axes.plot(ours, "o", ms=2.5, label=f"ours, h = 1/{N}")
            for edge in edges[1:-1]:
                axes.axvline(edge, color="#cccccc", lw=0.8)
            axes.set(title=_SOLVERS[solver], ylabel="iterations", yscale="log")
            axes.set_yticks([2, 5, 10, 20, 50, 100])
            axes.yaxis.set_major_formatter(ScalarFormatter())
            axes.yaxis.set_minor_locator(NullLocator())
            axes.grid(axis="y")
        grid[-1].set_xticks((edges[1:] + edges[:-1]) / 2, list(tables))
        grid[-1].set_xlim(edges[0], edges[-1])
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.suptitle(f"The paper's tables, from a {rows[0]['start']} start")
