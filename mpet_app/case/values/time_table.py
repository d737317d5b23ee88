"""Reads the keys of a time table, such as `{table: icp.csv, column: ICP, periodic: true}`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case.messages import Mistake, shown, under
from mpet_app.case.text import read_path
from mpet_app.case.values.scalar import read_scalar
from mpet_app.case.values.tables.columns import Request, check_times, read_columns
from mpet_app.case.values.tables.headings import bare, column_unit
from mpet_app.case.values.units import PURE, TIME, Dimension, Unit, read_unit
from mpet_app.case.values.waveform import KeptTable, Table
from mpet_app.errors import InputError

FILE_OPTIONS = ("time_origin", "time_format", "decimal")
TABLE_KEYS = (
    *("table", "column", "time_column", "unit", "time_unit", "periodic", "period"),
    *FILE_OPTIONS,
)


def read_time_table(
    keys: Mapping[str, Any], folder: Path, dimension: Dimension, *, measured: bool = False
) -> tuple[Table, Unit]:
    """The table, and the unit of its values. Raises ValueError with the cause.

    `measured` data may have a single row, and any number of rows at one time.
    """
    request = _request(keys, measured)
    source, columns = keys["table"], (request.column, request.time_column)
    options = tuple((k, v) for k in FILE_OPTIONS if (v := getattr(request, k)) is not None)
    with under("time_unit"):
        time_unit = read_unit(keys.get("time_unit"), TIME)
    with under("unit"):
        unit = read_unit(keys.get("unit"), dimension)
    is_kept = isinstance(source, KeptTable) and source.columns == row_keys(keys)
    remarks: list[str] = []
    if is_kept:
        rows, path = source.rows, source.path
    elif isinstance(source, list):
        rows = _from_origin(_inline_rows(source, measured), request, time_unit)
        path, columns, options = None, (None, None), ()
    else:
        path = read_path(source, folder)
        rows, time_unit, unit, remarks = _file_rows(path, request, time_unit, unit, dimension)
    periodic, period = _period(keys, time_unit, rows[-1, 0] - rows[0, 0])
    table = Table(rows, time_unit, periodic, period, path, *columns, options, tuple(remarks))
    if periodic and period is None and not is_kept and table.lacks_closing_row():
        first, before, last = rows[[0, -2, -1], 0]
        raise Mistake(
            "period",
            f"needed, since the last row of {path or 'the table'} does not seem to start the next "
            f"period. Give {2 * last - before - first:.9g} if one more row would, or "
            f"{last - first:.9g} if the table repeats after its span",
        )
    return table, unit


def row_keys(keys: Mapping[str, Any]) -> tuple[Any, ...]:
    """What decides the rows that a table takes from its file: two columns, and any options."""
    options = (f"{key} {keys[key]}" for key in FILE_OPTIONS if keys.get(key) is not None)
    return keys.get("column"), keys.get("time_column"), *options


def _request(keys: Mapping[str, Any], measured: bool) -> Request:
    for key in "column", "time_column":
        if isinstance(entry := keys.get(key), bool) or not isinstance(entry, str | int | None):
            raise Mistake(key, f"expected a heading or a number, got {shown(entry)}")
    origin, pattern, decimal = (keys.get(key) for key in FILE_OPTIONS)
    if pattern is not None and "%" not in str(pattern):
        raise Mistake("time_format", f"expected a pattern such as %d/%m/%Y, got {shown(pattern)}")
    if decimal not in (None, ".", ","):
        raise Mistake("decimal", f"expected '.' or ',' in quotes, got {shown(decimal)}")
    # As plain text, since these are written to the run's config.yaml.
    origin = origin if isinstance(origin, int | float | None) else str(origin)
    pattern, decimal = pattern and str(pattern), decimal and str(decimal)
    return Request(keys.get("column"), keys.get("time_column"), origin, pattern, decimal, measured)


def _file_rows(
    path: Path, request: Request, time_unit: Unit, unit: Unit, dimension: Dimension
) -> tuple[Array, Unit, Unit, list[str]]:
    """The rows, their units once the headings have been read, and what the log should say."""
    try:
        columns = read_columns(path, request)
    except InputError as error:
        raise ValueError(str(error)) from None
    given = time_unit, unit
    unit = column_unit(*columns.heading, "unit", unit, dimension)
    if columns.unit_in_title and dimension.unit and not unit.text:
        raise Mistake(
            "unit", f"needed, since a title of {path} says {shown(columns.unit_in_title)}"
        )
    if columns.time_heading is None:
        rows = columns.rows / [time_unit.factor, 1]
    else:
        time_unit = column_unit(*columns.time_heading, "time_unit", time_unit, TIME)
        if bare(columns.time_heading[0]).startswith("date") and not time_unit.text:
            raise Mistake(
                "time_unit",
                f"needed, since the dates of {path} are numbers. A spreadsheet's are in days; "
                "give `time_origin` too",
            )
        rows = _from_origin(columns.rows, request, time_unit)
    stated = [f"a heading says {own.text}" for own in (time_unit, unit) if own not in given]
    return rows, time_unit, unit, stated + columns.remarks


def _inline_rows(rows: list[Any], measured: bool) -> Array:
    """A table that the case file holds itself."""
    if not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise Mistake("table", "expected a file, or a list of [time, value] rows")

    def number(cell: Any) -> float:
        return cell if isinstance(cell, float) and math.isfinite(cell) else _constant(cell, PURE)[0]

    table = np.reshape([number(cell) for row in rows for cell in row], (-1, 2))
    check_times(table[:, 0], lambda row: f"row {row + 1}", measured)
    return table


def _from_origin(rows: Array, request: Request, time_unit: Unit) -> Array:
    if request.time_origin is None:
        return rows
    return rows - [_duration("time_origin", request.time_origin, time_unit), 0]


def _period(keys: Mapping[str, Any], time_unit: Unit, span: float) -> tuple[bool, float | None]:
    """Whether the table repeats, and its stated period in `time_unit`."""
    periodic, period = keys.get("periodic"), keys.get("period")
    periodic = {"yes": True, "on": True, "no": False, "off": False}.get(str(periodic), periodic)
    if periodic and not isinstance(periodic, bool):
        raise Mistake("periodic", f"expected true or false, got {shown(periodic)}")
    if period is None:
        return bool(periodic), None
    if periodic is False:
        raise Mistake("period", "a table with a period repeats; drop this, or periodic: false")
    length = _duration("period", period, time_unit)
    if length <= 0:
        raise Mistake("period", f"must be positive, got {length:.9g}")
    if length < span * (1 - 1e-9):
        raise Mistake(
            "period",
            f"{length:.9g} {time_unit.text or 's'} is shorter than the table, which spans "
            f"{span:.9g}; cut the table to one period",
        )
    return True, length


def _duration(key: str, given: Any, time_unit: Unit) -> float:
    """The duration in `time_unit`, which is also the unit of a bare number."""
    form = (
        given if isinstance(given, dict) and given.keys() <= {"value", "unit"} else {"value": given}
    )
    with under(key):
        number, has_unit = _constant(form.get("value"), TIME, form.get("unit"))
    return number / time_unit.factor if has_unit else number


def _constant(given: Any, dimension: Dimension, unit_text: object = None) -> tuple[float, bool]:
    """The number in SI, and whether it was given with a unit."""
    value = read_scalar(given, dimension, unit_text)
    if value.constant is None:
        raise ValueError(f"expected a number, got {shown(given)}")
    return value.constant, bool(value.unit.text)
