"""What a scheduler has delivered, and how long it took."""

from collections import Counter
from typing import Any

import numpy as np

from cobeam import Status
from cobeam.arrays import RealArray
from cobeam.realtime.latency import LatencyHistogram
from cobeam_hil.replay.scheduled.passage import Outcome

PHASES = ("observe", "choosing", "precoding")
_WINDOWS = 100  # of the timeline


def phase_times(outcome: Outcome) -> dict[str, int]:
    """Nanoseconds, of the phases that the slot had."""
    times = {"observe": outcome.observing}
    if (grant := outcome.grant) is not None:
        times["choosing"] = round(grant.choosing * 1e9)
        times["precoding"] = round((grant.elapsed - grant.choosing) * 1e9)
    return times


def geometric_mean(values: RealArray) -> float:
    """0 if any is 0, and if there are none."""
    return float(np.exp(np.log(values).mean())) if len(values) and values.all() else 0.0


class Totals:
    """Its memory does not grow with the slots."""

    def __init__(self, users: int, slots: int, air_time: float) -> None:
        self._air_time, self._window = air_time, -(-slots // _WINDOWS)
        self._bits, self._best_bits = np.zeros(users), np.zeros(users)
        self._has_waited = np.zeros(users, bool)
        self._wait, self._longest_wait = np.zeros(users, np.int64), np.zeros(users, np.int64)
        self._timeline = np.zeros((_WINDOWS, 4))  # slots, bits, blocks, lost blocks
        self._statuses: Counter[str] = Counter()
        self._schemes: Counter[int] = Counter()
        self.slots = self._stale = 0
        self._times = {name: LatencyHistogram() for name in (*PHASES, "step")}

    def add(self, outcome: Outcome) -> None:
        blocks, delivered = outcome.blocks, outcome.blocks.carried * outcome.blocks.decoded
        self._bits[blocks.users] += delivered
        self._best_bits[blocks.users] += blocks.best_bits
        self._schemes.update(blocks.mcs.tolist())
        window = min(self.slots // self._window, _WINDOWS - 1)
        self._timeline[window] += 1, delivered.sum(), len(delivered), (~blocks.decoded).sum()
        self.slots += 1

        self._has_waited |= outcome.waiting
        self._wait = (self._wait + 1) * outcome.waiting
        self._wait[blocks.users] = 0
        self._longest_wait = np.maximum(self._longest_wait, self._wait)

        times = phase_times(outcome)
        if (grant := outcome.grant) is not None:
            times["step"] = round(grant.elapsed * 1e9)
            self._statuses[str(grant.status)] += 1
            self._stale += grant.stale_subbands
        for name, nanoseconds in times.items():
            self._times[name].record(np.array([nanoseconds]))

    def throughput(self) -> dict[str, Any]:
        """The mean and the percentile are over the users who ever had something to send."""
        megabits = 1e6 * self._air_time * max(self.slots, 1)
        rates, best = self._bits / megabits, self._best_bits / megabits
        active = rates[self._has_waited]
        slots, bits, blocks, lost = self._timeline[self._timeline[:, 0] > 0].T
        return {
            "mbit_s": float(rates.sum()),
            "user_mbit_s": rates.tolist(),
            "geometric_mean_mbit_s": geometric_mean(active),
            "fifth_percentile_mbit_s": float(np.percentile(active, 5)) if len(active) else 0.0,
            "unserved_users": int((active == 0).sum()),
            "perfect_rate_mbit_s": float(best.sum()),
            "perfect_rate_geometric_mean_mbit_s": geometric_mean(best[self._has_waited]),
            "blocks": int(blocks.sum()),
            "block_errors": float(lost.sum() / max(blocks.sum(), 1)),
            "blocks_by_mcs": [self._schemes[m] for m in range(max(self._schemes, default=-1) + 1)],
            "layers_per_slot": float(blocks.sum() / max(self._statuses.total(), 1)),
            "longest_wait_ms": float(self._longest_wait.max() * self._air_time * 1e3),
            "user_longest_wait_ms": (self._longest_wait * self._air_time * 1e3).tolist(),
            "timeline": {
                "slot": [i * self._window for i in range(len(slots))],
                "mbit_s": (bits / (1e6 * self._air_time * slots)).tolist(),
                "block_errors": (lost / np.maximum(blocks, 1)).tolist(),
            },
        }

    def timing(self, subbands: int) -> dict[str, Any]:
        grants = self._statuses.total()
        return {
            "downlink_slots": grants,
            "deadline_misses": self._statuses[str(Status.LATE)],
            "statuses": {str(status): self._statuses[str(status)] for status in Status},
            "stale_subband_share": self._stale / max(grants * subbands, 1),
            "latency_us": self._times["step"].summary(),
            "phases_us": {name: self._times[name].summary() for name in PHASES},
        }
