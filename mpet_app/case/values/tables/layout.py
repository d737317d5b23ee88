"""Cuts delimited text into a header and rows of cells, as people and loggers write it."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpet_app.case.values.tables.headings import BRACKETS, matching, names_time
from mpet_app.case.values.tables.numbers import NUMERIC
from mpet_app.case.values.tables.timestamps import CLOCK, TIMESTAMP

_SEPARATORS = (";", "\t", "|", ",", " ")
_SEPARATOR_SAMPLE = 500  # lines, which is more than a logger's preamble

# Between spaces, a quoted text is one cell, and so are `ICP [mmHg]` and `9:30 PM`.
_SPACED_CELL = re.compile(
    rf'"[^"]*"|{BRACKETS.pattern}|[^\s\[(]+(?: *(?:{BRACKETS.pattern})| [AaPp][Mm]\b)*|\S+'
)
_UNSPLIT_NUMBERS = re.compile(r"\d[;|,\s]+[-+.]?\d")
_NO_NUMBER = re.compile(r"[-+]?(?:nan|inf)|#?n/?a|null|-+", re.IGNORECASE)
_NOTE_HEADING = re.compile(r"(?:(?:note|comment|remark|event)s?)?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Layout:
    """A table's parts. The `header`, and the row of `units` beneath it, may have no cells."""

    separator: str
    header: Row
    units: Row
    data: list[Row]


_ABSENT = Row(0, [])


def is_datum(cell: str) -> bool:
    """Whether it is a number, a date or a clock time."""
    return bool(NUMERIC.fullmatch(cell) or TIMESTAMP.fullmatch(cell))


