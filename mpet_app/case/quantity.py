"""What a key accepts as its value, and the reading of each form into a `Value`."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpet_app.case.document import NUMBER, to_float
from mpet_app.case.expression import FUNCTIONS, VARIABLES, Expression, parse_expression
from mpet_app.case.messages import Mistake, shown, unknown
from mpet_app.case.table import check_times, read_columns
from mpet_app.case.text import locate, plain_typography
from mpet_app.case.units import PURE, TIME, Dimension, Unit, read_unit
from mpet_app.case.value import Table, Value
from mpet_app.errors import InputError

log = logging.getLogger(__name__)

FORMS = {
    "value": ("value", "unit"),
    "table": ("table", "column", "unit", "time_unit", "periodic"),
    "field": ("field", "unit"),
}


class OverrideText(str):
    """Text from an override. As a path, it is relative to the working directory."""


def read_path(given: object, folder: Path) -> Path:
    if isinstance(given, bool) or not isinstance(given, str | int) or not str(given).strip():
        raise ValueError(f"expected a path, got {shown(given)}")
    if not str(given).isprintable():
        raise ValueError(f"the path {shown(given)} has a control character; write / for \\")
    return locate(str(given).strip(), Path.cwd() if isinstance(given, OverrideText) else folder)


@dataclass(frozen=True)
class Range:
    """The numbers between `low` and `high`, and `low` itself if `closed`."""

    low: float = -math.inf
    high: float = math.inf
    closed: bool = False

    def check(self, number: float) -> None:
        if self.low < number < self.high or self.closed and number == self.low:
            return
        if self.high < math.inf:
            rule = f"must be greater than {self.low:g} and less than {self.high:g}"
        elif self.low == 0:
            rule = "must not be negative" if self.closed else "must be positive"
        else:
            rule = f"must be {'at least' if self.closed else 'greater than'} {self.low:g}"
        raise ValueError(f"{rule}, got {number:.12g}")


POSITIVE = Range(0)
NOT_NEGATIVE = Range(0, closed=True)


@dataclass(frozen=True)
class Quantity:
    """A key's dimension and range, and whether it may vary in space, in time, or by cell."""

    dimension: Dimension
    range: Range = Range()
    space: bool = False
    time: bool = False
    cells: bool = False

    def read(self, given: Any, folder: Path) -> Value:
        """Raises ValueError with the cause, which the schema prefixes with the key."""
        if isinstance(given, dict):
            value = self._read_form(given, folder)
        else:
            value = self._read_scalar(given, None)
        if value.field is not None and not self.cells:
            raise ValueError("cannot be a cell array; {field: ...} is for coefficients")
        if value.varies_in_time and not self.time:
            raise ValueError("cannot vary in time, so it takes neither t nor a table")
        if value.varies_in_space and value.field is None and not self.space:
            raise ValueError("cannot vary in space, so it takes none of x, y and z")
        if isinstance(value.source, float):
            self.range.check(value.source)
        elif isinstance(value.source, Table):
            self.range.check(min(value.source.values) * value.unit.factor)
        return value

    def _read_form(self, given: dict[str, Any], folder: Path) -> Value:
        forms = [form for form in FORMS if form in given]
        if len(forms) > 1:
            raise ValueError(f"give only one of {' and '.join(forms)}")
        keys = FORMS[forms[0]] if forms else dict.fromkeys(sum(FORMS.values(), ()))
        for key in given:
            if key not in keys:
                raise Mistake(key, unknown("key", key, keys))
        if not forms:
            raise ValueError("needs one of the keys value, table and field")
        if "value" in given:
            return self._read_scalar(given["value"], given.get("unit"))
        unit = read_unit(given.get("unit"), self.dimension)
        if "table" in given:
            return Value(_read_table(given, folder, self.dimension), unit)
        if not isinstance(given["field"], str) or not given["field"]:
            raise Mistake("field", f"expected a cell array's name, got {shown(given['field'])}")
        return Value(str(given["field"]), unit)

    def _read_scalar(self, given: Any, unit_text: object) -> Value:
        source: float | Expression
        if isinstance(given, str) and given.strip():
            source, own_unit = _read_text(plain_typography(given).strip())
            if own_unit is not None and unit_text is not None:
                raise ValueError(f"{shown(given)} has a unit already, so drop `unit`")
            unit_text = own_unit or unit_text
        elif isinstance(given, int | float) and not isinstance(given, bool):
            source = math.inf if abs(given) > 1e308 else float(given)
        else:
            raise ValueError(f"expected {self.dimension}, got {shown(given)}")
        unit = read_unit(unit_text, self.dimension)
        if isinstance(source, Expression):
            if source.variables:
                return Value(source, unit)
            source = float(source(None, 0.0))
        # Rounding makes 0.07 mm the same number as 7e-5.
        number = source if unit.factor == 1 else float(f"{source * unit.factor:.15g}")
        if not math.isfinite(number):
            raise ValueError(f"{shown(given)} is not a finite number")
        return Value(number, unit)


