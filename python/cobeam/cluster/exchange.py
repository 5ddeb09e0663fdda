"""A node says what it sends and whom it waits for; the exchange decides where nodes run."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Protocol

import numpy as np

from cobeam._arrays import RealArray

Messages = Mapping[int, RealArray]  # by the other node's number


class Turn(NamedTuple):
    """Sends, then waits for one message from each of `receive`."""

    send: Messages
    receive: Sequence[int] = ()


# One step of a node: `inbox = yield Turn(...)`.
Program = Generator[Turn, Messages, None]


class Exchange(Protocol):
    messages: int
    bytes_sent: int

    def run(self, programs: Mapping[int, Program]) -> None:
        """Runs each node's program to its end. Messages between two nodes keep their order."""


class InProcess:
    """All nodes in turn on the calling thread."""

    def __init__(self) -> None:
        self.messages = self.bytes_sent = 0
        self.traffic: Counter[tuple[int, int]] = Counter()  # messages by (sender, receiver)

    def run(self, programs: Mapping[int, Program]) -> None:
        queues: defaultdict[tuple[int, int], deque[RealArray]] = defaultdict(deque)
        waiting: dict[int, Sequence[int] | None] = dict.fromkeys(programs)
        while waiting:
            ready = [n for n, peers in waiting.items() if all(queues[p, n] for p in peers or ())]
            if not ready:
                raise RuntimeError(f"nodes wait for messages that nobody sends: {waiting}")
            for node in ready:
                peers = waiting.pop(node)
                try:
                    if peers is None:
                        turn = next(programs[node])
                    else:
                        turn = programs[node].send({p: queues[p, node].popleft() for p in peers})
                except StopIteration:
                    continue
                waiting[node] = turn.receive
                for peer, content in turn.send.items():
                    message = np.array(content, np.float64)  # a copy, as a network would make
                    queues[node, peer].append(message)
                    self.messages += 1
                    self.bytes_sent += message.nbytes
                    self.traffic[node, peer] += 1


_MAKE: ContextVar[Callable[[], Exchange]] = ContextVar("exchange", default=InProcess)


def chosen_exchange() -> Exchange:
    """A new exchange of the kind that `using` has chosen; in this process by default."""
    return _MAKE.get()()


@contextmanager
def using(make: Callable[[], Exchange]) -> Iterator[None]:
    """Within it, distributed methods run their nodes on exchanges from `make`."""
    token = _MAKE.set(make)
    try:
        yield
    finally:
        _MAKE.reset(token)
