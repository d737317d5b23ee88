"""The measured series that a fit is to match."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case
from mpet_app.case.messages import Mistake, suggestion, under
from mpet_app.case.schema.fit import FitData
from mpet_app.case.schema.keys import plain
from mpet_app.case.values.quantity import POSITIVE, Quantity
from mpet_app.case.values.time_table import read_time_table
from mpet_app.case.values.units import TIME, Unit
from mpet_app.errors import InputError
from mpet_app.study.columns import dimension


@dataclass(frozen=True, eq=False)
class Measurement:
    """The readings of one column, in SI.

    Attributes:
        column: Its name in `series.csv`.
        times, values: (readings,) The times rise, and may repeat.
        sigma: The noise's standard deviation, if the user knows it.
        change: `rise` or `fall`, if the values count from the column's at t = 0.
        unit, time_unit: Those of the table.
    """

    column: str
    times: Array
    values: Array
    sigma: float | None = None
    change: str | None = None
    unit: Unit = Unit()
    time_unit: Unit = Unit()

    @property
    def spread(self) -> float:
        """The range of the values, less outliers; or their size, if they are all alike."""
        low, high = np.quantile(self.values, [0.05, 0.95])
        return float(high - low or abs(high) or np.abs(self.values).max() or 1.0)

    def simulated(self, steps: Array, column: Array) -> Array:
        """What a run predicts for the readings, from its `column` at the times of its `steps`."""
        if self.change:
            if not np.isfinite(column[0]):
                raise InputError(
                    f"fit.data.{self.column}.change: this column has no value at t = 0 to count "
                    "from. Remove change, or set time.start: steady"
                )
            column = (column - column[0]) * (1 if self.change == "rise" else -1)
        # A flow is not defined at a given start, and has its first step's value until then.
        first = int(len(steps) > 1 and np.isnan(column[0]))
        return np.interp(self.times, steps[first:], column[first:])


def read_measurements(case: Case, columns: Sequence[str], dim: int) -> list[Measurement]:
    """Read `fit.data`, for a run with these physical `columns` and `dim` dimensions."""
    if not (case.fit and case.fit.data):
        raise InputError(
            "fit.data: missing. Name each measured column of series.csv with its table, as in "
            "compartment.csf: {table: icp.csv, unit: mmHg}"
        )
    found = []
    for column, entry in case.fit.data.items():
        place = f"fit.data.{column}"
        if column not in columns:
            raise InputError(
                f"{place}: the run's series has no such column{suggestion(column, columns)} "
                f"It has {', '.join(columns)}"
            )
        try:
            with under(place):
                found.append(_read(column, entry, case.time.end, dim))
        except Mistake as mistake:
            raise InputError(f"{mistake.key}: {mistake}") from None
    return found


def _read(column: str, entry: FitData, end: float, dim: int) -> Measurement:
    table, unit = read_time_table(plain(entry), Path.cwd(), dimension(column), measured=True)
    if unit.only_in not in (None, dim):
        cause = "per unit depth" if dim == 2 else "that of a 3D body"
        raise Mistake(
            "unit", f"{unit.text!r} has the wrong dimension, since this column is {cause}"
        )
    clock = table.time_unit
    times, values = table.rows[:, 0] * clock.factor, table.rows[:, 1] * unit.factor
    slack = 1e-12 * np.abs(times).max()
    for span in entry.exclude:
        start, stop = (_in_si("exclude", time, Quantity(TIME), clock) for time in span)
        if stop < start:
            raise Mistake("exclude", f"the span [{span[0]}, {span[1]}] ends before it starts")
        kept = (times < start - slack) | (times > stop + slack)
        times, values = times[kept], values[kept]
    if not len(times):
        raise Mistake("exclude", "leaves none of the data")
    if times[0] < -slack or times[-1] > end + slack:

        def shown(time: float) -> str:
            return f"{time / clock.factor:.9g} {clock.text or 's'}"

        raise ValueError(
            f"the data, from {shown(times[0])} to {shown(times[-1])}, reach outside the run's "
            f"times, from 0 to {shown(end)}. Change time.end, time_unit or time_origin, or exclude "
            "those rows"
        )
    noise = Quantity(dimension(column), POSITIVE)
    sigma = None if entry.sigma is None else _in_si("sigma", entry.sigma, noise, unit)
    return Measurement(column, times, values, sigma, entry.change, unit, clock)


def _in_si(key: str, given: float | str, quantity: Quantity, bare: Unit) -> float:
    """A number with no unit is in the table's own."""
    with under(key):
        value = quantity.read(given, Path())
    return float(value(None, 0.0)) * (1.0 if value.unit.text else bare.factor)
