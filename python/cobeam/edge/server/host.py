"""Asks the operating system for steady timing. A refusal is a warning."""

import ctypes
import os
import socket
from contextlib import suppress

from cobeam.edge.server.logs import Log

_CURRENT_PAGES = 1  # MCL_CURRENT; locking future ones too would make allocations fail at the limit


def pin(cpu: int, log: Log) -> None:
    try:
        os.sched_setaffinity(0, {cpu})
    except (OSError, ValueError, OverflowError, AttributeError) as error:
        log.write("not-pinned", "warning", cpu=cpu, detail=error)


def lock_memory(log: Log) -> None:
    if ctypes.CDLL(None, use_errno=True).mlockall(_CURRENT_PAGES):
        detail = f"{os.strerror(ctypes.get_errno())}; raise RLIMIT_MEMLOCK"
        log.write("memory-not-locked", "warning", detail=detail)


def tell_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notice:
            notice.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
