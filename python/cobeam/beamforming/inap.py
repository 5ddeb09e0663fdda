"""Algorithm 2 of Vu, Tran and Juntti: inner approximation by a cone program per iteration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.beamforming.iterative import Bundle, Case, Iterative, split
from cobeam.conic import from_real_form, real_form
from cobeam_codegen.solver import Solver, load
from cobeam_codegen.spec import Spec

_LEAST_WEIGHT = 1e-6  # a weight of zero would leave the cone program without a unique solution


class Stations:
    """Some transmitters with their own channels, (users, antennas), and their beams."""

    def __init__(
        self, antennas: Sequence[int], h: ComplexArray, allowed: BoolArray, beams: ComplexArray
    ) -> None:
        self._cuts = np.cumsum(antennas)[:-1]
        self._channels = np.split(h.copy(), self._cuts, axis=1)
        self._allowed = allowed
        self.beams = beams

    def _each(self) -> list[tuple[ComplexArray, ComplexArray]]:
        return list(zip(self._channels, np.split(self.beams, self._cuts), strict=True))

    def delivered(self) -> RealArray:
        """Their signal at each user, and below it their interference."""
        return np.stack(split(np.sum([np.abs(h @ v) ** 2 for h, v in self._each()], axis=0)))

    def linearised(self, signal: RealArray, disturbance: RealArray) -> dict[str, Any]:
        """Parameters at the current beams, given what users receive from the whole network."""
        values = {}
        for b, (h, v) in enumerate(self._each()):
            slope = 2 * h.conj().T * np.einsum("km,mk->k", h, v) / (signal + disturbance)
            values[f"slope_{b}"] = np.vstack([slope.real, slope.imag])
            values[f"channel_{b}"] = real_form(h / np.sqrt(disturbance)[:, None])
        return values

    def adopt(self, solved: Mapping[str, RealArray]) -> None:
        parts = [solved[f"beams_{b}"] for b in range(len(self._channels))]
        beams = [from_real_form(x) / max(1.0, float(np.linalg.norm(x))) for x in parts]
        self.beams = np.vstack(beams) * self._allowed


def rate_parameters(
    weights: RealArray, signal: RealArray, disturbance: RealArray
) -> dict[str, Any]:
    return {
        "weights": np.maximum(weights, _LEAST_WEIGHT),
        "noise": 1 / disturbance,
        "share": signal / (signal + disturbance),
    }


class InnerApproximation(Iterative):
    _solver: Solver

    def specs(self) -> list[Spec]:
        shape = {"antennas": self.net.antennas.tolist(), "users": self.users}
        return [Spec("inner_approximation", shape)]

    def prepare(self, bundle: Bundle) -> None:
        (self._solver,) = load(self.specs(), bundle)

    def load(self, case: Case, start: ComplexArray) -> None:
        self._case, self.beams, self._value = case, start, case.value(start)
        self._stations = Stations(self.net.antennas.tolist(), case.h[0], case.allowed, start[0])

    def step(self, tolerance: float) -> bool | None:
        signal, interference = self._stations.delivered()
        values = self._stations.linearised(signal, 1 + interference)
        values |= rate_parameters(self._case.weights, signal, 1 + interference)
        self._stations.adopt(self._solver.solve(values))
        value = self._case.value(self._stations.beams[None])
        if value <= self._value:  # an exact solve always ascends, so only rounding is left
            return True
        self.beams, self._value = self._stations.beams[None], value
        return None
