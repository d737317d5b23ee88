"""The largest mesh that is worth starting on."""

import contextlib
import os
from pathlib import Path

from mpet_app.errors import InputError

# Well below what any solver needs, so that only hopeless sizes are refused here.
BYTES_PER_CELL = 4000


def memory_at_hand() -> int:
    """The machine's memory in bytes, or its container's limit if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def check_cell_count(count: int, source: str) -> None:
    """Refuse `count` cells if the memory cannot hold them. `source` is the key or file at fault."""
    memory = memory_at_hand()
    limit = memory // BYTES_PER_CELL
    if count > limit:
        asked = f"{count:,}" if count < 10**15 else "over 10^15"
        raise InputError(
            f"{source}: {asked} cells are too many; the limit is {limit:,} with the "
            f"{memory / 1e9:.1f} GB of memory at hand. Use a coarser mesh."
        )
