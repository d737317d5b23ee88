"""Users' files as text, however an editor or a spreadsheet saved them."""

import codecs
import logging
import os
import unicodedata
from pathlib import Path

from mpet_app.errors import InputError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 64 * 2**20

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")  # byte-order mark, zero-width space, DOS end of file
    | {"\u201c": '"', "\u201d": '"', "\u2212": "-"}
)


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends and plain spaces, quotes and minus signs."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    text = _decode(raw, path).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save a workbook's sheet as CSV")
    return plain_typography(text).replace("\r\n", "\n").replace("\r", "\n")


def plain_typography(text: str) -> str:
    """Undo what word processors and web pages do to pasted text."""
    return text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)


def locate(name: str, folder: Path) -> Path:
    """The absolute path of `name`, which may have been typed on Windows or macOS."""
    slashed = name.replace("\\", "/")
    spellings = [name, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    paths = [os.path.join(folder, os.path.expanduser(spelling)) for spelling in spellings]
    return Path(os.path.realpath(next(filter(os.path.exists, paths), paths[0])))


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{path} is not a text file, or it is cut off") from None
    # Digits and the micro sign are the same in all single-byte Windows code pages. A letter that
    # is misread can only make a name fail to match, which is reported.
    log.info("%s is not UTF-8; reading it as Windows-1252", path)
    return raw.decode("cp1252", errors="replace")
