"""Renders pictures and films with no screen. This runs in the worker process."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pyvista as pv
from PIL import Image

from mpet_app.errors import OutputError
from mpet_app.plot import renderer, style
from mpet_app.plot.page import Page, Pixels
from mpet_app.plot.scene import Scene
from mpet_app.plot.view import View
from mpet_app.results import SavedRun
from mpet_app.results.durable import replacing

_FILM_DPI = {".mp4": 150, ".gif": 100}
_OUTLINE = 0.6 / 72
"""In inches."""

_ENCODERS = {
    # H.264 in yuv420p plays everywhere, and needs sides of even length.
    ".mp4": (
        "libx264",
        "yuv420p",
        ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-crf", "18", "-f", "mp4"],
    ),
    # One palette for the whole film, so that the colour bars do not flicker.
    ".gif": (
        "gif",
        "pal8",
        ["-vf", "split[a][b];[a]palettegen[p];[b][p]paletteuse=dither=none", "-f", "gif"],
    ),
}


def pictures(result: SavedRun, index: int, views: dict[Path, View]) -> list[Path]:
    with style.applied():
        for path, view in views.items():
            dpi = view.get("dpi") or style.DPI
            for page in _pages(Scene(result, view, [index]), [index], dpi):
                style.save(page.figure, path, dpi)
    return list(views)


def film(result: SavedRun, view: View, path: Path, fps: float) -> Path:
    indices = range(len(result.steps))
    suffix = path.suffix.lower()
    with style.applied(), replacing(path, sync=False) as partial:
        partial.touch()
        scene = Scene(result, view, indices)
        pages = _pages(scene, indices, view.get("dpi") or _FILM_DPI[suffix])
        _encode((page.pixels() for page in pages), partial, suffix, fps)
        if not partial.stat().st_size:
            raise OutputError(f"Cannot write {path}: the encoder left it empty.")
    return path


def _pages(scene: Scene, indices: Sequence[int], dpi: float) -> Iterator[Page]:
    """One page, filled with each step in turn."""
    page = Page(scene, dpi, scene.frame(indices[-1]).caption)
    # Rendering at twice the size smooths the edges with any GL driver.
    factor = 2 if dpi <= 400 else 1
    size = [factor * max(round(inches * dpi), 1) for inches in page.panel]
    plotter = pv.Plotter(off_screen=True, window_size=size, lighting="none")
    with contextlib.closing(plotter):
        plotter.disable_anti_aliasing()
        renderer.aim(plotter, scene)
        for index in indices:
            frame = scene.frame(index)
            panels = []
            for scale in scene.scales:
                renderer.dress(plotter, scene, frame, scale, _OUTLINE * dpi * factor)
                plotter.render()
                panels.append(np.asarray(Image.fromarray(plotter.screenshot()).reduce(factor)))
            page.fill(panels, frame.caption)
            yield page


def _encode(frames: Iterator[Pixels], path: Path, suffix: str, fps: float) -> None:
    first = next(frames)
    codec, pixel_format, options = _ENCODERS[suffix]
    encoder = imageio_ffmpeg.write_frames(
        str(path),
        first.shape[1::-1],
        fps=fps,
        codec=codec,
        pix_fmt_out=pixel_format,
        quality=None,
        macro_block_size=1,
        output_params=options,
    )
    with contextlib.closing(encoder):
        encoder.send(None)
        encoder.send(first)
        for frame in frames:
            encoder.send(frame)