def lay_out(lines: list[str], names: Sequence[str]) -> Layout:
    """Skips titles, comments and empty rows. `names` are headings that the table should have."""
    separator = _separator([line for line in lines if line.strip()][:_SEPARATOR_SAMPLE])
    rows = _without_margin(list(_rows(lines, separator)))
    first = next((i for i, row in enumerate(rows) if _starts_data(row.cells)), None)
    if first is None:  # The rows may start with a label.
        first = next((i for i, row in enumerate(rows) if sum(map(is_datum, row.cells)) > 1), None)
    if first is None:
        raise ValueError("found no row with a time and a value")
    above = [_uncommented(row, separator) for row in rows[:first]]
    at = _header_position(above, names)
    # A row up here with a number or a time in it is data that has lost a cell.
    data = [
        row
        for row in rows[at + 1 : first]
        if any(map(NUMERIC.fullmatch, row.cells)) or row.cells[1:] and is_datum(row.cells[0])
    ]
    data = [row for row in data + rows[first:] if not _is_comment(row)]
    header = above[at] if at >= 0 else _ABSENT
    if separator == " ":
        header = _spaced_header(header, lines[header.line - 1], rows[first])
        _refuse_gaps(data, _width_less_notes(header) or None)
    if _width_less_notes(header) > max(len(row.cells) for row in data):
        if names or _describes_columns(header):
            raise ValueError(
                f"line {header.line}: it has more headings than the rows have cells; put a "
                "heading in double quotes if it holds a comma or a space"
            )
        header = _ABSENT  # It is a title.
    if not header.cells:
        return Layout(separator, _ABSENT, _ABSENT, data)
    _refuse_surplus_cells(header, data, separator)
    return Layout(separator, header, _row_of_units(header, above[at + 1 :], separator), data)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [found[0].strip("\"'") for found in _SPACED_CELL.finditer(line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything. A quoted cell may run over several lines."""
    if separator == " ":
        yield from (Row(n, _cells(line, " ")) for n, line in enumerate(lines, 1) if line.strip())
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    for cells in reader:
        for line in lines[start : reader.line_num]:
            if _starts_data(_cells(line.replace('"', ""), separator)):
                raise ValueError(f"line {start}: a quote is left open, and takes in the next rows")
        if any(cells := [cell.strip().strip("'") for cell in cells]):
            yield Row(start, cells)
        start = reader.line_num + 1


def _separator(lines: list[str]) -> str:
    """The one under which most lines start with a datum, and fewest cells hold several numbers."""

    def merit(separator: str) -> tuple[int, int, int]:
        split = [[*itertools.dropwhile("".__eq__, _cells(line, separator))] for line in lines]
        rows = [cells for cells in split if cells[1:] and is_datum(cells[0])]
        words = [cell for cells in rows for cell in cells if not is_datum(cell)]
        unsplit = sum(bool(_UNSPLIT_NUMBERS.search(word)) for word in words)
        return len(rows), -unsplit, sum(sum(map(is_datum, cells)) > 1 for cells in split)

    # Spaces split more finely than any other separator, so the last measure would favour them.
    merits = {separator: merit(separator) for separator in _SEPARATORS}
    return max(merits, key=lambda sign: merits[sign][: 2 if merits[sign][0] > 1 else 3])


def _without_margin(rows: list[Row]) -> list[Row]:
    """Less the empty columns to the left of the data."""
    if not rows or rows[-1].cells[0]:
        return rows
    data = (row.cells for row in rows if any(map(is_datum, row.cells)))
    margin = min((next(i for i, cell in enumerate(cells) if cell) for cells in data), default=0)
    return [Row(row.line, row.cells[margin:] or [""]) for row in rows]


def _starts_data(cells: list[str]) -> bool:
    return bool(cells) and is_datum(cells[0]) and any(map(NUMERIC.fullmatch, cells[1:]))


def _is_comment(row: Row) -> bool:
    return re.match(r"#(?![A-Z/0]+[!?]?$)|%|//", row.cells[0]) is not None  # #N/A is no comment


def _uncommented(row: Row, separator: str) -> Row:
    """NumPy and gnuplot write the header as a comment."""
    if not _is_comment(row):
        return row
    start, *rest = row.cells[0].lstrip("#%/ "), *row.cells[1:]
    return Row(row.line, rest if separator == " " and rest and not start else [start, *rest])


def _describes_columns(row: Row) -> bool:
    return any(names_time(cell) or BRACKETS.search(cell) for cell in row.cells)


def _header_position(above: list[Row], names: Sequence[str]) -> int:
    """The index of the last row that has one of `names`, or else looks like a header; or -1."""
    wordy = {i: row.cells for i, row in enumerate(above) if not is_datum(row.cells[0])}
    named = [i for i, cells in wordy.items() if any(matching(cells, name) for name in names)]
    titles = [i for i, cells in wordy.items() if any(cells[1:]) and not any(map(is_datum, cells))]
    # Rows of units and the like may follow the row that names the time.
    alike = [i for i in titles if len(wordy[i]) == len(wordy[titles[-1]])]
    timed = [i for i in alike if any(map(names_time, wordy[i]))]
    numbered = [i for i, cells in wordy.items() if cells[1:] and names_time(cells[0])]
    return max(named or timed or titles + numbered, default=-1)


def _row_of_units(header: Row, below: list[Row], separator: str) -> Row:
    if not below or any(map(is_datum, set(below[0].cells) - {"1"})):
        return _ABSENT
    row, is_full = below[0], len(below[0].cells) >= _width_less_notes(header)
    if not is_full and any(map(BRACKETS.fullmatch, row.cells)):
        raise ValueError(f"line {row.line}: give a unit for each column, or - for none")
    is_prose = re.search(r"\w\w\w \w+ \w", row.cells[0]) or (
        separator == " " and len(row.cells) > len(header.cells)
    )
    return row if is_full and not is_prose else _ABSENT


def _width_less_notes(header: Row) -> int:
    """Rows often leave out the last cells, where these are for notes."""
    return len([*itertools.dropwhile(_NOTE_HEADING.fullmatch, reversed(header.cells))])


def _spaced_header(header: Row, text: str, row: Row) -> Row:
    """One heading for each cell of `row`, although a heading may hold spaces too."""
    width = max(i for i, cell in enumerate(row.cells) if is_datum(cell)) + 1
    wide = re.split(r"\s{2,}|\t", text.lstrip("#%/ \t").strip()) if header.cells else []
    clock = [i for i, cell in enumerate(row.cells) if i and CLOCK.fullmatch(cell)][:1]
    if len(wide) >= width and '"' not in text and not any(map(BRACKETS.fullmatch, wide)):
        return Row(header.line, wide)
    for cells in header.cells, wide:
        if clock and len(cells) == width - 1 and len(header.cells) != width:
            # One heading stands over a date and its clock time.
            return Row(header.line, [*cells[: clock[0]], "", *cells[clock[0] :]])
    return header


def _refuse_gaps(data: list[Row], width: int | None) -> None:
    """Between spaces, an empty cell cannot be seen, and would shift the rest of its row."""
    shapes: dict[tuple[int, ...], int] = {}
    for row in data:
        cells = enumerate(row.cells[:width])
        shape = tuple(i for i, cell in cells if is_datum(cell) or _NO_NUMBER.fullmatch(cell))
        if shape and row.cells[1:]:
            shapes.setdefault(shape, row.line)
    if len(shapes) > 1:
        short, *_, full = sorted(shapes, key=len)
        raise ValueError(
            f"line {shapes[short]}: its numbers do not fill the columns that those of line "
            f"{shapes[full]} do. Spaces cannot show which cell is empty; remove the row, or "
            "separate the cells by commas or tabs"
        )


def _refuse_surplus_cells(header: Row, data: list[Row], separator: str) -> None:
    if separator == " " and _width_less_notes(header) < len(header.cells):
        return  # A note may have several words.
    for row in data:
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f"line {row.line}: {len(row.cells)} cells under the {len(header.cells)} "
                f"headings of line {header.line}; with decimal commas, separate cells by ;"
            )
