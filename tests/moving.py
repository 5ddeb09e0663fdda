"""A synthetic channel from geometry, unlike the tracker's model and unlike `street`.

Users move among point scatterers, so delays drift, and Doppler shifts change and lie on no grid.
"""

import numpy as np

from cobeam import ChannelTracker, Network
from support import gaussian

LIGHT, CARRIER, SLOT, NOISE = 299_792_458, 3.5e9, 500e-6, 1e-3
NET = Network([4] * 3, 1, 1e-3)


class Scatterers:
    def __init__(self, km_h, users=2, subbands=68, width=1.44e6, seed=0, bearings=None):
        self.random = random = np.random.default_rng(seed)
        self.users, self.subbands, self.width, self.speed = users, subbands, width, km_h / 3.6
        size = (users, 3, 14)
        angle = random.uniform(0, 2 * np.pi, size) if bearings is None else bearings(random, size)
        self.places = random.uniform(15, 80, size) * np.exp(1j * angle)
        self.before = random.uniform(0, 60, size)  # metres from the station to the scatterer
        across = np.multiply.outer(np.sin(random.uniform(0, 7, size)), np.pi * np.arange(4))
        self.gain = gaussian(seed, *size, 1) * np.exp(1j * across) / np.sqrt(size[-1])

    def true(self, slot, tones=2):
        count = self.subbands * tones
        frequency = CARRIER + (np.arange(count) - (count - 1) / 2) * self.width / tones
        delay = (self.before + abs(self.places - self.speed * slot * SLOT)) / LIGHT
        turns = np.exp(-2j * np.pi * delay[:, :, None] * frequency[:, None])
        return (turns @ self.gain).transpose(2, 0, 1, 3).reshape(count, self.users, -1)

    def sounded(self, slot):
        """With noise, and with a phase and a timing error for each user."""
        h = self.true(slot)
        late = self.random.normal(0, 10e-9, self.users) * self.width / 2
        cycles = self.random.random(self.users) + np.multiply.outer(np.arange(len(h)), late)
        noise = np.sqrt(NOISE) * gaussian(self.random.integers(2**32), *h.shape)
        return h * np.exp(2j * np.pi * cycles)[..., None] + noise

    def missed(self, h, slot):
        """Each user's mean squared error, at the best phase for each tone."""
        true, h = self.true(slot), h.astype(complex)
        agreement = abs((true * h.conj()).sum(axis=2))
        return ((abs(true) ** 2 + abs(h) ** 2).sum(axis=2) - 2 * agreement).mean(axis=0) / 12

    def tracker(self, slots=(), noise=NOISE, **options):
        tracker = ChannelTracker(NET, self.users, self.subbands, 2, noise, **options)
        for slot in slots:
            tracker.observe(slot, self.sounded(slot))
        return tracker

    def errors(self, tracker, latest):
        """In dB for each user: the true and the stated error, over the period after a delay."""
        slots = range(latest + 4, latest + 14, 3)
        forecasts = [tracker.forecast(slot) for slot in slots]
        true = [self.missed(f.h, slot) for f, slot in zip(forecasts, slots, strict=True)]
        return 10 * np.log10(np.mean([true, [f.error.mean(axis=1) for f in forecasts]], axis=1))
