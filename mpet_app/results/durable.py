"""Writes files so that a kill or a full disk leaves either the old content or the new."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpet_app.errors import OutputError
from mpet_app.results import layout

_CURES = {
    errno.ENOSPC: "Free some space on that disk.",
    errno.EDQUOT: "Free some of your disk quota.",
    errno.EFBIG: "Raise the limit on the size of a file.",
    errno.EACCES: "Make the folder writable, or use another one.",
    errno.EPERM: "Make the folder writable, or use another one.",
    errno.EROFS: "Use a folder on a writable disk.",
}


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an `OutputError` that names `path`."""
    try:
        yield
    except OSError as error:
        cure = _CURES.get(error.errno or 0, "")
        raise OutputError(
            f"Cannot write {path}: {error.strerror or error}. {cure}".strip()
        ) from error


@contextlib.contextmanager
def replacing(path: Path, *, sync: bool = True) -> Iterator[Path]:
    """Give another name to write under, and rename that file to `path` if all goes well.

    With `sync`, the content and then the name reach the disk, so a power cut does no harm either.
    """
    partial = path.with_name(path.name + layout.PARTIAL)
    try:
        with writing(path):
            yield partial
            if sync:
                _sync(partial)
            partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    if sync:
        with contextlib.suppress(OSError):  # Not every file system can sync a folder.
            _sync(path.parent)


def write_text(path: Path, parts: Iterable[str], *, sync: bool = True) -> None:
    with replacing(path, sync=sync) as partial, partial.open("w", encoding="utf-8") as file:
        file.writelines(parts)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
