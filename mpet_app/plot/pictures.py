"""Pictures, films and the window: what is checked here is drawn by the worker."""

import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Unpack

from mpet_app.console import as_argument
from mpet_app.errors import InputError, MpetError
from mpet_app.plot import fields, style, worker
from mpet_app.plot.bare import BareMesh
from mpet_app.plot.view import View, check, shown_indices
from mpet_app.results import SavedRun, layout
from mpet_app.results.result import says, section, setting

logger = logging.getLogger(__name__)


def picture(
    result: SavedRun, path: str | PathLike[str] | None = None, **view: Unpack[View]
) -> Path:
    """Draw fields at saved times into a PNG, JPEG, PDF or SVG file, and return its path.

    The default path is `figures/<field>_<step>.png` in the run's folder. `View` has the options.
    """
    indices = _checked_indices(result, view)
    if path is None:
        stem = fields.stem(view.get("field", "pressure"))
        steps = "+".join(f"{step:06d}" for step in result.steps[indices])[:100]
        turned = "_turned" if view.get("turned") else ""
        path = result.folder / layout.FIGURES / f"{stem}{turned}_{steps}.png"
    target = style.destination(path, style.FORMATS)
    worker.call("drawing", "pictures", result, indices, {target: view})
    return target


def mesh_picture(mesh: BareMesh, path: Path) -> Path:
    """Draw a mesh's edges, with a colour for each of its tags."""
    worker.call("drawing", "pictures", mesh, [0], {path: {"field": "region", "edges": True}})
    return path


def movie(
    result: SavedRun, path: str | PathLike[str], *, fps: float = 6, **view: Unpack[View]
) -> Path:
    """Write an MP4 or a GIF with one frame for each saved step, and one colour range for all."""
    _checked_indices(result, view)
    if view.get("time") is not None or view.get("step") is not None:
        raise InputError("A movie shows every saved step. Leave out time and step.")
    if not 0.1 <= fps <= 50:
        raise InputError(f"fps: give a number from 0.1 to 50, not {fps}.")
    target = style.destination(path, (".mp4", ".gif"))
    logger.info("Drawing %d frames.", len(result.steps))
    worker.call("drawing", "film", result, view, target, fps)
    return target


def show(result: SavedRun, **view: Unpack[View]) -> None:
    """Open a window with a time slider, and wait until it is closed."""
    index, *others = _checked_indices(result, view)
    if others or view.get("over"):
        raise InputError("A window starts at one time, and shows no image. Draw a picture instead.")
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise InputError("A window needs a screen, and DISPLAY is not set. Draw a movie instead.")
    worker.call("window", "show", result, view, index)


def default_figures(folder: str | PathLike[str]) -> list[Path]:
    """Draw the figures that end a run, and return those made. A failure is only logged."""
    made, failures = standard_set(SavedRun(folder))
    for failure in failures:
        logger.warning(
            "%s\nThen draw the figures with: python -m mpet_app.plot %s",
            failure,
            as_argument(Path(folder)),
        )
    return made


def standard_set(result: SavedRun) -> tuple[list[Path], list[MpetError]]:
    """Draw the last step and the series into the run's folder: the files, and what went wrong."""
    figures = result.folder / layout.FIGURES
    views = {figures / f"{name}.png": view for name, view in _standard_views(result).items()}
    made: list[Path] = []
    failures: list[MpetError] = []
    try:
        style.destination(next(iter(views)), style.FORMATS)
    except MpetError as error:
        return [], [error]
    # Apart, so that the series are plotted where the fields cannot be.
    with ThreadPoolExecutor() as pool:
        jobs = [
            pool.submit(worker.call, "drawing", "pictures", result, [-1], views),
            pool.submit(worker.call, "curves", "series", result),
        ]
    for job in jobs:
        try:
            made += job.result()
        except MpetError as error:
            failures.append(error)
    if setting(result.folder, "output", "film", False) and not failures:
        field = "concentration" if result.tracers else "pressure"
        try:
            made.append(movie(result, figures / f"{field}.mp4", field=field))
        except MpetError as error:
            failures.append(error)
    return made, failures


def _standard_views(result: SavedRun) -> dict[str, View]:
    views: dict[str, View] = {"pressure": {"field": "pressure"}}
    if not says(result.folder, "solid", "rigid"):
        views["displacement"] = {"field": "displacement", "deform": "auto"}
    together: View = {"field": list(views), "deform": "auto" if "displacement" in views else None}
    start = setting(result.folder, "time", "start", "given")
    if start != "given":  # Such a start, as under gravity, may dwarf all that follows it.
        views["change"] = together | {"change": True}
    if result.axisymmetric:
        dwarfed = start in ("equilibrium", "steady") or any(section(result.folder, "gravity") or ())
        views["turned"] = together | {"turned": True, "change": dwarfed and len(result.steps) > 1}
    if result.tracers:
        views["concentration"] = {"field": "concentration"}
    return views


def _checked_indices(result: SavedRun, view: View) -> list[int]:
    check(view)
    fields.named(result, view.get("field", "pressure"))
    return shown_indices(result, view)
