"""The stations' oscillators, which turn the downlink one way and the uplink the other."""

from functools import lru_cache

import numpy as np

from cobeam.arrays import ComplexArray, IntArray, RealArray, counted
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import tone_frequencies
from cobeam_hil.traces.trace import DEFAULT_SLOT, Trace, network_of

CARRIER = 3.5e9  # hertz
CALIBRATION_DEGREES = 3.0  # rms, by which a calibration misses each station's phase
FREE_PPB, FREE_WALK = 50.0, 1000.0  # without a lock: the most that TS 38.104 allows, and degrees
_WAVES, _HERTZ = 16, (0.5, 5.0)  # a drift is a sum of such sinusoids
_BLOCK = 1024  # slots of a walk that are drawn at once


class StationClocks:
    """Its results do not depend on which slots were asked for before."""

    def __init__(self, trace: Trace, radio: RadioModel, seed: int) -> None:
        self._trace, self._radio, self._seed = trace, radio, seed
        self._net, self._slot = network_of(trace), trace.slot or DEFAULT_SLOT
        stations = len(self._net.antennas)
        if radio.lock_loss and radio.lock_loss[0] >= stations:
            raise ValueError(
                f"lock_loss names station {radio.lock_loss[0]}, and there are only "
                f"{counted(stations, 'station')}, counted from 0"
            )
        random = np.random.default_rng([seed, 4])
        self._cycles_a_slot = random.uniform(*_HERTZ, (stations, _WAVES)) * self._slot
        self._cycles_at_start = random.random((stations, _WAVES))
        self._offset = random.standard_normal(stations) * radio.clock_offset * 1e-9
        self._timing = random.standard_normal(stations) * radio.timing_offset
        self._walked = [np.zeros(stations)]  # until each block
        self._steps = lru_cache(2)(self._draw_steps)

    def phases(self, first: int, slots: int) -> RealArray:
        """(slots, stations) radians, in the middle of the carrier."""
        numbers = np.arange(first, first + slots)
        waves = np.cos(
            2 * np.pi * (numbers[:, None, None] * self._cycles_a_slot + self._cycles_at_start)
        )
        drift = np.radians(self._radio.phase_drift) * np.sqrt(2 / _WAVES) * waves.sum(axis=-1)
        phases: RealArray = (
            drift + self._walk(numbers) + 2 * np.pi * CARRIER * self._gained(numbers)
        )
        return phases

    def downlink(self, first: int, channels: ComplexArray, counts: IntArray) -> ComplexArray:
        """Consecutive slots' channels as users meet them, with `counts` rows for each subband.

        Where no clock is simulated, the network's own `phase_error` is drawn anew for each slot.
        """
        if self._radio.has_clocks:
            return self._turned(channels, self._angles(first, len(channels), counts))
        if not self._net.phase_error.any():
            return channels
        draws = [
            np.random.default_rng([self._seed, 8, first + row]) for row in range(len(channels))
        ]
        errors = np.array([random.normal(0, self._net.phase_error) for random in draws])
        return self._turned(channels, errors[:, None])

    def uplink(self, slot: int, channel: ComplexArray, counts: IntArray) -> ComplexArray:
        """One slot's channel as the stations hear it."""
        if not self._radio.has_clocks:
            return channel
        turned: ComplexArray = self._turned(channel[None], -self._angles(slot, 1, counts))[0]
        return turned

    def calibration(self, slot: int, counts: IntArray) -> ComplexArray:
        """(rows, antennas): the downlink over the uplink, as it would be measured."""
        random = np.random.default_rng([self._seed, 9, slot])
        error = random.normal(0, np.radians(CALIBRATION_DEGREES), len(self._net.antennas))
        return self._turns(2 * self._angles(slot, 1, counts)[0] + error)

    def _angles(self, first: int, slots: int, counts: IntArray) -> RealArray:
        """(slots, rows, stations)"""
        early = self._gained(np.arange(first, first + slots)) - self._timing
        ramps = 2 * np.pi * tone_frequencies(self._trace, counts)[:, None] * early[:, None]
        angles: RealArray = self.phases(first, slots)[:, None] + ramps
        return angles

    def _turns(self, angles: RealArray) -> ComplexArray:
        turns: ComplexArray = np.exp(1j * angles).astype(np.complex64)
        return turns.repeat(self._net.antennas, -1)

    def _turned(self, channels: ComplexArray, angles: RealArray) -> ComplexArray:
        turns = np.expand_dims(self._turns(angles), tuple(range(2, channels.ndim - 1)))
        with np.errstate(invalid="ignore"):  # what is not finite stays so
            turned: ComplexArray = channels * turns
        return turned

    def _unlocked(self, numbers: IntArray) -> RealArray:
        """(slots, stations): the seconds that each has been without its lock by those slots."""
        seconds = np.zeros((len(numbers), len(self._net.antennas)))
        if self._radio.lock_loss:
            station, start, until = self._radio.lock_loss
            seconds[:, station] = np.clip(numbers * self._slot, start, until) - start
        return seconds

    def _gained(self, numbers: IntArray) -> RealArray:
        """(slots, stations): the seconds by which each clock is ahead, for running fast."""
        gained: RealArray = np.outer(numbers * self._slot, self._offset)
        return gained + FREE_PPB * 1e-9 * self._unlocked(numbers)

    def _draw_steps(self, block: int) -> RealArray:
        """(slots, stations): the walk since the block's start, until the end of each slot."""
        free = np.diff(self._unlocked(block * _BLOCK + np.arange(_BLOCK + 1)), axis=0)
        degrees = np.sqrt(self._radio.phase_walk**2 * self._slot + FREE_WALK**2 * free)
        return (
            np.random.default_rng([self._seed, 7, block]).normal(0, np.radians(degrees)).cumsum(0)
        )

    def _walk(self, numbers: IntArray) -> RealArray:
        blocks, rows = np.divmod(numbers, _BLOCK)
        while len(self._walked) <= blocks[-1]:
            self._walked.append(self._walked[-1] + self._steps(len(self._walked) - 1)[-1])
        return np.concatenate(
            [
                self._walked[b] + self._steps(b)[rows[blocks == b]]
                for b in np.unique(blocks).tolist()
            ]
        )
