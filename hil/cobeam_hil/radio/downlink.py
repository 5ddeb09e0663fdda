"""The users' traffic under a scheduler: what waits, which blocks arrive, and when that is known."""

from collections import deque
from functools import cache
from typing import NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, IntArray, RealArray, one_or_each
from cobeam.realtime.slot_loop import Requests
from cobeam_hil.radio.link_model import LinkModel
from cobeam_hil.radio.schedule import Schedule

PACKET_BITS = 8 * 1500


class Blocks(NamedTuple):
    """Those that were transmitted in one slot."""

    users: IntArray
    mcs: IntArray
    size: IntArray
    carried: RealArray
    """Bits, without the padding."""
    decoded: BoolArray
    best_bits: RealArray
    """What the best scheme for the true SINR would have delivered on average."""


NOBODY = np.zeros(0, np.int64)
NO_BLOCKS = Blocks(NOBODY, NOBODY, NOBODY, np.zeros(0), np.zeros(0, bool), np.zeros(0))


class Downlink:
    """Packets arrive at random, as a Poisson process. Without a load, queues are never empty."""

    def __init__(self, users: int, schedule: Schedule, air_time: float, seed: int) -> None:
        """The schedule must state its resource blocks."""
        self._schedule, self._model = schedule, LinkModel(schedule.mcs_table, schedule.max_rate)
        blocks = schedule.resource_blocks or 0
        self._sizes = cache(lambda elements: self._model.block_bits(blocks, elements))
        self._priorities = _per_user("priorities", schedule.priorities, users)
        load = _per_user("load", schedule.load, users)
        self._packets_a_slot = None if load is None else load * air_time / PACKET_BITS
        self._queues = np.full(users, np.inf if load is None else 0.0)
        self._ack_delay = max(round(schedule.ack_delay / air_time), 1)
        self._unanswered: deque[tuple[int, Blocks]] = deque()
        self._traffic, self._fate = (np.random.default_rng([seed, kind]) for kind in (5, 6))
        self._luck = np.zeros(users)
        self.waiting = np.zeros(users, bool)
        """Who has something to send in the present slot."""

    def begin(self, requests: Requests) -> Requests:
        """Starts one slot, and adds to its requests what a stack tells its scheduler."""
        slot, acknowledged = requests.first, []
        while self._unanswered and self._unanswered[0][0] <= slot - self._ack_delay:
            sent_in, blocks = self._unanswered.popleft()
            acknowledged.append((sent_in, blocks.decoded))
            # The bits of a lost block are sent anew. Nothing is gained from the first attempt.
            self._queues[blocks.users] += blocks.carried * ~blocks.decoded
        if self._packets_a_slot is not None:
            self._queues += PACKET_BITS * self._traffic.poisson(self._packets_a_slot)
        self.waiting = (self._queues > 0) & (self._priorities is None or self._priorities > 0)
        # Drawn for everybody, so that each scheduler meets the same luck.
        self._luck = self._fate.random(len(self._queues))
        return requests._replace(
            weights=self._priorities,
            queues=None if self._packets_a_slot is None else self._queues.copy(),
            data_elements=self._schedule.data_elements(slot),
            acknowledgements=acknowledged,
        )

    def transmit(self, slot: int, users: IntArray, mcs: IntArray | None, sinr: RealArray) -> Blocks:
        """`sinr` is the true one, as (tones, users). Without `mcs`, each gets the best for that."""
        if not len(users) or not np.isfinite(sinr).all():
            return NO_BLOCKS
        sizes, loss = (
            self._sizes(self._schedule.data_elements(slot)),
            self._model.loss_by_scheme(sinr),
        )
        expected = np.minimum(sizes[:, None], self._queues[users]) * (1 - loss)
        mcs = expected.argmax(axis=0) if mcs is None else mcs
        decoded = self._luck[users] >= loss[mcs, np.arange(len(users))]
        carried = np.minimum(self._queues[users], sizes[mcs])
        self._queues[users] -= carried
        blocks = Blocks(users, mcs, sizes[mcs], carried, decoded, expected.max(axis=0))
        self._unanswered.append((slot, blocks))
        return blocks


def _per_user(name: str, values: tuple[float, ...] | None, users: int) -> RealArray | None:
    if values is None:
        return None
    return one_or_each(name, values[0] if len(values) == 1 else values, users, "users")
