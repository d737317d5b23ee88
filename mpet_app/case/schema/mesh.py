"""The section `mesh`."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mpet_app.case.messages import Mistake
from mpet_app.case.schema.keys import (
    FilePath,
    Label,
    OneOrMore,
    Reads,
    ReadsVector,
    Section,
    Tags,
    Where,
    Whole,
    one_of,
)
from mpet_app.case.schema.scans import DISPLACES, ImageOrFalse, LabelGroups, Surfaces, check_source
from mpet_app.case.values import units
from mpet_app.case.values.quantity import Measured, Quantity, Range

_SIDES = Range(1e-30, 1e30)  # far inside what makes a cell's measures overflow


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


class Zone(Section):
    """A part of the mesh that is refined until no edge there is longer than `size`."""

    tag: Tags | None = Field(None, description="Cell or facet groups; by default the entry's name.")
    where: Where | None = Field(None, description="A condition on the coordinates, in metres.")
    size: Annotated[float, Reads(Quantity(units.LENGTH, _SIDES))] = Field(
        description="The longest edge that is left there; a bare number is in metres."
    )


class Mesh(Section):
    """The domain: a mesh file, a box, or a scan or surfaces to be meshed."""

    displaces = DISPLACES

    file: FilePath | None = Field(None, description="The mesh file.")
    facets: Annotated[tuple[FilePath, ...], OneOrMore] = Field(
        (), description="One or more further files with the mesh's facet tags."
    )
    groups: Label | None = Field(None, description="The cell array whose values are the groups.")
    keep: Tags | None = Field(None, description="The cell groups that form the body.")
    seams: Annotated[Literal["join", "open"], one_of("join", "open")] | None = Field(
        None, description="What to do where cells touch but share no nodes."
    )
    unit: Annotated[str, AfterValidator(lambda text: units.read_unit(text, units.LENGTH).text)] = (
        Field("m", description="The unit of the mesh's coordinates.")
    )
    box: Box | None = Field(None, description="A generated box, in place of a file.")
    scan: FilePath | None = Field(None, description="An image of labels to mesh.")
    labels: LabelGroups = Field({}, description="The scan's labels that form each cell group.")
    surfaces: Surfaces = Field({}, description="The surface around each cell group, to mesh.")
    size: Annotated[float, Reads(Quantity(units.LENGTH, _SIDES))] | None = Field(
        None, description="The edge length in a scan or surfaces; a bare number is in mesh.unit."
    )
    surface_ras: ImageOrFalse | None = Field(
        None, description="The FreeSurfer image in whose surface coordinates the mesh is."
    )
    refine: Annotated[int, Field(ge=0), Whole] = Field(
        0, description="The number of uniform refinements."
    )
    zones: dict[Label, Zone] = Field({}, description="Parts that are then refined further.")
    thickness: Annotated[float, Reads(Quantity(units.LENGTH, _SIDES))] | None = Field(
        None, description="That of a 2D body, in place of a unit depth; a bare number is in metres."
    )

    axisymmetric: bool = Field(
        False, description="Whether the body is the 2D mesh turned about the y axis."
    )

    @property
    def is_whole_body(self) -> bool:
        """Whether a 2D mesh stands for a 3D body, and not for a unit depth of one."""
        return self.axisymmetric or self.thickness is not None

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

    @field_validator("size")
    @classmethod
    def _length_in_mesh_unit(cls, size: float | None, info: ValidationInfo) -> float | None:
        if not isinstance(size, Measured) or "unit" not in info.data:
            return size
        return float(f"{size / units.read_unit(info.data['unit'], units.LENGTH).factor:.15g}")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        check_source(dict(self))
        if self.axisymmetric and self.thickness is not None:
            raise Mistake("thickness", "an axisymmetric body is a full turn, so it takes none")
        for key in ("facets", "groups", "keep"):
            if self.box is not None and getattr(self, key):
                raise Mistake(key, "needs mesh.file; a box has its own groups")
        return self
