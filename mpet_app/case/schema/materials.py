"""The sections `solid`, `networks`, `transfer` and `cross_storage`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, model_validator

from mpet_app.case.messages import Mistake
from mpet_app.case.schema.keys import SYMMETRIC, Reads, ReadsVector, Section
from mpet_app.case.schema.tensors import ReadsTensor, Stress
from mpet_app.case.values import units
from mpet_app.case.values.derived import UnitWeight
from mpet_app.case.values.quantity import NOT_NEGATIVE, POSITIVE, Quantity, Range
from mpet_app.case.values.value import Value, Vector

MODULI = (("E", "nu"), ("lam", "mu"))
#: A network's keys in heads, and the key that each stands for.
IN_HEADS = {
    "hydraulic_conductivity": "conductivity",
    "specific_storage": "storage",
    "water_table": "initial",
}

type Pairs = dict[str, dict[str, Value]]


def _coefficient(dimension: units.Dimension, allowed: Range, *, time: bool = False) -> Quantity:
    return Quantity(dimension, allowed, space=True, time=time, cells=True)


def _flow_coefficient(dimension: units.Dimension, allowed: Range) -> Quantity:
    return Quantity(dimension, allowed, space=True, time=True, cells=True, unknowns=True)


def _load(dimension: units.Dimension) -> Quantity:
    return _coefficient(dimension, Range(), time=True)


def of_pair(pairs: Pairs, a: str, b: str) -> Value | None:
    """What is given for two networks, in either order."""
    return pairs.get(a, {}).get(b) or pairs.get(b, {}).get(a)


def each_pair_once(what: str) -> AfterValidator:
    """Validates a symmetric coefficient of two networks, which messages call `what`."""
    return AfterValidator(partial(_each_pair_once, what))


def _each_pair_once(what: str, given: Pairs) -> Pairs:
    pairs: Pairs = {}
    for a, partners in given.items():
        for b, beta in partners.items():
            if a == b:
                raise Mistake(f"{a}.{b}", f"a network has no {what} with itself")
            earlier = pairs.get(b, {}).get(a)
            if earlier is None:
                pairs.setdefault(a, {})[b] = beta
            elif not _same(earlier, beta):
                raise Mistake(
                    f"{a}.{b}",
                    f"given twice with different values: {beta.plain()} here, and "
                    f"{earlier.plain()} as {b}.{a}. {what.capitalize()} is symmetric, so give each "
                    "pair once",
                )
    return pairs


def _same(a: Value, b: Value) -> bool:
    if a.constant is None or b.constant is None:
        return a == b
    return math.isclose(a.constant, b.constant, rel_tol=1e-12)


class _ReadsDensity(Reads):
    """A density, or a unit weight."""

    def read(self, given: Any, folder: Path) -> Any:
        try:
            return super().read(given, folder)
        except ValueError as error:
            if "wrong dimension" not in str(error):
                raise
            try:
                weight = replace(self.quantity, dimension=units.FORCE_DENSITY).read(given, folder)
            except ValueError as other:
                if "wrong dimension" not in str(other):
                    raise
                raise ValueError(f"{error}, or a unit weight (N/m^3)") from None
            return UnitWeight(weight.source, weight.unit)


@dataclass(frozen=True)
class _ReadsOrNames(Reads):
    """Refers the user to the `other` key, if the given unit has that key's `dimension`."""

    other: str
    dimension: units.Dimension

    def read(self, given: Any, folder: Path) -> Any:
        try:
            return super().read(given, folder)
        except ValueError as error:
            try:
                ReadsTensor(replace(self.quantity, dimension=self.dimension)).read(given, folder)
            except ValueError:
                raise error from None
            raise ValueError(f"{error}. For {self.dimension}, use the key {self.other}") from None


class _ReadsTensorOrNames(_ReadsOrNames, ReadsTensor):
    pass


Modulus = Annotated[Value, Reads(_coefficient(units.PRESSURE, POSITIVE))]
Density = Annotated[Value, _ReadsDensity(_coefficient(units.DENSITY, NOT_NEGATIVE))]
Alpha = Annotated[Value, Reads(_coefficient(units.PURE, NOT_NEGATIVE))]
Storage = Annotated[
    Value,
    _ReadsOrNames(
        _coefficient(units.STORAGE, NOT_NEGATIVE), "specific_storage", units.SPECIFIC_STORAGE
    ),
]
SpecificStorage = Annotated[
    Value,
    _ReadsOrNames(_coefficient(units.SPECIFIC_STORAGE, NOT_NEGATIVE), "storage", units.STORAGE),
]
Porosity = Annotated[Value, Reads(_coefficient(units.PURE, POSITIVE))]
Source = Annotated[Value, Reads(_load(units.RATE))]
InitialPressure = Annotated[
    Value, _ReadsOrNames(_load(units.PRESSURE), "water_table", units.LENGTH)
]
WaterTable = Annotated[
    Value, _ReadsOrNames(Quantity(units.LENGTH, space=True), "initial", units.PRESSURE)
]
Conductivity = Annotated[
    Value | Vector | tuple[Vector, ...],
    _ReadsTensorOrNames(
        _flow_coefficient(units.CONDUCTIVITY, POSITIVE), "hydraulic_conductivity", units.VELOCITY
    ),
]
HydraulicConductivity = Annotated[
    Value | Vector | tuple[Vector, ...],
    _ReadsTensorOrNames(
        _flow_coefficient(units.VELOCITY, POSITIVE), "conductivity", units.CONDUCTIVITY
    ),
]
Beta = Annotated[Value, Reads(_flow_coefficient(units.TRANSFER, NOT_NEGATIVE))]
Transfer = Annotated[dict[str, dict[str, Beta]], each_pair_once("transfer"), SYMMETRIC]
_CrossStorage = Annotated[Value, Reads(_coefficient(units.STORAGE, Range()))]
CrossStorage = Annotated[
    dict[str, dict[str, _CrossStorage]], each_pair_once("cross storage"), SYMMETRIC
]


