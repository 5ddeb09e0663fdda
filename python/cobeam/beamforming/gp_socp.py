"""Algorithm 1 of Weeraddana et al.: powers by a geometric program, beams by a cone program."""

from collections.abc import Sequence

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, IntArray, RealArray
from cobeam.beamforming.geometric import allocate_power
from cobeam.beamforming.iterative import Bundle, Case, Iterative
from cobeam.conic import from_real_form, real_form
from cobeam.network import Network, serving_mask
from cobeam_codegen.solver import Solver, load
from cobeam_codegen.spec import Spec

_TINY = 1e-30


def served_by(net: Network, users: int) -> IntArray:
    """The transmitter of each user, or -1."""
    mask = serving_mask(net, users)
    return np.where(mask.any(axis=1), mask.argmax(axis=1), -1)


def cone_spec(antennas: Sequence[int], station: Sequence[int], victims: int) -> Spec:
    shape = {"antennas": list(antennas), "station": list(station), "victims": victims}
    return Spec("power_reduction", shape)


class Cells:
    """The users of one or more stations, under limits on what leaks to other users (victims).

    channels[j] is (users + victims, antennas): from user j's station to all who hear it.
    """

    def __init__(
        self,
        solver: Solver,
        channels: Sequence[ComplexArray],
        station: IntArray,
        weights: RealArray,
        beams: Sequence[ComplexArray],
    ) -> None:
        self._solver, self._channels, self._weights = solver, channels, weights
        self._users = len(station)
        self._budgets = (np.unique(station)[:, None] == station).astype(float)
        self.noise = np.ones(self._users)  # with the interference that other cells may cause
        self.caps = np.ones(len(channels[0]) - self._users)
        # A user with nothing to gain stays in the cone program, whose shape is fixed, as a dummy.
        self._live: BoolArray = (weights > 0) & [bool(h[j].any()) for j, h in enumerate(channels)]
        self._power = np.zeros(self._users)
        self._directions = [np.ones(len(v), complex) / np.sqrt(len(v)) for v in beams]
        for j in np.flatnonzero(self._live).tolist():
            if channels[j][j] @ beams[j] != 0:
                self._adopt(j, beams[j])
            else:
                self._adopt(j, channels[j][j].conj() * 1e-4 / np.linalg.norm(channels[j][j]))

    def _adopt(self, user: int, beam: ComplexArray) -> None:
        length = float(np.linalg.norm(beam))
        self._power[user], self._directions[user] = length**2, beam / length

    def beams(self) -> list[ComplexArray]:
        return [np.sqrt(p) * v for p, v in zip(self._power, self._directions, strict=True)]

    def _gains(self) -> tuple[RealArray, RealArray, RealArray]:
        """Per unit power: to a beam's own user, to the other users, and to the victims."""
        pairs = zip(self._channels, self._directions, strict=True)
        gains = np.abs(np.stack([h @ v for h, v in pairs], axis=1)) ** 2
        own = np.eye(self._users, dtype=bool)
        return (
            gains[: self._users][own],
            np.where(own, 0, gains[: self._users]),
            gains[self._users :],
        )

    def sinr(self) -> RealArray:
        direct, cross, _ = self._gains()
        return direct * self._power / (self.noise + cross @ self._power)

    def value(self) -> float:
        return float(self._weights @ np.log1p(self.sinr()))

    def respect_caps(self) -> None:
        self._power /= (self._gains()[2] @ self._power / self.caps).max(initial=1)

    def allocate(self, around: RealArray) -> tuple[RealArray, RealArray]:
        """Solves the geometric program that is tight at the SINRs `around`.

        Returns the loss per unit of each user's noise, and the gain per unit of each log(cap).
        """
        _, cross, leaks = self._gains()
        live, worth = self._live, self._weights * around / (1 + around)
        if not live.any():
            return np.zeros(self._users), np.zeros(len(self.caps))
        limits = np.vstack([leaks / self.caps[:, None], self._budgets])[:, live]
        relative = (cross / self.noise[:, None])[np.ix_(live, live)]
        before = self._power[live]
        power, multipliers = allocate_power(worth[live], relative, limits, before)
        gain = np.log(power / before) - np.log((1 + relative @ power) / (1 + relative @ before))
        if worth[live] @ gain > 0:
            self._power[live] = power
        return worth / (self.noise + cross @ self._power), multipliers[: len(self.caps)]

    def steer(self) -> None:
        """Finds the beams that keep every SINR with the least power, and spends what is saved."""
        direct, cross, _ = self._gains()
        disturbance, size = self.noise + cross @ self._power, np.sqrt(self._power)
        scale = np.concatenate([self._live / np.sqrt(disturbance), 1 / np.sqrt(self.caps)])
        values = {
            "noise": np.sqrt(self.noise / disturbance),
            "size": np.where(self._live, size, 1e-4),
        }
        for j, h in enumerate(self._channels):
            scaled = h * scale[:, None] * size[j]
            scaled[j] = h[j] / np.sqrt(direct[j] + _TINY) if self._live[j] else 1
            values[f"channel_{j}"] = real_form(scaled)
        solved = self._solver.solve(values)
        before, kept = self.value(), (self._power.copy(), list(self._directions))
        for j in np.flatnonzero(self._live).tolist():
            self._adopt(j, from_real_form(solved[f"beam_{j}"]) * size[j])
        limits = np.vstack([self._gains()[2] / self.caps[:, None], self._budgets])
        self._power /= max((limits @ self._power).max(), _TINY)
        if not self.value() >= before:
            self._power, self._directions = kept

    def improve(self) -> None:
        self.allocate(self.sinr())
        self.steer()


class GpSocp(Iterative):
    """All cells as one problem: the centralised benchmark."""

    def __init__(self, net: Network, users: int) -> None:
        super().__init__(net, users)
        station = served_by(net, users)
        self._served = np.flatnonzero(station >= 0)
        self._station = station[self._served]

    def specs(self) -> list[Spec]:
        return [cone_spec(self.net.antennas.tolist(), self._station.tolist(), 0)]

    def prepare(self, bundle: Bundle) -> None:
        (self._solver,) = load(self.specs(), bundle)

    def load(self, case: Case, start: ComplexArray) -> None:
        self.beams = start
        self._rows = [case.station == b for b in self._station]
        channels = [case.h[0][np.ix_(self._served, rows)] for rows in self._rows]
        beams = [start[0, rows, k] for rows, k in zip(self._rows, self._served, strict=True)]
        self._cells = Cells(
            self._solver, channels, self._station, case.weights[self._served], beams
        )

    def step(self, tolerance: float) -> None:
        self._cells.improve()
        for rows, k, beam in zip(self._rows, self._served, self._cells.beams(), strict=True):
            self.beams[0, rows, k] = beam
