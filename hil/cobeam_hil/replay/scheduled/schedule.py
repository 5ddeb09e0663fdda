"""How a scheduled replay runs: its layers, its TDD pattern and its traffic."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cobeam.arrays import choice, count, quantity
from cobeam.realtime.link_adaptation import (
    DATA_ELEMENTS,
    MCS_TABLES,
    SUBCARRIERS,
    WIDEST_CARRIER,
    usual_resource_blocks,
)
from cobeam.text import units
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

    def __post_init__(self) -> None:
        count("layers", self.layers)
        choice("mcs-table", self.mcs_table, MCS_TABLES)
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

    def blocks_of(self, trace: Trace) -> int:
        """As stated, or as many as the trace's bandwidth holds, or else four for each subband."""
        tones, subbands = labels_of(trace).tones, trace.shape[0]
        if self.resource_blocks is not None:
            return self.resource_blocks
        if tones is None or tones.width is None:
            return usual_resource_blocks(subbands)
        block_width = SUBCARRIERS * _ITS_SPACING * _LONGEST_NR_SLOT / air_time(trace)
        return min(max(round(subbands * tones.width / block_width), 1), WIDEST_CARRIER)


def parse_schedule(typed: Mapping[str, Any]) -> Schedule:
    """From what people write, such as 20Mbit/s, 10% or 2ms. The target is called `block_errors`."""
    fields = dict(typed)
    for name in ("tdd", "mcs_table"):
        if name in fields:
            word = fields[name].strip().replace("-", "")
            fields[name] = word.upper() if name == "tdd" else word.lower()
    if "load" in fields:
        parts = units.listed("load", fields["load"], "Mbit/s")
        fields["load"] = tuple(units.bits_a_second("load", part) for part in parts)
    if "priorities" in fields:
        parts = fields["priorities"].split(",")
        fields["priorities"] = tuple(units.plain("priorities", part) for part in parts)
    if "block_errors" in fields:
        fields["target_block_errors"] = units.fraction("block-errors", fields.pop("block_errors"))
    if "ack_delay" in fields:
        fields["ack_delay"] = units.seconds("ack-delay", fields["ack_delay"], 0)
    return Schedule(**fields)


def air_time(trace: Trace) -> float:
    """The seconds that a slot counts for. Recorded packets may be far longer apart than NR's."""
    slot = trace.slot or DEFAULT_SLOT
    return slot if slot <= _LONGEST_NR_SLOT else DEFAULT_SLOT
