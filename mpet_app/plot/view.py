"""What a picture shows: its options, and the saved step that they name."""

import logging
import math
from collections.abc import Sequence
from os import PathLike
from typing import Literal, TypedDict

import numpy as np

from mpet_app.arrays import Array
from mpet_app.errors import InputError
from mpet_app.plot.fields import unknown
from mpet_app.plot.units import quantity
from mpet_app.results import SavedRun

logger = logging.getLogger(__name__)

_MOST_DPI = 1200
_MOST_TIMES = 24
"""In one picture."""

type Times = float | str | Sequence[float | str] | None


class View(TypedDict, total=False):
    """The options of `picture`, `movie` and `show`. Each may be left out."""

    field: str | Sequence[str]
    """What to colour by, one panel each. `pressure`, the default, and `flux` are all networks."""
    time: Times
    """The saved step nearest to this time, by default the last. Several stand side by side."""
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
    turned: bool
    """Show an axisymmetric run's whole body, less a quarter, in place of its section."""
    over: str | PathLike[str] | None
    """A NIfTI or MGZ image, to show in grey under a slice or a 2D body."""
    opacity: float | None
    """That of the colours over the image, from 0 to 1."""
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
    if (opacity := view.get("opacity")) is not None:
        if not (_finite(opacity) and 0 <= opacity <= 1):
            raise InputError(f"opacity: give a number from 0 to 1, not {opacity}.")
        if not view.get("over"):
            raise InputError("opacity: it is that over an image, so give over too.")
    limits = view.get("limits")
    if limits is not None and len(limits) != 2:
        raise InputError(f"limits: give the low end and the high end, not {limits}.")


def shown_indices(result: SavedRun, view: View) -> list[int]:
    """The places among the saved steps of those that a picture's `time` or `step` names."""
    time, step, steps = view.get("time"), view.get("step"), result.steps.tolist()
    if step is None:
        if len(indices := saved_indices(result, time)) > _MOST_TIMES:
            raise InputError(
                f"time: a picture holds {_MOST_TIMES} times, not {len(indices)}. Draw a movie."
            )
        return indices
    if time is not None:
        raise InputError("Give time or step, not both.")
    if step not in steps:
        listed = steps if len(steps) <= 30 else [*steps[:10], "...", *steps[-10:]]
        saved = ", ".join(map(str, listed))
        raise InputError(f"step: {step} is not saved. The saved steps are {saved}.")
    return [steps.index(step)]


def saved_indices(
    result: SavedRun, times: Times, key: str = "time", exact: bool = False
) -> list[int]:
    """The places among the saved steps of those nearest to `times`, or `all`, or else the last.

    Args:
        exact: Refuse a time that is not saved. It is for files that cannot state their times.
    """
    listed = np.atleast_1d(np.array([] if times is None else times, dtype=object)).tolist()
    if "all" in listed:
        return list(range(len(result.times)))
    indices = [_nearest(result.times, time, key, exact) for time in listed]
    return list(dict.fromkeys(indices)) or [len(result.times) - 1]


def _nearest(saved: Array, time: float | str, key: str, exact: bool) -> int:
    wanted = quantity(key, time, "s")
    index = int(np.abs(saved - wanted).argmin())
    # Loose enough to take back a time as the pictures print it.
    if math.isclose(saved[index], wanted, rel_tol=1e-3):
        return index
    if not saved[0] <= wanted <= saved[-1]:
        raise InputError(
            f"{key}: {time} is outside the saved times, {saved[0]:g} to {saved[-1]:g} s."
        )
    absence = f"No step is saved at t = {wanted:g} s; the nearest is at {saved[index]:.10g} s."
    if exact:
        raise InputError(f"{key}: {absence} A run saves the times under output.times.")
    logger.info("%s", absence)
    return index


def _finite(value: object) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value))
