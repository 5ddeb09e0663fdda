"""What a method has delivered and how long it took, in memory that does not grow with the slots."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, IntArray, RealArray
from cobeam.realtime.latency import LatencyHistogram
from cobeam.realtime.slot_loop import LOST, SKIPPED, STAGES, UPLINK, Records
from cobeam.solution import STATUSES
from cobeam_hil.radio.downlink import Blocks
from cobeam_hil.radio.schedule import air_time
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.trace import Trace, network_of

STATUS_NAMES = dict(enumerate(map(str, STATUSES))) | {
    SKIPPED: "skipped",
    LOST: "skipped",
    UPLINK: "uplink",
}
USAGE = ("active_stations", "total_power", "fronthaul_load")
_WINDOWS = 100  # of the timeline


class Batch(NamedTuple):
    """What happened in consecutive slots. Under a scheduler there is one."""

    method: str
    first: int
    records: Records
    missed: BoolArray
    precoders: ComplexArray
    """Those transmitted. Valid until the next batch."""
    unrounded: ComplexArray
    """The same before the fronthaul's encoding."""
    users: IntArray | None
    """Whose they are, if a scheduler chose."""
    rates: RealArray
    """(slots, users); NaN where the true channel is not finite."""
    delivered: RealArray
    """Like `rates`, but on every tone of a recording whose tones are grouped."""
    usage: RealArray
    """(slots, USAGE)."""
    blocks: Blocks | None


def usage_of(links: RealArray, rates: RealArray) -> RealArray:
    """(slots, USAGE), from (slots, transmitters, users) watts and (slots, users) rates.

    A station's fronthaul carries the rate of every user to whom it sends anything.
    """
    used = links > 0
    load = (used.sum(axis=1) * np.nan_to_num(rates)).sum(axis=1)
    return np.stack([used.any(axis=2).sum(axis=1), links.sum(axis=(1, 2)), load], axis=1)


def geometric_mean(values: RealArray) -> float:
    """0 if any is 0, and if there are none."""
    return float(np.exp(np.log(values).mean())) if len(values) and values.all() else 0.0


def _jain_index(rates: RealArray) -> float:
    squares = len(rates) * (rates**2).sum()
    return float(rates.sum() ** 2 / squares) if squares else 1.0


class Throughput:
    """Of the transport blocks. Means and percentiles are over the users who ever waited."""

    def __init__(self, users: int, slot_seconds: float) -> None:
        self._air_time, self._slots = slot_seconds, 0
        self._bits, self._best_bits = np.zeros((2, users))
        self._has_waited = np.zeros(users, bool)
        self._wait, self._longest_wait = np.zeros((2, users), np.int64)
        self._schemes: Counter[int] = Counter()
        self._lost = 0

    def add(self, blocks: Blocks, waiting: BoolArray) -> None:
        self._slots += 1
        self._bits[blocks.users] += blocks.carried * blocks.decoded
        self._best_bits[blocks.users] += blocks.best_bits
        self._schemes.update(blocks.mcs.tolist())
        self._lost += int((~blocks.decoded).sum())
        self._has_waited |= waiting
        self._wait = (self._wait + 1) * waiting
        self._wait[blocks.users] = 0
        self._longest_wait = np.maximum(self._longest_wait, self._wait)

    def summary(self) -> dict[str, Any]:
        megabits, blocks = 1e6 * self._air_time * max(self._slots, 1), self._schemes.total()
        rates, best = self._bits / megabits, self._best_bits / megabits
        active, waits = rates[self._has_waited], self._longest_wait * self._air_time * 1e3
        return {
            "mbit_s": float(rates.sum()),
            "user_mbit_s": rates.tolist(),
            "geometric_mean_mbit_s": geometric_mean(active),
            "fifth_percentile_mbit_s": float(np.percentile(active, 5)) if len(active) else 0.0,
            "unserved_users": int((active == 0).sum()),
            "perfect_rate_mbit_s": float(best.sum()),
            "perfect_rate_geometric_mean_mbit_s": geometric_mean(best[self._has_waited]),
            "blocks": blocks,
            "block_errors": self._lost / max(blocks, 1),
            "blocks_by_mcs": [self._schemes[m] for m in range(max(self._schemes, default=-1) + 1)],
            "longest_wait_ms": float(waits.max()),
            "user_longest_wait_ms": waits.tolist(),
        }


