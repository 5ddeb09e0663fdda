"""A TOML file that states a problem of `cobeam.swipt`; docs/swipt.md has the format."""

from pathlib import Path
from typing import Any

from cobeam import Network
from cobeam.swipt import Harvester
from cobeam.text import units
from cobeam.text.toml_tables import (
    NUMBER,
    Keys,
    Table,
    check_keys,
    levels,
    located,
    read_toml,
    require_keys,
)
from cobeam_hil.traces.formats.arrays.complex_arrays import find_channel
from cobeam_hil.traces.formats.arrays.containers import open_container
from cobeam_hil.traces.formats.request import as_trace_errors, naming_errors

VERSION = 1
_LEVELS = ("power", "noise", "fronthaul_power", "fronthaul_noise")
_KEYS: Keys = {
    "version": int,
    "problem": str,
    "channels": str,
    "origin": str,
    "antennas": (int, list),
    "groups": list,
    "weights": list,
    "streams": int,
    "fronthaul_streams": int,
    "harvester": dict,
    **dict.fromkeys((*_LEVELS, "energy_min"), (*NUMBER, list)),
}
_HARVESTER: Keys = {
    "saturation": NUMBER,
    "sensitivity": NUMBER,
    "steepness": (int, float),
    "offset": (int, float),
}


def describes_multicast(path: Path) -> bool:
    try:
        return path.suffix.lower() == ".toml" and "problem" in read_toml(path, VERSION)
    except (OSError, ValueError):
        return False  # the reader of scenario files will name the cause


def read(path: Path, flags: Table | None = None) -> tuple[dict[str, Any], str]:
    """The arguments of `swipt.solve`, and a description. `flags` replace the file's values."""
    with naming_errors(path), as_trace_errors():
        table = read_toml(path, VERSION) | (flags or {})
        arguments = _arguments(path.parent, table)
    origin = table.get("origin")
    kind = (
        f"{origin} channels"
        if origin
        else "it does not say if its channels are measured or synthetic"
    )
    return arguments, f"{path.name}: {kind}."


def _arguments(folder: Path, table: Table) -> dict[str, Any]:
    check_keys("the file", table, _KEYS)
    require_keys(table, "problem", "channels", "groups", *_LEVELS)
    if table["problem"] != "swipt":
        raise ValueError(f'problem must be "swipt", got {table["problem"]!r}')
    if table.get("origin", "measured") not in ("measured", "synthetic"):
        raise ValueError(f"origin must be measured or synthetic, got {table['origin']!r}")
    circuit = table.get("harvester", {})
    check_keys("harvester", circuit, _HARVESTER)
    circuit |= {
        key: units.watts(key, circuit[key])
        for key in circuit.keys() & {"saturation", "sensitivity"}
    }

    arguments = _channels(located(folder, table["channels"]), "energy_min" in table)
    heads, antennas = len(arguments["fronthaul_channels"]), arguments["h"].shape[-1]
    counts = table.get("antennas", antennas // max(heads, 1))
    watts = {key: levels(key, table[key]) for key in (*_LEVELS, "energy_min") if key in table}
    net = Network(
        [counts] * heads if isinstance(counts, int) else counts,
        watts.pop("power"),
        watts.pop("noise"),
    )
    plain = {
        key: table[key]
        for key in ("groups", "weights", "streams", "fronthaul_streams")
        if key in table
    }
    return arguments | watts | plain | {"net": net, "harvester": Harvester(**circuit)}


def _channels(path: Path, has_demands: bool) -> dict[str, Any]:
    with naming_errors(path):
        arrays = open_container(path).arrays
        wanted = ["h", "fronthaul_channels"] + ["energy_channels"] * (
            has_demands or "energy_channels" in arrays
        )
        found = {name: find_channel(arrays, name, 3)[1] for name in wanted}
        return {name: array.whole() for name, array in found.items()}
