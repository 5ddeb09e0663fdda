"""What carries messages between a radio and the service, and which one an address names."""

from pathlib import Path
from typing import Protocol

from cobeam.edge.protocol import Bytes
from cobeam.problem import Shape

DEFAULT_ADDRESS = "tcp://127.0.0.1:5757"
SHARED = "shm://"
SPIN_FOR = 10**9  # nanoseconds after a message for which a link waits without sleeping
Sender = bytes


class Link(Protocol):
    """Times are nanoseconds on the monotonic clock."""

    overwritten: int
    """Messages that a newer one replaced before they could be received."""

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        """A bounded number of those that have come, oldest first; none if the time passes."""

    def is_intact(self) -> bool:
        """Whether what was last received has not been written over since."""

    def outbox(self, size: int) -> Bytes:
        """Where to write the next message."""

    def send(self, to: Sender, message: Bytes) -> None:
        """Sends what `outbox` gave, or drops it if the receiver is not there or not keeping up."""

    def close(self) -> None: ...


def listen(address: str, shape: Shape, keys: Path | None, insecure: bool, spin: bool) -> Link:
    if address.startswith(SHARED):
        from cobeam.edge.shared_memory import SharedMemory

        return SharedMemory(address, shape, spin)
    from cobeam.edge.sockets import ZeroMq

    return ZeroMq.listening(address, shape, keys, insecure, spin)


def connect(address: str, keys: Path | None, spin: bool) -> Link:
    if address.startswith(SHARED):
        from cobeam.edge.shared_memory import SharedMemory

        return SharedMemory(address, None, spin)
    from cobeam.edge.sockets import ZeroMq

    return ZeroMq.connected(address, keys, spin)
