"""The sections `mesh`, `discretization`, `solver` and `output`."""

from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from mpet_app.case import presets, units
from mpet_app.case.messages import Mistake, shown, unknown
from mpet_app.case.quantity import NOT_NEGATIVE, POSITIVE, Measured, Quantity, Range
from mpet_app.case.schema_types import (
    FilePath,
    Label,
    Reads,
    ReadsList,
    ReadsVector,
    Section,
    Tags,
    Whole,
    one_of,
)

METHODS = ("fixed_stress", "plain", "minres", "direct")
MAX_DEGREE = 8

_SIDES = Range(1e-30, 1e30)  # far inside what makes a cell's measures overflow

_OneOrMore = BeforeValidator(
    lambda given: given if isinstance(given, list | tuple) else [given],
    json_schema_input_type=str | list[str],
)


class Box(Section):
    """A rectangle or a cuboid with a corner at the origin, split into triangles or tetrahedra."""

    size: Annotated[tuple[float, ...], ReadsVector(Quantity(units.LENGTH, _SIDES))] = Field(
        description="The length along each axis; bare numbers are in mesh.unit."
    )
    cells: tuple[Annotated[int, Field(ge=1), Whole], ...] = Field(
        description="The number of divisions along each axis."
    )

    @model_validator(mode="after")
    def _same_length(self) -> Self:
        if len(self.cells) != len(self.size):
            raise Mistake(
                "cells", f"wrong length {len(self.cells)}, as size has {len(self.size)} entries"
            )
        return self


class Mesh(Section):
    """The domain: a mesh file or a box."""

    file: FilePath | None = Field(None, description="The mesh file.")
    facets: Annotated[tuple[FilePath, ...], _OneOrMore] = Field(
        (), description="One or more further files with the mesh's facet tags."
    )
    groups: Label | None = Field(None, description="The cell array whose values are the groups.")
    keep: Tags | None = Field(None, description="The cell groups that form the body.")
    unit: Annotated[str, AfterValidator(lambda text: units.read_unit(text, units.LENGTH).text)] = (
        Field("m", description="The unit of the mesh's coordinates.")
    )
    box: Box | None = Field(None, description="A generated box, in place of a file.")
    refine: Annotated[int, Field(ge=0), Whole] = Field(
        0, description="The number of uniform refinements."
    )

    @property
    def scale(self) -> float:
        """Metres per unit of the file's coordinates, or of the box's size."""
        return units.read_unit(self.unit, units.LENGTH).factor

    @field_validator("box")
    @classmethod
    def _size_in_mesh_unit(cls, box: Box | None, info: ValidationInfo) -> Box | None:
        if box is None or "unit" not in info.data:
            return box
        scale = units.read_unit(info.data["unit"], units.LENGTH).factor
        size = [float(f"{s / scale:.15g}") if isinstance(s, Measured) else s for s in box.size]
        return box.model_copy(update={"size": tuple(size)})

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.box is None):
            raise ValueError("give either file or box" + ("" if self.box is None else ", not both"))
        for key in ("facets", "groups", "keep"):
            if self.box is not None and getattr(self, key):
                raise Mistake(key, "needs mesh.file; a box has its own groups")
        return self


class Discretization(Section):
    """The finite elements."""

    degree: Annotated[int, Field(ge=1, le=MAX_DEGREE), Whole] = Field(
        1, description="The degree l of the displacement; flux and pressure have degree l - 1."
    )
    displacement: Annotated[Literal["BDM", "BDFM"], one_of("BDM", "BDFM")] = Field(
        "BDM", description="The displacement's element; BDFM needs degree 2 or more."
    )

    @model_validator(mode="after")
    def _has_rigid_motions(self) -> Self:
        if self.displacement == "BDFM" and self.degree == 1:
            raise Mistake(
                "displacement",
                "BDFM needs degree 2 or more. At degree 1 it is the lowest Raviart-Thomas space, "
                "which holds neither rotations nor shear strain, so elasticity does not converge "
                "on it. Use BDM, or discretization.degree=2",
            )
        return self


