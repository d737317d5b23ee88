"""An image as the case names it. `mesh.images` samples it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpet_app.case.messages import Mistake, unknown
from mpet_app.case.values.bounds import Range
from mpet_app.case.values.components import Order

AXES = ("voxel", "radiological", "world")


@dataclass(frozen=True)
class Image:
    """Where a value's voxels are, and how to read them.

    Attributes:
        valid: The key's range, which holds for a tensor's eigenvalues.
        order: That of a tensor's components.
        axes: Those along which the components are given.
        fallback: In the voxels' unit, for cells outside the image or on an invalid voxel.
    """

    path: Path
    valid: Range
    order: Order | None = None
    axes: str | None = None
    fallback: float | None = None

    def plain(self) -> dict[str, Any]:
        """As a case file gives it. Saved runs keep the image's samples under this text."""
        order = list(self.order) if isinstance(self.order, tuple) else self.order
        return {
            "image": str(self.path),
            "order": order,
            "axes": self.axes,
            "fallback": self.fallback,
        }


def read_axes(given: Any) -> str | None:
    """One of `AXES`, if any is given."""
    if given is not None and str(given).lower() not in AXES:
        raise Mistake("axes", unknown("choice", given, AXES))
    return given and given.lower()
