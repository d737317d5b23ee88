"""Reads the times and the values of one column from a text file."""

import contextlib
import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case.messages import Mistake, shown, unknown
from mpet_app.case.text import read_text
from mpet_app.case.values.tables.headings import bare, matching, names_time, suggests_time
from mpet_app.case.values.tables.layout import Layout, Row, is_datum, lay_out
from mpet_app.case.values.tables.numbers import NUMERIC, read_cells, read_plain_rows
from mpet_app.case.values.tables.timestamps import CLOCK, TIMESTAMP, seconds_from_origin
from mpet_app.case.values.waveform import Column

_COUNTER = re.compile(
    r"(?:(?:time|sample|record)[ _]?)?(?:index|idx|id|no\.?|nr\.?|number|step|#)"
    r"|row|sample|record|frame|scan|count(?:er)?|seq|[in]|"
)
_UNIT_IN_TITLE = re.compile(r"\bunits? *[:=](?!.*\bSI\b).+", re.IGNORECASE)
_MINUTES_AND_SECONDS = re.compile(r"[(\[](?:m+|min):(?:s+|sec)[)\]]", re.IGNORECASE)

# So many lines show how a file is laid out. NumPy reads the rest, if they hold only numbers.
_SAMPLE_LINES = 1000


@dataclass(frozen=True)
class Request:
    """The keys of a time table that say how its file is read.

    `measured` data may have a single row, and any number of rows at one time.
    """

    column: Column = None
    time_column: Column = None
    time_origin: object = None
    time_format: str | None = None
    decimal: str | None = None
    measured: bool = False


@dataclass(frozen=True)
class Columns:
    """The (n, 2) `rows` of time and value. Each column has a heading, and a cell beneath that.

    Dates and clock times have become seconds from the origin, and then `time_heading` is None.
    """

    rows: Array
    time_heading: tuple[str, str] | None
    heading: tuple[str, str]
    remarks: list[str]
    unit_in_title: str | None


def read_columns(path: Path, request: Request) -> Columns:
    """Raises ValueError, naming the file and the line."""
    text = read_text(path)
    *sample, rest = text.split("\n", _SAMPLE_LINES)
    if len(sample) == _SAMPLE_LINES:
        with contextlib.suppress(ValueError, csv.Error):  # Line by line, the fault gets its place.
            return _read(sample, rest, request)
    try:
        return _read(text.split("\n"), "", request)
    except Mistake:
        raise
    except (ValueError, csv.Error) as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ValueError(f"{path}{joint}{error}") from None


def check_times(times: Array, place: Callable[[int], str], measured: bool) -> None:
    """`place` names a row by its index."""
    for row in np.flatnonzero(times[1:] < times[:-1])[:1]:
        before, time = times[row : row + 2]
        raise ValueError(
            f"{place(row + 1)}: the time {time:.12g} follows {before:.12g}; times must be sorted"
        )
    if measured and len(times):
        return
    if len(times) < 2 or times[0] == times[-1]:
        raise ValueError("a table needs at least two rows of numbers, at different times")
    for row in np.flatnonzero(times[2:] == times[:-2])[:1]:
        raise ValueError(
            f"{place(row + 2)}: the time {times[row]:.12g} is repeated twice; a jump takes two rows"
        )


def _read(lines: list[str], rest: str, request: Request) -> Columns:
    """`lines` may hold anything, and the text `rest` after them only more rows of numbers."""
    table = lay_out(lines, [c for c in (request.column, request.time_column) if isinstance(c, str)])
    times, value = _choose_columns(table, request)
    data = _rows_with_values(table.data, times, value)
    remarks = []
    if skipped := len(table.data) - len(data):
        remarks.append(f"rows that are skipped, as their value is empty: {skipped}")
    is_dated = bool(request.time_format or TIMESTAMP.fullmatch(data[0].cell(times[0])))
    numeric = (value,) if is_dated else (times[0], value)
    cells = [(row.line, i, row.cell(i)) for row in data for i in numeric]
    numbers, decimal = read_cells(cells, table.separator, request.decimal)
    time_heading, heading = ((table.header.cell(i), table.units.cell(i)) for i in (times[0], value))
    if is_dated and rest.strip():
        raise ValueError("NumPy reads no dates")
    if is_dated:
        seconds = _seconds(table, times, value, request)
        rows = np.column_stack([seconds, numbers])
        for row, t in (data[0], seconds[0]), (data[-1], seconds[-1]):
            remarks.append(f"{' '.join(map(row.cell, times))!r} is t = {t:.12g} s")
    else:
        rows = np.reshape(numbers, (-1, 2))
    if rest.strip():
        width = len(data[-1].cells)
        more = read_plain_rows(rest, table.separator, decimal, width, (times[0], value))
        rows = np.concatenate([rows, more])
    check_times(rows[:, 0], lambda i: f"line {data[min(i, len(data) - 1)].line}", request.measured)
    title = _UNIT_IN_TITLE.search("\n".join(lines[: table.data[0].line - 1]))
    return Columns(rows, None if is_dated else time_heading, heading, remarks, title and title[0])


