"""Tables that are too long to copy into every step file, kept once beside them.

A file is named by its content, and is whole on the disk before any step file refers to it.
"""

import hashlib
import io
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array
from mpet_app.results import layout
from mpet_app.results.durable import replacing, writing

LONG = 1000
"""A table with more rows than this stays out of the step files."""


def keep(folder: Path, rows: Array) -> str:
    """Write the rows into a run's folder, unless they are there, and return their digest."""
    buffer = io.BytesIO()
    np.save(buffer, rows)
    digest = _digest(buffer.getvalue())
    if fetch(folder, digest) is None:
        path = folder / layout.table_name(digest)
        with writing(path):
            path.parent.mkdir(exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(buffer.getbuffer())
    return digest


def fetch(folder: Path, digest: str) -> Array | None:
    """The rows, or None if their file is lost or damaged."""
    try:
        content = (folder / layout.table_name(digest)).read_bytes()
    except OSError:
        return None
    return np.load(io.BytesIO(content)) if _digest(content) == digest else None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
