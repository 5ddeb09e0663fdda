"""Compare a predictor of your own with cobeam's tracker: python own_predictor.py

The command does the same with: cobeam replay street --predictor own_predictor:Fading
"""

import numpy as np

import cobeam
import cobeam_hil


class Fading:
    """Holds each user's latest sounding, and trusts it less as it ages."""

    def __init__(self, net, users, subbands, tones, memory=40):
        self.h = np.zeros((subbands * tones, users, net.antennas.sum()), np.complex64)
        self.sounded, self.antennas, self.memory = np.zeros(users), net.antennas, memory

    def observe(self, slot, h, users):
        self.h[:, users], self.sounded[users] = h, slot

    def forecast(self, slot):
        kept = np.exp(-(slot - self.sounded) / self.memory)[:, None]
        power = (np.abs(self.h) ** 2).mean(axis=0)
        per_link = np.add.reduceat(power, np.cumsum(self.antennas) - self.antennas, axis=1)
        return cobeam.Forecast(kept * self.h, (1 - kept**2) * per_link / self.antennas)


if __name__ == "__main__":
    report = cobeam_hil.evaluate(cobeam_hil.synthesize("street", slots=200), predictor=Fading)
    for method in (*report["methods"], report["baseline"]):
        print(f"{method['method']}: {method['delivered_sum_rate']:.1f} bit/s/Hz")
