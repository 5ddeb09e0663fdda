"""Decodes text however Windows and spreadsheets saved it."""

import codecs
from pathlib import Path

from cobeam_hil.common.inputs import announce
from cobeam_hil.traces.trace import TraceError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(path: Path) -> str:
    """By the byte-order mark or the zero bytes of UTF-16; else UTF-8, else Windows-1252."""
    announce(path)
    with path.open("rb") as file:
        head = file.read(1 << 20)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > min(len(head), 4096) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """The whole file, with plain line ends."""
    try:
        return path.read_text(encoding_of(path)).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        raise TraceError(
            f"byte {error.start} is neither Unicode nor Windows-1252: save the file as UTF-8"
        ) from None
