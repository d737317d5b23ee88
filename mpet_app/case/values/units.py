"""Units to SI factors, through pint, which is imported only when a case names a unit."""

import functools
import itertools
import logging
import math
import re
from dataclasses import dataclass
from typing import Any

from mpet_app.case.messages import nearest, shown
from mpet_app.case.values import trade_units
from mpet_app.case.values.trade_units import AmbiguousUnit

log = logging.getLogger(__name__)

MAX_UNIT_LENGTH = 100
_MAX_READINGS = 64

_COMMON = ("Pa", "kPa", "MPa", "GPa", "mmHg", "cmH2O", "bar", "psi", "mm", "cm", "km", "mL", "kg")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_NAME = r"(?:[^\W\d_]\w*|%)"
_POWER = r"\*\* *(?:[-+]?[0-9]{1,2}|\( *[-+]?[0-9]{1,2} *\))(?![0-9.]| *\*\*)"


class WrongDimension(ValueError):
    """The text names a unit, but of something else."""


@dataclass(frozen=True)
class Dimension:
    """What a key measures. `planar` is its SI unit in 2D, where that is per unit depth."""

    name: str
    unit: str
    planar: str | None = None

    @property
    def si_units(self) -> dict[str, int | None]:
        """Each with the one spatial dimension that it suits, if only one."""
        return {self.unit: 3, self.planar: 2} if self.planar else {self.unit: None}

    def __str__(self) -> str:
        if not self.unit:
            return self.name
        in_2d = f", or {self.planar} in 2D" if self.planar else ""
        return f"{self.name} ({self.unit}{in_2d})"


@dataclass(frozen=True)
class Unit:
    """A unit as typed, its size in SI, and the one spatial dimension it suits, if only one."""

    text: str = ""
    factor: float = 1.0
    only_in: int | None = None


PURE = Dimension("a pure number", "")
LENGTH = Dimension("a length", "m")
TIME = Dimension("a time", "s")
PRESSURE = Dimension("a pressure", "Pa")
VELOCITY = Dimension("a velocity", "m/s")
ACCELERATION = Dimension("an acceleration", "m/s^2")
DENSITY = Dimension("a density", "kg/m^3")
FORCE_DENSITY = Dimension("a force per volume", "N/m^3")
STIFFNESS = Dimension("a pressure per length", "Pa/m")
RATE = Dimension("a rate", "1/s")
STORAGE = Dimension("an inverse pressure", "1/Pa")
SPECIFIC_STORAGE = Dimension("an inverse length", "1/m")
CONDUCTIVITY = Dimension("a permeability over a viscosity", "m^2/(Pa*s)")
TRANSFER = Dimension("a rate per pressure", "1/(Pa*s)")
CONDUCTANCE = Dimension("a velocity per pressure", "m/(Pa*s)")
FORCE = Dimension("a force", "N", "N/m")
FLOW = Dimension("a volume per time", "m^3/s", "m^2/s")
COMPLIANCE = Dimension("a volume per pressure", "m^3/Pa", "m^2/Pa")
ELASTANCE = Dimension("an inverse volume", "1/m^3", "1/m^2")
RESISTANCE = Dimension("a pressure per flow", "Pa*s/m^3", "Pa*s/m^2")
DIFFUSIVITY = Dimension("an area per time", "m^2/s")
CONCENTRATION = Dimension("a bare number, in a unit of concentration of your choice", "")
VOLUME = Dimension("a volume", "m^3", "m^2")


def read_unit(text: object, dimension: Dimension) -> Unit:
    """The unit that `text` names. Raises ValueError unless it measures `dimension`."""
    if text is None or text == 1 and not dimension.unit:
        return Unit()
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"expected the unit of {dimension}, got {shown(text)}")
    text = text.strip()
    if text in dimension.si_units:
        return Unit(text, 1.0, dimension.si_units[text])
    return _fitting(text, dimension)


@functools.lru_cache(maxsize=256)
def _fitting(text: str, dimension: Dimension) -> Unit:
    """The one reading of `text` that measures `dimension`."""
    wanted = {_measure(_spell(si), si)[1]: only_in for si, only_in in dimension.si_units.items()}
    for attempt, spelled in enumerate(_groupings(_spell(text))):
        fits = {}
        for reading in _readings(spelled, text):
            factor, powers = _measure(reading, text)
            if powers in wanted:
                fits[Unit(text, factor, wanted[powers])] = reading
        if len(fits) > 1:
            raise AmbiguousUnit(
                f"the unit {shown(text)} is ambiguous; write {' or '.join(fits.values())}"
            )
        if fits:
            if attempt:
                log.info("The unit %r is read as %s, which is %s.", text, spelled, dimension.name)
            return next(iter(fits))
    raise WrongDimension(f"the unit {shown(text)} has the wrong dimension; expected {dimension}")


