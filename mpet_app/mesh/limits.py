"""The memory that a process may use, and the largest mesh that is worth starting on."""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from mpet_app.errors import InputError

# Well below what any solver needs, so that only hopeless sizes are refused here.
BYTES_PER_CELL = 4000


@functools.cache
def machine_memory(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the least limit of this process's control groups."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
            limits.append(int(file.read_text()))
    return min(limits)


def process_memory() -> float:
    """The bytes that `ulimit -v` lets this process fill. Idle mappings use up part of it."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    used = psutil.Process().memory_info()
    return limit - (used.vms - used.rss)


def _limit_files(root: Path) -> Iterator[Path]:
    """The limit files of this process's cgroups and their parents, v1 and v2, as Slurm sets."""
    paths = ["/"]
    with contextlib.suppress(OSError):
        entries = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
        paths += [path for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")]
    for path in map(PurePosixPath, paths):
        for group in path, *path.parents:
            for name in "memory.max", "memory.high":  # Past the second, a job all but stops.
                yield root / "sys/fs/cgroup" / group.relative_to("/") / name
            yield root / "sys/fs/cgroup/memory" / group.relative_to("/") / "memory.limit_in_bytes"


def check_cell_count(count: int, source: str) -> None:
    """Refuse `count` cells if the memory cannot hold them. `source` is the key or file at fault."""
    memory = int(min(machine_memory(), process_memory()))
    limit = memory // BYTES_PER_CELL
    if count > limit:
        asked = f"{count:,}" if count < 10**15 else "over 10^15"
        raise InputError(
            f"{source}: {asked} cells are too many; the limit is {limit:,} with the "
            f"{memory / 1e9:.1f} GB of memory at hand. Use a coarser mesh."
        )
