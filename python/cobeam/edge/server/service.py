"""Gives the core's slot loop its link, its controllers and its packer.

The rules of a slot are in `csrc/service`. They only count what happens, and `watch.py` logs it.
"""

from collections.abc import Callable

from cobeam import _core
from cobeam.driver import Driver
from cobeam.edge.server.metrics import Counts
from cobeam.edge.transport.links import Link, Sender
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.wire import Bytes, Description
from cobeam.ran.packer import Packer


class Service:
    """Answers the reports and requests that come over one link.

    Args:
        driver: the controller of the reports.
        description: what it takes.
        deadline: nanoseconds, for a message that gives none.
        link: where messages come from.
        same_clock: whether the radio's times are on this host's clock.
        now: replaces the monotonic clock, for tests.
        sounded: what takes the soundings, if `description` has tones.
        packer: for radios that ask for the fronthaul's messages.
    """

    def __init__(
        self,
        driver: Driver,
        description: Description,
        deadline: int,
        link: Link | ServiceEnd,
        same_clock: bool,
        now: Callable[[], int] | None = None,
        *,
        counts: Counts | None = None,
        sounded: _core.SoundedSlots | None = None,
        packer: Packer | None = None,
    ) -> None:
        self.counts, self._link, self._packer = counts or Counts(), link, packer
        shape, tones, layers = description
        axes = shape.subbands, shape.users, shape.rx or 0, shape.antennas, shape.streams
        payload = packer.largest_payload(shape, description.most_layers) if packer else 0
        settings = _core.ServiceSettings(
            _core.Description(*axes, tones, layers), deadline, same_clock, payload
        )
        face = packer.face(shape, description.most_layers) if packer else None
        self._compiled = _core.Service(settings, driver, sounded, face, self.counts.of_slots, now)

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
