"""Fills the box around some borders with tetrahedra whose facets follow them, by fTetWild.

Hu, Schneider, Wang, Zorin and Panozzo, Fast Tetrahedral Meshing in the Wild, 2020.
"""

import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.errors import MpetError
from mpet_app.mesh.data import MeshData
from mpet_app.mesh.geometry import measures, signed_volumes
from mpet_app.mesh.scans.borders import Borders

ENVELOPE = 0.145
"""How far a facet may lie from a border, as a share of the size. Less costs many small cells."""

_PASSES = 14
"""The passes of fTetWild's optimisation. Eight leave dihedral angles under 5° in a brain."""

_TRIANGLES_PER_SQUARE = 7
"""The triangles kept for each size² of the borders. More only slow fTetWild down."""


def fill(borders: Borders, size: float) -> MeshData:
    """The mesh, with edges of about `size`."""
    origin = borders.points.mean(axis=0)
    points, triangles = _decimated((borders.points - origin) / size, borders.triangles)
    with tempfile.TemporaryDirectory(prefix="mpet_app-") as name:
        folder, script = Path(name), Path(__file__).with_name("tetwild.py")
        given = {"points": points, "triangles": triangles, "envelope": ENVELOPE, "passes": _PASSES}
        np.savez(folder / "borders.npz", **given)  # type: ignore[arg-type]
        done = subprocess.run([sys.executable, "-P", script], cwd=folder, capture_output=True)
        if done.returncode == -signal.SIGINT:
            raise KeyboardInterrupt
        if done.returncode:
            last_words = "\n".join(done.stderr.decode(errors="replace").splitlines()[-5:])
            raise MpetError(
                f"The mesher stopped with status {done.returncode}. It may have run out of memory, "
                f"so try a larger mesh.size.\n{last_words}".strip()
            )
        with np.load(folder / "cells.npz") as made:
            points, cells = origin + size * made["points"], made["cells"].astype(np.int64)
    clockwise = signed_volumes(points[cells]) < 0
    cells[clockwise, -2:] = cells[clockwise, :-3:-1]
    return MeshData(points, cells)


def _decimated(points: Array, triangles: Indices) -> tuple[Array, Indices]:
    """The surface with no more triangles than cells of size 1 need."""
    import pyvista

    wanted = _TRIANGLES_PER_SQUARE * measures(points[triangles]).sum()
    if wanted >= len(triangles):
        return points, triangles
    surface = pyvista.PolyData.from_regular_faces(points, triangles)
    surface = surface.decimate(1 - wanted / len(triangles), volume_preservation=True)
    return np.array(surface.points, dtype=float), np.array(surface.regular_faces)
