"""One scheduler's passage through a replay: its grants, their fate, and its acknowledgements."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cobeam import Grant, Status, clock
from cobeam.arrays import BoolArray, ComplexArray, IntArray, RealArray, one_or_each
from cobeam.realtime.slot_loop import Sounding
from cobeam_hil.radio.link_model import LinkModel
from cobeam_hil.radio.traffic import Queues
from cobeam_hil.replay.scheduled.schedule import Schedule


class Planner(Protocol):
    """What a replay uses of `cobeam.Scheduler`."""

    def observe(
        self,
        slot: int,
        h: ArrayLike,
        users: ArrayLike | None = None,
        first_subband: int | None = None,
    ) -> object: ...

    def step(
        self,
        slot: int,
        *,
        priorities: ArrayLike | None = None,
        queues: ArrayLike | None = None,
        data_elements: int = ...,
    ) -> Grant: ...

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None: ...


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


class Outcome(NamedTuple):
    """Of one slot."""

    slot: int
    observing: int
    """Nanoseconds."""
    waiting: BoolArray
    """Per user: it had something to send."""
    grant: Grant | None
    """None in an uplink slot."""
    blocks: Blocks


_NOBODY, _NO_BITS = np.zeros(0, np.int64), np.zeros(0)
_NO_BLOCKS = Blocks(_NOBODY, _NOBODY, _NOBODY, _NO_BITS, np.zeros(0, bool), _NO_BITS)


class Passage:
    def __init__(
        self,
        planner: Planner,
        users: int,
        schedule: Schedule,
        resource_blocks: int,
        air_time: float,
        seed: int,
    ) -> None:
        self._planner, self._schedule = planner, schedule
        self._model = LinkModel(schedule.mcs_table)
        self._sizes = cache(lambda elements: self._model.block_bits(resource_blocks, elements))
        self._priorities = _per_user("priorities", schedule.priorities, users)
        self.queues = Queues(users, _per_user("load", schedule.load, users), air_time, seed)
        self._ack_delay = max(round(schedule.ack_delay / air_time), 1)
        self._unanswered: deque[tuple[int, Blocks]] = deque()
        self._random, self._users = np.random.default_rng([seed, 6]), users

    def play(
        self,
        slot: int,
        arrivals: Sequence[Sounding],
        true_sinr: Callable[[IntArray, ComplexArray], RealArray],
    ) -> Outcome:
        """`true_sinr` gives what some users receive from a precoder, as (tones, users)."""
        self._acknowledge(slot - self._ack_delay)
        self.queues.advance()
        began = clock.now()
        for sounding in arrivals:
            self._planner.observe(*sounding)
        observing, waiting = clock.now() - began, self.queues.bits > 0
        if self._priorities is not None:
            waiting &= self._priorities > 0
        # Drawn for everybody, so that each scheduler meets the same luck.
        luck, elements = self._random.random(self._users), self._schedule.data_elements(slot)
        if not elements:
            return Outcome(slot, observing, waiting, None, _NO_BLOCKS)
        queues = None if self._schedule.load is None else self.queues.bits
        grant = self._planner.step(
            slot, priorities=self._priorities, queues=queues, data_elements=elements
        )
        blocks = _NO_BLOCKS
        if len(grant.users) and grant.status is not Status.LATE:
            sinr = true_sinr(grant.users, grant.precoder)
            if np.isfinite(sinr).all():
                blocks = self._transmit(grant, sinr, luck[grant.users], elements)
                self._unanswered.append((slot, blocks))
        return Outcome(slot, observing, waiting, grant, blocks)

    def _transmit(self, grant: Grant, sinr: RealArray, luck: RealArray, elements: int) -> Blocks:
        loss, users = self._model.loss_by_scheme(sinr), grant.users
        useful = np.minimum(self._sizes(elements)[:, None], self.queues.bits[users])
        decoded = luck >= loss[grant.mcs, np.arange(len(users))]
        carried = self.queues.take(users, grant.block_bits)
        return Blocks(
            users, grant.mcs, grant.block_bits, carried, decoded, (useful * (1 - loss)).max(axis=0)
        )

    def _acknowledge(self, newest: int) -> None:
        """The bits of a lost block are sent anew. Nothing is gained from the first attempt."""
        while self._unanswered and self._unanswered[0][0] <= newest:
            slot, blocks = self._unanswered.popleft()
            self._planner.acknowledge(slot, blocks.decoded)
            self.queues.put_back(blocks.users, blocks.carried * ~blocks.decoded)


def _per_user(name: str, values: tuple[float, ...] | None, users: int) -> RealArray | None:
    if values is None:
        return None
    return one_or_each(name, values[0] if len(values) == 1 else values, users, "users")
