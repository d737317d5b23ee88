"""The keys that a study varies: their starts, bounds and scales."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpet_app.arrays import Array
from mpet_app.case import Case, Value
from mpet_app.case.messages import shown, suggestion
from mpet_app.case.schema.fit import FitParameter
from mpet_app.case.schema.keys import walk
from mpet_app.case.values import units
from mpet_app.case.values.quantity import Quantity
from mpet_app.case.values.units import Dimension, Unit
from mpet_app.errors import InputError
from mpet_app.study.fitting.template import CaseTemplate

_NOT_OF_THE_MODEL = ("time", "solver", "discretization", "fit")
_COEFFICIENTS = ("solid", "networks", "transfer", "regions", "interfaces", "compartments", "links")


@dataclass(frozen=True)
class Parameter:
    """One number of the case. All values are in SI.

    An optimiser varies its coordinate: its logarithm, or else its share of the bounds' width.

    Attributes:
        unit: The one that the user gave it in.
        keeps_unit: Whether its overrides need that unit, as a variable's do.
    """

    key: str
    start: float
    low: float = -math.inf
    high: float = math.inf
    log: bool = True
    unit: Unit = Unit()
    keeps_unit: bool = False

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.log else value / (self.high - self.low)

    def value(self, coordinate: float) -> float:
        """The inverse of `coordinate`, within the bounds."""
        value = np.exp(min(coordinate, 700)) if self.log else coordinate * (self.high - self.low)
        return float(np.clip(value, self.low, self.high))

    def slope(self, value: float) -> float:
        """The derivative of the value by the coordinate."""
        return value if self.log else self.high - self.low

    def magnitude(self, value: float) -> float:
        """What a change of `value` counts as small against. It is not zero on a linear scale."""
        if self.log:
            return abs(value)
        # Bounds on both sides of zero say that zero is no special value.
        return max(abs(value), (0.1 if self.low < 0 < self.high else 1e-3) * (self.high - self.low))

    def override(self, value: float) -> str:
        if self.keeps_unit:
            return f"{self.key}={float(value) / self.unit.factor!r} {self.unit.text}"
        return f"{self.key}={float(value)!r}"

    def text(self, value: float) -> str:
        """`value` in the user's unit."""
        return f"{value / self.unit.factor:.5g} {self.unit.text}".strip()


def overrides(parameters: Sequence[Parameter], values: Array) -> list[str]:
    return [p.override(value) for p, value in zip(parameters, values, strict=True)]


def read_parameters(template: CaseTemplate, *, bounded: bool) -> list[Parameter]:
    """Read `fit.parameters`. If they need not be `bounded`, the default is all coefficients."""
    fit = template.case.fit
    if fit and fit.parameters:
        return [_read(template, key, entry, bounded) for key, entry in fit.parameters.items()]
    if bounded:
        raise InputError(
            "fit.parameters: missing. Name each key to vary with its bounds, as in "
            "solid.E: {min: 1 kPa, max: 1 MPa}"
        )
    numbers = _numbers(template.case).items()
    return [
        Parameter(key, number, unit=unit)
        for key, (number, unit) in numbers
        if number and key.partition(".")[0] in _COEFFICIENTS
    ]


def _read(template: CaseTemplate, key: str, entry: FitParameter, bounded: bool) -> Parameter:
    place = f"fit.parameters.{key}"
    try:
        start, unit = _number_at(template, key)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    keeps_unit = template.is_variable(key) and bool(unit.text)
    if entry.min is None or entry.max is None:
        if bounded:
            raise InputError(f"{place}: needs both min and max")
        return Parameter(key, start, unit=unit, keeps_unit=keeps_unit)

    def bound(name: str, given: float | str) -> tuple[float, Unit]:
        try:
            return _bound(template, key, given)
        except (InputError, ValueError) as error:
            raise InputError(f"{place}.{name}: {str(error).removeprefix(f'{key}: ')}") from None

    (low, bounds_unit), (high, _) = bound("min", entry.min), bound("max", entry.max)
    log = entry.scale == "log" if entry.scale else low > 0
    parameter = Parameter(
        key, start, low, high, log, unit if unit.text else bounds_unit, keeps_unit
    )
    bounds = f"min = {parameter.text(low)} and max = {parameter.text(high)}"
    if not low < high:
        raise InputError(f"{place}: min must be less than max, but {bounds}")
    if log and low <= 0:
        raise InputError(f"{place}: scale: log needs a positive min, got {parameter.text(low)}")
    if not low <= start <= high:
        hint = " A bound with no unit is in SI." if unit.text and not bounds_unit.text else ""
        raise InputError(
            f"{place}: the start, which is the case's value {parameter.text(start)}, lies outside "
            f"the bounds, {bounds}.{hint}"
        )
    return parameter


def _number_at(template: CaseTemplate, key: str) -> tuple[float, Unit]:
    if template.is_variable(key):
        return _with_any_unit(template.variable(key))[1:]
    if key.partition(".")[0] in _NOT_OF_THE_MODEL:
        raise ValueError("is a setting of the method, and no parameter of the model")
    numbers = _numbers(template.case)
    if key in numbers:
        return numbers[key]
    item = dict(walk(template.case)).get(key)
    if isinstance(item, Value):
        raise ValueError(
            "is no single number. Write its expression with a variable such as ${params.factor}, "
            "and vary params.factor"
        )
    if inner := [name for name in numbers if name.startswith(f"{key}.")]:
        raise ValueError(f"is no single number; vary {' or '.join(inner[:6])}")
    cause = "the case has no number under this key, or only a whole one"
    raise ValueError(cause + suggestion(key, numbers))


def _numbers(case: Case) -> dict[str, tuple[float, Unit]]:
    """Every real number in the case, by its key, with the unit that it was given in."""
    found = {}
    for key, item in walk(case):
        number = item.constant if isinstance(item, Value) else item
        if isinstance(number, float) and key.partition(".")[0] not in _NOT_OF_THE_MODEL:
            found[key] = float(number), getattr(item, "unit", Unit())
    return found


def _bound(template: CaseTemplate, key: str, given: float | str) -> tuple[float, Unit]:
    """A bare number may lie beyond what the key allows: a trial there simply fails."""
    if not isinstance(given, str):
        value = Quantity(units.PURE).read(given, Path())
    elif template.is_variable(key):
        value = Quantity(_with_any_unit(template.variable(key))[0]).read(given, Path())
    else:
        numbers = _numbers(template.with_overrides([f"{key}={given}"]))
        if key not in numbers:
            raise ValueError(f"expected a number, got {shown(given)}")
        return numbers[key]
    return value(None, 0.0), value.unit


def _with_any_unit(entry: Any) -> tuple[Dimension, float, Unit]:
    """A variable belongs to no key of the schema, so only its own unit tells its dimension."""
    for dimension in (item for item in vars(units).values() if isinstance(item, Dimension)):
        try:
            value = Quantity(dimension).read(entry, Path())
        except ValueError:
            continue
        return dimension, value(None, 0.0), value.unit
    raise ValueError(f"expected a number, with or without a unit, but it is {shown(entry)}")