class Totals:
    def __init__(self, trace: Trace, settings: Settings) -> None:
        (self._subbands, users), self._air_time = trace.shape[:2], air_time(trace)
        self.slots = self.scored = self._misses = self._iterations = self._stale = 0
        self._rates, self._delivered = np.zeros((2, users))
        self._power = np.zeros(len(network_of(trace).antennas))
        self._is_rounded, self._unrounded = settings.encoding is not None, 0.0
        self._statuses: Counter[str] = Counter()
        self._times = {name: LatencyHistogram() for name in ("total", *STAGES)}
        self._window = -(-settings.slots_for(trace) // _WINDOWS)
        # By window: the slots, the sum rate, USAGE, and the bits, blocks and lost blocks.
        self._timeline = np.zeros((_WINDOWS, 2 + len(USAGE) + 3))
        self._throughput = Throughput(users, self._air_time) if settings.schedule else None

    def add(self, batch: Batch, power: RealArray, waiting: BoolArray | None) -> None:
        records, slots = batch.records, len(batch.records)
        usable = batch.rates[np.isfinite(batch.rates).all(axis=1)]
        self.slots += slots
        self.scored += len(usable)
        self._rates += usable.sum(axis=0)
        self._delivered += np.nansum(batch.delivered, axis=0)
        self._power += power
        self._misses += int(batch.missed.sum())
        self._statuses.update(STATUS_NAMES[code] for code in records["status"].tolist())
        self._iterations += int(records["iterations"].sum())
        self._stale += int(records["stale_subbands"].sum())
        self._times["total"].record(records["finished"][records["status"] >= SKIPPED])
        for stage in STAGES:
            self._times[stage].record(records[stage][records[stage] > 0])
        carried = np.zeros((slots, 3))
        if self._throughput and (blocks := batch.blocks) is not None and waiting is not None:
            self._throughput.add(blocks, waiting)
            carried[0] = blocks.carried @ blocks.decoded, len(blocks.users), (~blocks.decoded).sum()
        rows = np.column_stack(
            [np.ones(slots), np.nansum(batch.rates, axis=1), batch.usage, carried]
        )
        windows = np.minimum((batch.first + np.arange(slots)) // self._window, _WINDOWS - 1)
        np.add.at(self._timeline, windows, rows)

    def add_unrounded(self, rates: RealArray) -> None:
        """What the same slots would have given without the fronthaul's rounding."""
        self._unrounded += float(np.nansum(rates))

    def summary(self) -> dict[str, Any]:
        slots, downlink = max(self.slots, 1), self.slots - self._statuses["uplink"]
        rates, delivered = (total / max(self.scored, 1) for total in (self._rates, self._delivered))
        counts, *sums, bits, blocks, lost = self._timeline[self._timeline[:, 0] > 0].T
        series = dict(zip(("sum_rate", *USAGE), sums, strict=True))
        timeline = {name: (values / counts).tolist() for name, values in series.items()}
        timeline["slot"] = [i * self._window for i in range(len(counts))]
        found: dict[str, Any] = {
            "sum_rate": float(rates.sum()),
            "user_rates": rates.tolist(),
            "fairness": _jain_index(rates),
            "delivered_sum_rate": float(delivered.sum()),
            "delivered_user_rates": delivered.tolist(),
            "delivered_fairness": _jain_index(delivered),
            "station_power": (self._power / slots).tolist(),
            **{name: float(series[name].sum() / slots) for name in USAGE},
            "downlink_slots": downlink,
            "deadline_misses": self._misses,
            "latency_us": self._times["total"].summary(),
            "phases_us": {stage: self._times[stage].summary() for stage in STAGES},
            "statuses": {
                name: self._statuses[name] for name in STATUS_NAMES.values() if name != "uplink"
            },
            "iterations_per_slot": self._iterations / max(downlink, 1),
            "stale_subband_share": self._stale / max(downlink * self._subbands, 1),
            "timeline": timeline,
        }
        if self._is_rounded:
            whole = found["unquantised_sum_rate"] = self._unrounded / max(self.scored, 1)
            found["quantisation_loss"] = 1 - found["sum_rate"] / whole if whole else 0.0
        if self._throughput:
            found |= self._throughput.summary()
            found["layers_per_slot"] = found["blocks"] / max(downlink, 1)
            timeline["mbit_s"] = (bits / (1e6 * self._air_time * counts)).tolist()
            timeline["block_errors"] = (lost / np.maximum(blocks, 1)).tolist()
        return found
