"""A ring of messages each way in one file."""

from cobeam import _core
from cobeam.edge import addresses, protocol
from cobeam.edge.links import SPIN_FOR, Notice, Sender
from cobeam.edge.memory_file import CELLS, Absent, Layout, MemoryFile, Ring
from cobeam.edge.protocol import Bytes
from cobeam.problem import Shape

_NAP = 100_000  # nanoseconds between looks, when it does not spin
_GONE_AFTER = 200_000_000  # nanoseconds without a report, after which a radio yields to a new one


class _End:
    def __init__(self, address: str, spin: bool) -> None:
        self.address, self.overwritten = address, 0
        self._spin_for, self._last_message = SPIN_FOR * spin, _core.now()

    def _use(self, incoming: Ring, outgoing: Ring, seen: int) -> None:
        (self._in, self._theirs), (self._out, self._ours) = incoming, outgoing
        self._seen, self._sent = seen, outgoing.sent()

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        nap = 0 if _core.now() < self._last_message + self._spin_for else _NAP
        count = _core.wait_for_change(self._theirs, self._seen, until, nap)
        if count == self._seen:
            return []
        self.overwritten += max(count - self._seen - 1, 0)
        self._seen, self._last_message = count, _core.now()
        cell = self._in[(count - 1) % CELLS]
        return [(b"", cell[: protocol.declared_size(cell)])]

    def is_intact(self) -> bool:
        return 0 <= _core.wait_for_change(self._theirs, self._seen, 0, 0) - self._seen < CELLS - 1

    def outbox(self, size: int) -> Bytes:
        return self._out[self._sent % CELLS][:size]

    def send(self, to: Sender, message: Bytes) -> None:
        self._sent = (self._sent + 1) % 2**64
        _core.publish(self._ours, self._sent)


class ServiceEnd(_End):
    """If its file is removed it makes another, and moves there when its radio has gone.

    So `file` may be a different one after `tend`.
    """

    def __init__(self, address: str, shape: Shape, spin: bool, largest_answer: int = 0) -> None:
        super().__init__(address, spin)
        layout = Layout.holding(shape, largest_answer)
        self.file = MemoryFile.claim(addresses.memory_path(address), layout)
        self._use(self.file.reports, self.file.answers, self.file.reports.sent())
        self._standby: MemoryFile | None = None
        self._standby_seen = 0

    def tend(self) -> list[Notice]:
        if not (self._standby or self.file).is_at_its_path():
            return [self._make_standby()]
        if self._standby is None or (sent := self._standby.reports.sent()) == self._standby_seen:
            return []
        if _core.now() - self._last_message < _GONE_AFTER:
            self._standby_seen = sent
            detail = f"a radio is still using the {self.file.path} that was removed"
            return [Notice("refused", "second-radio", detail)]
        self.file.close()
        self.file, self._standby = self._standby, None
        self._use(self.file.reports, self.file.answers, self._standby_seen)
        return []

    def _make_standby(self) -> Notice:
        try:
            made = MemoryFile.claim(self.file.path, self.file.layout, patient=False)
        except ValueError as error:
            return Notice("deaf", "address", f"its shared memory was removed: {error}")
        if self._standby is not None:
            self._standby.close()
        self._standby, self._standby_seen = made, made.reports.sent()
        return Notice("recovered", "address", f"{made.path} was made again")

    def close(self) -> None:
        self.file.close()
        if self._standby is not None:
            self._standby.close()


class RadioEnd(_End):
    """Raises `Absent` unless a service is running. `tend` follows it to a new file."""

    def __init__(self, address: str, spin: bool) -> None:
        super().__init__(address, spin)
        self._move_to(MemoryFile.join(addresses.memory_path(address).resolve()))
        self.shape = self._file.layout.shape

    def _move_to(self, file: MemoryFile) -> None:
        self._file = file
        self._use(file.answers, file.reports, file.answers.sent())

    def tend(self) -> list[Notice]:
        if self._file.is_at_its_path():
            return []
        try:
            file = MemoryFile.join(self._file.path)
        except Absent:
            return []
        if file.layout.shape != self.shape:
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
