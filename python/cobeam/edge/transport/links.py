"""What carries messages between a radio and the service."""

from typing import NamedTuple, Protocol

from cobeam.edge.wire import Bytes

SHARED = "shm://"
SPIN_FOR = 10**9  # nanoseconds after a message for which a link waits without sleeping
Sender = bytes


class Notice(NamedTuple):
    """Something for the log. The event ``refused`` is counted too, and ``deaf`` fails health."""

    event: str
    reason: str
    detail: str
    level: str = "warning"


class Tended(Protocol):
    def tend(self) -> list[Notice]:
        """Repairs what has broken, and says what happened. It is called between slots.

        A ``deaf`` notice is given at every call, for as long as its cause lasts.
        """


class Link(Tended, Protocol):
    """Times are nanoseconds on the monotonic clock."""

    address: str

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        """A bounded number of those that have come, oldest first; none if the time passes."""

    def outbox(self, size: int) -> Bytes:
        """Where to write the next message."""

    def send(self, to: Sender, message: Bytes) -> bool:
        """Sends what `outbox` gave. False if it is dropped, as when the receiver lags behind."""

    def close(self) -> None: ...


class Outlet(Tended, Protocol):
    """What a radio needs of a link in order to send."""

    def wait_for_room(self) -> bool:
        """Whether `outbox` can be written without losing an earlier message. It may wait a bit."""

    def outbox(self, size: int) -> Bytes: ...

    def send(self, to: Sender, message: Bytes) -> bool: ...


class RadioLink(Link, Outlet, Protocol):
    def send_copy(self, message: Bytes) -> bool:
        """Like `send`, for a message that is not in the outbox."""
