"""The names of the files in a run's folder."""

import re
from pathlib import Path

CONFIG = "config.yaml"
INDEX = "fields.vtkhdf.series"
OLD_PARAVIEW_INDEX = "fields.hdf.series"
SERIES = "series.csv"
SUMMARY = "summary.json"
LOG = "run.log"
STEPS = "steps"
TABLES = "tables"
FIGURES = "figures"

PARTIAL = ".partial"
"""Added to a file's name until the file is whole."""

DAMAGED = ".damaged"
"""Added to the name of a step file that a restart has passed over."""

_STEP_FILE = re.compile(r"([0-9]{6}|[1-9][0-9]{6,})\.vtkhdf")


def step_name(step: int) -> str:
    """The path of a step file, relative to the run's folder."""
    return f"{STEPS}/{step:06d}.vtkhdf"


def table_name(digest: str) -> str:
    """The path of a long table's rows, relative to the run's folder."""
    return f"{TABLES}/{digest}.npy"


def kept_tables(folder: Path, suffix: str = "") -> list[Path]:
    return sorted(folder.glob(table_name("[0-9a-f]" * 32) + suffix))


def saved_steps(folder: Path, suffix: str = "") -> list[int]:
    """The steps that have a file in the folder, with `suffix` after its name, in rising order."""
    names = (path.name.removesuffix(suffix) for path in (folder / STEPS).glob(f"*.vtkhdf{suffix}"))
    return sorted(int(found[1]) for name in names if (found := _STEP_FILE.fullmatch(name)))
