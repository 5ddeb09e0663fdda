"""The bits that wait for each user."""

import numpy as np

from cobeam.arrays import IntArray, RealArray

PACKET_BITS = 8 * 1500


class Queues:
    """Packets arrive at random, as a Poisson process. Without a `load`, buffers are always full."""

    def __init__(self, users: int, load: RealArray | None, air_time: float, seed: int) -> None:
        """`load` has each user's bit/s."""
        self._packets_a_slot = None if load is None else load * air_time / PACKET_BITS
        self.bits = np.full(users, np.inf if load is None else 0.0)
        self._random = np.random.default_rng([seed, 5])

    def advance(self) -> None:
        if self._packets_a_slot is not None:
            self.bits += PACKET_BITS * self._random.poisson(self._packets_a_slot)

    def take(self, users: IntArray, block_bits: IntArray) -> RealArray:
        """Returns the bits that these blocks carry. The rest of each is padding."""
        taken: RealArray = np.minimum(self.bits[users], block_bits)
        self.bits[users] -= taken
        return taken

    def put_back(self, users: IntArray, bits: RealArray) -> None:
        self.bits[users] += bits
