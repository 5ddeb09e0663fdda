"""Decodes text however Windows and spreadsheets saved it."""

import codecs
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cobeam.text.inputs import announce

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a byte that is not UTF-8 means in Windows-1252, by the character that stands in for it.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(0xDC00 + byte)
    for byte in range(0x80, 0x100)
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class TextError(ValueError):
    """A file is not the text that it should be; the message names the cause."""


def lines_of(path: Path) -> Iterator[str]:
    """With plain line ends, and a replacement character for what cannot be decoded."""
    encoding = _encoding_of(path)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    with path.open(encoding=encoding, errors=errors) as file:
        for line in file:
            yield line if line.isascii() else _UNDECODED.sub("\ufffd", line.translate(_WINDOWS))


def read_text(path: Path) -> str:
    """The whole file, with plain line ends.

    A file that was edited on two systems may mix UTF-8 and Windows-1252, so each byte is tried.
    """
    encoding = _encoding_of(path)
    try:
        text = path.read_text(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError as error:
        raise _undecodable(error.start) from None
    mended = text.translate(_WINDOWS)
    if found := _UNDECODED.search(mended):
        raise _undecodable(len(text[: found.start()].encode(errors="surrogateescape")))
    return mended.lstrip("\ufeff").rstrip("\x1a\0")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise TextError(f"not valid JSON: {error}") from None


def _undecodable(byte: int) -> TextError:
    return TextError(f"byte {byte} is neither Unicode nor Windows-1252: save the file as UTF-8")


def _encoding_of(path: Path) -> str:
    """By the byte-order mark or the zero bytes of UTF-16, and else UTF-8."""
    announce(path)
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"
