"""Time tables, read from delimited text as people, loggers and spreadsheets write it."""

import csv
import logging
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpet_app.case.document import NUMBER, to_float
from mpet_app.case.messages import shown, unknown
from mpet_app.case.text import read_text

log = logging.getLogger(__name__)

_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMERIC = re.compile(r"[-+]?[.,]?[0-9](?:[0-9]|[.,'’][0-9]| [0-9]{3})*\.?(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+") for mark in ".,"}
_STATED_UNIT = re.compile(r" *[(\[](.*)[)\]]$")
_TIME = re.compile(r"time([ _](s|ms|min|h|d))?")
_ANY_TIME = re.compile(r"time|^t(?![a-z])|^(sec|min|hour|day|year)")


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def numeric(self) -> list[bool]:
        return [bool(_NUMERIC.fullmatch(cell)) for cell in self.cells]


@dataclass(frozen=True)
class Columns:
    """The first column and the chosen one, as written, and the units that their headings state."""

    times: list[float]
    values: list[float]
    time_unit: str | None
    unit: str | None


def read_columns(path: Path, column: str | int | None) -> Columns:
    """Read `column`, a heading or a number counted from 1. Raises ValueError, naming the line."""
    lines = list(enumerate(read_text(path).split("\n"), start=1))
    try:
        separator = _separator(lines)
        header, rows = _header_and_data(_split(lines, separator), column)
        index = _index(header, rows, column)
        times, values = _numbers(rows, index, separator)
        check_times(times, [f"line {row.line}" for row in rows])
    except (ValueError, csv.Error) as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ValueError(f"{path}{joint}{error}") from None
    stated = [_STATED_UNIT.search(header.cell(i)) if header else None for i in (0, index)]
    time_unit, unit = (found[1] if found else None for found in stated)
    return Columns(times, values, time_unit, unit)


def check_times(times: list[float], places: list[str]) -> None:
    if len(times) < 2:
        raise ValueError(f"a table needs at least two rows of numbers, and this has {len(times)}")
    for before, time, place in zip(times, times[1:], places[1:], strict=False):
        if time <= before:
            fault = "is repeated" if time == before else f"follows {before:g}"
            raise ValueError(
                f"{place}: the time {time:g} {fault}; times must be sorted and strictly increasing"
            )


def _split(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    """The rows that hold anything, less any margin of empty columns."""
    rows = []
    for number, line in lines:
        if separator == " ":
            line = " ".join(line.split())
        if '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(separator)
        cells = [cell.strip().strip("'") for cell in cells]
        if any(cells):
            rows.append(_Row(number, cells))
    data = [row for row in rows if any(row.numeric())] if rows and not rows[-1].cells[0] else []
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in data), default=0)
    return [_Row(row.line, row.cells[margin:] or [""]) for row in rows] if margin else rows


def _separator(lines: list[tuple[int, str]]) -> str:
    """The separator under which most lines start with a number, and fewest cells are not one."""
    sample = [line for line in lines if line[1].strip()][:500]

    def merit(separator: str) -> tuple[int, int]:
        rows = [row for row in _split(sample, separator) if row.cells[1:] and row.numeric()[0]]
        words = sum(bool(cell) and not _NUMERIC.fullmatch(cell) for r in rows for cell in r.cells)
        return len(rows), -words

    return max(_SEPARATORS, key=merit)


def _header_and_data(rows: list[_Row], column: str | int | None) -> tuple[_Row | None, list[_Row]]:
    """Skip the title above the header, a row of units below it, and comments among the data."""
    first = next((i for i, row in enumerate(rows) if _starts_data(row)), None)
    if first is None:
        raise ValueError("found no row with a time and a value")
    above = [_uncommented(row) for row in rows[:first]]
    wordy = [i for i, row in enumerate(above) if not row.numeric()[0]]
    named = [i for i in wordy if isinstance(column, str) and _matches(above[i], column)]
    titles = [i for i in wordy if any(above[i].cells[1:]) and not any(above[i].numeric())]
    position = max(named or titles, default=-1)
    header = above[position] if position >= 0 else None
    # A row here with a number in it is data that has lost a cell, unless it is a title.
    broken = [
        row for row in rows[position + 1 : first] if any(row.numeric()) and not _is_comment(row)
    ]
    data = broken + [row for row in rows[first:] if not _is_comment(row)]
    if header is not None:
        if not header.cells[0]:
            raise ValueError(
                f"line {header.line}: the first column has no heading, so it may be a row index; "
                "the first column must be time"
            )
        timed = [i for i, cell in enumerate(header.cells) if _TIME.fullmatch(_bare(cell))]
        if timed and not _ANY_TIME.search(_bare(header.cells[0])):
            raise ValueError(
                f"line {header.line}: the first column must be time, but it is "
                f"{shown(header.cells[0])}; move {shown(header.cells[timed[0]])} to the front"
            )
        for row in data:
            if any(row.cells[len(header.cells) :]):
                raise ValueError(
                    f"line {row.line}: {len(row.cells)} cells under the {len(header.cells)} "
                    f"headings of line {header.line}; with decimal commas, separate cells by ;"
                )
    return header, data