class Solid(Section):
    """The elastic skeleton, given by E and nu or by lam and mu. 2D is plane strain."""

    E: Modulus | None = Field(None, description="Young's modulus, drained.")
    nu: Annotated[Value, Reads(_coefficient(units.PURE, Range(-1, 0.5)))] | None = Field(
        None, description="Poisson's ratio, drained; above -1 and below 0.5."
    )
    lam: Annotated[Value, Reads(_coefficient(units.PRESSURE, Range()))] | None = Field(
        None, description="Lamé's first parameter; above -2 mu / 3."
    )
    mu: Modulus | None = Field(None, description="The shear modulus.")
    density: Density | None = Field(None, description="The bulk density, which gravity acts on.")
    body_force: Annotated[Vector, ReadsVector(_load(units.FORCE_DENSITY))] | None = Field(
        None, description="The force per volume, beside the weight."
    )
    initial: Annotated[Vector, ReadsVector(_load(units.LENGTH))] | None = Field(
        None, description="The displacement at t = 0."
    )

    initial_stress: Stress | None = Field(
        None, description="The effective stress at u = 0: a diagonal, a full tensor, or {k0: ...}."
    )

    @property
    def is_rigid(self) -> bool:
        """Whether the networks alone are solved."""
        return isinstance(self, Rigid)

    @property
    def moduli(self) -> tuple[str, ...]:
        """The elastic keys that are given."""
        return tuple(key for pair in MODULI for key in pair if getattr(self, key) is not None)

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        if not any(set(self.moduli) <= set(pair) for pair in MODULI):
            raise ValueError(f"give E and nu, or lam and mu; got {', '.join(self.moduli)}")
        return self


class Rigid(Solid):
    """`solid: rigid`: there is no displacement."""

    word: ClassVar[str] = "rigid"


RIGID = Rigid.model_construct()


class _InEitherTerms(Section):
    """A network's keys, some of which may be given in heads instead."""

    displaces = {a: (b,) for pair in IN_HEADS.items() for a, b in (pair, pair[::-1])}

    @model_validator(mode="after")
    def _one_of_each_pair(self) -> Self:
        for in_heads, key in IN_HEADS.items():
            if in_heads in self.model_fields_set:
                if key in self.model_fields_set:
                    raise Mistake(in_heads, f"stands for {key}, so give only one of the two")
                self.__dict__[key] = None  # A stored case must not spell out its default.
        return self


class Network(_InEitherTerms):
    """One fluid network."""

    alpha: Alpha = Field(1, description="The Biot-Willis coefficient.")  # type: ignore[assignment]
    storage: Storage | None = Field(0, description="The storage coefficient c.")  # type: ignore[assignment]
    conductivity: Conductivity | None = Field(
        None, description="K, permeability over viscosity: a scalar, a diagonal or a full tensor."
    )
    source: Source = Field(0, description="Injected volume per volume and time.")  # type: ignore[assignment]
    initial: InitialPressure | None = Field(0, description="The pressure at t = 0.")  # type: ignore[assignment]
    density: Density | None = Field(None, description="The fluid's density, used with gravity.")
    porosity: Porosity | None = Field(
        None, description="Its share of the volume at the start; tracers live where there is one."
    )
    hydraulic_conductivity: HydraulicConductivity | None = Field(
        None, description="The flux per unit gradient of head, in place of conductivity."
    )
    specific_storage: SpecificStorage | None = Field(
        None, description="What fluid and skeleton store per unit of head, in place of storage."
    )
    water_table: WaterTable | None = Field(
        None, description="The head at t = 0, in place of initial."
    )

    @model_validator(mode="after")
    def _conducts(self) -> Self:
        if self.conductivity is None and self.hydraulic_conductivity is None:
            raise Mistake("conductivity", "missing; give it, or hydraulic_conductivity")
        return self


class RegionNetwork(_InEitherTerms):
    """The keys of a network that differ in a region."""

    alpha: Alpha | None = None
    storage: Storage | None = None
    conductivity: Conductivity | None = None
    source: Source | None = None
    initial: InitialPressure | None = None
    density: Density | None = None
    porosity: Porosity | None = None
    hydraulic_conductivity: HydraulicConductivity | None = None
    specific_storage: SpecificStorage | None = None
    water_table: WaterTable | None = None
