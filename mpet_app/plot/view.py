"""What a picture shows: its options, and the saved step that they name."""

import logging
import math
from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np

from mpet_app.errors import InputError
from mpet_app.plot.fields import unknown
from mpet_app.plot.units import quantity
from mpet_app.results import SavedRun

logger = logging.getLogger(__name__)

_MOST_DPI = 1200


class View(TypedDict, total=False):
    """The options of `picture`, `movie` and `show`. Each may be left out."""

    field: str | Sequence[str]
    """What to colour by, one panel each. `pressure`, the default, and `flux` are all networks."""
    time: float | str | None
    """The saved step nearest to this time. The default is the last step."""
    step: int | None
    """The saved step of this number."""
    change: bool
    """Show the fields less their values at the first saved step."""
    unit: str | Sequence[str]
    """Units to show, each for the quantities of its dimension: `["mmHg", "mm", "h"]`."""
    deform: float | Literal["auto"] | None
    """Show the deformed shape, with the displacement multiplied by this."""
    cut: str | None
    """Cut a 3D body open: `none`, `corner`, or up to three planes such as `x=10mm,y`."""
    slice: str | None
    """Show only these planes of a 3D body: `z`, `z=10mm` or `x,y,z`."""
    arrows: bool | str
    """Draw arrows of each panel's flux or displacement, or of the vector field named."""
    streamlines: bool | str
    """As `arrows`, with lines."""
    limits: Sequence[float | str] | None
    """The ends of the colour bars."""
    log: bool
    """Use a logarithmic colour scale."""
    cmap: str | None
    """The name of a Matplotlib colour map."""
    cells: bool
    """Show each cell's own value, where the default averages them at the vertices."""
    edges: bool
    """Draw the mesh."""
    true_scale: bool
    """Do not stretch the short side of a long body."""
    camera: Sequence[float] | None
    """The azimuth from the x axis and the elevation, in degrees."""
    dpi: float | None
    """Pixels per inch."""


def check(view: View) -> None:
    """Refuse what is wrong whatever the run holds."""
    for key in view:
        if key not in View.__annotations__:
            raise unknown("option", key, list(View.__annotations__))
    if view.get("cut") and view.get("slice"):
        raise InputError("Give cut or slice, not both.")
    deform, camera, dpi = view.get("deform"), view.get("camera"), view.get("dpi")
    if deform not in (None, "auto") and not _finite(deform):
        raise InputError(f"deform: give a number or auto, not {deform}.")
    if camera is not None and not (len(camera) == 2 and all(map(_finite, camera))):
        raise InputError(f"camera: give an azimuth and an elevation in degrees, not {camera}.")
    if dpi is not None and not (_finite(dpi) and 20 <= dpi <= _MOST_DPI):
        raise InputError(f"dpi: give a number from 20 to {_MOST_DPI}, not {dpi}.")
    limits = view.get("limits")
    if limits is not None and len(limits) != 2:
        raise InputError(f"limits: give the low end and the high end, not {limits}.")


def saved_index(result: SavedRun, time: float | str | None, step: int | None = None) -> int:
    """The place among the saved steps of the one that `time` or `step` names."""
    if time is not None and step is not None:
        raise InputError("Give time or step, not both.")
    steps = result.steps.tolist()
    if step is not None:
        if step not in steps:
            listed = steps if len(steps) <= 30 else [*steps[:10], "...", *steps[-10:]]
            saved = ", ".join(map(str, listed))
            raise InputError(f"step: {step} is not saved. The saved steps are {saved}.")
        return int(steps.index(step))
    if time is None:
        return len(steps) - 1
    wanted = quantity("time", time, "s")
    index = int(np.abs(result.times - wanted).argmin())
    # Loose enough to take back a time as the pictures print it.
    if not math.isclose(result.times[index], wanted, rel_tol=1e-3):
        first, last = result.times[[0, -1]]
        if not first <= wanted <= last:
            raise InputError(f"time: {time} is outside the saved times, {first:g} to {last:g} s.")
        logger.warning(
            "No step is saved at t = %g s; the nearest is at %g s.", wanted, result.times[index]
        )
    return index


def _finite(value: object) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value))
