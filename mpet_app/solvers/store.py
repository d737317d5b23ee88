"""Holds large arrays in memory while there is room, and beyond that in a scratch file."""

import logging
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import psutil

from mpet_app.arrays import Array
from mpet_app.solvers.memory import memory_in_use

logger = logging.getLogger(__name__)

type Kept = Callable[[], Array]
"""Gives the array. One that is on disk takes memory only while the result lives."""


class Store:
    """Each rank decides for itself, so nothing here is collective.

    Args:
        limit: The bytes that this process may hold in all.
        short: Whether the room is known to be too small, so that idle vectors should not take any.
    """

    def __init__(self, limit: float = math.inf, short: bool = False) -> None:
        self._limit, self._short, self._end = limit, short, 0

    def beside(self) -> "Store":
        """One with the same limit and a file of its own, for vectors that may be dropped sooner."""
        return Store(self._limit, self._short)

    def fits(self, count: int) -> bool:
        """Whether the memory has room for so many more numbers."""
        return memory_in_use() + 8 * count <= self._limit

    def empty(self, *shape: int) -> Kept:
        """A new array that is read often."""
        on_disk = None if self.fits(math.prod(shape)) else self._on_disk(shape)
        return on_disk or in_memory(np.empty(shape))

    def keep(self, vector: Array) -> Kept:
        """`vector`, which is seldom read."""
        if (self._short or not self.fits(0)) and (kept := self._on_disk(vector.shape)):
            kept()[:] = vector
            return kept
        return in_memory(vector)

    def _on_disk(self, shape: tuple[int, ...]) -> Kept | None:
        size, start = 8 * math.prod(shape), self._end
        if not (size and (folder := scratch_folder())):
            return None
        try:
            # Without the reservation, a full disk would end the process at the first write.
            os.posix_fallocate(self._file.fileno(), start, size)
        except OSError as error:
            _warn_once(folder, error.strerror)
            return None
        self._end += size
        return lambda: np.asarray(np.memmap(self._file, float, "r+", start, shape))

    @cached_property
    def _file(self) -> "tempfile._TemporaryFileWrapper[bytes]":
        """It has no name, so it goes with the process however that ends."""
        file = tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file  # type: ignore[return-value]


@cache
def scratch_folder() -> Path | None:
    """$TMPDIR or its like, unless what is written there would stay in memory all the same."""
    if not hasattr(os, "posix_fallocate"):
        return None
    kinds = {Path(part.mountpoint): part.fstype for part in psutil.disk_partitions(all=True)}
    for folder in (Path(name).resolve() for name in (tempfile.gettempdir(), "/var/tmp")):
        kind = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), "")
        if kind not in ("tmpfs", "ramfs") and os.access(folder, os.W_OK):
            return folder
    return None


def scratch_room() -> float:
    """The bytes that the run may write there: half of what is free."""
    folder = scratch_folder()
    return shutil.disk_usage(folder).free / 2 if folder else 0.0


def in_memory(array: Array) -> Kept:
    """An array that has its memory already."""
    return lambda: array


@cache
def _warn_once(folder: Path, cause: str) -> None:
    logger.warning(
        "The recycled sweeps stay in memory, which is short, since %s cannot take them: %s. "
        "Set TMPDIR to a local disk with room.",
        folder,
        cause,
    )
