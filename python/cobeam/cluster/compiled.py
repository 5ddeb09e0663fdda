"""Runs nodes that are written in C++ on an exchange."""

from collections.abc import Callable, Sequence
from functools import partial

from cobeam import _core
from cobeam.cluster.exchange import Exchange, InProcess, NodeRoutine, Turn, is_past

_BETWEEN_LOOKS = 50  # rounds between two looks at the clock


def _routine(node: _core.Node, rounds: int, finish: Callable[[], None]) -> NodeRoutine:
    for _ in range(rounds):
        if not node.advance():
            return finish()
        inbox = yield Turn(dict.fromkeys(node.peers, node.message()), node.peers)
        node.deliver([inbox[peer] for peer in node.peers])


def run(exchange: Exchange, nodes: Sequence[_core.Node], rounds: int, due: int | None) -> None:
    """In one process a round takes microseconds, so there the loop is compiled too."""
    if type(exchange) is InProcess:
        _, messages, size = _core.run_nodes(nodes, rounds, due)
        exchange.messages += messages
        exchange.bytes_sent += size
        return
    finished: set[int] = set()
    for done in range(0, rounds, _BETWEEN_LOOKS):
        if is_past(due) or exchange.collect(finished.__contains__, [0])[0]:
            return
        stretch = min(rounds - done, _BETWEEN_LOOKS)
        exchange.run(
            {n: _routine(node, stretch, partial(finished.add, n)) for n, node in enumerate(nodes)}
        )
