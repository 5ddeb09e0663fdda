"""The TOML file of `cobeam serve`; docs/deployment.md has the format."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from cobeam import Network
from cobeam.arrays import choice, count
from cobeam.edge import RadioUnit
from cobeam.edge.server.engines import Tracking
from cobeam.network import MAX_ANTENNAS, noise_per_user, serving_mask
from cobeam.problem import DEFAULT_SLOT, MAX_USERS, checked_shape
from cobeam.ran.packer import FORMATS, Packer
from cobeam.realtime.link_adaptation import Scheduling
from cobeam.text import units
from cobeam.text.toml_tables import (
    NUMBER,
    Keys,
    Table,
    check_keys,
    levels,
    located,
    phase_errors,
    read_toml,
    require_keys,
)

VERSION = 1
_PLAIN = {"method": str, "options": dict, "threads": int, "listen": str, "share_on": str}
_KEYS: Keys = {
    **dict.fromkeys(("version", "stations", "users", "subbands", "rx", "streams"), int),
    **dict.fromkeys(("power", "noise", "phase_error"), (*NUMBER, list)),
    "antennas": (int, list),
    "cooperation": (str, list),
    "serving": list,
    "deadline": NUMBER,
    "keys": str,
    "peers": list,
    **_PLAIN,
    **{"encoding": str, "bits": int, "prbs": int, "slot": NUMBER, "radio_unit": list},
    **{"tones": int, "sounding_noise": (int, float, list), "max_rate": (int, float)},
    **{"layers": int, "mcs_table": str, "block_errors": NUMBER, "resource_blocks": int},
}
_UNIT_KEYS: Keys = {
    **dict.fromkeys(("address", "source"), str),
    **dict.fromkeys(("vlan", "priority", "mtu", "carrier", "full_scale"), int),
    **dict.fromkeys(("eaxc", "beam_ids"), list),
}


def describes_service(path: Path) -> bool:
    """A scenario file is TOML too, and has recordings."""
    try:
        return path.suffix.lower() == ".toml" and "recording" not in read_toml(path, VERSION)
    except (OSError, ValueError):
        return True  # `read` will name the cause


def read(path: Path) -> dict[str, Any]:
    """Fields of the service's settings, and the resource blocks of its `carrier` if known."""
    try:
        return _settings(path.parent, read_toml(path, VERSION))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _settings(folder: Path, table: Table) -> dict[str, Any]:
    check_keys("the file", table, _KEYS)
    require_keys(table, "antennas", "power", "noise", "users")
    antennas = table["antennas"]
    if isinstance(antennas, int):
        antennas = [antennas] * count("stations", table.get("stations", 1), most=MAX_ANTENNAS)
    if table.get("stations", len(antennas)) != len(antennas):
        raise ValueError(f"stations is {table['stations']}, but antennas lists {len(antennas)}")
    power, noise = (levels(key, table[key]) for key in ("power", "noise"))
    net = Network(
        antennas,
        power,
        noise,
        table.get("cooperation", "coherent"),
        table.get("serving"),
        phase_errors(table.get("phase_error", 0)),
    )
    shape = checked_shape(
        table.get("subbands", 1),
        table["users"],
        int(net.antennas.sum()),
        table.get("rx"),
        table.get("streams"),
    )
    serving_mask(net, shape.users)
    noise_per_user(net, shape.users)
    settings = {key: table[key] for key in _PLAIN if key in table}
    settings |= {"keys": located(folder, table["keys"])} if "keys" in table else {}
    if (packer := _packer(net, table)) is not None:
        # This refuses what could not be sent.
        packer.largest_payload(shape, table.get("layers", MAX_USERS))
    deadline = units.seconds("deadline", table.get("deadline", DEFAULT_SLOT))
    return settings | {
        "net": net,
        "shape": shape,
        "deadline": deadline,
        "peers": tuple(map(str, table.get("peers", ()))),
        "packer": packer,
        "tracking": tracking_from(table, Tracking(), _carrier(table, shape.subbands)),
        "carrier": _carrier(table, shape.subbands),
    }


def _carrier(table: Table, subbands: int) -> int | None:
    """Its resource blocks, where the radio units or the encoding give them."""
    carriers = [unit["carrier"] for unit in table.get("radio_unit", ()) if "carrier" in unit]
    return min(carriers, default=subbands * table["prbs"] if "prbs" in table else None)


def tracking_from(table: Table, known: Tracking, resource_blocks: int | None) -> Tracking:
    """`known` with the changes of a file's keys, or of flags that have their names.

    `resource_blocks` is for a scheduler that is given none.
    """
    changes: dict[str, Any] = {
        key: table[key] for key in ("tones", "max_rate", "sounding_noise") if key in table
    }
    scheduling: dict[str, Any] = {
        key: table[key] for key in ("layers", "mcs_table", "resource_blocks") if key in table
    }
    if "block_errors" in table:
        scheduling["target_block_errors"] = units.fraction("block_errors", table["block_errors"])
    if scheduling:
        if "layers" not in scheduling and known.scheduling is None:
            stray = next(iter(scheduling)).removeprefix("target_")
            raise ValueError(f"{stray} needs layers, which turns the scheduler on")
        usual = known.scheduling or Scheduling(resource_blocks=resource_blocks)
        changes["scheduling"] = dataclasses.replace(usual, **scheduling)
    return dataclasses.replace(known, **changes)


def _packer(net: Network, table: Table) -> Packer | None:
    if "encoding" not in table and "radio_unit" not in table:
        if stray := [key for key in ("bits", "prbs", "slot") if key in table]:
            raise ValueError(f"{stray[0]} needs an encoding, or [[radio_unit]] tables")
        return None
    encoding = choice("encoding", table.get("encoding", "oran-11"), FORMATS)
    if encoding.startswith("oran") and "slot" not in table:
        raise ValueError('it lacks slot, such as "500us", by which O-RAN messages are numbered')
    for key in ("bits", "slot", "radio_unit") if encoding.startswith("fapi") else ():
        if key in table:
            warnings.warn(f"{key} has no effect: it is for O-RAN's encodings", stacklevel=2)
    options: Table = {key: table[key] for key in ("bits", "prbs") if key in table}
    if "radio_unit" in table:
        options["units"] = [_radio_unit(*numbered) for numbered in enumerate(table["radio_unit"])]
    slot = units.seconds("slot", table.get("slot", DEFAULT_SLOT))
    return Packer(net, encoding, slot=slot, **options)


def _radio_unit(station: int, table: Table) -> RadioUnit:
    try:
        check_keys("radio_unit", table, _UNIT_KEYS)
        require_keys(table, "address")
        return RadioUnit(**table)
    except ValueError as error:
        raise ValueError(f"the radio unit of station {station}: {error}") from None
