"""From a replay's flags, as typed or as Python's values, to its trace and its settings."""

import difflib
import importlib
import json
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobeam.beamforming.methods import SELECTING
from cobeam.text import units
from cobeam_hil.radio.faults import Faults
from cobeam_hil.radio.schedule import parse_schedule
from cobeam_hil.replay.settings import Plugin, Settings
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.radio_model import RadioModel, parse_radio_model
from cobeam_hil.traces.trace import Trace

Flags = Mapping[str, Any]
"""By their names with underscores. Those that were not given are left out."""
Channels = Trace | str | os.PathLike[str] | None

_SOURCE = [field.name for field in fields(Source) if field.name not in ("path", "trace")]
_SCHEDULE = [
    *("layers", "tdd", "load", "priorities", "mcs_table", "block_errors", "ack_delay"),
    *("resource_blocks", "baseline_layers", "baseline_correlation"),
]
_SELECTION = {"active": "stations"} | {n: n for n in ("penalty", "clustering", "replan_every")}
_PLAIN = ["slots", "seed", "iterations", "threads", "cpu", "csi_delay", "streams", "bits", "prbs"]
_WORDS = ["connect", "keys", "srs", "encoding", "bundle"]
_OTHERS = ["method", "option", "predictor", "scheduler", "schedule", "margin", "sleep", "csi_error"]
OF_ONE_RUN = frozenset(
    [*_SOURCE, *_SCHEDULE, *_SELECTION, *_PLAIN, *_WORDS, *_OTHERS, "fair", "fair_window"]
    + [field.name for kind in (RadioModel, Faults) for field in fields(kind)]
)
OUTPUTS, OF_A_STUDY = ("csv", "precoders", "pcap", "plot"), ("seeds", "sweep", "ranks")
# Those that hold a number for each station or user, between commas.
_LISTS = (
    "antennas",
    "power",
    "noise",
    "cooperation",
    "serving",
    "phase_error",
    "load",
    "priorities",
)
_FAIR_WINDOW = 100


class Job(NamedTuple):
    source: Source
    trace: Trace
    settings: Settings


def refuse_unknown(flags: Flags) -> None:
    known = sorted([*OF_ONE_RUN, *OUTPUTS, *OF_A_STUDY])
    for name in flags.keys() - known:
        close = "".join(
            f"; did you mean {near}?" for near in difflib.get_close_matches(name, known, 1)
        )
        raise ValueError(f"{name} is not a flag of a replay{close}")


def typed_value(text: str) -> Any:
    """JSON, or else text. True and false may have capitals, as in Python."""
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


def method_options(given: Mapping[str, Any] | list[str] | str | None) -> dict[str, Any]:
    """From a dictionary, or from texts of the form NAME=VALUE."""
    if isinstance(given, Mapping):
        return dict(given)
    found = {}
    for option in [given] if isinstance(given, str) else given or ():
        name, equals, value = option.partition("=")
        if not equals:
            raise ValueError(f"option must be NAME=VALUE, got {option!r}")
        found[name] = typed_value(value)
    return found


def plugin(kind: str, given: Callable[..., Any] | str) -> Plugin:
    """From a function or a class, or from its name as in my_module:function or my/file.py:Class."""
    if callable(given):
        inner = getattr(given, "func", given)  # of a partial function
        return Plugin(getattr(inner, "__name__", type(inner).__name__), given)
    where, _, name = str(given).rpartition(":")
    if not isinstance(given, str) or not where or not name:
        raise ValueError(f"{kind} must be a function or a class, or MODULE:NAME, got {given!r}")
    folder, module = (
        (Path(where).parent, Path(where).stem) if where.endswith(".py") else (Path(), where)
    )
    if str(folder.resolve()) not in sys.path:  # where it stays, for the module's own imports
        sys.path.insert(0, str(folder.resolve()))
    try:
        found = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise ValueError(
            f"the {kind} {given} cannot be loaded: {type(error).__name__}: {error}"
        ) from error
    if not callable(found):
        raise ValueError(f"the {kind} {given} must be a function or a class")
    return Plugin(f"{module}:{name}", found)


def _methods(given: Any) -> tuple[str | Plugin, ...]:
    """A function gets a number if another method has its name, as two lambdas do."""
    entries = [given] if isinstance(given, str) or callable(given) else given
    listed = [
        part
        for e in entries
        for part in (map(str.strip, e.split(",")) if isinstance(e, str) else [e])
    ]
    found = [
        one if isinstance(one, str) and ":" not in one else plugin("method", one) for one in listed
    ]
    names = list(map(str, found))
    return tuple(
        Plugin(f"{own} {place}", one) if callable(one) and names.count(str(own)) > 1 else own
        for place, (one, own) in enumerate(zip(listed, found, strict=True), 1)
    )


def _as_typed(flags: Flags) -> dict[str, Any]:
    def joined(values: Any) -> str:
        return ",".join(map(str, np.ravel(values).tolist()))

    typed = dict(flags) | {name: joined(flags[name]) for name in _LISTS if name in flags}
    typed |= {name: str(flags[name]) for name in (*_WORDS, "tdd", "mcs_table") if name in flags}
    return typed | ({"offsets": Path(flags["offsets"])} if "offsets" in flags else {})


def _settings(flags: Flags) -> Settings:
    selection = {own: flags[name] for name, own in _SELECTION.items() if name in flags}
    usual = [SELECTING[0]] if selection else ["pricing"]
    is_remote = "connect" in flags and not (selection or "predictor" in flags)
    scheduling = {name: flags[name] for name in _SCHEDULE if name in flags}
    is_scheduled = scheduling or flags.get("schedule") or "scheduler" in flags
    window = flags.get("fair_window", _FAIR_WINDOW)
    return Settings(
        **{name: flags[name] for name in (*_PLAIN, *_WORDS) if name in flags},
        predictor=plugin("predictor", flags["predictor"]) if "predictor" in flags else None,
        scheduler=plugin("scheduler", flags["scheduler"]) if "scheduler" in flags else None,
        methods=_methods(flags.get("method", [] if is_remote else usual)),
        options=method_options(flags.get("option")),
        schedule=parse_schedule(scheduling) if is_scheduled else None,
        margin=units.seconds("margin", flags["margin"], 0) if "margin" in flags else None,
        spin=not flags.get("sleep"),
        csi_error=units.ratio("csi-error", flags["csi_error"]) if "csi_error" in flags else 0,
        radio=parse_radio_model(flags),
        fair_window=window
        if flags.get("fair") or (is_scheduled and "fair_window" in flags)
        else None,
        selection=selection,
        faults=Faults(
            **{name: units.plain(name, flags.get(name, 0)) for name in ("loss", "reorder")},
            **{name: units.seconds(name, flags.get(name, 0), 0) for name in ("delay", "jitter")},
        ),
    )


def job_for(channels: Channels, flags: Flags) -> Job:
    typed = _as_typed(flags)
    settings, described = _settings(typed), {n: typed[n] for n in _SOURCE if n in typed}
    if isinstance(channels, Trace):
        source = Source(trace=channels, **described)
    elif channels is None or isinstance(channels, str | os.PathLike):
        source = Source(path=None if channels is None else Path(channels), **described)
    else:
        raise ValueError(
            f"trace must be a Trace, a file or a scenario's name, got {type(channels).__name__}"
        )
    return Job(source, source.with_network(), settings)
