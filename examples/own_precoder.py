"""Compare a precoder of your own with cobeam's: python own_precoder.py

The command does the same with: cobeam replay street --method pricing --method own_precoder:mmse
"""

import numpy as np

import cobeam_hil


def mmse(h, weights, net, loading=1.0):
    """From a channel of (subbands, users, antennas) to beams of (subbands, antennas, users)."""
    subbands, users, _ = h.shape
    h = h * (weights > 0)[:, None]
    regulariser = loading * users * subbands * net.noise.mean() / net.power.sum()
    beams = np.linalg.solve(h @ h.conj().mT + regulariser * np.eye(users), h).conj().mT
    norms = np.linalg.norm(beams, axis=1, keepdims=True)
    beams /= np.where(norms > 0, norms, 1)  # a user who has not been sounded yet has no channel

    # Scale all beams together, until the station with the least to spare meets its budget.
    per_antenna = (np.abs(beams) ** 2).sum(axis=(0, 2))
    watts = np.add.reduceat(per_antenna, np.cumsum(net.antennas) - net.antennas)
    return beams / np.sqrt((watts / net.power).max())


if __name__ == "__main__":
    trace = cobeam_hil.synthesize("street", slots=200)
    report = cobeam_hil.evaluate(trace, methods=["pricing", mmse])
    for method in (*report["methods"], report["baseline"]):
        print(f"{method['method']}: {method['delivered_sum_rate']:.1f} bit/s/Hz")
