"""A run's folder, opened for reading."""

from __future__ import annotations

import json
import logging
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml
from numpy.typing import NDArray

from mpet_app.errors import InputError
from mpet_app.results import layout, stepfile
from mpet_app.results.index import take_inventory
from mpet_app.results.series import read_series

if TYPE_CHECKING:
    import pyvista

logger = logging.getLogger(__name__)

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class SavedRun:
    """What a run has saved so far. Load the folder again to see what it has saved since.

    Attributes:
        folder: The run's folder.
        steps: The numbers of the saved steps.
        times: The times of the saved steps.
        summary: The content of `summary.json`.
        networks: The names of the fluid networks.
        dim: 2 or 3.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        if not self.folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the output folder of a run.")
        inventory = take_inventory(self.folder)
        if not inventory.times:
            damage = "".join(f" {message}" for message in inventory.damaged.values())
            raise InputError(f"{folder} holds no saved step of a run.{damage}")
        for message in inventory.damaged.values():
            logger.warning("%s It is left out.", message)
        self.steps: NDArray[np.int64] = np.array(list(inventory.times), dtype=np.int64)
        self.times: NDArray[np.float64] = np.array(list(inventory.times.values()))
        self.summary: dict[str, Any] = read_summary(self.folder)
        header = stepfile.read_header(self._path(-1))
        self.networks: list[str] = header.networks
        self.dim: int = header.dimension

    def __repr__(self) -> str:
        saved = f"{len(self.steps)} saved steps to t = {self.times[-1]:g}"
        return f"<{type(self).__name__} {self.folder}: {saved}>"

    @cached_property
    def series(self) -> dict[str, NDArray[Any]]:
        """The columns of `series.csv`: one entry per step, NaN where a step defines none."""
        return read_series(self.folder / layout.SERIES)

    @cached_property
    def axisymmetric(self) -> bool:
        """Whether the body is the 2D mesh turned about the y axis."""
        return bool(self._case.get("mesh", {}).get("axisymmetric"))

    @cached_property
    def tracers(self) -> dict[str, list[str]]:
        """The tracers of the last saved step, each with the networks that hold it."""
        arrays = stepfile.cell_array_names(self._path(-1))
        if not any(array.startswith("concentration_") for array in arrays):
            return {}
        porous = [name for name, entry in self._case["networks"].items() if "porosity" in entry]
        return dict.fromkeys(self._case["tracers"], porous)

    def grid(self, index: int = -1) -> pyvista.UnstructuredGrid:
        """The mesh and fields at `times[index]`."""
        import pyvista

        path = self._path(index)
        stepfile.verify(path)
        with stepfile.opened(path) as file:
            vtk = file[stepfile.VTK]
            cells = vtk["Connectivity"][()].reshape(-1, self.dim + 1)
            grid = pyvista.UnstructuredGrid({vtk["Types"][0]: cells}, vtk["Points"][()])
            for group, data in ("PointData", grid.point_data), ("CellData", grid.cell_data):
                for name, array in vtk[group].items():
                    data.set_array(array[()], name)
        return grid

    @cached_property
    def _case(self) -> dict[str, Any]:
        """That of the last saved step."""
        return yaml.load(stepfile.read_header(self._path(-1)).case, _Loader) or {}

    def _path(self, index: int) -> Path:
        if not -len(self.steps) <= index < len(self.steps):
            raise IndexError(f"index {index} is out of range: {len(self.steps)} steps are saved")
        return self.folder / layout.step_name(int(self.steps[index]))


def read_summary(folder: Path) -> dict[str, Any]:
    """The folder's summary; empty if it is lost, which must not keep anyone from the fields."""
    try:
        summary = json.loads((folder / layout.SUMMARY).read_bytes())
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}


def says(folder: Path, name: str, word: str) -> bool:
    """Whether the folder's case gives this section as this word, as in `time: steady`."""
    return bool(section(folder, name) == word)


def setting(folder: Path, name: str, key: str, default: Any) -> Any:
    """A key of the folder's case, or `default` if the key or the file is lost."""
    keys = section(folder, name)
    return (keys.get(key) if isinstance(keys, dict) else None) or default


def section(folder: Path, name: str) -> Any:
    """A section of the folder's case, or None if it or the file is lost."""
    try:
        return yaml.load((folder / layout.CONFIG).read_bytes(), _Loader)[name]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return None
