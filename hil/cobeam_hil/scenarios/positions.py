"""Where a user says that a scenario's stations stand."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import RealArray, as_array, count, require
from cobeam.network import MAX_ANTENNAS
from cobeam_hil.traces.formats.csv_cells import Numbers
from cobeam_hil.traces.formats.csv_table import MissingColumnsError, read_columns
from cobeam_hil.traces.formats.request import as_trace_errors, naming_errors

_GROUND = {"x": ("x", "x_m", "east", "easting"), "y": ("y", "y_m", "north", "northing")}
_HEIGHT = {"height": ("z", "z_m", "h", "height", "height_m")}
_TYPED = re.compile(r"[-+\d.eE,; ]*,[-+\d.eE,; ]*")
_FARTHEST = 1e8  # metres


def checked_positions(positions: ArrayLike) -> RealArray:
    array = np.array(as_array("positions", positions, "iuf"), np.float64)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(
            f"positions must have x and y, and perhaps the height, of each station; got the shape "
            f"{array.shape}"
        )
    count("stations", len(array), most=MAX_ANTENNAS)
    require("positions", array, np.abs(array) < _FARTHEST, "finite numbers of metres")
    require("the height", array[:, 2:], array[:, 2:] > 0, "positive")
    return array


def parse_positions(typed: str | Path) -> RealArray:
    """From pairs as in 0,0;100,0 or from the name of a CSV file."""
    if isinstance(typed, Path) or not _TYPED.fullmatch(typed):
        with naming_errors(Path(typed)), as_trace_errors():
            return checked_positions(_read(Path(typed)))
    with suppress(ValueError):
        return checked_positions(
            [[float(n) for n in one.split(",")] for one in typed.strip("; ").split(";")]
        )
    raise ValueError(
        f"positions must be x,y or x,y,height of each station, as in '0,0;100,0', got {typed!r}"
    )


def _read(path: Path) -> list[list[float]]:
    try:
        delimiter, rows = read_columns(path, _GROUND | _HEIGHT)
    except MissingColumnsError:
        delimiter, rows = read_columns(path, _GROUND)
    numbers, positions = Numbers(delimiter), []
    for line, cells in rows:
        try:
            positions.append([numbers.real(cell) for cell in cells])
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
    numbers.check_consistent()
    if not positions:
        raise ValueError("it has no stations")
    return positions
