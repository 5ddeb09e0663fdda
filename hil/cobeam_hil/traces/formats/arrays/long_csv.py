"""Long-form CSV: a row per coefficient, with its indices and its value."""

import csv
import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cobeam.arrays import counted
from cobeam.text.decoding import lines_of
from cobeam_hil.traces.formats.arrays.axes import NAMES, arrange, axis_name, parse_axes
from cobeam_hil.traces.formats.arrays.complex_arrays import PART_NAMES
from cobeam_hil.traces.formats.csv_cells import Numbers, clean
from cobeam_hil.traces.formats.request import Request
from cobeam_hil.traces.formats.stored import Stored
from cobeam_hil.traces.trace import Provenance, Trace, TraceError, copy_with

_HEADER_WITHIN = 50  # lines
_VALUE_NAMES = ("h", "value", "csi", "channel", "coefficient")


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    values: list[int]  # the column of a complex value, or of its two parts
    indices: dict[str, int]


def read(request: Request) -> Trace:
    header = _find_header(request)
    numbers = Numbers(header.delimiter)
    labels: dict[str, dict[str, int]] = {axis: {} for axis in header.indices}
    places, values, lines = array("q"), array("d"), array("q")
    problems: Counter[str] = Counter()
    pending: TraceError | None = None  # forgiven only in the last row
    for line, row in _rows(request.path, header):
        if pending:
            raise pending
        try:
            value, index = _parse_row(row, header, numbers)
        except ValueError as error:
            pending = TraceError(f"line {line}: {error}")
            if _ends_in_newline(request.path) and len(row) > max(header.values):
                raise pending from None
            continue
        places.extend(
            seen.setdefault(i, len(seen)) for seen, i in zip(labels.values(), index, strict=True)
        )
        values.extend((value.real, value.imag))
        lines.append(line)
    if not lines:
        raise pending or TraceError("it has a header but no rows")
    numbers.check_consistent()
    problems["truncated last rows"] = int(pending is not None)

    order = {axis: _ordered(seen) for axis, seen in labels.items()}
    shape = tuple(len(names) for names in order.values())
    if math.prod(shape) > 100 * len(lines) + 1000:
        raise TraceError(f"its {len(lines)} rows cover almost none of the {shape} of its indices")
    columns = np.frombuffer(places, np.int64).reshape(len(lines), -1).T
    ranks = [np.argsort([labels[axis][name] for name in order[axis]]) for axis in order]
    flat = np.ravel_multi_index([r[c] for r, c in zip(ranks, columns, strict=True)], shape)
    _refuse_repeats(flat, lines, header)
    h = np.full(shape, np.nan, complex)
    h.flat[flat] = np.frombuffer(values, complex)
    h = _complete_slots(h, order, problems)

    parts = " + j ".join(header.names[column] for column in header.values)
    note = f"long-form CSV of {parts} by {', '.join(order)}"
    provenance = Provenance(request.path.name, notes=(note,)).counting(problems)
    trace = arrange(request.path, Stored.of(h), tuple(order), provenance)
    return copy_with(
        trace,
        user_names=tuple(order.get("user", ())),
        station_names=tuple(order.get("station", ())),
    )


def has_header(path: Path) -> bool:
    try:
        _find_header(Request(path))
    except (TraceError, csv.Error):
        return False
    return True


def _lines(path: Path) -> Iterator[str]:
    return (line.replace("\0", "").replace("\x1a", "") for line in lines_of(path))


def _ends_in_newline(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4))
        return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _find_header(request: Request) -> _Header:
    for line, text in enumerate(itertools.islice(_lines(request.path), _HEADER_WITHIN), 1):
        for delimiter in ",;\t| ":
            cells = next(
                csv.reader([text.lstrip("#%")], delimiter=delimiter, skipinitialspace=True), []
            )
            names = [clean(cell).lower() for cell in cells]
            values = _value_columns(names, request.key)
            if values and (indices := _index_columns(names, values, request.axes)):
                return _Header(line, delimiter, names, values, indices)
    wanted = f"the value columns {request.key}" if request.key else "real and imag (or h)"
    raise TraceError(
        f"no header row with {wanted} and index columns from {', '.join(NAMES)}; name other "
        "value columns with --key REAL,IMAG and say what the remaining ones are with --axes"
    )


