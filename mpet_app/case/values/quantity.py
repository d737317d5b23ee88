"""What a key accepts as its value, and the reading of each form into a `Value`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpet_app.case.messages import Mistake, shown, under, unknown
from mpet_app.case.text import read_path
from mpet_app.case.values.bounds import Range
from mpet_app.case.values.components import read_order
from mpet_app.case.values.image import Image, read_axes
from mpet_app.case.values.scalar import read_scalar
from mpet_app.case.values.time_table import TABLE_KEYS, read_time_table
from mpet_app.case.values.units import Dimension, Unit, read_unit
from mpet_app.case.values.value import Value
from mpet_app.case.values.waveform import Table

FORMS = {
    "value": ("value", "unit"),
    "table": TABLE_KEYS,
    "field": ("field", "unit"),
    "image": ("image", "unit", "order", "axes", "fallback"),
}


POSITIVE = Range(0)
NOT_NEGATIVE = Range(0, closed=True)


@dataclass(frozen=True)
class Quantity:
    """A key's dimension and range, and whether it may vary in space, time, cell or solution."""

    dimension: Dimension
    range: Range = Range()
    space: bool = False
    time: bool = False
    cells: bool = False
    unknowns: bool = False

    def read(self, given: Any, folder: Path) -> Value:
        """Raises ValueError with the cause, which the schema prefixes with the key."""
        if isinstance(given, dict):
            value = self._read_form(given, folder)
        else:
            value = read_scalar(given, self.dimension)
        if value.unknowns and not self.unknowns:
            raise ValueError(
                f"cannot depend on {value.unknowns[0]}; only conductivity and transfer can"
            )
        if value.field is not None and not self.cells:
            raise ValueError("cannot be a cell array or an image; those are for coefficients")
        if value.varies_in_time and not self.time:
            raise ValueError("cannot vary in time, so it takes neither t nor a table")
        if value.varies_in_space and value.field is None and not self.space:
            raise ValueError("cannot vary in space, so it takes none of x, y and z")
        if isinstance(value.source, float):
            self.range.check(value.source)
        elif isinstance(value.source, Table):
            self.range.check(value.source.rows[:, 1].min() * value.unit.factor)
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
            raise ValueError("needs one of the keys value, table, field and image")
        if "value" in given:
            return read_scalar(given["value"], self.dimension, given.get("unit"))
        if "table" in given:
            return Value(*read_time_table(given, folder, self.dimension))
        unit = read_unit(given.get("unit"), self.dimension)
        if "image" in given:
            return Value(self._read_image(given, folder, unit), unit)
        if not isinstance(given["field"], str) or not given["field"]:
            raise Mistake("field", f"expected a cell array's name, got {shown(given['field'])}")
        return Value(str(given["field"]), unit)

    def _read_image(self, given: dict[str, Any], folder: Path, unit: Unit) -> Image:
        fallback = given.get("fallback")
        if fallback is not None:
            with under("fallback"):
                value = Quantity(self.dimension).read(fallback, folder)
                fallback = value(None, 0.0) / (unit.factor if value.unit.text else 1.0)
                self.range.check(fallback * unit.factor)
        order, axes = read_order(given.get("order")), read_axes(given.get("axes"))
        return Image(read_path(given["image"], folder), self.range, order, axes, fallback)


class Measured(float):
    """A number in SI that remembers the unit it was given in."""

    unit: Unit
