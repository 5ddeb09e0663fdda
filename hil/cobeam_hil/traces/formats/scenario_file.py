"""A TOML file that composes recordings into one network; docs/traces.md has the format."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from cobeam import Network
from cobeam.arrays import count, counted
from cobeam.text import units
from cobeam.text.toml_tables import (
    NAME,
    NUMBER,
    Keys,
    Table,
    check_keys,
    located,
    phase_errors,
    read_toml,
)
from cobeam_hil.traces import formats
from cobeam_hil.traces.calibrate import with_snr
from cobeam_hil.traces.compose import Link, compose
from cobeam_hil.traces.formats.request import Request, as_trace_errors, naming_errors
from cobeam_hil.traces.paths import OCCUPIED, PathTrace, parse_sampling
from cobeam_hil.traces.radio_model import parse_radio_model
from cobeam_hil.traces.reshape import group_tones, pick_antennas, pick_rx, with_users
from cobeam_hil.traces.trace import Origin, Trace, TraceError, copy_with, labels_of, network_of

VERSION = 1
_TOP_LEVEL_FLAGS = ("subbands", "speed", "bandwidth", "slot", "slots", "users")
_WIFI = ("csi_tool", "nexmon", "picoscenes")
_OUT_OF_PHASE = np.pi / 2  # a phase error that says as much
_KEYS: dict[str, Keys] = {
    "the file": {
        "version": int,
        "slot": NUMBER,
        "noise": NUMBER,
        "snr": NUMBER,
        "power": NUMBER,
        "cooperation": str,
        "subbands": int,
        "origin": str,
        "simultaneous": bool,
        "bandwidth": NUMBER,
        "speed": NUMBER,
        "tones": int,
        "max_rate": NUMBER,
        "phase_error": NUMBER,
        "phase_drift": NUMBER,
        "phase_walk": NUMBER,
        "clock_offset": NUMBER,
        "timing_offset": NUMBER,
        "lock_loss": (str, int),
        "calibration_period": NUMBER,
        "follow_clocks": bool,
        "sounding_period": NUMBER,
        "sounding_delay": NUMBER,
        "stagger": bool,
        "hops": int,
        "sounding_noise": NUMBER,
        "phase_jumps": bool,
        "timing_drift": NUMBER,
        "forecast": bool,
        "station": list,
        "user": list,
        "recording": list,
    },
    "station": {
        "name": NAME,
        "antennas": int,
        "power": NUMBER,
        "group": NAME,
        "phase_error": NUMBER,
    },
    "user": {"name": NAME, "noise": NUMBER, "served_by": list},
    "recording": {
        "file": str,
        "station": NAME,
        "user": NAME,
        "key": str,
        "axes": str,
        "offsets": str,
        "antennas": list,
        "rx": int,
        "users": int,
        "rescale": bool,
    },
}


def read(request: Request, flags: Table | None = None) -> Trace:
    """`flags` are a command line's options, which take the place of the file's own values."""
    offsets = request.offsets and str(request.offsets.absolute())
    given = (flags or {}) | {"key": request.key, "axes": request.axes, "offsets": offsets}
    with as_trace_errors():
        scenario = _parse(request.path)
        given = {name: value for name, value in given.items() if value is not None}
        _override(scenario, given)
        trace = _build(request.path, scenario)
        names, folder = list(labels_of(trace).station_names), request.path.parent
        found = _separate_cards(folder, scenario["recording"], names, network_of(trace), given)
        return copy_with(trace, provenance=trace.provenance.warning(*found))


def _override(scenario: Table, flags: Table) -> None:
    recordings = scenario["recording"]
    scenario |= {name: flags[name] for name in _TOP_LEVEL_FLAGS if name in flags}
    if "snr" in flags or "noise" in flags:
        # The caller sets the noise, once it knows the rest of the network.
        for table in (scenario, *scenario["user"]):
            table.pop("snr", None)
            table["noise"] = 1
    for name in ("key", "axes", "offsets"):
        if name in flags and len(recordings) > 1:
            raise ValueError(f"--{name} cannot tell its recordings apart: set {name} in the file")
    for recording in recordings:
        recording |= {
            name: flags[name] for name in ("key", "axes", "offsets", "rx") if name in flags
        }
        if "users" in flags and "users" in recording:
            recording["users"] = flags["users"]


def _parse(path: Path) -> Table:
    scenario = read_toml(path, VERSION)
    if "problem" in scenario:
        raise ValueError("it states a problem for cobeam solve, and is not a trace")
    check_keys("the file", scenario, _KEYS["the file"])
    for kind in ("station", "user", "recording"):
        for table in scenario.setdefault(kind, []):
            check_keys(kind, table, _KEYS[kind])
    if not scenario["recording"] or not all("file" in r for r in scenario["recording"]):
        raise ValueError("it needs at least one [[recording]], each with a file")
    return scenario


def _open(folder: Path, recording: Table, scenario: Table) -> Trace:
    path, key, axes = (
        located(folder, recording["file"]),
        recording.get("key"),
        recording.get("axes"),
    )
    with naming_errors(path):
        reader = formats.reader_of(path)
        if reader == "scenario_file":
            raise TraceError("a recording cannot be a scenario file")
        offsets = located(folder, recording["offsets"]) if "offsets" in recording else None
        trace = formats.read(Request(path, key, axes, offsets, recording.get("rescale", False)))
    if isinstance(trace, PathTrace):
        users = recording.get("users", None if "user" in recording else scenario.get("users"))
        trace = trace.sampled(parse_sampling(scenario | {"users": users}))
    elif "speed" in scenario:
        raise ValueError(f"speed needs files of paths, but {path.name} holds channels")
    elif "bandwidth" in scenario:
        trace = copy_with(
            trace, bandwidth=OCCUPIED * units.hertz("bandwidth", scenario["bandwidth"])
        )
    if "rx" in recording:
        trace = pick_rx(trace, recording["rx"])
    if "antennas" in recording:
        trace = pick_antennas(trace, recording["antennas"])
    if "subbands" in scenario:
        trace = group_tones(trace, scenario["subbands"])
    return with_users(trace, recording["users"]) if "users" in recording else trace


def _members(kind: str, scenario: Table) -> dict[str, Table]:
    """The stations or users by name: those declared, or else those that recordings name."""
    members = {str(t.get("name", i)): t for i, t in enumerate(scenario[kind])}
    if len(members) < len(scenario[kind]):
        raise ValueError(f"two of the {kind}s have the same name")
    named = [str(recording[kind]) for recording in scenario["recording"] if kind in recording]
    for name in named:
        if members and name not in members:
            raise ValueError(f"a recording names {kind} {name!r}, not one of {', '.join(members)}")
    return members or {name: {} for name in named}


def _build(path: Path, scenario: Table) -> Trace:
    recordings = scenario["recording"]
    opened = [(r, _open(path.parent, r, scenario)) for r in recordings]
    stations, users = _members("station", scenario), _members("user", scenario)
    first = opened[0][1]
    if not stations:
        sizes = labels_of(first).stations or (1,) * first.shape[-1]
        stations = {str(i): {"antennas": size} for i, size in enumerate(sizes)}
    users = users or {str(i): {} for i in range(first.shape[1])}
    for recording, trace in opened:
        if "station" in recording:
            stations[str(recording["station"])].setdefault("antennas", trace.shape[-1])
    if len(stations) == 1:
        next(iter(stations.values())).setdefault("antennas", first.shape[-1])
    antennas = {name: count("antennas", s.get("antennas", 1)) for name, s in stations.items()}
    network = _network(scenario, stations, users, list(antennas.values()))

    links = [
        Link(
            trace,
            _place(recording, "user", dict.fromkeys(users, 1), trace.shape[1]),
            _place(recording, "station", antennas, trace.shape[-1]),
        )
        for recording, trace in opened
    ]
    trace = compose(
        path.name, links, len(users), sum(antennas.values()), scenario.get("simultaneous", False)
    )
    stated: Table = {key: scenario[key] for key in ("origin", "simultaneous") if key in scenario}
    if stated.get("origin", "unknown") not in get_args(Origin):
        raise ValueError(f"origin must be measured or synthetic, got {stated['origin']!r}")
    if "slot" in scenario:
        trace.slot, stated["recorded_clock"] = units.seconds("slot", scenario["slot"]), False
    trace = copy_with(
        trace,
        network=network,
        provenance=replace(trace.provenance, **stated),
        station_names=tuple(stations),
        user_names=tuple(users),
        radio=replace(labels_of(first).radio, **parse_radio_model(scenario)),
        snr=scenario.get("snr"),
    )
    return with_snr(trace, network, scenario["snr"]) if "snr" in scenario else trace


def _place(recording: Table, kind: str, sizes: dict[str, int], found: int) -> int:
    """Where the recording's users or antennas begin; it gives one member's, or everyone's."""
    names = [str(recording[kind])] if kind in recording else list(sizes)
    expected = sum(sizes[name] for name in names)
    if found != expected:
        amount = counted(found, "user" if kind == "user" else "antenna")
        raise ValueError(
            f"{recording['file']} has {amount}, but {kind} {', '.join(names)} "
            f"should have {expected}"
        )
    return sum(list(sizes.values())[: list(sizes).index(names[0])])


