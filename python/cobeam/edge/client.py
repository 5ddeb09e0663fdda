"""A radio's end of the protocol."""

import os
import secrets
import time
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, as_array, count, nanoseconds
from cobeam.edge import links, protocol
from cobeam.edge.protocol import Bytes, Header, Kind
from cobeam.problem import Shape, checked_weights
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
        address: str = links.DEFAULT_ADDRESS,
        keys: str | os.PathLike[str] | None = None,
        timeout: float = 5.0,
        spin: bool = True,
    ) -> None:
        until = _core.now() + nanoseconds("timeout", timeout)
        absent = TimeoutError(
            f"no service answers at {address}; is it running, and with these keys?"
        )
        while True:
            try:
                self._link = links.connect(address, None if keys is None else Path(keys), spin)
                break
            except FileNotFoundError:
                if _core.now() >= until:
                    raise absent from None
                time.sleep(0.01)
        shape = getattr(self._link, "shape", None) or self._ask_shape(until)
        if shape is None:
            self.close()
            raise absent
        self._shape: Shape = shape
        self._shares_memory = address.startswith(links.SHARED)
        self._session = secrets.randbits(64)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the service's channel. A report may have fewer users."""
        return self._shape.channel

    def _ask_shape(self, until: int) -> Shape | None:
        while _core.now() < until:
            self._link.send(b"", Header(Kind.DESCRIBE).alone())
            for _, message in self._link.receive(min(until, _core.now() + 20_000_000)):
                return protocol.decode(message).shape
        return None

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
        self._release(
            self._stage(h, weights), count("slot", slot, 0, 2**64 - 1), _core.now(), allowed
        )

    def receive(self, timeout: float = 0.0) -> Answer | None:
        """The newest precoder that has come, or else the first within `timeout` seconds."""
        until = _core.now() + nanoseconds("timeout", timeout)
        while not (found := self._arrived(until)) and _core.now() < until:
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

    def _stage(self, h: ArrayLike, weights: ArrayLike | None) -> tuple[Header, Bytes]:
        """Writes a report where it will be sent from."""
        channel = as_array("h", h)
        channel = channel[None] if channel.ndim == 2 else channel
        shape = self._shape._replace(users=channel.shape[1] if channel.ndim > 1 else 0)
        if channel.shape != shape.channel or not 0 < shape.users <= self._shape.users:
            raise ValueError(
                f"h must have the service's shape {self.shape}, or fewer users, got {channel.shape}"
            )
        header = protocol.header_for(Kind.REPORT, shape)
        message = self._link.outbox(header.size)
        worth, numbers = protocol.report_parts(message, shape)
        given = checked_weights(weights, shape.users)
        worth[:] = 1 if given is None else given
        np.copyto(numbers, channel)
        return header, message

    def _release(self, staged: tuple[Header, Bytes], slot: int, sent: int, deadline: int) -> None:
        header, message = staged
        Header(header.kind, self._session, slot, sent, deadline, *header[5:]).write(message)
        self._link.send(b"", message)

    def _arrived(self, until: int) -> list[tuple[Header, Bytes]]:
        found = []
        for _, message in self._link.receive(until):
            try:
                header = protocol.decode(message)
            except protocol.Rejected:
                continue
            if (
                header.kind == Kind.PRECODER
                and header.session == self._session
                and header.status < len(STATUSES)
            ):
                found.append((header, message))
        return found

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
