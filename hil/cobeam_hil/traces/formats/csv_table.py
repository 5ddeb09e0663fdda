"""Named columns of a small CSV file, however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from cobeam.text.decoding import read_text
from cobeam_hil.traces.formats.csv_cells import clean
from cobeam_hil.traces.trace import TraceError

_HEADER_WITHIN = 50  # rows
Rows = list[tuple[int, list[str]]]


class MissingColumnsError(TraceError):
    """No row names all the columns."""


def read_columns(path: Path, columns: Mapping[str, Sequence[str]]) -> tuple[str, Rows]:
    """The delimiter, and each row's line and cells. `columns` gives each one's possible names."""
    text = unicodedata.normalize("NFC", read_text(path))
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [clean(cell) for cell in row]) for row in reader]
        for at, (_, header) in enumerate(rows[:_HEADER_WITHIN]):
            names = [re.sub(r"\s*[(\[].*", "", name).lstrip("# ").lower() for name in header]
            places = [
                [i for i, name in enumerate(names) if name in known] for known in columns.values()
            ]
            if all(places):
                for column, found in zip(columns, places, strict=True):
                    if len(found) > 1:
                        raise TraceError(f"it has {len(found)} columns for the {column}")
                body = [
                    (line, row)
                    for line, row in rows[at + 1 :]
                    if any(row) and row != header and not row[0].startswith(("#", "```"))
                ]
                return delimiter, [
                    (line, _cells(line, row, header, [found[0] for found in places]))
                    for line, row in body
                ]
    raise MissingColumnsError(f"it needs a header row with the columns {', '.join(columns)}")


def _cells(line: int, row: list[str], header: list[str], places: list[int]) -> list[str]:
    if any(row[len(header) :]):
        raise TraceError(
            f"line {line} has more cells than the header; is a decimal comma unquoted?"
        )
    for place in places:
        if place >= len(row) or not row[place]:
            raise TraceError(f"line {line} has no {header[place]}")
    return [row[place] for place in places]