def _seconds(table: Layout, times: list[int], value: int, request: Request) -> Array:
    """The times of the rows that have a value. A row that has none may still set t = 0."""
    rows = [row for row in table.data if row.cell(value) or is_datum(row.cell(times[0]))]
    stamps = [" ".join(map(row.cell, times)).strip() for row in rows]
    origin = None if request.time_origin is None else str(request.time_origin)
    heading = f"{table.header.cell(times[0])} [{table.units.cell(times[0])}]"
    if request.time_format is None and _MINUTES_AND_SECONDS.search(heading):
        stamps, origin = [f"0:{stamp}" for stamp in stamps], origin and f"0:{origin}"
    seconds = seconds_from_origin(stamps, [row.line for row in rows], origin, request.time_format)
    return seconds[[bool(row.cell(value)) for row in rows]]


def _rows_with_values(data: list[Row], times: list[int], value: int) -> list[Row]:
    for row in data:
        time = row.cell(times[0])
        if row.cell(value) and not time:
            raise ValueError(f"line {row.line}: the cell in column {times[0] + 1} is empty")
        # Such a row has another separator, and not an empty value.
        if not row.cell(value) and re.match(r"[-+.]?\d", time) and not is_datum(time):
            raise ValueError(f"line {row.line}: {shown(time)} is not a number")
    if kept := [row for row in data if row.cell(value)]:
        return kept
    raise ValueError(f"column {value + 1} is empty")


def _choose_columns(table: Layout, request: Request) -> tuple[list[int], int]:
    """The column of the time, or those of the date and the clock, and that of the values."""
    width = max(len(row.cells) for row in table.data)
    # The first datum of a column shows what it holds.
    firsts = [
        next((row.cell(i) for row in table.data[:_SAMPLE_LINES] if is_datum(row.cell(i))), "")
        for i in range(width)
    ]
    value = None if request.column is None else _index(table.header, width, request.column)
    if request.time_column is None:
        time = _time_index(table, firsts, value)
    else:
        time = _index(table.header, width, request.time_column)
    times = _with_date_and_clock(time, firsts, request.time_format)
    if value in times:
        raise ValueError(f"column {value + 1} is time, so `column` must be another")
    if value is not None:
        return times, value
    others = [i for i in range(width) if i not in times and NUMERIC.fullmatch(firsts[i])]
    others = [i for i in others if not _is_headed_as_counter(table.header, i)] or others
    if len(others) != 1:
        choices = ", ".join(table.header.cell(i) or str(i + 1) for i in others or range(width))
        raise ValueError(f"the table has several columns; set `column` to one of {choices}")
    return times, others[0]


def _index(header: Row, width: int, column: str | int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise ValueError(f"no column {column}; the first is 1, and the last is {width}")
        return column - 1
    if not header.cells:
        raise ValueError(f"no header names the column {shown(column)}; give its number, from 1")
    found = matching(header.cells, column)
    if not found:
        others = [cell for cell in header.cells if cell and not names_time(cell)]
        raise ValueError(unknown("column", column, others))
    if len(found) > 1:
        raise ValueError(f"line {header.line}: more than one column is called {shown(column)}")
    if found[0] >= width:
        raise ValueError(f"the column {shown(column)} is empty")
    return found[0]


def _time_index(table: Layout, firsts: list[str], value: int | None) -> int:
    """The numbers headed as time, or else the dates, or else a first column that is no counter."""
    header = table.header
    numeric = [i for i, cell in enumerate(firsts) if NUMERIC.fullmatch(cell) and i != value]
    named = [i for i in numeric if names_time(header.cell(i))]
    dated = [i for i, cell in enumerate(firsts) if TIMESTAMP.fullmatch(cell)]
    suggested = [i for i in numeric if suggests_time(header.cell(i))]
    if 0 in named:
        return 0
    # A clock does not say on which day it is, but a column beside it may.
    rivals = suggested if dated and CLOCK.fullmatch(firsts[dated[0]]) else []
    if len(found := named or dated[:1] + rivals or suggested) > 1:
        names = " and ".join(shown(header.cell(i)) for i in found)
        raise ValueError(f"line {header.line}: {names} may each be time; set `time_column`")
    if found:
        return found[0]
    # A first column that counts the rows may be the time, unless another column could be.
    rival = len(firsts) > 2 and any(np.all(_steps(table, i) > 0) for i in numeric if i)
    if _is_headed_as_counter(header, 0) or rival and np.all(_steps(table, 0) == 1):
        raise ValueError(
            "the first column may be a row index, and no heading says which is time; set "
            "`time_column`"
        )
    return 0


def _is_headed_as_counter(header: Row, index: int) -> bool:
    return bool(header.cells and _COUNTER.fullmatch(bare(header.cell(index))))


def _steps(table: Layout, index: int) -> Array:
    """The differences between the first rows of a column, of which only the sign may be right."""
    cells = (row.cell(index).replace(",", ".") for row in table.data[:_SAMPLE_LINES])
    return np.diff([float(cell) for cell in cells if re.fullmatch(r"-?\d+\.?\d*", cell)])


def _with_date_and_clock(time: int, firsts: list[str], pattern: str | None) -> list[int]:
    """Loggers often give the date and the clock a column each."""
    stamps = {i: TIMESTAMP.fullmatch(cell) for i, cell in enumerate(firsts)}
    dates = [i for i, found in stamps.items() if found and not found["fields"]]
    clocks = [i for i, cell in enumerate(firsts) if CLOCK.fullmatch(cell)]
    wants_both = pattern is None or re.search("%[djx].*%[HIX]", pattern)
    pairs = ([date, clock] for date in dates for clock in clocks if abs(date - clock) == 1)
    return next((pair for pair in pairs if time in pair and wants_both), [time])
