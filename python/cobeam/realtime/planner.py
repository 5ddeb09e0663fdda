"""The planning loop. It is a process, because Python on another thread would hold the GIL for
milliseconds at a time, and the slot loop would wait for it.
"""

import os
import select
import socket
import subprocess
import sys
import time
import warnings
import weakref
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam.beamforming.iterative import Ascent, Bundle, Case, Iterative
from cobeam.beamforming.methods import set_up
from cobeam.beamforming.solve import solve
from cobeam.network import Network
from cobeam.problem import Shape

_PLAN_EVERY = 0.02  # seconds of iterating, or one iteration if that is longer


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


class Planner:
    """Sends the planning loop a slot whenever it is idle, and never waits for it."""

    def __init__(self, recipe: Recipe) -> None:
        near, far = socket.socketpair()
        with far:
            code = f"from {__name__} import _serve; _serve({far.fileno()})"
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                pass_fds=[far.fileno()],
                stdin=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the caller
            )
        self._link = Connection(near.detach())
        self._link.send(recipe)
        self._poll = select.poll()
        self._poll.register(self._link, select.POLLIN)
        self._cold = True
        weakref.finalize(self, _stop, self._process, self._link)

    def forget(self) -> None:
        self._cold = True

    def exchange(
        self, h: ComplexArray, weights: RealArray, tolerance: float
    ) -> ComplexArray | None:
        """A new plan, if one is ready; the planning loop then goes on with this slot."""
        if not self._poll.poll(0):
            return None
        try:
            plan = self._link.recv_bytes()
            head = np.concatenate([[self._cold, tolerance], weights])
            self._link.send_bytes(head.tobytes() + h.astype(complex).tobytes())
        except (EOFError, OSError):
            self._poll.unregister(self._link)
            warnings.warn("the planning loop has died; slots go on without it", stacklevel=2)
            return None
        outdated, self._cold = self._cold, False
        return None if outdated else np.frombuffer(plan, complex).reshape(h.mT.shape)


def _stop(process: subprocess.Popen[bytes], link: Connection) -> None:
    link.close()
    try:
        process.wait(0.2)
    except subprocess.TimeoutExpired:
        process.terminate()
        process.wait()


def _serve(descriptor: int) -> None:
    os.nice(10)
    link = Connection(descriptor)
    try:
        _plan(link, link.recv())
    except (EOFError, ConnectionError):
        return  # the controller has gone


def _plan(link: Connection, recipe: Recipe) -> None:
    net, shape, method = recipe.net, recipe.shape, recipe.prepared()
    users = shape.users
    ascent, slot = None, b""
    link.send_bytes(b"")  # ready
    while True:
        previous, slot = slot, link.recv_bytes()
        cold, tolerance, *weights = np.frombuffer(slot, float, 2 + users)
        if cold:
            method.forget()
        if ascent is None or cold or slot[8:] != previous[8:]:
            h = np.frombuffer(slot, complex, offset=8 * (2 + users)).reshape(shape.channel)
            case = Case(net, h, np.array(weights))
            starts = [case.starting_point(solve(net, h, weights, "rzf").precoder)]
            starts += [case.feasible(ascent.best)] if ascent and not cold else []
            ascent = Ascent(method, case, max(starts, key=case.value), tolerance)
        until = time.monotonic() + _PLAN_EVERY
        while time.monotonic() < until:
            if ascent.stopped:
                time.sleep(_PLAN_EVERY)
            else:
                ascent.step()
        link.send_bytes(ascent.precoder.astype(complex).tobytes())
