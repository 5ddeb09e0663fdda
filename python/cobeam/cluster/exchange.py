"""A node says what it sends and whom it waits for; the exchange decides where nodes run."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from cobeam import _core
from cobeam.arrays import RealArray

T = TypeVar("T")
Messages = Mapping[int, RealArray]  # by the other node's number


class Turn(NamedTuple):
    """Sends, then waits for one message from each of `receive`.

    It also takes one from each of `if_there` that has sent one, and waits for the first of those if
    there is nothing else to wait for.
    """

    send: Messages
    receive: Sequence[int] = ()
    if_there: Sequence[int] = ()


# One step of a node: `inbox = yield Turn(...)`.
NodeRoutine = Generator[Turn, Messages, None]


class Exchange(Protocol):
    messages: int
    bytes_sent: int

    def run(self, routines: Mapping[int, NodeRoutine]) -> None:
        """Runs each node's routine to its end. Messages between two nodes keep their order."""

    def collect(self, read: Callable[[int], T], nodes: Sequence[int]) -> list[T]:
        """`read` of each node, called where that node runs. It is not counted as traffic."""


def traffic(exchange: Exchange) -> dict[str, Any]:
    """Its counts, as fields of a result."""
    return {"messages": exchange.messages, "bytes_sent": exchange.bytes_sent}


class Mailboxes:
    """The messages that have arrived for some nodes, and a count of those that were sent."""

    def __init__(self) -> None:
        self.messages = self.bytes_sent = 0
        self.traffic: Counter[tuple[int, int]] = Counter()  # messages by (sender, receiver)
        self._queues: defaultdict[tuple[int, int], deque[RealArray]] = defaultdict(deque)

    def collect(self, read: Callable[[int], T], nodes: Sequence[int]) -> list[T]:
        return [read(node) for node in nodes]

    def _post(self, node: int, turn: Turn) -> None:
        for peer, content in turn.send.items():
            message = np.array(content, np.float64)  # a copy, as a network would make
            self._deliver(node, peer, message)
            self.messages += 1
            self.bytes_sent += message.nbytes
            self.traffic[node, peer] += 1

    def _deliver(self, node: int, peer: int, message: RealArray) -> None:
        self._queues[node, peer].append(message)

    def _can_go_on(self, node: int, turn: Turn) -> bool:
        if turn.receive or not turn.if_there:
            return all(self._queues[peer, node] for peer in turn.receive)
        return any(self._queues[peer, node] for peer in turn.if_there)

    def _take(self, node: int, turn: Turn) -> Messages:
        queues = {peer: self._queues[peer, node] for peer in (*turn.receive, *turn.if_there)}
        return {peer: queue.popleft() for peer, queue in queues.items() if queue}

    def _advance(
        self, waiting: dict[int, Turn | None], routines: Mapping[int, NodeRoutine]
    ) -> bool:
        """Gives each node that can go on one turn. False if none could."""
        ready = [n for n, turn in waiting.items() if turn is None or self._can_go_on(n, turn)]
        for node in ready:
            last = waiting.pop(node)
            with suppress(StopIteration):
                routine = routines[node]
                turn = next(routine) if last is None else routine.send(self._take(node, last))
                waiting[node] = turn
                self._post(node, turn)
        return bool(ready)


class InProcess(Mailboxes):
    """All nodes in turn on the calling thread."""

    def run(self, routines: Mapping[int, NodeRoutine]) -> None:
        waiting: dict[int, Turn | None] = dict.fromkeys(routines)
        while waiting:
            if not self._advance(waiting, routines):
                raise RuntimeError(f"nodes wait for messages that nobody sends: {list(waiting)}")


class Threads(Mailboxes):
    """A thread for each node, so that a slow one holds up only those that wait for it."""

    def run(self, routines: Mapping[int, NodeRoutine]) -> None:
        lock, failed = threading.Lock(), threading.Event()
        bells = {node: threading.Condition(lock) for node in routines}

        def work(node: int) -> None:
            with suppress(StopIteration):
                turn = next(routines[node])
                while True:
                    with lock:
                        self._post(node, turn)
                        for peer in turn.send:
                            bells[peer].notify()
                        while not (failed.is_set() or self._can_go_on(node, turn)):
                            bells[node].wait()
                        if failed.is_set():
                            return
                        inbox = self._take(node, turn)
                    turn = routines[node].send(inbox)

        with ThreadPoolExecutor(len(routines)) as pool:
            try:
                for finished in as_completed([pool.submit(work, node) for node in routines]):
                    finished.result()
            finally:  # an error or Ctrl-C ends the others too
                with lock:
                    failed.set()
                    for bell in bells.values():
                        bell.notify()


_MAKE: ContextVar[Callable[[], Exchange] | None] = ContextVar("exchange", default=None)


def chosen_exchange(concurrent: bool = False) -> Exchange:
    """A new exchange of the kind that `using` has chosen; in this process by default."""
    return (_MAKE.get() or (Threads if concurrent else InProcess))()


@contextmanager
def using(make: Callable[[], Exchange]) -> Iterator[None]:
    """Within it, distributed methods run their nodes on exchanges from `make`."""
    token = _MAKE.set(make)
    try:
        yield
    finally:
        _MAKE.reset(token)


def is_past(due: int | None) -> bool:
    """By the clock of node 0, so that all ranks stop together."""
    return due is not None and chosen_exchange().collect(lambda _: _core.now() >= due, [0])[0]
