"""A mesh with no results, in the guise of a run, so that it is drawn as runs are."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mpet_app.arrays import Array, Indices
from mpet_app.results import SavedRun

if TYPE_CHECKING:
    import pyvista


class BareMesh(SavedRun):
    """One step at rest, whose field `region` holds the cells' `tags`, which may have `names`."""

    def __init__(self, points: Array, cells: Indices, tags: Indices, names: dict[int, str]) -> None:
        self._points, self._cells, self._tags, self.names = points, cells, tags, names
        self.folder, self.dim = Path(os.devnull), points.shape[1]
        self.steps, self.times = np.zeros(1, dtype=np.int64), np.zeros(1)
        self.summary, self.networks, self.tracers, self.axisymmetric = {}, [], {}, False

    def grid(self, index: int = -1) -> "pyvista.UnstructuredGrid":
        import pyvista

        kind = pyvista.CellType.TRIANGLE if self.dim == 2 else pyvista.CellType.TETRA
        points = np.pad(self._points, [(0, 0), (0, 3 - self.dim)])
        grid = pyvista.UnstructuredGrid({kind: self._cells}, points)
        grid.point_data["displacement"], grid.cell_data["region"] = 0 * points, self._tags
        return grid