class _ReadsStabilisation(Reads):
    def read(self, given: Any, folder: Path) -> Any:
        word = str(given).strip().lower()
        if word in ("auto", "paper"):
            return word
        if word.isalpha():
            raise ValueError(unknown("choice", given, ["auto", "paper"]) + ", or a number")
        return super().read(given, folder)

    def form(self) -> dict[str, Any]:
        return {"anyOf": [{"enum": ["auto", "paper"]}, super().form()]}


def _petsc_options(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    for name, setting in given.items():
        if not isinstance(setting, str | int | float | None):
            raise Mistake(name, f"expected a word or a number, got {shown(setting)}")
    return {name.lstrip("-"): setting for name, setting in given.items()}


PetscOptions = Annotated[
    dict[str, str | int | float | bool | None], BeforeValidator(_petsc_options)
]


class Petsc(Section):
    """PETSc options, with no prefix, that take precedence over the built-in ones."""

    mechanics: PetscOptions = Field({}, description="Options for the mechanics block.")
    flow: PetscOptions = Field({}, description="Options for the flow block.")


class SolverSettings(Section):
    """How each step is solved. A method's name alone stands for the section."""

    method: Annotated[Literal["fixed_stress", "plain", "minres", "direct"], one_of(*METHODS)] = (
        Field("fixed_stress", description="The solver, which solver=... also selects.")
    )
    rtol: Annotated[float, Reads(Quantity(units.PURE, Range(0, 1)))] = Field(
        1e-8, description="The relative residual at which a step ends."
    )
    max_iterations: Annotated[int, Field(ge=1), Whole] = Field(
        200, description="The most sweeps or Krylov iterations in a step; 1000 for minres."
    )
    L: Annotated[
        Literal["auto", "paper"] | float, _ReadsStabilisation(Quantity(units.PURE, NOT_NEGATIVE))
    ] = Field("auto", description="The stabilisation: auto, paper (plain's default) or a number.")
    linear: Annotated[
        Literal["auto", "direct", "multigrid"], one_of("auto", "direct", "multigrid")
    ] = Field("auto", description="How the mechanics and flow blocks are solved.")
    memory_mb: Annotated[float, Reads(Quantity(units.PURE, POSITIVE))] | None = Field(
        None, description="What the run may use in MiB, over all ranks; by default all at hand."
    )
    recycle: bool = Field(True, description="Whether fixed_stress reuses sweeps across steps.")
    recycle_memory_mb: Annotated[float, Reads(Quantity(units.PURE, POSITIVE))] | None = Field(
        None, description="The recycled basis's memory cap in MiB; by default automatic."
    )
    petsc: Petsc = Field({}, description="PETSc options for each block.")  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _over_preset(cls, given: Any) -> Any:
        given = {"method": given} if isinstance(given, str) else given
        if not isinstance(given, dict):
            return given
        method = str(given.get("method")).strip().lower()
        preset = presets.solver(method) if method in METHODS else {}
        return preset | {key: entry for key, entry in given.items() if entry is not None}

    def ignored(self) -> list[str]:
        """The keys that differ from their defaults, although `method` has no use for them."""
        recycling = ["recycle", "recycle_memory_mb"]
        unused = {
            "fixed_stress": [],
            "plain": recycling,
            "minres": ["L", *recycling],
            "direct": [
                "L",
                "max_iterations",
                "linear",
                "petsc.mechanics",
                "petsc.flow",
                *recycling,
            ],
        }[self.method]
        usual = SolverSettings.model_validate(self.method)
        keys = [key for key in unused if attrgetter(key)(self) != attrgetter(key)(usual)]
        return [key for key in keys if (key, self.linear) != ("linear", "direct")]


Point = Annotated[tuple[float, ...], ReadsVector(Quantity(units.LENGTH))]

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
    units: Annotated[tuple[Annotated[str, AfterValidator(_picture_unit)], ...], _OneOrMore] = Field(
        (), description="The units of pictures, such as [mmHg, mm, h]; none for bare numbers."
    )
    overwrite: bool = Field(False, description="Whether to replace a run in the same folder.")
    probes: dict[Label, Point] = Field(
        {}, description="Named points, in metres, whose values go into series.csv."
    )
