"""The service without sockets."""

import ctypes
import io
import json
from dataclasses import replace

import numpy as np

import cobeam
from cobeam.edge import wire
from cobeam.edge.server.daemon import Settings
from cobeam.edge.server.logs import Log
from cobeam.edge.server.service import Service
from cobeam.edge.server.slot_parts import sounded_slots
from cobeam.edge.server.watch import Watch
from cobeam.problem import shape_of
from cobeam.realtime.controller import parts_of
from services import NET, H, parsed
from support import FakeClock


class Wire:
    """A link and a clock that the test controls, with the service behind them."""

    def __init__(self, same_clock=False, wrap=lambda driver: driver, packer=None, tracking=None):
        self.clock, self.sent = FakeClock(), []
        controller = cobeam.Controller(NET, 4, 3, 1e-3, clock=self.clock.now)
        driver, shape, sounded = parts_of(controller).driver, shape_of(H.shape), None
        description = wire.Description(shape)
        if tracking and tracking.scheduling:
            tracking = replace(tracking, scheduling=tracking.scheduling | {"clock": self.clock.now})
        if tracking:
            description = Settings(
                net=NET, shape=shape, deadline=1, tracking=tracking
            ).description()
            sounded = sounded_slots(NET, shape, None, 1, {}, tracking, driver)
        self.service = Service(
            wrap(driver),
            description,
            10**6,
            self,
            same_clock,
            self.clock.now,
            sounded=sounded,
            packer=packer,
        )
        self.counts, self.notices, self._log = self.service.counts, [], io.StringIO()
        self.watch = Watch(
            self.counts,
            Log(self._log),
            [self],
            self.service.forget_sessions,
            same_clock,
            lambda: self.clock.time * 1e-9,
        )

    def tend(self):
        return self.notices

    def logged(self):
        self.watch.look()
        lines = map(json.loads, self._log.getvalue().splitlines())
        return {(line["event"], line.get("reason")): line.get("detail") for line in lines}

    def play(self, messages):
        """One every tenth of a second, with a look after each. Returns the slots answered."""
        answered = []
        for message in messages:
            self.clock.time += 10**8
            answered += [header["slot"] for header, _ in self(message)]
            self.watch.look()
        return answered

    def outbox(self, size):
        return wire.aligned(size)

    def send(self, to, message):
        self.sent.append(message.tobytes())

    def __call__(self, *messages):
        self.sent.clear()
        self.service.serve([(b"", np.frombuffer(message, np.uint8)) for message in messages])
        return [parsed(message) for message in self.sent if message[6] == 2]


class FixedPacker:
    """Has the C face of csrc/runtime/packer.h, and writes what `payload()` gives."""

    def __init__(self, payload, largest):
        whole, pointer = ctypes.c_int64, ctypes.c_void_p

        @ctypes.CFUNCTYPE(
            whole, pointer, pointer, whole, whole, whole, whole, pointer, whole, pointer
        )
        def pack(*arguments):
            data = payload()
            ctypes.memmove(arguments[6], data, len(data))
            return len(data)

        self._pack, self._largest = pack, largest
        self._face = (pointer * 2)(None, ctypes.cast(pack, pointer))

    def largest_payload(self, *_):
        return self._largest

    def face(self, *_):
        prototype = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
        return prototype(("PyCapsule_New", ctypes.pythonapi))(self._face, None, None)
