"""From the SRS.indication messages of several cells to one sounding for each user."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, as_array, count, quantity, require
from cobeam.network import Network
from cobeam.problem import antenna_count, checked_shape
from cobeam.ran import nr
from cobeam.ran.srs import indication
from cobeam.ran.srs.band import Band, checked_calibration
from cobeam.ran.srs.rnti_table import Seats

_MOST_FRAMES_BEHIND = 16  # a time that seems further behind the newest lies ahead of it instead


class UserSounding(NamedTuple):
    """The first three fields are the arguments of `ChannelTracker.observe`."""

    slot: int
    h: ComplexArray
    """The downlink channel, ``(subbands * tones, 1, antennas)`` or with an axis of `rx`."""
    users: tuple[int]
    """The user's seat."""
    rnti: int
    is_new: bool
    """Whether this is the user's first on that seat, so that the tracker must `forget` it first."""
    missing: tuple[int, ...]
    """The cells that did not report. Their antennas have a channel of zero."""


@dataclass
class _Partial:
    slot: int
    rnti: int
    h: ComplexArray
    missing: set[int]


class SrsDecoder:
    """Joins the cells' reports of each user. docs/stacks.md gives the rules.

    Args:
        net: the network. Only its antennas are used.
        users: the number of seats.
        subbands, tones, rx: the channel's shape, as for the tracker.
        prbs: resource blocks in a subband.
        slot: seconds.
        cells: the antennas of each cell, in the network's order; by default a cell per station.
        calibration: downlink over uplink, ``(antennas,)`` or ``(subbands * tones, antennas)``.
            Leave it out if the tracker is calibrated instead.
        patience: slots after a sounding for which a missing cell is waited for.
        idle: seconds without a sounding, after which a user may lose its seat.

    Attributes:
        dropped: counts of the reports that were not used, for each reason: ``no-seat``, ``late``,
            and ``no-matrix``.
    """

    def __init__(
        self,
        net: Network,
        users: int,
        subbands: int = 1,
        tones: int = 1,
        *,
        rx: int | None = None,
        prbs: int = 4,
        slot: float = 500e-6,
        cells: Sequence[int] | None = None,
        calibration: ArrayLike | None = None,
        patience: int = 4,
        idle: float = 1.0,
    ) -> None:
        self._shape = checked_shape(subbands, users, antenna_count(net), rx, tones=tones)
        self._band = Band(net, prbs, slot, cells, calibration, subbands * tones)
        self._patience = count("patience", patience, 0)
        self._seats = Seats(users, round(quantity("idle", idle) / slot))
        self._partial: dict[int, _Partial] = {}  # by seat, as are the next two
        self._latest: dict[int, int] = {}  # the slot of the last sounding that was begun
        self._new: set[int] = set()
        self._newest: int | None = None
        self.dropped = dict.fromkeys(("no-seat", "late", "no-matrix"), 0)

    @property
    def seats(self) -> dict[int, int]:
        """The seat of each RNTI."""
        return dict(self._seats.by_rnti)

    def calibrate(self, calibration: ArrayLike) -> None:
        """Replaces the calibration, for the reports to come."""
        rows, antennas = self._shape.channel[0], self._shape.antennas
        self._band.calibration = checked_calibration(calibration, rows, antennas)

    def unwrap(self, frame: int, slot: int) -> int:
        """The rising slot number of a frame and slot, such as one to be scheduled.

        Times must come at least every ten seconds for the gaps between them to be right.
        """
        per_frame = self._band.slots_per_frame
        number = count("frame", frame, 0, nr.FRAMES - 1) * per_frame
        number += count("slot", slot, 0, per_frame - 1)
        if self._newest is None:
            self._newest = number
        earliest = self._newest - _MOST_FRAMES_BEHIND * per_frame
        number = earliest + (number - earliest) % (nr.FRAMES * per_frame)
        self._newest = max(self._newest, number)
        return number

    def decode(
        self,
        cell: int,
        message: indication.Buffer,
        buffer: indication.Buffer | None = None,
        gains: ArrayLike = 1.0,
    ) -> list[UserSounding]:
        """Takes one message, and returns the soundings that are now complete or overdue.

        A message that is refused changes nothing.

        Args:
            cell: the number of the cell that sent it.
            message: its body, which begins with the frame.
            buffer: the separate buffer, if its reports have the tag 1.
            gains: the amplitude that a report's full scale stands for: one, or one for each PDU.
        """
        cell = count("cell", cell, 0, len(self._band.cells) - 1)
        body = indication.unpack(message, buffer)
        channels = [
            (report.rnti, self._downlink(cell, report, gain))
            for report, gain in zip(body.reports, _gains(gains, len(body.reports)), strict=True)
            if report is not None
        ]
        slot = self.unwrap(body.frame, body.slot)
        self.dropped["no-matrix"] += len(body.reports) - len(channels)
        found = self.overdue(slot)
        for rnti, h in channels:
            found += self._join(cell, slot, rnti, h)
        return found

    def overdue(self, slot: int) -> list[UserSounding]:
        """Stops waiting for the soundings that are more than `patience` older than `slot`."""
        due = [seat for seat, own in self._partial.items() if slot - own.slot > self._patience]
        return [self._finish(seat) for seat in due]

    def release(self, rnti: int) -> int | None:
        """For a user who has left. Returns the seat that is now free, if it had one."""
        if (seat := self._seats.release(rnti)) is not None:
            self._partial.pop(seat, None)
        return seat

    def _downlink(self, cell: int, report: indication.Report, gain: complex) -> ComplexArray:
        """(rows, ports, the cell's antennas): the uplink transposed, and not conjugated."""
        calibration = self._band.calibration[..., None, self._band.cells[cell]]
        _, antennas, groups, _ = report.parts.shape
        if antennas != calibration.shape[-1]:
            raise ValueError(
                f"cell {cell} has {calibration.shape[-1]} antennas, but reports {antennas} for "
                f"RNTI {report.rnti}"
            )
        shape = self._shape
        rows = self._band.groups_of_rows(shape.subbands, shape.tones, groups, report.group_size)
        with np.errstate(all="ignore"):  # the tracker ignores what is not finite
            uplink = report.matrix()[: shape.rx or 1].transpose(2, 0, 1)
            downlink: ComplexArray = uplink[rows] * (gain * calibration)
        return downlink

    def _join(self, cell: int, slot: int, rnti: int, h: ComplexArray) -> list[UserSounding]:
        if (taken := self._seats.take(rnti, slot)) is None:
            self.dropped["no-seat"] += 1
            return []
        (seat, is_new), found = taken, []
        if is_new:
            self._new.add(seat)
            self._partial.pop(seat, None)
        if is_new or slot > self._latest[seat]:
            if seat in self._partial:
                found.append(self._finish(seat))
            shape = self._shape
            empty = np.zeros((len(h), shape.rx or 1, shape.antennas), np.complex64)
            self._partial[seat] = _Partial(slot, rnti, empty, set(range(len(self._band.cells))))
            self._latest[seat] = slot
        partial = self._partial.get(seat)
        if partial is None or partial.slot != slot or cell not in partial.missing:
            self.dropped["late"] += 1
            return found
        partial.h[:, : h.shape[1], self._band.cells[cell]] = h
        partial.missing.remove(cell)
        return found if partial.missing else [*found, self._finish(seat)]

    def _finish(self, seat: int) -> UserSounding:
        partial, is_new = self._partial.pop(seat), seat in self._new
        self._new.discard(seat)
        h, missing = partial.h.reshape(self._shape._replace(users=1).channel), partial.missing
        return UserSounding(partial.slot, h, (seat,), partial.rnti, is_new, tuple(sorted(missing)))


def _gains(gains: ArrayLike, pdus: int) -> list[complex]:
    array = as_array("gains", gains)
    if array.shape not in ((), (pdus,)):
        raise ValueError(
            f"gains must be one number or one for each of {pdus} PDUs, got shape {array.shape}"
        )
    require("gains", array, np.isfinite(array), "finite")
    return list(np.broadcast_to(array, pdus).tolist())
