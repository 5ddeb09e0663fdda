"""The service without sockets."""

import io
import json
from types import SimpleNamespace

import numpy as np

from cobeam.edge import wire
from cobeam.edge.server import engines
from cobeam.edge.server.daemon import Settings
from cobeam.edge.server.logs import Log
from cobeam.edge.server.service import Service
from cobeam.edge.server.watch import Watch
from cobeam.problem import shape_of
from cobeam.realtime.engine import Engine, EngineSettings, method_stage
from services import NET, H, parsed
from support import FakeClock


def report_engine(shape, settings, packer=None, in_step=None):
    """`in_step` is called as the precoder ends, with the time when that was due."""

    def watched(*arguments):
        stage = method_stage(*arguments)

        def step(h, weights, out, due, *rest):
            report = stage.driver.step(h, weights, out, due, *rest)
            in_step(due)
            return report

        return stage._replace(driver=SimpleNamespace(step=step, restart=stage.driver.restart))

    encoder = packer and packer.stage(shape)
    return Engine(NET, shape, settings, None, encoder, watched if in_step else method_stage)


class Wire:
    """A link and a clock that the test controls, with the service behind them."""

    def __init__(self, same_clock=False, tracking=None, packer=None, in_step=None, clock=None):
        self.clock, self.sent, shape = clock or FakeClock(), [], shape_of(H.shape)
        settings = EngineSettings(margin=0, clock=self.clock.now)
        reports, requests = report_engine(shape, settings, packer, in_step), None
        description = wire.Description(shape)
        if tracking:
            description = Settings(
                net=NET, shape=shape, deadline=1, tracking=tracking
            ).description()
            requests = engines.for_requests(NET, reports, tracking, None)
        payload = packer.largest_payload(shape) if packer else 0
        self.service = Service(
            reports, requests, description, 10**6, self, same_clock, payload=payload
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
