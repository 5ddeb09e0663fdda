"""Soundings, acknowledgements and a request, gathered so that they travel together."""

from cobeam.edge import wire
from cobeam.edge.transport.links import Outlet
from cobeam.edge.wire import Bytes, Header


class Batch:
    """What the link has no room for is dropped, and counted in `dropped`."""

    def __init__(self, link: Outlet, capacity: int) -> None:
        self._link, self._capacity = link, capacity
        self._room: Bytes | None = None
        self._spare: Bytes | None = None  # for what is dropped
        self._last = self._end = 0  # the offsets at which the last message begins and ends
        self._messages = 0
        self.dropped = 0

    @property
    def is_empty(self) -> bool:
        return self._room is None

    def add(self, header: Header) -> Bytes:
        """Returns the message, whose payload is still to be written. A full batch is sent first."""
        start = wire.padded(self._end)
        if start + header.size > self._capacity:
            self.send()
            start = 0
        if self._room is None:
            self._room = (
                self._link.outbox(self._capacity) if self._link.wait_for_room() else self._nowhere()
            )
        else:
            self._room[self._last + wire.MORE_AT] = 1
        self._last, self._end, self._messages = start, start + header.size, self._messages + 1
        message = self._room[start : self._end]
        header.write(message)
        return message

    def _nowhere(self) -> Bytes:
        if self._spare is None:
            self._spare = wire.aligned(self._capacity)
        return self._spare

    def send(self) -> None:
        if self._room is not None and (
            self._room is self._spare or not self._link.send(b"", self._room[: self._end])
        ):
            self.dropped += self._messages
        self._room, self._end, self._messages = None, 0, 0
