"""A radio's end of the protocol."""

import os
from typing import NamedTuple, Self

from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, count, nanoseconds
from cobeam.edge import addresses, protocol
from cobeam.edge.connection import Connection
from cobeam.edge.protocol import Bytes, Header, Kind, Message
from cobeam.solution import STATUSES, Status


class Answer(NamedTuple):
    slot: int
    precoder: ComplexArray
    status: Status
    elapsed: float
    """Seconds that the service spent."""
    stale_subbands: int


class FronthaulAnswer(NamedTuple):
    """Like `Answer`, with the messages for the radio units in place of the precoder."""

    slot: int
    messages: list[Message]
    status: Status
    elapsed: float
    stale_subbands: int


class Client:
    """Sends channel reports to `cobeam serve`, and receives its precoders.

    Args:
        address: ``tcp://HOST:PORT``, ``ipc://PATH`` or ``shm://NAME``.
        keys: a folder with ``server.key`` and ``client.key_secret``.
        timeout: seconds to wait for the service to be there.
        spin: whether to wait without sleeping, which is quicker and takes a core.
    """

    def __init__(
        self,
        address: str = addresses.DEFAULT_ADDRESS,
        keys: str | os.PathLike[str] | None = None,
        timeout: float = 5.0,
        spin: bool = True,
    ) -> None:
        self._connection = Connection(address, keys, timeout, spin)
        self._newest: dict[int, tuple[Header, Bytes]] = {}  # the unread answer of each kind

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the service's channel. A report may have fewer users."""
        return self._connection.shape.channel

    def send(
        self,
        slot: int,
        h: ArrayLike,
        weights: ArrayLike | None = None,
        deadline: float | None = None,
        *,
        fronthaul: bool = False,
    ) -> None:
        """Slots must rise. `deadline` is the seconds that the service has; its own by default.

        With `fronthaul`, the answer comes through `receive_fronthaul`.
        """
        allowed = (
            0 if deadline is None else min(max(nanoseconds("deadline", deadline), 1), 2**32 - 1)
        )
        self._connection.release(
            self._connection.stage(h, weights, Kind.FRONTHAUL if fronthaul else 0),
            count("slot", slot, 0, 2**64 - 1),
            _core.now(),
            allowed,
        )
        if not self._connection.shares_memory:
            self._collect(0)  # so that unread answers do not pile up

    def receive(self, timeout: float = 0.0) -> Answer | None:
        """The newest precoder that has come, or else the first within `timeout` seconds."""
        if (found := self._take(Kind.PRECODER, timeout)) is None:
            return None
        header, message = found
        precoder = protocol.precoder_part(message, header.shape).copy()
        return Answer(header.slot, precoder, *_outcome(header))

    def receive_fronthaul(self, timeout: float = 0.0) -> FronthaulAnswer | None:
        """Like `receive`, for reports that were sent with `fronthaul`."""
        if (found := self._take(Kind.FRONTHAUL, timeout)) is None:
            return None
        header, message = found
        messages = protocol.messages_in(message[protocol.HEADER :].tobytes())
        return FronthaulAnswer(header.slot, messages, *_outcome(header))

    def _collect(self, until: int) -> None:
        """Answers come in the order in which they were made, even if the slot number wraps."""
        for header, message in self._connection.arrived(until):
            self._newest[header.kind] = header, message

    def _take(self, kind: Kind, timeout: float) -> tuple[Header, Bytes] | None:
        until = _core.now() + nanoseconds("timeout", timeout)
        self._collect(0 if kind in self._newest else until)
        while kind not in self._newest and _core.now() < until:
            self._collect(until)
        found = self._newest.pop(kind, None)
        if self._connection.shares_memory:  # where a later answer would overwrite what was kept
            self._newest = {
                other: (header, message.copy()) for other, (header, message) in self._newest.items()
            }
        return found

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _outcome(header: Header) -> tuple[Status, float, int]:
    return STATUSES[header.status], header.elapsed * 1e-9, header.stale_subbands
