"""Opens the link that an address names."""

from pathlib import Path

from cobeam.edge.links import SHARED, Link
from cobeam.edge.shared_memory import SharedMemory
from cobeam.edge.sockets import ZeroMq
from cobeam.problem import Shape

DEFAULT_ADDRESS = "tcp://127.0.0.1:5757"


def listen(address: str, shape: Shape, keys: Path | None, insecure: bool, spin: bool) -> Link:
    if address.startswith(SHARED):
        return SharedMemory(address, shape, spin)
    return ZeroMq.listening(address, shape, keys, insecure, spin)


def connect(address: str, keys: Path | None, spin: bool) -> Link:
    if address.startswith(SHARED):
        return SharedMemory(address, None, spin)
    return ZeroMq.connected(address, keys, spin)
