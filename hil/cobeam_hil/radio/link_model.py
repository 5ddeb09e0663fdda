"""Whether a block arrives, from the SINR on each tone (docs/scheduling.md, "The link model").

A tone carries min(log2(1 + SINR / gap), the bits of a symbol). With b as the mean of that over the
tones and e as the scheme's efficiency, the block has the margin m = 10 log10((2^b - 1) / (2^e - 1))
in dB. Its chance of being lost is 1 / (1 + 9 exp(m / slope)), which is a tenth at a margin of 0.
"""

import numpy as np

from cobeam.arrays import IntArray, RealArray
from cobeam.realtime.link_adaptation import table_of

GAP_DB = 2.5  # from Shannon's bound, at which one block in ten is lost
FALL_DB = 1.4  # in which the share of lost blocks falls from nine tenths to one tenth
_ODDS_AT_THE_GAP = 9
_SLOPE_DB = FALL_DB / np.log(_ODDS_AT_THE_GAP**2)
_LEAST_RATIO, _MOST_EXPONENT = 1e-30, 500  # so that nothing overflows


class LinkModel:
    def __init__(self, mcs_table: str, max_rate: float | None = None) -> None:
        self.table = table_of(mcs_table, max_rate)
        self._modulations, self._modulation_of = np.unique(
            self.table.modulation, return_inverse=True
        )

    def loss_by_scheme(self, sinr: RealArray) -> RealArray:
        """(schemes, users): the chance that a block is lost, from the SINR of (tones, users)."""
        capacity = np.log2(1 + sinr / 10 ** (GAP_DB / 10))
        carried = np.minimum(capacity, self._modulations[:, None, None]).mean(axis=1)
        ratio = (2 ** carried[self._modulation_of] - 1) / (2 ** self.table.efficiency[:, None] - 1)
        margin_db = 10 * np.log10(np.maximum(ratio, _LEAST_RATIO))
        odds = _ODDS_AT_THE_GAP * np.exp(np.minimum(margin_db / _SLOPE_DB, _MOST_EXPONENT))
        loss: RealArray = 1 / (1 + odds)
        return loss

    def block_bits(self, resource_blocks: int, data_elements: int) -> IntArray:
        """Of every scheme."""
        schemes = range(len(self.table.modulation))
        return np.array([self.table.block_bits(m, resource_blocks, data_elements) for m in schemes])
