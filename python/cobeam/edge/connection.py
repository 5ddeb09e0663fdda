"""A session with the service, message by message. `Client` and the replay's radio build on it."""

import os
import secrets
import time
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import as_array, nanoseconds
from cobeam.edge import addresses, links, protocol
from cobeam.edge.protocol import Bytes, Header, Kind
from cobeam.problem import Shape, checked_weights
from cobeam.solution import STATUSES


class Connection:
    """Takes the arguments of `Client`. Its methods take nanoseconds on the monotonic clock."""

    def __init__(
        self,
        address: str,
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
                self._link = addresses.connect(address, None if keys is None else Path(keys), spin)
                break
            except FileNotFoundError:
                if _core.now() >= until:
                    raise absent from None
                time.sleep(0.01)
        shape = getattr(self._link, "shape", None) or self._ask_shape(until)
        if shape is None:
            self.close()
            raise absent
        self.shape: Shape = shape
        self.shares_memory = address.startswith(links.SHARED)
        self._session = secrets.randbits(64)

    def _ask_shape(self, until: int) -> Shape | None:
        while _core.now() < until:
            self._link.send(b"", Header(Kind.DESCRIBE).alone())
            for _, message in self._link.receive(min(until, _core.now() + 20_000_000)):
                return protocol.decode(message).shape
        return None

    def stage(self, h: ArrayLike, weights: ArrayLike | None) -> tuple[Header, Bytes]:
        """Writes a report where it will be sent from."""
        channel = as_array("h", h)
        channel = channel[None] if channel.ndim == 2 else channel
        shape = self.shape._replace(users=channel.shape[1] if channel.ndim > 1 else 0)
        if channel.shape != shape.channel or not 0 < shape.users <= self.shape.users:
            raise ValueError(
                f"h must have the service's shape {self.shape.channel}, or fewer users, "
                f"got {channel.shape}"
            )
        header = protocol.header_for(Kind.REPORT, shape)
        message = self._link.outbox(header.size)
        worth, numbers = protocol.report_parts(message, shape)
        given = checked_weights(weights, shape.users)
        worth[:] = 1 if given is None else given
        np.copyto(numbers, channel)
        return header, message

    def release(self, staged: tuple[Header, Bytes], slot: int, sent: int, deadline: int) -> None:
        """Sends what was staged last. A `deadline` of 0 leaves it to the service."""
        header, message = staged
        Header(header.kind, self._session, slot, sent, deadline, *header[5:]).write(message)
        self._link.send(b"", message)

    def arrived(self, until: int) -> list[tuple[Header, Bytes]]:
        """This session's precoders, still where they came. It waits for a message `until`."""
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
