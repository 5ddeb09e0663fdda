"""The exchange over MPI. Every rank runs the same program, and node n lives on rank n mod size."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from cobeam.arrays import RealArray
from cobeam.cluster.exchange import Mailboxes, NodeRoutine, T, Turn, using
from cobeam.extras import need

_LAUNCHERS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SPINS = 200  # looks for a message before it sleeps between them


def is_launched() -> bool:
    return any(name in os.environ for name in _LAUNCHERS)


def world() -> Any:
    try:
        return need("mpi4py.MPI", "mpi", "running on several ranks").COMM_WORLD
    except RuntimeError as error:
        raise ImportError(f"mpi4py finds no MPI library; pip install mpich ({error})") from None


class Mpi(Mailboxes):
    def __init__(self) -> None:
        super().__init__()
        self._world = world()
        self._sending: list[Any] = []

    def _rank_of(self, node: int) -> int:
        return node % int(self._world.size)

    def _deliver(self, node: int, peer: int, message: RealArray) -> None:
        if self._rank_of(peer) == self._world.rank:
            super()._deliver(node, peer, message)
        else:
            self._sending = [request for request in self._sending if not request.Test()]
            self._sending.append(self._world.isend((node, peer, message), self._rank_of(peer)))

    def _fetch(self) -> bool:
        found = False
        while message := self._world.improbe():
            super()._deliver(*message.recv())
            found = True
        return found

    def run(self, routines: Mapping[int, NodeRoutine]) -> None:
        before, idle = (self.messages, self.bytes_sent), 0
        waiting: dict[int, Turn | None] = {
            n: None for n in routines if self._rank_of(n) == self._world.rank
        }
        while waiting:
            idle = 0 if self._fetch() | self._advance(waiting, routines) else idle + 1
            if idle > _SPINS:
                time.sleep(50e-6)
        finished = self._world.Ibarrier()
        while not finished.Test():  # others may still need this rank's sends to progress
            self._fetch()
            time.sleep(50e-6)
        added = self._world.allgather((self.messages - before[0], self.bytes_sent - before[1]))
        self.messages, self.bytes_sent = (
            old + sum(new) for old, *new in zip(before, *added, strict=True)
        )

    def collect(self, read: Callable[[int], T], nodes: Sequence[int]) -> list[T]:
        own = {node: read(node) for node in nodes if self._rank_of(node) == self._world.rank}
        found = {node: value for part in self._world.allgather(own) for node, value in part.items()}
        return [found[node] for node in nodes]


def on_mpi() -> AbstractContextManager[None]:
    """Within it, distributed methods run node n on rank n mod size. Every rank must make the same
    calls, and each gets the result.
    """
    return using(Mpi)
