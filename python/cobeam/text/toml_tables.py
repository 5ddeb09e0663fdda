"""What the TOML formats share: decoding, a version, and checks of the keys."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobeam.text import units
from cobeam.text.decoding import read_text

Table = dict[str, Any]
Keys = Mapping[str, type | tuple[type, ...]]
NUMBER, NAME = (int, float, str), (str, int)


def read_toml(path: Path, version: int) -> Table:
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"not valid TOML: {error}. Put a value with a unit or a decimal comma in straight "
            "quotes, and a path with backslashes in single quotes"
        ) from None
    if (given := table.get("version", 1)) != version:
        raise ValueError(f"version must be {version}, unquoted, for this cobeam, got {given!r}")
    return table


def check_keys(kind: str, table: object, keys: Keys) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"each {kind} must be a [[{kind}]] table, got {table!r}")
    for key, value in table.items():
        if key not in keys:
            close = difflib.get_close_matches(key.lower(), keys, 1)
            hint = f"did you mean {close[0]}?" if close else f"known: {', '.join(keys)}"
            raise ValueError(f"{kind} has the unknown key {key!r}; {hint}")
        if not isinstance(value, keys[key]):
            raise ValueError(f"{key} in {kind} has the wrong type: {value!r}")


def located(folder: Path, name: str) -> Path:
    return folder / name.strip().replace("\\", "/")


def require_keys(table: Table, *keys: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise ValueError(f"it lacks {', '.join(missing)}")


def phase_errors(value: Any) -> float | list[float]:
    """Radians, from one angle or a list of them."""
    if isinstance(value, list):
        return [units.phase_error("phase_error", part) for part in value]
    return units.phase_error("phase_error", value)


def levels(name: str, value: Any) -> float | list[float]:
    """Watts, from one level or a list of them."""
    return (
        [units.watts(name, part) for part in value]
        if isinstance(value, list)
        else units.watts(name, value)
    )
