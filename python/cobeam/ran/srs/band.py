"""What the decoder and the encoder of soundings share: cells, calibration and the band's rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, IntArray, as_array, count, quantity
from cobeam.calibration import checked_factors
from cobeam.network import Network
from cobeam.problem import antenna_count
from cobeam.ran import nr


class Band:
    """Takes those arguments of `SrsDecoder`, and the channel's `rows` if they are known."""

    def __init__(
        self,
        net: Network,
        prbs: int,
        slot: float,
        cells: Sequence[int] | None,
        calibration: ArrayLike | None,
        rows: int | None = None,
    ) -> None:
        antennas = antenna_count(net)
        self.prbs = count("prbs", prbs, most=nr.MOST_PRBS)
        per_subframe = nr.slots_per_subframe(quantity("slot", slot, positive=True))
        self.slots_per_frame = nr.SUBFRAMES * per_subframe
        given = net.antennas if cells is None else np.atleast_1d(as_array("cells", cells, "iuf"))
        sizes = [count("each of cells", size) for size in given.tolist()]
        if sum(sizes) != antennas:
            raise ValueError(f"cells must add up to the network's {antennas} antennas, got {sizes}")
        ends = np.cumsum(sizes).tolist()
        self.cells = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self.calibration = checked_calibration(calibration, rows, antennas)

    def groups_of_rows(self, subbands: int, tones: int, groups: int, size: int) -> IntArray:
        """For each row of the channel, the report's group that holds its middle."""
        if abs(groups * size - subbands * self.prbs) > max(size - 1, self.prbs):
            raise ValueError(
                f"a report of {groups} groups of {size} resource blocks does not match "
                f"{subbands} subbands of {self.prbs}; it must cover the whole carrier"
            )
        middles = (2 * np.arange(subbands * tones) + 1) * self.prbs // (2 * tones)
        return np.minimum(middles // size, groups - 1)


def checked_calibration(
    calibration: ArrayLike | None, rows: int | None, antennas: int
) -> ComplexArray:
    """As (rows, antennas), or (1, antennas) if it is the same on all tones."""
    factors = as_array("calibration", np.ones(antennas) if calibration is None else calibration)
    rows = rows or (len(factors) if factors.ndim else 1)
    return checked_factors("calibration", factors, rows, antennas).reshape(-1, antennas).copy()
