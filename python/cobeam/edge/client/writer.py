"""Writes a radio's messages where they will be sent from."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray, as_array
from cobeam.edge import wire
from cobeam.edge.client.batch import Batch
from cobeam.edge.transport import links
from cobeam.edge.wire import Bytes, Description, Header, Kind
from cobeam.problem import checked_weights

_MEND_AFTER = 100_000_000  # nanoseconds without an answer, after which the link is looked at
_LONGEST_QUEUE = 1e30  # bits, which single precision holds
_WEIGHT_RANGE = 1e-20, 1e20  # a report's largest weight is scaled to 1 if it lies outside this


class Writer:
    """For one session with the service at `address`. Times are nanoseconds."""

    def __init__(
        self, outlet: links.Outlet, address: str, description: Description, session: int
    ) -> None:
        self._outlet, self._session, self.address = outlet, session, address
        self.description, self.shape = description, description.shape
        self.batch = Batch(outlet, description.batch_size)
        self._postpone_mending()

    def _postpone_mending(self) -> None:
        self._mend_at = _core.now() + _MEND_AFTER

    def _mend(self) -> None:
        if _core.now() >= self._mend_at:
            self._postpone_mending()
            self._outlet.tend()

    def stage(
        self, h: ArrayLike, weights: ArrayLike | None, wanted: int = 0
    ) -> tuple[Header, Bytes]:
        """Writes a report where it will be sent from. `wanted` is the header's field."""
        channel = as_array("h", h)
        channel = channel[None] if channel.ndim == 2 else channel
        shape = self.shape._replace(users=channel.shape[1] if channel.ndim > 1 else 0)
        if channel.shape != shape.channel or not 0 < shape.users <= self.shape.users:
            raise ValueError(
                f"h must have the service's shape {self.shape.channel}, or fewer users, "
                f"got {channel.shape}"
            )
        self.batch.send()
        self._mend()
        header = wire.header_for(Kind.REPORT, shape, wanted=wanted)
        message = self._outlet.outbox(header.size)
        worth, numbers = wire.report_parts(message, shape)
        given = checked_weights(weights, shape.users)
        if given is not None and not _WEIGHT_RANGE[0] < given.max() < _WEIGHT_RANGE[1]:
            given = given / (given.max() or 1)
        worth[:] = 1 if given is None else given
        np.copyto(numbers, channel)
        return header, message

    def _add(self, kind: Kind, slot: int, size: int, **fields: int) -> tuple[Header, Bytes]:
        if not self.description.tones:
            raise ValueError(
                f"the service at {self.address} takes no soundings, as one with peers does not"
            )
        if self.batch.is_empty:
            self._mend()
        header = wire.header_for(kind, self.shape, **fields)._replace(
            session=self._session, slot=slot, size=size
        )
        return header, self.batch.add(header)

    def add_sounding(
        self, slot: int, user: int, h: ComplexArray, first_subband: int = 0, is_new: bool = False
    ) -> None:
        """`h` is one user's, with whole subbands that lie within the band; it may have none."""
        tones = self.description.tones
        subbands = len(h) // max(tones, 1)
        _, message = self._add(
            Kind.SOUNDING,
            slot,
            self.description.sounding_size(subbands),
            subbands=subbands,
            users=1,
        )
        wire.SOUNDING_PREFIX.pack_into(
            message.data, wire.HEADER, user, first_subband, tones, is_new
        )
        np.copyto(wire.sounding_part(message).reshape(h.shape), h)

    def add_calibration(self, slot: int, factors: ComplexArray) -> None:
        """`factors` have been checked."""
        subbands = self.shape.subbands if factors.ndim == 2 else 0
        size = wire.HEADER + factors.nbytes
        _, message = self._add(Kind.CALIBRATION, slot, size, subbands=subbands)
        message[wire.HEADER :] = factors.reshape(-1).view(np.uint8)

    def add_acknowledgement(self, slot: int, outcomes: NDArray[np.int8]) -> None:
        if len(outcomes) > self.description.layers:
            raise ValueError(
                f"decoded must have an entry for each user of a grant, and the service has "
                f"{self.description.layers} layers, got {len(outcomes)}"
            )
        users = len(outcomes)
        _, message = self._add(Kind.ACKNOWLEDGEMENT, slot, wire.HEADER + users, users=users)
        message[wire.HEADER :] = outcomes.view(np.uint8)

    def stage_request(
        self,
        weights: RealArray | None,
        queues: RealArray | None = None,
        data_elements: int = 0,
        wanted: int = 0,
    ) -> tuple[Header, Bytes]:
        """Ends the batch with a request, from numbers that have been checked."""
        size = wire.header_for(Kind.REQUEST, self.shape).size
        header, message = self._add(Kind.REQUEST, 0, size, wanted=wanted)
        wire.REQUEST_PREFIX.pack_into(message.data, wire.HEADER, data_elements)
        worth, waiting = wire.request_parts(message, self.shape.users)
        worth[:] = 1 if weights is None else weights / (weights.max() or 1)
        waiting[:] = np.inf if queues is None else np.minimum(queues, _LONGEST_QUEUE)
        return header, message

    def release(self, staged: tuple[Header, Bytes], slot: int, sent: int, deadline: int) -> None:
        """Sends what was staged last. A `deadline` of 0 leaves it to the service."""
        header, message = staged
        Header(header.kind, self._session, slot, sent, deadline, *header[5:]).write(message)
        if header.kind == Kind.REQUEST:
            self.batch.send()
        else:
            self._outlet.send(b"", message)
