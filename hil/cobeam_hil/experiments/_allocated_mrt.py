"""The baseline of Vu, Tran and Juntti: maximum-ratio beams with optimised powers."""

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, RealArray

_FAVOUR = 6.0  # the logarithm of how much more power a start gives to its favoured beams


def allocated_mrt(net: Network, h: ComplexArray) -> ComplexArray:
    """The best precoder found for the sum rate, on one subband of a noncoherent network.

    The problem is not convex, so L-BFGS starts from equal powers, from each transmitter favouring
    its strongest user, and from all of them favouring each user in turn.
    """
    from scipy.optimize import minimize
    from scipy.special import softmax

    parts = np.split(h[0], np.cumsum(net.antennas)[:-1], axis=1)
    beams = [
        np.sqrt(budget) * part.conj().T / np.linalg.norm(part, axis=1)
        for part, budget in zip(parts, net.power, strict=True)
    ]
    # (transmitters, listening user, intended user), at the whole budget and over the noise.
    gain = np.abs([part @ beam for part, beam in zip(parts, beams, strict=True)]) ** 2
    gain /= np.reshape(net.noise, (-1, 1))
    users = gain.shape[1]
    leak = gain * (1 - np.eye(users))

    def fractions(logits: RealArray) -> RealArray:
        """Of each budget. A last column, which is dropped, takes the power that is not sent."""
        return np.asarray(softmax(logits.reshape(-1, users + 1), axis=1))[:, :users]

    def loss(logits: RealArray) -> tuple[float, RealArray]:
        sent = fractions(logits)
        total, disturbance = (1 + np.einsum("bij,bj->i", g, sent) for g in (gain, leak))
        pull = sent * ((1 / disturbance) @ leak - (1 / total) @ gain)
        spare = 1 - sent.sum(axis=1)
        slope = np.c_[pull, 0 * spare] - np.c_[sent, spare] * pull.sum(axis=1, keepdims=True)
        return float(np.log(disturbance / total).sum()), slope.ravel()

    strongest = gain.diagonal(axis1=1, axis2=2).argmax(axis=1)
    favoured = [strongest, *(np.full(len(gain), user) for user in range(users))]
    starts = [np.zeros((len(gain), users + 1)), *(_FAVOUR * np.eye(users + 1)[f] for f in favoured)]
    found = (minimize(loss, start.ravel(), jac=True, method="L-BFGS-B") for start in starts)
    best = fractions(min(found, key=lambda result: result.fun).x)
    return np.vstack([beam * np.sqrt(sent) for beam, sent in zip(beams, best, strict=True)])[None]