def _starts_data(row: _Row) -> bool:
    numeric = row.numeric()
    return numeric[0] and any(numeric[1:])


def _is_comment(row: _Row) -> bool:
    return re.match(r"#(?![A-Z/0]+[!?]?$)|%|//", row.cells[0]) is not None  # #N/A is no comment


def _uncommented(row: _Row) -> _Row:
    """NumPy and gnuplot write the header as a comment."""
    if not _is_comment(row):
        return row
    start = row.cells[0].lstrip("#%/ ")
    return _Row(row.line, [start, *row.cells[1:]] if start else row.cells[1:] or [""])


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


def _bare(heading: str) -> str:
    return _folded(_STATED_UNIT.sub("", heading))


def _matches(header: _Row, column: str) -> list[int]:
    """The columns called `column`: exactly, or else but for case and spaces, or else for a unit."""
    spellings: tuple[Callable[[str], str], ...] = (str.strip, _folded, _bare)
    for spell, wanted in zip(spellings, (column.strip(), *[_folded(column)] * 2), strict=True):
        if found := [i for i, cell in enumerate(header.cells) if spell(cell) == wanted]:
            return found
    return []


def _index(header: _Row | None, rows: list[_Row], column: str | int | None) -> int:
    width = max(i for row in rows for i, cell in enumerate(row.cells) if cell) + 1
    headings = [cell for cell in header.cells[1:] if cell] if header else []
    if column is None:
        if width > 2:
            choices = ", ".join(headings) or f"2 to {width}"
            raise ValueError(f"the table has several columns; set `column` to one of {choices}")
        return 1
    if isinstance(column, int):
        if not 2 <= column <= width:
            raise ValueError(f"no column {column}; time is column 1, and the last is {width}")
        return column - 1
    if header is None:
        raise ValueError(f"no header names the column {shown(column)}; give its number, from 2")
    found = _matches(header, column)
    if not found:
        raise ValueError(unknown("column", column, headings))
    if len(found) > 1:
        raise ValueError(f"line {header.line}: more than one column is called {shown(column)}")
    if found == [0]:
        raise ValueError(f"line {header.line}: {shown(column)} is the first column, which is time")
    return found[0]


def _numbers(rows: list[_Row], index: int, separator: str) -> tuple[list[float], list[float]]:
    cells = [(row.line, i, row.cell(i)) for row in rows for i in (0, index)]
    for line, i, cell in cells:
        if not cell:
            raise ValueError(f"line {line}: the cell in column {i + 1} is empty")
        if not _NUMERIC.fullmatch(cell):
            raise ValueError(f"line {line}: {shown(cell)} in column {i + 1} is not a number")
    decimal = _decimal_mark([(line, cell) for line, _, cell in cells], separator)
    spelling = str.maketrans(dict.fromkeys(" '’.,", "") | {decimal: "."})
    numbers = []
    for line, i, cell in cells:
        text = cell.translate(spelling)
        if not re.fullmatch(NUMBER, text) or not math.isfinite(number := to_float(text)):
            raise ValueError(f"line {line}: {shown(cell)} in column {i + 1} is not a finite number")
        numbers.append(number)
    return numbers[::2], numbers[1::2]


def _decimal_mark(cells: list[tuple[int, str]], separator: str) -> str:
    """Whether a point or a comma marks decimals. 1,234 alone could be either, and is refused."""
    sure: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        mark = max(".,", key=cell.rfind)
        if cell.count(mark) == 1:
            (doubtful if _GROUPED[mark].fullmatch(cell) else sure).setdefault(mark, (line, cell))
    for mark, grouping in (".,", ",."):
        # 1,250.75 shows what the comma of 12,000 is.
        if mark in sure and any(0 <= cell.find(grouping) < cell.find(mark) for _, cell in cells):
            doubtful.pop(grouping, None)
    seen = doubtful | sure
    if len(seen) == 2:
        (line, cell), (other_line, other) = sorted(seen.values(), reverse=True)
        raise ValueError(
            f"line {line}: {shown(cell)} is ambiguous beside {shown(other)} on line {other_line}; "
            "use one decimal mark throughout, and no thousands separator"
        )
    decimal = next(iter(seen), ".")
    if decimal == "," and not sure and separator != ";":
        line, cell = doubtful[","]
        raise ValueError(
            f"line {line}: {shown(cell)} is ambiguous, as its comma may mark decimals or "
            "thousands; use a decimal point, and no thousands separator"
        )
    if "." in doubtful and not sure and separator == ";":
        log.warning("line %d of a table: the point of %r is read as a decimal mark", *doubtful["."])
    grouping = "," if decimal == "." else "."
    for line, cell in cells:
        if grouping in cell and not _GROUPED[grouping].fullmatch(cell.split(decimal)[0]):
            raise ValueError(f"line {line}: {shown(cell)} is not a number")
    return decimal
