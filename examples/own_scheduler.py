"""Compare a scheduler of your own with cobeam's: python own_scheduler.py

The command does the same with: cobeam replay street --scheduler own_scheduler:Freshest
"""

from types import SimpleNamespace

import numpy as np

import cobeam
import cobeam_hil


class Freshest:
    """Serves the users who were sounded last, with RZF, at half the rate that it expects."""

    def __init__(self, net, users, subbands, tones, layers):
        self.net, self.tones, self.layers = net, tones, layers
        self.h = np.zeros((subbands * tones, users, net.antennas.sum()), np.complex64)
        self.sounded = np.full(users, -1)

    def observe(self, slot, h, users):
        self.h[:, users], self.sounded[users] = h, slot

    def step(self, slot):
        users = [
            user for user in np.argsort(-self.sounded)[: self.layers] if self.sounded[user] >= 0
        ]
        if not users:
            return None
        solution = cobeam.solve(
            self.net, self.h[self.tones // 2 :: self.tones, users], method="rzf"
        )
        return SimpleNamespace(
            users=users, precoder=solution.precoder, efficiency=solution.rates / 2
        )


if __name__ == "__main__":
    trace = cobeam_hil.synthesize("street", slots=200)
    report = cobeam_hil.evaluate(trace, scheduler=Freshest, layers=4)
    for method in (*report["methods"], report["baseline"]):
        print(f"{method['method']}: {method['mbit_s']:.1f} Mbit/s")
