"""Reads `series.csv`, of which a running or killed writer may have left half a row."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpet_app.errors import InputError

_EMPTY_CELL = re.compile(r",(?=,|$)")


def whole_lines(path: Path) -> Iterator[str]:
    """The lines that have their line end, without it. There are none if the file is absent."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            yield from (line[:-1] for line in file if line.endswith("\n"))
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def column_names(header: str) -> list[str]:
    return next(csv.reader([header]))


def read_series(path: Path) -> dict[str, NDArray[Any]]:
    """Each column by its name, with NaN for an empty cell."""
    lines = whole_lines(path)
    names = column_names(next(lines, ""))
    rows = [_EMPTY_CELL.sub(",nan", line) for line in lines]
    try:
        table = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
        columns = dict(zip(names, table.T.copy(), strict=True))
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    if "step" in columns:
        columns["step"] = columns["step"].astype(np.int64)
    return columns
