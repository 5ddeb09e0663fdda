"""Runs nodes that are written in C++ on an exchange."""

from collections.abc import Sequence

from cobeam import _core
from cobeam.cluster.exchange import Exchange, InProcess, Program, Turn


def program(node: _core.Node, rounds: int) -> Program:
    for _ in range(rounds):
        if not node.advance():
            return
        inbox = yield Turn(dict.fromkeys(node.peers, node.message()), node.peers)
        node.deliver([inbox[peer] for peer in node.peers])


def run(exchange: Exchange, nodes: Sequence[_core.Node], rounds: int, due: int | None) -> None:
    """In one process a round takes microseconds, so there the loop is compiled too."""
    if type(exchange) is InProcess:
        _, messages, size = _core.run_nodes(nodes, rounds, due)
        exchange.messages += messages
        exchange.bytes_sent += size
    else:
        exchange.run({number: program(node, rounds) for number, node in enumerate(nodes)})
