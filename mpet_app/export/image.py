"""A saved field on the voxels of a scan. It needs neither DOLFINx nor MPI."""

import logging
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpet_app.arrays import Indices
from mpet_app.errors import InputError
from mpet_app.images.labels import listed, read_labels
from mpet_app.images.raster import Raster
from mpet_app.images.volume import SUFFIXES
from mpet_app.images.writing import write_like
from mpet_app.plot import fields, style
from mpet_app.plot.scan import Scan
from mpet_app.plot.view import Times, saved_indices
from mpet_app.results import SavedRun, layout, stepfile
from mpet_app.results.durable import replacing

if TYPE_CHECKING:
    from mpet_app.export.turned import TurnedRaster

type AnyRaster = Raster | TurnedRaster

logger = logging.getLogger(__name__)


def to_image(
    result: SavedRun,
    field: str,
    like: str | PathLike[str],
    path: str | PathLike[str],
    *,
    times: Times = None,
    mask: str | PathLike[str] | None = None,
    labels: Sequence[int] | None = None,
) -> Path:
    """Write `field` in SI on the voxels of the image `like`, with NaN outside the body.

    An axisymmetric body is turned about the y axis, and its components x are radial.

    Args:
        path: A `.nii`, `.nii.gz`, `.mgz` or `.mgh` file.
        times: One or more saved times, or `all`. Several give a 4D image. The default is the last.
        mask: An image of labels. Its voxels that the mesh misses take the nearest cell.
        labels: Those of `mask` that count. The default is all but 0.
    """
    chosen, *others = fields.named(result, field)
    if others:
        names = ", ".join(each.name for each in (chosen, *others))
        raise InputError(f"field: {field} stands for {names}. An image takes one of them.")
    if labels is not None and mask is None:
        raise InputError("labels: these are the labels of a mask, and no mask is given.")
    indices = saved_indices(result, times, key="times", exact=True)
    steps = [result.folder / layout.step_name(int(result.steps[index])) for index in indices]
    mesh = stepfile.read_mesh_arrays(steps[0])
    points, cells = mesh["points"], mesh["cells"]
    scan = Scan(result, "like", like, points)
    outline = None if mask is None else Scan(result, "mask", mask, points)
    target = style.destination(path, SUFFIXES, spared=[like, mask])

    if result.axisymmetric:
        from mpet_app.export.turned import TurnedRaster  # late, since it needs PyVista

        raster: AnyRaster = TurnedRaster(result, scan)
    else:
        raster = Raster(scan.coordinates(points), cells, scan.volume.shape)
    if not raster.cells.size:
        raise scan.missed(points)
    if outline is not None:
        missed = _missed_voxels(raster, scan, outline, labels)
        raster.extend(missed, scan.volume.affine)

    def frames() -> Iterator[NDArray[np.float32]]:
        frame = np.full(scan.volume.shape, np.nan, dtype=np.float32, order="F")
        for step in steps:
            frame[tuple(raster.voxels.T)] = _values(step, chosen, raster, cells)
            yield frame

    suffix = next(suffix for suffix in SUFFIXES if target.name.lower().endswith(suffix))
    with replacing(target, sync=False) as partial:
        write_like(partial, suffix, scan.volume, scan.unit, result.times[indices], frames())
    unit = f" in {chosen.si}" if chosen.si else ""
    saved = ", ".join(f"{time:.10g}" for time in result.times[indices])
    logger.info("%s%s, on %d voxels, at t = %s s.", chosen.name, unit, len(raster.cells), saved)
    return target


def _values(
    step: Path, field: fields.Field, raster: AnyRaster, cells: Indices
) -> NDArray[np.float64]:
    """At the raster's voxels. They are read without PyVista, which is slow to import."""
    stepfile.verify(step)
    with stepfile.opened(step) as file:
        at_points, in_cells = (file[stepfile.VTK][kind] for kind in ("PointData", "CellData"))
        if field.array in at_points:
            return field.of(raster.interpolate(at_points[field.array][()][cells]))
        if field.array in in_cells:
            return field.of(in_cells[field.array][()])[raster.cells]
    raise InputError(f"field: {step} has no {field.array}. Run the case again to save it.")


def _missed_voxels(
    raster: AnyRaster, scan: Scan, mask: Scan, labels: Sequence[int] | None
) -> Indices:
    """The scan's voxels that lie on the mask and in no cell."""
    found = read_labels(mask.volume)
    wanted = found != 0 if labels is None else np.isin(found, labels)
    if not wanted.any():
        raise InputError(f"{mask.volume.name}: the selection is empty. It has {listed(found)}.")
    to_mask = np.linalg.solve(*(each.volume.affine_in_metres(each.unit) for each in (mask, scan)))
    if wanted.shape != scan.volume.shape or not np.allclose(to_mask, np.eye(4), atol=1e-4):
        from scipy.ndimage import affine_transform

        wanted = affine_transform(
            wanted, to_mask, output_shape=scan.volume.shape, order=0, mode="grid-constant"
        )
    count = np.count_nonzero(wanted)
    wanted[tuple(raster.voxels.T)] = False
    missed = np.argwhere(wanted)
    if len(missed) == count:
        raise InputError(f"{mask.volume.name}: none of its labelled voxels lies in the mesh.")
    logger.info(
        "%.1f%% of the mask lies outside the mesh, and is filled.", 100 * len(missed) / count
    )
    return missed
