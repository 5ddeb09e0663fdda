"""The public client, and the answers that it gives."""

import os
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, IntArray, RealArray, count, nanoseconds
from cobeam.edge import wire
from cobeam.edge.client.connection import Connection
from cobeam.edge.transport import addresses
from cobeam.edge.wire import Bytes, Header, Kind
from cobeam.problem import checked_weights
from cobeam.ran.messages import Message, messages_in
from cobeam.realtime.link_adaptation import DATA_ELEMENTS, SUBCARRIERS, SYMBOLS, checked_outcomes
from cobeam.realtime.scheduler import checked_queues
from cobeam.realtime.tracker import (
    LARGEST_SLOT,
    checked_calibration,
    checked_sounding,
    checked_users,
)
from cobeam.solution import STATUSES, Status


class Answer(NamedTuple):
    slot: int
    precoder: ComplexArray
    status: Status
    elapsed: float
    """Seconds that the service spent."""
    stale_subbands: int


class FronthaulAnswer(NamedTuple):
    """Like `Answer`, with the messages for the radio units in place of the precoder."""

    slot: int
    messages: list[Message]
    status: Status
    elapsed: float
    stale_subbands: int


class GrantAnswer(NamedTuple):
    """From a service that schedules. The arrays are those of a `cobeam.Grant`."""

    slot: int
    users: IntArray
    mcs: IntArray
    efficiency: RealArray
    block_bits: IntArray
    sinr_db: RealArray
    precoder: ComplexArray | None
    """None if `messages` were asked for. Their layers count the grant's users."""
    messages: list[Message] | None
    status: Status
    elapsed: float
    stale_subbands: int


