"""A session with the service, message by message. `Client` and the replay's radio build on it."""

import os
import secrets
import time
from collections.abc import Callable
from pathlib import Path

from cobeam import _core
from cobeam.arrays import ComplexArray, nanoseconds
from cobeam.edge import wire
from cobeam.edge.client.writer import Writer
from cobeam.edge.transport import addresses, links
from cobeam.edge.transport.memory_file import Absent
from cobeam.edge.transport.script import Played, PreparedSlot, Recorder
from cobeam.edge.transport.shared_memory import RadioEnd
from cobeam.edge.transport.zeromq import ZeroMq
from cobeam.edge.wire import Bytes, Description, Header, Kind
from cobeam.problem import Shape
from cobeam.solution import STATUSES

_ASK_EVERY = 20_000_000  # nanoseconds, while the service is not there yet
_ASKS_PER_MENDING = 5
_ANSWERS = (Kind.PRECODER, Kind.FRONTHAUL, Kind.GRANT)
Stage = Callable[[Writer, int], tuple[Header, Bytes] | None]
"""Writes a slot's messages, and returns its report or request if it has one."""


class Connection(Writer):
    """Takes the arguments of `Client`. Its methods take nanoseconds on the monotonic clock."""

    def __init__(
        self,
        address: str,
        keys: str | os.PathLike[str] | None = None,
        timeout: float = 5.0,
        spin: bool = True,
    ) -> None:
        addresses.check("address", address, listening=False)
        until = _core.now() + nanoseconds("timeout", timeout)
        self.address, self.shares_memory = address, address.startswith(links.SHARED)
        self._link: links.RadioLink
        description = (
            self._join_memory(until, spin)
            if self.shares_memory
            else self._dial(until, None if keys is None else Path(keys), spin)
        )
        super().__init__(self._link, address, description, secrets.randbits(64))
        self.received_at = 0
        """When the link gave `arrived` its last messages, or gave up."""

    def _join_memory(self, until: int, spin: bool) -> Description:
        while True:
            try:
                self._link = end = RadioEnd(self.address, spin)
                return end.description
            except Absent:
                if _core.now() >= until:
                    raise TimeoutError(f"{self._absence()}?") from None
                time.sleep(_ASK_EVERY * 1e-9)

    def _dial(self, until: int, keys: Path | None, spin: bool) -> Description:
        """Asks for the description until it comes. `Writer` can mend the link only after that."""
        self._link = ZeroMq.connected(self.address, keys, spin)
        cause = f"{self._absence()}, and with these keys?"
        try:
            asked = 0
            while _core.now() < until:
                if (asked := asked + 1) % _ASKS_PER_MENDING == 0:
                    cause = next((notice.detail for notice in self._link.tend()), cause)
                self._link.send(b"", Header(Kind.DESCRIBE).alone())
                for _, message in self._link.receive(min(until, _core.now() + _ASK_EVERY)):
                    return Description.of(wire.decode(message))
            raise TimeoutError(cause)
        except BaseException:
            self.close()
            raise

    def _absence(self) -> str:
        return f"no service answers at {self.address}; is it running"

    def script(self, stage: Stage, slots: range, deadline: int) -> list[PreparedSlot]:
        """The messages of those slots."""
        self._mend()
        recorder, script = Recorder(self.description.batch_size), []
        writer = Writer(recorder, self.address, self.description, self._session)
        for slot in slots:
            if staged := stage(writer, slot):
                writer.release(staged, slot, 0, deadline)
            writer.batch.send()
            script.append(recorder.take_slot(staged[0] if staged else None))
        return script

    def send_prepared(self, slot: PreparedSlot, sent: int, deadline: int) -> None:
        """Sends a slot of a script now. What the link has no room for is dropped."""
        if slot.question_at >= 0:
            wire.TIMES.pack_into(
                slot.cells[-1].data, slot.question_at + wire.TIMES_AT, sent, deadline
            )
        for cell in slot.cells:
            self._link.send_copy(cell)

    def play(
        self,
        script: list[PreparedSlot],
        first_slot: int,
        shape: Shape,
        period: int,
        ends_at_answer: bool,
        precoders: ComplexArray,
    ) -> Played:
        """Sends a script over shared memory, a slot every `period`, and takes its precoders."""
        assert isinstance(self._link, RadioEnd)
        expected = wire.header_for(Kind.PRECODER, shape)
        expected = expected._replace(session=self._session, slot=first_slot)
        played = self._link.play(script, expected, period, ends_at_answer, precoders)
        if played.unanswered == 0:
            self._postpone_mending()
        return played

    def arrived(self, until: int) -> list[tuple[Header, Bytes]]:
        """This session's answers, oldest first and still where they came. It waits `until`."""
        found, messages = [], self._link.receive(until)
        self.received_at = _core.now()
        for _, message in messages:
            try:
                header = wire.decode(message)
            except wire.Rejected:
                continue
            if (
                header.kind in _ANSWERS
                and header.session == self._session
                and header.status < len(STATUSES)
            ):
                found.append((header, message))
                self._postpone_mending()
        return found

    def close(self) -> None:
        self._link.close()
