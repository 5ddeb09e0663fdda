"""The planning loop. It is a process, because Python on another thread would hold the GIL for
milliseconds at a time, and the slot loop would wait for it.
"""

import mmap
import os
import pickle
import select
import socket
import subprocess
import sys
import tempfile
import time
import warnings
import weakref
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam.beamforming.iterative import Ascent, Bundle, Case, Iterative
from cobeam.beamforming.methods import set_up
from cobeam.beamforming.solve import solve
from cobeam.network import Network
from cobeam.problem import Shape

_PLAN_EVERY = 0.02  # seconds of iterating, or one iteration if that is longer
_TURN = b"."


class Recipe(NamedTuple):
    """How to set up a method, in this process or another."""

    method: str
    net: Network
    shape: Shape
    bundle: Bundle
    options: dict[str, Any]

    def prepared(self) -> Iterative:
        method = set_up(self.method, self.net, self.shape, self.options)
        method.prepare(self.bundle)
        return method


class _Mailbox:
    """Memory that both processes map. A byte on their socket passes it from one to the other, so
    neither ever waits for the other to finish reading or writing a message.
    """

    def __init__(self, descriptor: int, shape: Shape) -> None:
        layout = self.layout(shape)
        self.letter = np.frombuffer(mmap.mmap(descriptor, layout.itemsize), layout)[0]

    @staticmethod
    def layout(shape: Shape) -> np.dtype[np.void]:
        return np.dtype(
            [
                ("cold", float),
                ("tolerance", float),
                ("weights", float, (shape.users,)),
                ("h", complex, shape.channel),
                ("plan", complex, shape.precoder),
            ]
        )


def _anonymous_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):  # which no write-back to a disk can stall
        return os.fdopen(os.memfd_create("cobeam-plan"), "r+b")
    return tempfile.TemporaryFile()


class Planner:
    """Sends the planning loop a slot whenever it is idle, and never waits for it."""

    def __init__(self, recipe: Recipe) -> None:
        self._link, far = socket.socketpair()
        with far, _anonymous_file() as shared, _anonymous_file() as instructions:
            pickle.dump(recipe, instructions)
            instructions.seek(0)
            shared.truncate(_Mailbox.layout(recipe.shape).itemsize)
            self._letter = _Mailbox(shared.fileno(), recipe.shape).letter
            self._letter["h"] = self._letter["plan"] = 0  # so that no slot pays for a page fault
            code = f"from {__name__} import _serve; _serve({far.fileno()}, {shared.fileno()})"
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                pass_fds=[far.fileno(), shared.fileno()],
                stdin=instructions,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the caller
            )
        self._link.setblocking(False)
        self._poll = select.poll()
        self._poll.register(self._link, select.POLLIN)
        self._cold, self._plan_is_wanted = True, False
        weakref.finalize(self, _stop, self._process, self._link, os.getpid())

    def start_afresh(self) -> None:
        """The next plan will not start from the last."""
        self._cold = True

    def forget(self) -> None:
        """Also drops the plan that is under way."""
        self._cold, self._plan_is_wanted = True, False

    def exchange(
        self, h: ComplexArray, weights: RealArray, tolerance: float
    ) -> ComplexArray | None:
        """A new plan, if one is ready; the planning loop then goes on with this slot."""
        if not self._poll.poll(0):
            return None
        letter = self._letter
        try:
            _await_turn(self._link)
            plan = letter["plan"].copy() if self._plan_is_wanted else None
            letter["cold"], letter["tolerance"] = self._cold, tolerance
            letter["weights"], letter["h"] = weights, h
            self._link.send(_TURN)
        except (EOFError, OSError):
            self._poll.unregister(self._link)
            warnings.warn("the planning loop has died; slots go on without it", stacklevel=2)
            return None
        self._cold, self._plan_is_wanted = False, True
        return plan


def _await_turn(link: socket.socket) -> None:
    if not link.recv(1):
        raise EOFError


def _stop(process: subprocess.Popen[bytes], link: socket.socket, parent: int) -> None:
    link.close()
    if os.getpid() != parent:  # a fork of it
        return
    try:
        process.wait(0.2)
    except subprocess.TimeoutExpired:
        process.kill()  # which also ends one that is paused
        process.wait()


def _serve(link_descriptor: int, shared_descriptor: int) -> None:
    os.nice(10)
    recipe = pickle.load(sys.stdin.buffer)
    letter = _Mailbox(shared_descriptor, recipe.shape).letter
    with socket.socket(fileno=link_descriptor) as link, suppress(EOFError, ConnectionError):
        _plan(link, letter, recipe)  # until the controller has gone


def _plan(link: socket.socket, letter: np.void, recipe: Recipe) -> None:
    net, method = recipe.net, recipe.prepared()
    ascent, previous = None, b""
    while True:
        link.send(_TURN)
        _await_turn(link)
        h, weights, cold = letter["h"].copy(), letter["weights"].copy(), letter["cold"]
        slot = letter["tolerance"].tobytes() + weights.tobytes() + h.tobytes()
        if cold:
            method.forget()
        if ascent is None or cold or slot != previous:
            case = Case(net, h, weights)
            starts = [case.starting_point(solve(net, h, weights, "rzf").precoder)]
            starts += [case.feasible(ascent.best)] if ascent and not cold else []
            ascent = Ascent(method, case, max(starts, key=case.value), float(letter["tolerance"]))
        previous, until = slot, time.monotonic() + _PLAN_EVERY
        while time.monotonic() < until:
            if ascent.stopped:
                time.sleep(_PLAN_EVERY)
            else:
                ascent.step()
        letter["plan"] = ascent.precoder
