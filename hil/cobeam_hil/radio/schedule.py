"""How a scheduled replay runs: its layers, its TDD pattern and its traffic."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from cobeam.arrays import choice, count, quantity
from cobeam.realtime.link_adaptation import (
    DATA_ELEMENTS,
    MCS_TABLES,
    SUBCARRIERS,
    WIDEST_CARRIER,
    Scheduling,
    Table,
    table_of,
)
from cobeam.text import units
from cobeam_hil.traces.tones import SUBBAND_WIDTH, tone_counts
from cobeam_hil.traces.trace import DEFAULT_SLOT, Trace, labels_of

# A special slot has ten symbols of downlink, of which two are for control and pilots.
_ELEMENTS = {"D": DATA_ELEMENTS, "S": 8 * SUBCARRIERS, "U": 0}
_LONGEST_NR_SLOT, _ITS_SPACING = 1e-3, 15e3  # seconds and hertz


@dataclass(frozen=True, kw_only=True)
class Schedule:
    layers: int = 16
    tdd: str = "D"
    """Slots in turn: D is downlink, U is uplink, and S is the special slot between them."""
    load: tuple[float, ...] | None = None
    """The bit/s that are offered to each user, or one number for all; None for full buffers."""
    priorities: tuple[float, ...] | None = None
    mcs_table: str = "256qam"
    target_block_errors: float = 0.1
    ack_delay: float = 2e-3
    """Seconds from a block to its acknowledgement."""
    resource_blocks: int | None = None
    """By default as many as the trace's carrier holds."""
    max_rate: float | None = None
    fairness_window: int = 100
    baseline_layers: int | None = None
    baseline_correlation: float | None = None
    """These two are the conventional scheduler's, which tunes what is not given."""

    def __post_init__(self) -> None:
        choice("mcs-table", self.mcs_table, MCS_TABLES)
        self.scheduling()
        if self.baseline_layers is not None:
            count("baseline-layers", self.baseline_layers)
        if (limit := self.baseline_correlation) is not None and not 0 < limit <= 1:
            raise ValueError(f"baseline-correlation must be above 0 and at most 1, got {limit}")
        quantity("ack-delay", self.ack_delay)
        if not re.fullmatch("[DSU]+", self.tdd) or set(self.tdd) == {"U"}:
            raise ValueError(
                f"tdd must be a pattern of D, S and U with some downlink, such as DDDSU, "
                f"got {self.tdd!r}"
            )

    def data_elements(self, slot: int) -> int:
        """Of a resource block; 0 in an uplink slot."""
        return _ELEMENTS[self.tdd[slot % len(self.tdd)]]

    def sounding_slots(self) -> list[bool]:
        """Where in the pattern users can sound. With no uplink in it, they can anywhere."""
        return [kind != "D" or set(self.tdd) == {"D"} for kind in self.tdd]

    def scheduling(self) -> Scheduling:
        """What a scheduler is told of it."""
        return Scheduling(**{field.name: getattr(self, field.name) for field in fields(Scheduling)})

    def table(self) -> Table:
        return table_of(self.mcs_table, self.max_rate)

    def on(self, trace: Trace, max_rate: float | None, fairness_window: int | None) -> "Schedule":
        """With all that depends on the trace and the replay's other options."""
        return replace(
            self,
            resource_blocks=self.resource_blocks or resource_blocks_of(trace),
            max_rate=max_rate,
            fairness_window=fairness_window or self.fairness_window,
        )

    def as_json(self, trace: Trace) -> dict[str, Any]:
        width = (self.resource_blocks or 0) * _block_width(trace)
        return asdict(self) | {"air_time_us": 1e6 * air_time(trace), "bandwidth_mhz": width / 1e6}


def resource_blocks_of(trace: Trace) -> int:
    """As many as its carrier holds. If it does not say how wide that is, each of its tones counts
    as 1.44 MHz, up to 100 MHz in all.
    """
    usual = min(int(tone_counts(trace).sum()) * SUBBAND_WIDTH, WIDEST_CARRIER * SUBBAND_WIDTH / 4)
    return max(round((labels_of(trace).bandwidth or usual) / _block_width(trace)), 1)


def _block_width(trace: Trace) -> float:
    """Hertz. The shorter a slot is, the further apart are its subcarriers."""
    return SUBCARRIERS * _ITS_SPACING * _LONGEST_NR_SLOT / air_time(trace)


def parse_schedule(typed: Mapping[str, Any]) -> Schedule:
    """From what people write, such as 20Mbit/s, 10% or 2ms. The target is called `block_errors`."""
    found = dict(typed)
    for name in ("tdd", "mcs_table"):
        if name in found:
            word = found[name].strip().replace("-", "")
            found[name] = word.upper() if name == "tdd" else word.lower()
    if "load" in found:
        parts = units.listed("load", found["load"], "Mbit/s")
        found["load"] = tuple(units.bits_a_second("load", part) for part in parts)
    if "priorities" in found:
        parts = found["priorities"].split(",")
        found["priorities"] = tuple(units.plain("priorities", part) for part in parts)
    if "block_errors" in found:
        found["target_block_errors"] = units.fraction("block-errors", found.pop("block_errors"))
    if "ack_delay" in found:
        found["ack_delay"] = units.seconds("ack-delay", found["ack_delay"], 0)
    return Schedule(**found)


def air_time(trace: Trace) -> float:
    """The seconds that a slot counts for. Recorded packets may be far longer apart than NR's."""
    slot = trace.slot or DEFAULT_SLOT
    return slot if slot <= _LONGEST_NR_SLOT else DEFAULT_SLOT
