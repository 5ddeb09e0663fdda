"""From a channel to the SRS.indication messages that cells would send, for a stand-in radio."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, as_array, count, native_complex, require
from cobeam.network import Network
from cobeam.ran import nr
from cobeam.ran.srs import indication
from cobeam.ran.srs.band import Band


class Indication(NamedTuple):
    """The arguments of `SrsDecoder.decode`."""

    cell: int
    message: bytes
    buffer: bytes | None
    gains: list[float]


class SrsEncoder:
    """Takes the arguments of `SrsDecoder` that have these names, and undoes what it does.

    Args:
        representation: 0 for 8-bit parts, 1 for 16-bit parts, or 2 for floats.
        tag: 0 for reports within the message, or 1 for reports in a separate buffer.
    """

    def __init__(
        self,
        net: Network,
        tones: int = 1,
        *,
        prbs: int = 4,
        slot: float = 500e-6,
        cells: Sequence[int] | None = None,
        calibration: ArrayLike | None = None,
        representation: int = 1,
        tag: int = indication.INLINE,
    ) -> None:
        self._band = Band(net, prbs, slot, cells, calibration)
        self._group_size, left_over = divmod(prbs, count("tones", tones))
        if left_over:
            raise ValueError(f"tones must divide a subband's {prbs} resource blocks, got {tones}")
        self._representation = count("representation", representation, 0, 2)
        self._tag = count("tag", tag, indication.INLINE, indication.IN_BUFFER)

    def encode(self, slot: int, h: ArrayLike, rntis: Sequence[int]) -> list[Indication]:
        """Every cell's messages for `h`, ``(subbands * tones, len(rntis), [rx,] antennas)``.

        Each report is scaled to its own peak.
        """
        channel, calibration = as_array("h", h), np.atleast_2d(self._band.calibration)
        expected = len(rntis), calibration.shape[1]
        if channel.ndim not in (3, 4) or (channel.shape[1], channel.shape[-1]) != expected:
            raise ValueError(
                f"h must have {expected[0]} users and {expected[1]} antennas, got {channel.shape}"
            )
        if len(calibration) not in (1, len(channel)):
            raise ValueError(
                f"h must have the calibration's {len(calibration)} rows, got {len(channel)}"
            )
        require("h", channel, np.isfinite(channel), "finite")
        users = [count("rnti", rnti, 1, 2**16 - 1) for rnti in rntis]
        downlink = channel if channel.ndim == 4 else channel[:, :, None]
        uplink = downlink / calibration[:, None, None]
        frame, within = divmod(count("slot", slot, -(2**62), 2**62), self._band.slots_per_frame)
        found = []
        for cell, antennas in enumerate(self._band.cells):
            scaled = [self._report(rnti, uplink[:, k, :, antennas]) for k, rnti in enumerate(users)]
            for first in range(0, len(scaled), indication.MOST_PDUS):
                reports, gains = zip(*scaled[first : first + indication.MOST_PDUS], strict=True)
                packed = indication.pack(
                    indication.Body(frame % nr.FRAMES, within, reports), self._tag
                )
                found.append(Indication(cell, *packed, list(gains)))
        return found

    def _report(self, rnti: int, uplink: ComplexArray) -> tuple[indication.Report, float]:
        """With its gain."""
        dtype, one = indication.REPRESENTATIONS[self._representation]
        matrix = native_complex(uplink.transpose(1, 2, 0))[..., None]
        parts, is_whole = matrix.view(matrix.real.dtype).astype(float), dtype.kind == "i"
        step = (float(np.abs(parts).max()) or 1) / (one - 1 if is_whole else one)
        codes = (np.rint(parts / step) if is_whole else parts / step).astype(dtype)
        return indication.Report(rnti, self._representation, self._group_size, codes), step * one