def _value_columns(names: list[str], key: str | None) -> list[int]:
    choices: list[tuple[str, ...]] = [
        tuple(part.strip() for part in (key or "").lower().split(","))
    ]
    if key is None:
        stems = ("", "h_", "csi_", "h ")
        choices = [(stem + re_, stem + im) for stem in stems for re_, im in PART_NAMES]
        choices += [(name,) for name in _VALUE_NAMES]
    for choice in choices:
        if len(choice) <= 2 and all(name in names for name in choice):
            return [names.index(name) for name in choice]
    return []


def _index_columns(names: list[str], values: list[int], axes: str | None) -> dict[str, int]:
    others = [column for column, name in enumerate(names) if name and column not in values]
    named: dict[str, int] = {}
    for column in others:
        word = re.sub(r"[ _-]?(id|idx|index|no|number)$", "", names[column])
        if (axis := axis_name(word)) and (axis not in named or word == axis):
            if axis in named and names[named[axis]] == names[column]:
                raise TraceError(f"the header has two columns called {names[column]}")
            named[axis] = column
    wanted = () if axes is None else parse_axes(axes)
    if all(axis in named for axis in wanted):
        return {axis: named[axis] for axis in NAMES if axis in named}
    if len(wanted) != len(others):
        raise TraceError(
            f"axes has {counted(len(wanted), 'name')}, but the columns besides the value are "
            f"{', '.join(names[column] for column in others)}"
        )
    return {axis: others[wanted.index(axis)] for axis in NAMES if axis in wanted}


def _rows(path: Path, header: _Header) -> Iterator[tuple[int, list[str]]]:
    body = itertools.islice(_lines(path), header.line, None)
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    for raw in reader:
        row = [clean(cell) for cell in raw]
        if (
            any(row)
            and not row[0].startswith(("# ", "```"))
            and [c.lower() for c in row] != header.names
        ):
            yield header.line + reader.line_num, row


def _parse_row(row: list[str], header: _Header, numbers: Numbers) -> tuple[complex, list[str]]:
    if any(row[len(header.names) :]) or len(row) <= max(*header.values, *header.indices.values()):
        raise ValueError(
            f"{len(row)} cells under {len(header.names)} columns"
            + ("; decimal commas need quotes or semicolons" if len(row) > len(header.names) else "")
        )
    index = [numbers.label(axis, row[column]) for axis, column in header.indices.items()]
    if len(header.values) == 1:
        return numbers.complex(row[header.values[0]]), index
    return complex(*(numbers.real(row[column]) for column in header.values)), index


def _ordered(labels: dict[str, int]) -> list[str]:
    """Numbers in their order; names in that of the numbers in them, or else as they came."""
    try:
        return sorted(labels, key=float)
    except ValueError:
        if len({re.sub(r"\d+", "", label) for label in labels}) > 1:
            return list(labels)
        return sorted(labels, key=lambda label: [int(n) for n in re.findall(r"\d+", label)])


def _refuse_repeats(flat: np.ndarray, lines: "array[int]", header: _Header) -> None:
    order = np.argsort(flat, kind="stable")
    repeats = np.flatnonzero(np.diff(flat[order]) == 0)
    if repeats.size:
        first, second = (lines[row] for row in order[repeats[0] : repeats[0] + 2])
        raise TraceError(
            f"line {second} repeats the {', '.join(header.indices)} of line {first}; if another "
            "column tells them apart, say what each index column is with --axes"
        )


def _complete_slots(
    h: np.ndarray, order: dict[str, list[str]], problems: Counter[str]
) -> np.ndarray:
    missing = np.isnan(h)
    if "slot" in order and not (bad := missing.reshape(len(h), -1).any(axis=1)).all():
        problems["slots left out for missing coefficients"] = int(bad.sum())
        kept: np.ndarray = h[~bad]
        return kept
    if missing.any():
        first = zip(order.items(), np.argwhere(missing)[0], strict=True)
        where = ", ".join(f"{axis} {names[i]}" for (axis, names), i in first)
        raise TraceError(f"no slot is complete; the first value that is missing is {where}")
    return h
