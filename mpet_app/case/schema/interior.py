"""The sections `interfaces` and `wells`, which place conditions inside the body."""

import math
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from mpet_app.case.messages import Mistake, shown
from mpet_app.case.schema.keys import OneOrMore, Reads, ReadsVector, Section, Tags, Where
from mpet_app.case.values import units
from mpet_app.case.values.quantity import NOT_NEGATIVE, POSITIVE, Quantity
from mpet_app.case.values.value import Value

_CONDUCTANCE = Quantity(units.CONDUCTANCE, NOT_NEGATIVE, space=True, time=True)


class Interface(Section):
    """A membrane or fault on interior facets. Where entries overlap, the later one wins."""

    between: Tags | None = Field(None, description="Two regions or cell groups that meet there.")
    tag: Tags | None = Field(None, description="The facet groups; by default the entry's name.")
    where: Where | None = Field(None, description="A condition at facet midpoints, in metres.")
    conductance: dict[str, Annotated[Value, Reads(_CONDUCTANCE)]] = Field(
        {}, description="The flux per unit of jump in pressure, by network; 0 seals."
    )

    @field_validator("between")
    @classmethod
    def _two_sides(cls, given: Any) -> Any:
        if given is not None and (len(given) != 2 or str(given[0]) == str(given[1])):
            raise ValueError(
                f"expected two different regions or cell groups, got {shown(list(given))}"
            )
        return given

    @model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        if not self.conductance and self.between is None:
            raise ValueError("needs a conductance, or `between` to report the flow across it")
        return self


_Point = Annotated[tuple[float, ...], ReadsVector(Quantity(units.LENGTH))]
_Flow = Annotated[Value, Reads(Quantity(units.FLOW, time=True))]
#: The keys that drive a bore. It takes one.
CONTROLS = ("flow", "pressure", "head")


class Well(Section):
    """A source at a point, or with a `radius` a bore that has a pressure of its own."""

    displaces = dict.fromkeys([*CONTROLS, "rate"], (*CONTROLS, "rate")) | {
        "at": ("path",),
        "path": ("at",),
    }

    at: _Point | None = Field(None, description="The point, which may lie on the boundary.")
    rate: dict[str, _Flow] | None = Field(
        None, description="The volume injected per time, by network; per unit depth in 2D."
    )
    path: tuple[_Point, ...] | None = Field(None, description="The corners of a bore's axis.")
    radius: Annotated[float, Reads(Quantity(units.LENGTH, POSITIVE))] | None = Field(
        None, description="That of a bore."
    )
    skin: Annotated[float, Reads(Quantity(units.PURE))] | None = Field(
        None, description="A bore's skin factor; by default 0."
    )
    storage: Annotated[float, Reads(Quantity(units.COMPLIANCE, NOT_NEGATIVE))] | None = Field(
        None, description="The volume that a bore takes up per unit of pressure; by default 0."
    )
    networks: Annotated[tuple[str, ...], OneOrMore] | None = Field(
        None, description="Those that a bore is open to; by default all."
    )
    flow: _Flow | None = Field(None, description="A bore's total flow, positive inward.")
    pressure: Annotated[Value, Reads(Quantity(units.PRESSURE, time=True))] | None = Field(
        None, description="A bore's pressure at its first point."
    )
    head: Annotated[Value, Reads(Quantity(units.LENGTH, time=True))] | None = Field(
        None, description="A bore's head."
    )

    @model_validator(mode="after")
    def _source_or_bore(self) -> Self:
        if self.radius is None:
            self._check_source()
        else:
            self._check_bore()
        if self.at is None and self.path is None:
            raise Mistake("at", "missing; give it, or a bore's path")
        return self

    def _check_source(self) -> None:
        if others := [key for key, item in self if item is not None and key not in ("at", "rate")]:
            raise Mistake(min(others), "belongs to a bore, which needs a radius")
        if not self.rate:
            raise Mistake("rate", "needs the rate of at least one network")

    def _check_bore(self) -> None:
        controls = [key for key in ("rate", *CONTROLS) if getattr(self, key) is not None]
        if len(controls) != 1 or self.rate is not None:
            got = " and ".join(controls) or "none"
            raise ValueError(f"a bore takes one of flow, pressure and head; got {got}")
        if self.networks is not None and not 0 < len(self.networks) == len(set(self.networks)):
            raise Mistake("networks", "expected at least one network, and each only once")
        if self.path is None:
            if self.at is not None and len(self.at) == 3:
                raise Mistake("at", "in 3D a bore has a length, so give its path")
        elif self.at is not None:
            raise Mistake("path", "stands for at, so give only one of the two")
        elif len(self.path) < 2 or len(set(map(len, self.path))) > 1:
            raise Mistake("path", "expected two or more points, each with the mesh's coordinates")
        elif any(math.dist(*ends) < (self.radius or 0) for ends in pairwise(self.path)):
            raise Mistake("path", "two successive points are nearer than the bore's radius")
