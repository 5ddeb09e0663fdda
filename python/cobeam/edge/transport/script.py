"""The messages of many slots, written in advance so that sending them takes little time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam.edge import wire
from cobeam.edge.transport.links import Notice, Sender
from cobeam.edge.wire import Bytes, Header

# `PlayedSlot` of csrc/service/ring_radio.hpp.
PLAYED_SLOT = np.dtype(
    [(name, np.int64) for name in ("woke", "finished", "status", "stale_subbands", "service_time")]
)


class Played(NamedTuple):
    slots: NDArray[np.void]
    unanswered: int
    """The slots that have begun since the service last answered."""


class PreparedSlot(NamedTuple):
    cells: list[Bytes]
    """Each is sent as one. The last ends with the slot's report or request."""
    question_at: int
    """The offset of that, or -1 in a slot that has none."""


class Recorder:
    """A link that keeps what is sent through it."""

    def __init__(self, capacity: int) -> None:
        self._outbox = wire.aligned(capacity)
        self._cells: list[Bytes] = []

    def take_slot(self, question: Header | None) -> PreparedSlot:
        """What has been sent since the last call, which ends with that report or request."""
        cells, self._cells = self._cells, []
        return PreparedSlot(cells, len(cells[-1]) - question.size if question else -1)

    def outbox(self, size: int) -> Bytes:
        return self._outbox[:size]

    def send(self, to: Sender, message: Bytes) -> bool:
        self._cells.append(message.copy())
        return True

    def wait_for_room(self) -> bool:
        return True

    def tend(self) -> list[Notice]:
        return []