def _read_text(text: str) -> tuple[float | Expression, str | None]:
    """A number or an expression, and the unit that follows a number."""
    found = re.match(NUMBER, text)
    if found and found[0] == text:
        return to_float(text), None
    if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", text, re.IGNORECASE):
        return math.nan, None
    try:
        return parse_expression(text), None
    except ValueError:
        rest = text[found.end() :].strip() if found else ""
        # The t of t/m3 and the y of mm/y are no variables.
        words = set(re.findall(r"[^\W\d]\w*", re.sub(r"^t(?=/m)|(?<=\w/)y$", "", rest)))
        is_formula = words & {*VARIABLES, "pi", *FUNCTIONS} - {"min"} or re.search(r"\w\(", rest)
        if not found or is_formula or not re.match(r"[*/]? *[(%]|[*/]? *[^\W\d]|1 */", rest):
            raise
    return to_float(found[0]), rest.removeprefix("*")


def _read_table(given: dict[str, Any], folder: Path, dimension: Dimension) -> Table:
    periodic, column = given.get("periodic") or False, given.get("column")
    periodic = {"yes": True, "on": True, "no": False, "off": False}.get(str(periodic), periodic)
    if not isinstance(periodic, bool):
        raise Mistake("periodic", f"expected true or false, got {shown(periodic)}")
    if isinstance(column, bool) or not isinstance(column, str | int | None):
        raise Mistake("column", f"expected a heading or a number, got {shown(column)}")
    try:
        time_unit = read_unit(given.get("time_unit"), TIME)
    except ValueError as error:
        raise Mistake("time_unit", str(error)) from None
    if isinstance(given["table"], list):
        times, values = _read_rows(given["table"])
        return Table(tuple(times), tuple(values), time_unit, periodic, None, None)
    path = read_path(given["table"], folder)
    try:
        columns = read_columns(path, column)
    except InputError as error:
        raise ValueError(str(error)) from None
    for key, stated, si in (
        ("time_unit", columns.time_unit, TIME.unit),
        ("unit", columns.unit, dimension.unit),
    ):
        if stated not in (None, si) and given.get(key) is None:
            log.warning("%s: a heading says %r, but with no `%s` it is in SI", path, stated, key)
    return Table(tuple(columns.times), tuple(columns.values), time_unit, periodic, path, column)


def _read_rows(rows: list[Any]) -> tuple[list[float], list[float]]:
    """A table that the case file holds itself."""
    if not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise Mistake("table", "expected a file, or a list of [time, value] rows")
    number = Quantity(PURE)
    times, values = ([number.read(row[i], Path())(None, 0.0) for row in rows] for i in (0, 1))
    check_times(times, [f"row {i + 1}" for i in range(len(rows))])
    return times, values


class Measured(float):
    """A number in SI that remembers the unit it was given in."""

    unit: Unit
