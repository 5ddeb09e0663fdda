"""Passes simulated soundings through FAPI's SRS.indication, as a stack would deliver them."""

import numpy as np

from cobeam import Network
from cobeam.arrays import choice
from cobeam.edge import SrsDecoder
from cobeam.problem import Shape
from cobeam.ran.srs.encoder import SrsEncoder
from cobeam.realtime.tracker import Sounding

REPRESENTATIONS = ("int8", "int16", "float")
_FIRST_RNTI = 0x4601
_PRBS = 4  # of a subband, if its tones divide that


class FapiSoundings:
    """Each station is a cell that reports the uplink, which differs from the downlink by a random
    phase for each antenna. The decoder is given those as its calibration.
    """

    def __init__(self, net: Network, shape: Shape, slot: float, representation: str) -> None:
        number = REPRESENTATIONS.index(choice("srs", representation, REPRESENTATIONS))
        calibration = np.exp(2j * np.pi * np.random.default_rng(0).random(shape.antennas))
        prbs = shape.tones if _PRBS % shape.tones else _PRBS
        self._encoder = SrsEncoder(
            net, shape.tones, prbs=prbs, slot=slot, calibration=calibration, representation=number
        )
        self._decoder = SrsDecoder(
            net,
            shape.users,
            shape.subbands,
            shape.tones,
            rx=shape.rx,
            prbs=prbs,
            slot=slot,
            calibration=calibration,
        )

    def deliver(self, sounding: Sounding) -> list[Sounding]:
        """One for each user whose values are finite. They must cover the whole carrier."""
        h, users = np.asarray(sounding.h), np.asarray(sounding.users)
        finite = np.isfinite(h).all(axis=(0, *range(2, h.ndim)))
        indications = self._encoder.encode(
            sounding.slot, h[:, finite], (_FIRST_RNTI + users[finite]).tolist()
        )
        return [
            Sounding(sounding.slot, decoded.h, [decoded.rnti - _FIRST_RNTI], 0)
            for indication in indications
            for decoded in self._decoder.decode(*indication)
        ]
