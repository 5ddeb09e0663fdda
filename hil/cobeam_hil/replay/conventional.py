"""The baseline of a scheduled replay: what a good stack does without cobeam."""

from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

import cobeam
from cobeam import Network
from cobeam.arrays import IntArray, RealArray
from cobeam.network import noise_per_user, serving_mask, with_users
from cobeam.problem import Shape
from cobeam.realtime.link_adaptation import DATA_ELEMENTS, LinkAdapter
from cobeam_hil.radio.schedule import Schedule
from cobeam_hil.radio.sounder import LatestSounding

_SAMPLED_SUBBANDS = 8  # on which users are ranked and compared
_LEAST_SINR = 1e-12  # so that it has a value in decibels
_FIRST_RATE, _LEAST_RATE = 0.1, 1e-9  # bit/s/Hz, of a user's mean


class Conventional:
    """Proportional fairness, a limit on the correlation of paired users, and RZF on the middle tone
    of the latest soundings. It has the methods of `cobeam.Scheduler`, and its link adaptation.

    Users are ranked by the rate that each would have on its share of the power with nobody in its
    way, over the mean rate that it has had. In that order they are taken, up to `layers`, unless
    their correlation with one who has been taken reaches `correlation`.
    """

    def __init__(
        self, net: Network, shape: Shape, schedule: Schedule, layers: int, correlation: float
    ) -> None:
        self._net, self._shape, self._correlation = net, shape, correlation
        self._layers, self._window = min(layers, shape.antennas), schedule.fairness_window
        self._links = LinkAdapter(shape, schedule.scheduling(), schedule.max_rate)
        self._top_rate = schedule.table().efficiency[-1]
        self._latest = LatestSounding(net, shape.users, shape.subbands, shape.tones)
        # The SNR that each antenna gives each user for a channel of gain 1, on its share of power.
        budgets = (serving_mask(net, shape.users) * net.power).repeat(net.antennas, axis=1)
        noise = noise_per_user(net, shape.users)[:, None]
        self._snr = budgets / (noise * shape.subbands * self._layers)
        self._mean_rate = np.full(shape.users, _FIRST_RATE)
        self._sounded, self._period = np.full((2, shape.users), np.inf)  # slots

    def observe(
        self, slot: int, h: ArrayLike, users: ArrayLike, first_subband: int | None = None
    ) -> None:
        heard = self._latest.observe(slot, h, users, first_subband)
        again = heard[self._sounded[heard] < slot]
        self._period[again] = slot - self._sounded[again]
        self._sounded[heard] = slot

    def step(
        self,
        slot: int,
        *,
        priorities: RealArray | None = None,
        queues: RealArray | None = None,
        data_elements: int = DATA_ELEMENTS,
    ) -> SimpleNamespace | None:
        shape = self._shape
        waiting = np.full(shape.users, np.inf) if queues is None else queues
        users = self._chosen(np.where(waiting > 0, 1.0 if priorities is None else priorities, 0))
        self._mean_rate = np.maximum(self._mean_rate * (1 - 1 / self._window), _LEAST_RATE)
        if not len(users):
            return None
        net, held = with_users(self._net, shape.users, users), self._latest.h[:, users]
        precoder = cobeam.solve(net, shape.middle_tone(held), method="rzf").precoder
        sinr = np.maximum(2 ** cobeam.rates(net, held, precoder) - 1, _LEAST_SINR)
        ages = (slot - self._sounded[users]) / self._period[users]
        schemes = self._links.grant(
            slot, users, 10 * np.log10(sinr), ages, waiting[users], data_elements
        )
        # A layer that brings nothing is counted too, or its user would take one in every slot.
        self._mean_rate[users] += _FIRST_RATE / self._window
        self._mean_rate[schemes.users] += (schemes.efficiency - _FIRST_RATE) / self._window
        sent = precoder[..., np.isin(users, schemes.users)]
        return SimpleNamespace(users=schemes.users, mcs=schemes.mcs, precoder=sent)

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        self._links.acknowledge(slot, decoded)

    def _chosen(self, priorities: RealArray) -> IntArray:
        shape = self._shape
        h = self._latest.h[
            shape.tones // 2 :: shape.tones * -(-shape.subbands // _SAMPLED_SUBBANDS)
        ]
        gain = np.abs(h).astype(float) ** 2
        alone = np.minimum(np.log2(1 + (gain * self._snr).sum(axis=2).mean(axis=0)), self._top_rate)
        urgency, norm = (
            priorities * alone / self._mean_rate,
            np.sqrt(gain.sum(axis=2, keepdims=True)),
        )
        directions = h / np.where(norm > 0, norm, 1)
        chosen: list[int] = []
        while urgency.max() > 0 and len(chosen) < self._layers:
            chosen.append(user := int(urgency.argmax()))
            correlation = np.abs(directions @ directions[:, user, :, None].conj()).mean(axis=0)[
                :, 0
            ]
            urgency[correlation >= self._correlation] = urgency[user] = 0
        return np.array(sorted(chosen), np.int64)