def _groupings(spelled: str) -> list[str]:
    """The unit as arithmetic reads it, and then as `m2/Pa.s` and `mmHg/mL/min` are meant."""
    above, _, below = spelled.partition("/")
    compound = "(" not in spelled and len(re.findall(_NAME, below)) > 1
    return [spelled, f"{above}/({below})"] if compound else [spelled]


def _readings(spelled: str, text: str) -> list[str]:
    """`spelled` in pint's names, once for each choice among the names' meanings."""
    meanings = {
        name: trade_units.readings(name, _registry()) for name in re.findall(_NAME, spelled)
    }
    if math.prod(map(len, meanings.values())) > _MAX_READINGS:
        raise ValueError(f"the unit {shown(text)} is ambiguous; spell its names out")
    parts = re.split(f"({_NAME})", spelled)
    found = []
    for choice in itertools.product(*meanings.values()):
        names = (f"[{name}]" if re.search("[*/]", name) else name for name in choice)
        chosen = dict(zip(meanings, names, strict=True))
        reading = "".join(chosen.get(part, part) for part in parts)
        # pint takes a space for a product only between names.
        reading = re.sub(r"(?<=[\w)\]]) +(?=\[)|(?<=\]) +(?=[\w(])", "*", reading)
        found.append(reading.replace("[", "(").replace("]", ")"))
    return found


def _measure(spelled: str, text: str) -> tuple[float, Any]:
    """The size in SI and the dimensionality of a unit that was typed as `text`."""
    import pint

    try:
        quantity = _registry().Quantity(1.0, _registry().parse_units(spelled))
        factor = float(quantity.to_base_units().magnitude)
        linear = (0.0 * quantity).to_base_units().magnitude == 0
    except pint.UndefinedUnitError as error:
        name = error.unit_names[0]
        guess = nearest(name, _COMMON)
        hint = f"; did you mean {guess!r}?" if guess else ""
        raise ValueError(f"unknown unit {shown(name)}{hint}") from None
    except Exception:  # pint's parser lets assertion, token and type errors through
        raise ValueError(f"cannot read the unit {shown(text)}") from None
    if not linear or not 0 < factor < math.inf:
        raise ValueError(f"the unit {shown(text)} is not a multiple of an SI unit")
    # Rounding removes the noise of pint's products, so that mL is exactly 1e-6.
    return float(f"{factor:.15g}"), quantity.dimensionality


def _spell(text: str) -> str:
    """`text` in pint's syntax, with only names, products, quotients and small whole powers."""
    if len(text) > MAX_UNIT_LENGTH:
        raise ValueError(f"a unit may have at most {MAX_UNIT_LENGTH} characters: {shown(text)}")
    spelled = text.replace("^", "**").replace("\u03bc", "\u00b5").replace("₂", "2")
    spelled = re.sub(r"(?i)\b(mm|cm|m|in|ft) +(?=(?:hg|h2o)\b)", r"\1", spelled)
    spelled = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda up: "**" + up[0].translate(_SUPERSCRIPTS), spelled)
    spelled = re.sub(r"[·⋅×]|(?<=\w)[.-](?=[^\W\d])", "*", spelled)
    spelled = re.sub(r"(?<=[^\W\d_])(-?[0-9])(?!\w)", r"**\1", spelled)  # m2, s-1
    spelled = re.sub(r" +per +", "/", spelled, flags=re.IGNORECASE)
    spelled = "1" + spelled if spelled.startswith("/") else spelled
    rest = re.sub(_NAME, " ", re.sub(_POWER, " ", spelled))
    if "**" in rest or not re.fullmatch(r"(?:[*/() ]|1 *(?=/))*", rest):
        raise ValueError(f"cannot read the unit {shown(text)}")
    trade_units.refuse_ambiguous_phrases(spelled)
    return re.sub(r"(?i)\bkg(?= */ *cm *\*\* *2)", "kgf", spelled)  # kg/cm2 is a pressure.


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
