"""A replay's radio, without the replay around it."""

import numpy as np

from cobeam.realtime.slot_loop import Requests
from cobeam_hil.radio.faults import Faults, FaultyLink
from cobeam_hil.replay.run import Transmitter
from cobeam_hil.replay.service_player import ServicePlayer


class Radio:
    def __init__(self, connection, shape, period, faults=None, waits=False):
        link, self.period, self._first = FaultyLink(faults or Faults(), period, 0), period, 0
        self.player = ServicePlayer(
            connection, shape, link, period, has_deadline=not waits, waits=waits
        )
        self._transmitter = Transmitter(shape.precoder, None if waits else period)

    def run(self, channels):
        """The records, and the precoder that is transmitted in each slot."""
        first, self._first = self._first, self._first + len(channels)
        records, precoders, *_ = self.player.play(Requests(first, [[]] * len(channels), channels))
        self.misses = int(((records["status"] < 0) | (records["finished"] > self.period)).sum())
        return records, np.array(self._transmitter.transmitted(first, records, precoders))
