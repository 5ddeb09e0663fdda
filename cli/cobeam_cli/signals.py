"""Ends a command promptly and tidily at Ctrl-C, SIGTERM or SIGHUP.

Python runs a handler only between two of its own steps, and compiled code may take minutes over
one. So a thread, which sleeps until a signal comes, ends a command that does not end itself.
"""

import os
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_GRACE = 1.5  # seconds for a command to end itself
_CHILDREN_GRACE = 0.5  # and for the processes that it started, and may be waiting for
_STACK = 1 << 19  # bytes; a service that locks its memory pays for all of it
_SHELL_OFFSET = 128  # a shell reports signal n as this plus n
_DISMISSED = b"\0"  # tells the watching thread to end; no signal has this number


class _State:
    received: int | None = None
    deferring = False
    """Whether the command wants to finish its step at the first Ctrl-C."""
    reporting = False
    """Whether it has done so, and is writing what it has."""


@contextmanager
def handled() -> Iterator[None]:
    """Inside, a signal raises KeyboardInterrupt. Whatever follows, the exit status names it.

    If none comes, the handlers are put back: a program that called the command may go on.
    """
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    listening, told = os.pipe()
    os.set_blocking(told, False)
    usual_wakeup = signal.set_wakeup_fd(told, warn_on_full_buffer=False)
    usual_handlers = {
        number: signal.signal(number, _interrupt)
        for number in _SIGNALS
        if signal.getsignal(number) not in (signal.SIG_IGN, None)  # as under nohup, or set in C
    }
    usual_stack = threading.stack_size(_STACK)
    threading.Thread(target=_watch, args=(listening,), daemon=True).start()
    threading.stack_size(usual_stack)
    try:
        yield
    finally:
        if _State.received is not None:
            sys.exit(_SHELL_OFFSET + _State.received)
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(usual_wakeup)
        os.write(told, _DISMISSED)
        os.close(told)


@contextmanager
def deferred() -> Iterator[Callable[[], bool]]:
    """Inside, the first Ctrl-C only turns the yielded function false."""

    def is_going() -> bool:
        _State.reporting = _State.received is not None
        return not _State.reporting

    _State.deferring = True
    try:
        yield is_going
    finally:
        _State.deferring = False


@contextmanager
def hidden_from_workers() -> Iterator[None]:
    """Processes that start inside do not see Ctrl-C, at which each would print a traceback.

    They inherit this thread's mask. The watching thread takes the signal, and ends them.
    """
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def allow_a_report() -> bool:
    """After a KeyboardInterrupt: whether it was Ctrl-C, which leaves time to write a report."""
    _State.reporting = _State.received == signal.SIGINT
    return _State.reporting


def _interrupt(number: int, frame: object) -> None:
    is_first, _State.received = _State.received is None, number
    if not (is_first and _State.deferring and number == signal.SIGINT):
        _State.reporting = False
        raise KeyboardInterrupt


def _watch(listening: int) -> None:
    while True:
        heard = os.read(listening, 1)
        if heard == _DISMISSED:
            os.close(listening)
            return
        number = heard[0]
        if signal.getsignal(number) is not _interrupt:
            continue  # the service has handlers of its own
        if number != signal.SIGINT:
            _tell_descendants(signal.SIGINT)  # as a terminal would, so that they clean up too
        time.sleep(_CHILDREN_GRACE)
        if not (_State.deferring or _State.reporting):
            _tell_descendants(signal.SIGTERM)
        time.sleep(_GRACE - _CHILDREN_GRACE)
        if not _State.reporting:
            break
    _tell_descendants(signal.SIGTERM)
    if atomic := sys.modules.get("cobeam_hil.common.atomic"):  # an import could wait for a lock
        atomic.discard_unfinished()
    if os.isatty(2):
        os.write(2, b"\x1b[?25h\n")  # a progress bar hides the cursor
    os._exit(_SHELL_OFFSET + number)


def _tell_descendants(number: int) -> None:
    for process in _descendants(os.getpid()):
        with suppress(ProcessLookupError):
            os.kill(process, number)


def _descendants(ancestor: int) -> list[int]:
    """Empty on a system without /proc."""
    children = defaultdict(list)
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parent = int(status.read_bytes().rpartition(b")")[2].split()[1])
            children[parent].append(int(status.parent.name))
    found = children[ancestor]
    for process in found:
        found += children[process]
    return found