def _network(
    scenario: Table, stations: dict[str, Table], users: dict[str, Table], antennas: list[int]
) -> Network:
    noise = [user.get("noise", scenario.get("noise")) for user in users.values()]
    if ("snr" in scenario) == (None not in noise) or ("snr" in scenario and any(noise)):
        raise ValueError("give either snr, or noise for every user, in the file or by its flag")
    cooperation = scenario.get("cooperation", "coherent")
    if any("group" in station for station in stations.values()):
        if "cooperation" in scenario:
            raise ValueError("give cooperation, or groups to the stations, not both")
        cooperation = [str(s.get("group", f"only {name}")) for name, s in stations.items()]
    serving = np.ones((len(users), len(stations)), bool)
    for row, (name, user) in enumerate(users.items()):
        servers = [str(station) for station in user.get("served_by", stations)]
        if unknown := set(servers) - set(stations):
            raise ValueError(f"user {name!r} is served by the unknown station {min(unknown)!r}")
        serving[row] = [station in servers for station in stations]
    power = [s.get("power", scenario.get("power", 1)) for s in stations.values()]
    return Network(
        antennas,
        [units.watts("power", level) for level in power],
        1.0 if "snr" in scenario else [units.watts("noise", level) for level in noise],
        cooperation,
        None if serving.all() else serving,
        phase_errors(
            [s.get("phase_error", scenario.get("phase_error", 0)) for s in stations.values()]
        ),
    )


def _separate_cards(
    folder: Path, recordings: list[Table], names: list[str], network: Network, flags: Table
) -> list[str]:
    """A warning if one user's stations of one sync group are the logs of several Wi-Fi cards."""
    labels = str(flags.get("cooperation", "")).split(",")
    if labels == ["noncoherent"] or "phase_error" in flags:
        return []
    groups = labels if len(labels) == len(names) > 1 else network.groups * (labels != ["coherent"])
    cards = defaultdict(set)
    for recording in (r for r in recordings if "station" in r):
        path, station = located(folder, recording["file"]), names.index(str(recording["station"]))
        if formats.reader_of(path) in _WIFI and network.phase_error[station] < _OUT_OF_PHASE:
            cards[recording.get("user"), groups[station]].add(path.resolve())
    if (most := max(map(len, cards.values()), default=0)) < 2:
        return []
    return [
        f"{most} Wi-Fi cards are taken as one sync group, but each has its own oscillator, so the "
        'phase between them is new in every packet; give cooperation = "noncoherent"'
    ]
