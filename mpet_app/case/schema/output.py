"""The section `output`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, WrapValidator, model_validator

from mpet_app.case.messages import Mistake, shown
from mpet_app.case.schema.keys import (
    FilePath,
    Label,
    OneOrMore,
    ReadsList,
    ReadsVector,
    Section,
    Whole,
    one_of,
)
from mpet_app.case.values import units
from mpet_app.case.values.quantity import NOT_NEGATIVE, Quantity

Point = Annotated[tuple[float, ...], ReadsVector(Quantity(units.LENGTH))]
ProbeField = Annotated[Literal["head", "stress", "flux"], one_of("head", "stress", "flux")]

_DRAWN = (
    *(units.PRESSURE, units.LENGTH, units.VELOCITY, units.TIME),
    *(units.VOLUME, units.FLOW, units.FORCE),
)


def _picture_unit(text: str) -> str:
    if text.strip().lower() == "none":
        return "none"
    causes = set()
    for dimension in _DRAWN:
        try:
            return units.read_unit(text, dimension).text
        except ValueError as error:
            causes.add(str(error))
    if len(causes) == 1:
        raise ValueError(causes.pop())
    kinds = ", ".join(dimension.name for dimension in _DRAWN)
    raise ValueError(f"{shown(text)} has the wrong dimension; expected none or a unit of: {kinds}")


class Output(Section):
    """What a run writes, and where."""

    dir: FilePath | None = Field(
        None, description="The run's folder; by default outputs/<name>/<date_time>."
    )
    every: Annotated[int, Field(ge=0), Whole] | None = Field(
        None,
        description="Save every n-th step; 0 saves the first and last. By default about 25 in all.",
    )
    times: Annotated[
        tuple[float, ...],
        ReadsList(Quantity(units.TIME, NOT_NEGATIVE)),
        WrapValidator(
            lambda given, read: () if given in ([], ()) else tuple(sorted({*read(given)}))
        ),
    ] = Field((), description="Steps land on these times, and they are saved.")
    figures: bool = Field(True, description="Whether the run ends by making pictures.")
    film: bool = Field(False, description="Whether the pictures include a film.")
    units: Annotated[tuple[Annotated[str, AfterValidator(_picture_unit)], ...], OneOrMore] = Field(
        (), description="The units of pictures, such as [mmHg, mm, h]; none for bare numbers."
    )
    overwrite: bool = Field(False, description="Whether to replace a run in the same folder.")
    probes: dict[Label, Point] = Field(
        {}, description="Named points, in metres, whose values go into series.csv."
    )
    probe_fields: Annotated[tuple[ProbeField, ...], OneOrMore] = Field(
        (), description="What the probes report beside pressures and displacements."
    )

    @model_validator(mode="after")
    def _fields_need_probes(self) -> Self:
        if self.probe_fields and not self.probes:
            raise Mistake("probe_fields", "there is no probe to report them; give output.probes")
        return self
