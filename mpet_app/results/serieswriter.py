"""Writes `series.csv`, in batches of rows, and keeps the totals that the summary reports."""

import contextlib
import csv
import io
import logging
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mpet_app.results import layout
from mpet_app.results.durable import write_text, writing
from mpet_app.results.series import column_names, whole_lines

logger = logging.getLogger(__name__)

_NAN = float("nan")


@dataclass
class Totals:
    iterations: int = 0
    worst_residual: float = 0.0
    worst_mass_error: float = 0.0
    worst_tracer_error: float | None = None  # only with tracers


class SeriesWriter:
    """Rows wait in memory until `flush`. Call `start` or `resume` before that."""

    def __init__(self, path: Path, columns: list[str]) -> None:
        self.totals = Totals()
        self._path = path
        self._columns = list(columns)
        self._step, self._iterations, self._residual, self._mass_error = (
            columns.index(name) for name in ("step", "iterations", "residual", "mass_error")
        )
        self._tracer_error = columns.index("tracer_error") if "tracer_error" in columns else None
        self._waiting: list[list[float]] = []

    def start(self) -> None:
        write_text(self._path, [self._header()], sync=False)

    def resume(self, step: int) -> None:
        """Keep the rows up to `step`. Columns that a restart adds or drops stay, partly empty."""
        lines = whole_lines(self._path)
        names = column_names(next(lines, ""))
        if "step" in names:
            self._columns += [name for name in names if name not in self._columns]
        write_text(self._path, self._earlier_lines(names, lines, step))

    def add(self, row: list[float]) -> None:
        self._waiting.append(row)

    def flush(self, *, sync: bool = False) -> None:
        rows, self._waiting = self._waiting, []
        with writing(self._path):
            size = self._path.stat().st_size
            try:
                with self._path.open("a", encoding="utf-8") as file:
                    file.writelines(map(self._enter, rows))
                    file.flush()
                    if sync:
                        os.fsync(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    os.truncate(self._path, size)  # Leave no half row on a full disk.
                raise

    def _header(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(self._columns)
        return text.getvalue()

    def _enter(self, row: list[float]) -> str:
        """Count a row in the totals and give its line. `repr` reads back as the same double."""
        totals = self.totals
        # Both `max` and `>` pass over NaN.
        totals.worst_residual = max(totals.worst_residual, row[self._residual])
        totals.worst_mass_error = max(totals.worst_mass_error, row[self._mass_error])
        if self._tracer_error is not None:
            totals.worst_tracer_error = max(
                totals.worst_tracer_error or 0.0, row[self._tracer_error]
            )
        row[self._step] = int(row[self._step])
        if row[self._iterations] >= 0:
            row[self._iterations] = count = int(row[self._iterations])
            totals.iterations += count
        dropped = "," * (len(self._columns) - len(row))
        return ",".join(map(repr, row)).replace("nan", "") + dropped + "\n"

    def _earlier_lines(self, names: list[str], lines: Iterator[str], step: int) -> Iterator[str]:
        yield self._header()
        last, kept = -1.0, 0
        for line in lines:
            try:
                values = [float(cell) if cell else _NAN for cell in line.split(",")]
                row = dict(zip(names, values, strict=True))
            except ValueError:
                continue
            if last < row.get("step", _NAN) <= step:
                last, kept = row["step"], kept + 1
                yield self._enter([row.get(name, _NAN) for name in self._columns])
        if kept <= step:
            logger.warning(
                "%s has lost %d of its rows up to step %d, which a restart cannot bring back.",
                self._path,
                step + 1 - kept,
                step,
            )
            if self._path.exists():
                shutil.copyfile(self._path, self._path.with_name(layout.SERIES + layout.DAMAGED))
