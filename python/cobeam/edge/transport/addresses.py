"""The forms of an address, and who may listen on one."""

import ipaddress
import os
import re
import socket
import stat
from pathlib import Path

from cobeam.edge.transport.links import SHARED

DEFAULT_ADDRESS = "tcp://127.0.0.1:5757"
TCP, IPC = "tcp://", "ipc://"
LARGEST_PORT = 65535


def check(name: str, address: str, *, listening: bool, shared: bool = True) -> None:
    """Refuses what is no address. `shared` says whether shared memory will do."""
    if not isinstance(address, str):
        raise ValueError(f"{name} must be text, such as {DEFAULT_ADDRESS}, got {address!r}")
    if address.startswith(TCP):
        _check_host_and_port(name, address, listening)
    elif address.startswith(SHARED) and shared:
        memory_path(address)
    elif not address.startswith(IPC) or address == IPC:
        forms = "tcp://HOST:PORT, ipc://PATH or shm://NAME"
        forms = forms if shared else "tcp://HOST:PORT or ipc://PATH"
        hint = f"; did you mean {TCP}{address}?" if re.fullmatch(r"[^/]+:[\d*]+", address) else ""
        raise ValueError(f"{name} must be {forms}, got {address!r}{hint}")


def is_port(text: str) -> bool:
    return re.fullmatch(r"[0-9]{1,5}", text) is not None and int(text) <= LARGEST_PORT


def _check_host_and_port(name: str, address: str, listening: bool) -> None:
    """ZeroMQ would take 70000 for port 4464, and 80x for port 80."""
    host, _, port = address.removeprefix(TCP).rpartition(":")
    if not host:
        raise ValueError(f"{name} must have a host and a port, as {DEFAULT_ADDRESS}, got {address}")
    if not ((is_port(port) and int(port) > 0) or (listening and port in ("*", "0"))):
        free = ", or * for a free one" if listening else ""
        raise ValueError(f"{name} must have a port from 1 to {LARGEST_PORT}{free}, got {address}")


def memory_path(address: str) -> Path:
    name = address.removeprefix(SHARED)
    if not (name.startswith("/") or re.fullmatch(r"\w[\w.-]*", name)):
        raise ValueError(f"address must be {SHARED}NAME or {SHARED}/PATH, got {address!r}")
    return Path("/dev/shm", name)


def is_local(address: str) -> bool:
    """Only literal loopback counts: an interface's or a host's name could be anything."""
    if not address.startswith(TCP):
        return address.startswith((IPC, SHARED))
    host = address.removeprefix(TCP).rpartition(":")[0]
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def identity(path: Path) -> tuple[int, int] | None:
    """What tells the file at `path` from one that takes its place; None if there is none."""
    try:
        found = path.lstat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def require_vacant(path: Path) -> None:
    """Binding ``ipc://`` deletes what is at the path, so only our own dead socket may be there."""
    try:
        found = path.lstat()
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(found.st_mode):
        raise ValueError(f"{path} exists and is not a socket; choose another path")
    if found.st_uid != os.geteuid():
        raise ValueError(f"{path} is another user's socket; choose another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return
        except BlockingIOError:
            pass  # its listener is there, and busy
    raise ValueError(f"another service is using {path}")
