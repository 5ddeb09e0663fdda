"""A radio's end of the protocol."""

import os
from typing import NamedTuple, Self

from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, count, nanoseconds
from cobeam.edge import addresses, protocol
from cobeam.edge.connection import Connection
from cobeam.solution import STATUSES, Status


class Answer(NamedTuple):
    slot: int
    precoder: ComplexArray
    status: Status
    elapsed: float
    """Seconds that the service spent."""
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
    ) -> None:
        """Slots must rise. `deadline` is the seconds that the service has; its own by default."""
        allowed = (
            0 if deadline is None else min(max(nanoseconds("deadline", deadline), 1), 2**32 - 1)
        )
        self._connection.release(
            self._connection.stage(h, weights),
            count("slot", slot, 0, 2**64 - 1),
            _core.now(),
            allowed,
        )

    def receive(self, timeout: float = 0.0) -> Answer | None:
        """The newest precoder that has come, or else the first within `timeout` seconds."""
        until = _core.now() + nanoseconds("timeout", timeout)
        while not (found := self._connection.arrived(until)) and _core.now() < until:
            pass
        if not found:
            return None
        header, message = max(found, key=lambda pair: pair[0].slot)
        precoder = protocol.precoder_part(message, header.shape).copy()
        return Answer(
            header.slot,
            precoder,
            STATUSES[header.status],
            header.elapsed * 1e-9,
            header.stale_subbands,
        )

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