class Client:
    """Sends channel reports, or soundings and requests, to `cobeam serve`, and takes its answers.

    Args:
        address: ``tcp://HOST:PORT``, ``ipc://PATH`` or ``shm://NAME``.
        keys: a folder with ``server.key`` and ``client.key_secret``.
        timeout: seconds to wait for the service to be there.
        spin: whether to wait without sleeping, which is quicker and takes a core.
    """

    def __init__(
        self,
        address: str = addresses.DEFAULT_ADDRESS,
        keys: str | os.PathLike[str] | None = None,
        timeout: float = 5.0,
        spin: bool = True,
    ) -> None:
        self._connection = Connection(address, keys, timeout, spin)
        self._newest: dict[int, tuple[Header, Bytes]] = {}  # the unread answer of each kind
        self._last_sounded = 0  # the slot for `forget`, which the service has seen already

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the service's channel. A report may have fewer users."""
        return self._connection.shape.channel

    @property
    def tones(self) -> int:
        """Of each subband of a sounding; 0 if the service takes no soundings."""
        return self._connection.description.tones

    @property
    def layers(self) -> int:
        """The most users of a grant; 0 if the service does not schedule."""
        return self._connection.description.layers

    @property
    def dropped(self) -> int:
        """The messages, other than reports, that the service had no room for."""
        return self._connection.batch.dropped

    def send(
        self,
        slot: int,
        h: ArrayLike,
        weights: ArrayLike | None = None,
        deadline: float | None = None,
        *,
        fronthaul: bool = False,
    ) -> None:
        """Slots must rise. `deadline` is the seconds that the service has; its own by default.

        With `fronthaul`, the answer comes through `receive_fronthaul`.
        """
        slot, allowed = count("slot", slot, 0, 2**64 - 1), _allowed(deadline)
        self._release(self._connection.stage(h, weights, Kind.FRONTHAUL * fronthaul), slot, allowed)

    def observe(
        self,
        slot: int,
        h: ArrayLike,
        users: ArrayLike | None = None,
        first_subband: int | None = None,
    ) -> None:
        """Sends soundings, with the arguments of `ChannelTracker.observe`. Slots must not wrap."""
        connection = self._connection
        shape = connection.shape._replace(tones=self.tones or 1)
        slot, values, numbers, first, end = checked_sounding(
            shape, _tracked_slot(slot), h, users, first_subband
        )
        by_user = values.reshape((end - first) * shape.tones, len(numbers), *shape.channel[2:])
        for column, user in enumerate(numbers):
            connection.add_sounding(slot, user, by_user[:, column], first)
        connection.batch.send()
        self._last_sounded = slot

    def calibrate(self, slot: int, factors: ArrayLike) -> None:
        """Sends a reciprocity calibration, with the arguments of `ChannelTracker.calibrate`."""
        connection = self._connection
        shape = connection.shape._replace(tones=self.tones or 1)
        connection.add_calibration(*checked_calibration(shape, _tracked_slot(slot), factors))
        connection.batch.send()

    def forget(self, users: ArrayLike | None = None) -> None:
        """Lets these users leave, or all. It travels with the next sounding or request."""
        for user in checked_users(users, self._connection.shape.users):
            self._connection.add_sounding(
                self._last_sounded, user, np.zeros(0, np.complex64), is_new=True
            )

    def request(
        self,
        slot: int,
        weights: ArrayLike | None = None,
        deadline: float | None = None,
        *,
        queues: ArrayLike | None = None,
        data_elements: int = DATA_ELEMENTS,
        fronthaul: bool = False,
    ) -> None:
        """Asks for the beams of a slot, from the soundings so far. Slots must rise.

        A service that schedules takes `weights` as priorities, and its answer comes through
        `receive_grant`. Any other serves every user whose queue is not empty, and answers as
        it does to `send`. `queues` and `data_elements` are as for `Scheduler.step`.
        """
        users, slot, allowed = self._connection.shape.users, _tracked_slot(slot), _allowed(deadline)
        staged = self._connection.stage_request(
            checked_weights(weights, users),
            None if queues is None else checked_queues(queues, users),
            count("data_elements", data_elements, most=SUBCARRIERS * SYMBOLS),
            Kind.FRONTHAUL * fronthaul,
        )
        self._release(staged, slot, allowed)

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        """As `Scheduler.acknowledge`. It travels with the next sounding or request.

        The service counts and logs one for a slot that it gave no grant for.
        """
        self._connection.add_acknowledgement(_tracked_slot(slot), checked_outcomes(decoded))

    def _release(self, staged: tuple[Header, Bytes], slot: int, allowed: int) -> None:
        self._connection.release(staged, slot, _core.now(), allowed)
        if not self._connection.shares_memory:
            self._collect(0)  # so that unread answers do not pile up

    def receive(self, timeout: float = 0.0) -> Answer | None:
        """The newest precoder that has come, or else the first within `timeout` seconds."""
        if (found := self._take(Kind.PRECODER, timeout)) is None:
            return None
        header, message = found
        precoder = wire.precoder_part(message, header.shape).copy()
        return Answer(header.slot, precoder, *_outcome(header))

    def receive_fronthaul(self, timeout: float = 0.0) -> FronthaulAnswer | None:
        """Like `receive`, for reports that were sent with `fronthaul`."""
        if (found := self._take(Kind.FRONTHAUL, timeout)) is None:
            return None
        header, message = found
        messages = messages_in(message[wire.HEADER :].tobytes())
        return FronthaulAnswer(header.slot, messages, *_outcome(header))

    def receive_grant(self, timeout: float = 0.0) -> GrantAnswer | None:
        """Like `receive`, for requests to a service that schedules."""
        found = self._take(Kind.GRANT, timeout)
        return None if found is None else grant_in(*found)

    def _collect(self, until: int) -> None:
        """Answers come in the order in which they were made, even if the slot number wraps."""
        for header, message in self._connection.arrived(until):
            self._newest[header.kind] = header, message

    def _take(self, kind: Kind, timeout: float) -> tuple[Header, Bytes] | None:
        until = _core.now() + nanoseconds("timeout", timeout)
        self._collect(0 if kind in self._newest else until)
        while kind not in self._newest and _core.now() < until:
            self._collect(until)
        found = self._newest.pop(kind, None)
        if self._connection.shares_memory:  # where a later answer would overwrite what was kept
            self._newest = {
                other: (header, message.copy()) for other, (header, message) in self._newest.items()
            }
        return found

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def grant_in(header: Header, message: Bytes) -> GrantAnswer:
    """A copy, which outlasts the message."""
    beams, entries = wire.grant_parts(message, header.users)
    return GrantAnswer(
        header.slot,
        entries["user"].astype(np.int64),
        entries["mcs"].astype(np.int64),
        entries["efficiency"].astype(np.float64),
        entries["block_bits"].astype(np.int64),
        entries["sinr_db"].astype(np.float64),
        None if header.wanted else wire.precoder_part(message, header.shape).copy(),
        messages_in(beams[wire.HEADER :].tobytes()) if header.wanted else None,
        *_outcome(header),
    )


def _tracked_slot(slot: int) -> int:
    return count("slot", slot, 0, LARGEST_SLOT)


def _allowed(deadline: float | None) -> int:
    """The header's field."""
    return 0 if deadline is None else min(max(nanoseconds("deadline", deadline), 1), 2**32 - 1)


def _outcome(header: Header) -> tuple[Status, float, int]:
    return STATUSES[header.status], header.elapsed * 1e-9, header.stale_subbands
