"""A ring of messages each way in one file."""

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray
from cobeam.edge import wire
from cobeam.edge.transport import addresses
from cobeam.edge.transport.links import SPIN_FOR, Notice, Sender
from cobeam.edge.transport.memory_file import CELLS, Absent, Layout, MemoryFile
from cobeam.edge.transport.script import PLAYED_SLOT, Played, PreparedSlot
from cobeam.edge.wire import Bytes, Description, Header, Kind

_NAP = 100_000  # nanoseconds between looks when it does not spin, as `Ring::kNap` in the core
_GONE_AFTER = 200_000_000  # nanoseconds without a report, after which a radio yields to a new one
_PATIENCE = 100_000_000  # nanoseconds for which a radio waits for a free cell


class ServiceEnd:
    """If its file is removed it makes another, and moves there when its radio has gone.

    One thread may run `ring` while another tends the link. After a move, `ring` is a new one, and
    the old one has been stopped.
    """

    def __init__(
        self, address: str, description: Description, spin: bool, largest_answer: int = 0
    ) -> None:
        self.address, self._description, self._spin_for = address, description, SPIN_FOR * spin
        layout = Layout.holding(description.shape, largest_answer)
        self.file = MemoryFile.claim(addresses.memory_path(address), layout)
        self.file.describe(description)
        self.ring = self._ring_after(self.file.reports.sent())
        self._standby: MemoryFile | None = None
        self._standby_seen = 0

    def _ring_after(self, seen: int) -> _core.RingLink:
        reports, answers = self.file.reports, self.file.answers
        counts = [reports.counter, answers.counter, self.file.taken]
        return _core.RingLink(reports.cells, answers.cells, counts, seen, self._spin_for)

    def tend(self) -> list[Notice]:
        if not (self._standby or self.file).is_at_its_path():
            return [self._make_standby()]
        if self._standby is None or (sent := self._standby.reports.sent()) == self._standby_seen:
            return []
        if _core.now() - self.ring.last_message < _GONE_AFTER:
            self._standby_seen = sent
            detail = f"a radio is still using the {self.file.path} that was removed"
            return [Notice("refused", "second-radio", detail)]
        self.file.close()
        self.file, self._standby = self._standby, None
        old, self.ring = self.ring, self._ring_after(self._standby_seen)
        old.stop()
        return []

    def _make_standby(self) -> Notice:
        try:
            made = MemoryFile.claim(self.file.path, self.file.layout, patient=False)
        except ValueError as error:
            return Notice("deaf", "address", f"its shared memory was removed: {error}")
        made.describe(self._description)
        if self._standby is not None:
            self._standby.close()
        self._standby, self._standby_seen = made, made.reports.sent()
        return Notice("recovered", "address", f"{made.path} was made again")

    def close(self) -> None:
        self.file.close()
        if self._standby is not None:
            self._standby.close()


class RadioEnd:
    """Raises `Absent` unless a service is running. `tend` follows it to a new file."""

    def __init__(self, address: str, spin: bool) -> None:
        self.address, self._spin_for, self._last_message = address, SPIN_FOR * spin, _core.now()
        self._move_to(MemoryFile.join(addresses.memory_path(address).resolve()))
        self.description = self._file.description

    def _move_to(self, file: MemoryFile) -> None:
        self._file = file
        self._seen, self._sent = file.answers.sent(), file.reports.sent()
        self._stuck_at: int | None = None

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        """Only the newest answer."""
        nap = 0 if _core.now() < self._last_message + self._spin_for else _NAP
        cells, counter = self._file.answers
        count = _core.wait_for_change(counter, self._seen, until, nap)
        if count == self._seen:
            return []
        self._seen, self._last_message = count, _core.now()
        cell = cells[(count - 1) % CELLS]
        return [(b"", cell[: wire.declared_size(cell)])]

    def wait_for_room(self) -> bool:
        """After it has waited in vain, it does not wait again until the service has moved on."""
        taken, until = _core.wait_for_change(self._file.taken, 0, 0, 0), _core.now() + _PATIENCE
        while (self._sent - taken) % 2**64 >= CELLS:
            if taken == self._stuck_at or _core.now() >= until:
                self._stuck_at = taken
                return False
            taken = _core.wait_for_change(
                self._file.taken, taken, until, _NAP * (not self._spin_for)
            )
        return True

    def outbox(self, size: int) -> Bytes:
        return self._file.reports.cells[self._sent % CELLS, :size]

    def send(self, to: Sender, message: Bytes) -> bool:
        self._sent = (self._sent + 1) % 2**64
        _core.publish(self._file.reports.counter, self._sent)
        return True

    def send_copy(self, message: Bytes) -> bool:
        if not (wire.declared_kind(message) == Kind.REPORT or self.wait_for_room()):
            return False
        self.outbox(len(message))[:] = message
        return self.send(b"", message)

    def play(
        self,
        script: list[PreparedSlot],
        expected: Header,
        period: int,
        ends_at_answer: bool,
        precoders: ComplexArray,
    ) -> Played:
        """The arguments are those of `Playback` in csrc/service/ring_radio.hpp."""
        file, slots = self._file, np.zeros(len(precoders), PLAYED_SLOT)
        self._seen, unanswered = _core.play_radio(
            file.reports.cells,
            file.answers.cells,
            [file.reports.counter, file.answers.counter, file.taken],
            self._seen,
            self._spin_for > 0,
            _PATIENCE,
            [cell for slot in script for cell in slot.cells],
            [at for cells, last in script for at in (*[-1] * (len(cells) - 1), last)],
            expected.alone(),
            period,
            ends_at_answer,
            slots.view(np.uint8),
            precoders.view(np.uint8),
        )
        self._sent = file.reports.sent()
        return Played(slots, unanswered)

    def tend(self) -> list[Notice]:
        if self._file.is_at_its_path():
            return []
        try:
            file = MemoryFile.join(self._file.path)
        except Absent:
            return []
        if file.layout.shape != self.description.shape:
            file.close()
            raise ValueError(
                f"the service at {self.address} has restarted with another shape, "
                f"{file.layout.shape.channel}; connect again"
            )
        self._file.close()
        self._move_to(file)
        return []

    def close(self) -> None:
        self._file.close()
