"""Gives the core's slot loop its link and its engines.

The rules of a slot are in `csrc/service`. They only count what happens, and `watch.py` logs it.
"""

from cobeam import _core
from cobeam.edge.server.metrics import Counts
from cobeam.edge.transport.links import Link, Sender
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.wire import Bytes, Description
from cobeam.realtime.engine import Engine


class Service:
    """Answers the reports and requests that come over one link.

    Args:
        reports, requests: their engines. There is none for requests unless `description` has tones.
        description: what it takes.
        deadline: nanoseconds, for a message that gives none.
        link: where messages come from.
        same_clock: whether the radio's times are on this host's clock.
        payload: the most bytes that the engines' encoder writes.
    """

    def __init__(
        self,
        reports: Engine,
        requests: Engine | None,
        description: Description,
        deadline: int,
        link: Link | ServiceEnd,
        same_clock: bool,
        *,
        counts: Counts | None = None,
        payload: int = 0,
    ) -> None:
        self.counts, self._link = counts or Counts(), link
        shape, tones, layers = description
        axes = shape.subbands, shape.users, shape.rx or 0, shape.antennas, shape.streams
        settings = _core.ServiceSettings(
            _core.Description(*axes, tones, layers), deadline, same_clock, payload
        )
        sounded = requests.compiled if requests else None
        if requests and requests.tracker:
            self.counts.learning = requests.tracker.counts
            self.counts.phase_error = requests.tracker.phase_error
        self._compiled = _core.Service(settings, reports.compiled, sounded, self.counts.of_slots)

    def serve_until(self, until: int) -> None:
        """Over shared memory it holds the GIL only for a driver that is written in Python, and it
        returns early if the link is interrupted.
        """
        if isinstance(self._link, ServiceEnd):
            self._link.ring.run(self._compiled, until)
            return
        while _core.now() < until:
            self.serve(self._link.receive(until))

    def serve(self, messages: list[tuple[Sender, Bytes]]) -> None:
        """Takes what a link other than shared memory has received."""
        self._compiled.serve(
            [sender for sender, _ in messages], [message for _, message in messages], self._link
        )

    def forget_sessions(self) -> None:
        """The next report of any radio is answered, whatever its slot."""
        self._compiled.forget_sessions()
