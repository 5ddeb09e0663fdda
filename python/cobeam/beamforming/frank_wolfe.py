"""The conditional gradient method of Appendix II of Vu, Tran and Juntti."""

import numpy as np

from cobeam.arrays import ComplexArray, choice
from cobeam.beamforming.iterative import Case, Iterative
from cobeam.network import Network

_RULES = ("adaptive", "diminishing")
_DECAY = 0.75  # the diminishing step is t^-_DECAY


class FrankWolfe(Iterative):
    def __init__(self, net: Network, users: int, *, step_rule: str = "adaptive") -> None:
        super().__init__(net, users)
        self._adaptive = choice("step_rule", step_rule, _RULES) == "adaptive"

    def load(self, case: Case, start: ComplexArray) -> None:
        self._case, self.beams = case, start
        self._value, self._steps, self._curvature = case.value(start), 0, 0.0

    def _gradient(self) -> ComplexArray:
        case = self._case
        signal, disturbance = case.signal_and_disturbance(self.beams)
        gain = (case.weights / (signal + disturbance))[..., None]
        slope = np.where(np.eye(self.users), gain, -gain * (signal / disturbance)[..., None])
        by_group = case.h.conj().mT @ (slope * case.amplitudes(self.beams))
        gradient: ComplexArray = (case.members * by_group).sum(axis=0) * case.allowed
        return gradient * case.in_bits(2 / len(case.h))

    def step(self, tolerance: float) -> bool:
        case, gradient = self._case, self._gradient()
        length = np.sqrt(case.loads(gradient))[case.station, None]
        direction = gradient / np.where(length > 0, length, 1) - self.beams
        gap = float(np.vdot(gradient, direction).real)
        if gap <= tolerance * self._value:
            return True
        self._steps += 1
        size, distance = self._steps**-_DECAY, float(np.vdot(direction, direction).real)
        if self._adaptive:
            # The global Lipschitz bound grows with the SNR squared, so estimate it locally.
            self._curvature = 0.9 * self._curvature or gap / distance
            for _ in range(60):
                size = min(1.0, gap / (self._curvature * distance))
                promised = size * gap - size**2 * self._curvature * distance / 2
                if case.value(self.beams + size * direction) >= self._value + promised:
                    break
                self._curvature *= 2
        self.beams = self.beams + size * direction
        self._value = case.value(self.beams)
        return False
