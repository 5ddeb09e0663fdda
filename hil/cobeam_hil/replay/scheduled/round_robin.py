"""The baseline: users take turns, with RZF on their latest soundings."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

import cobeam
from cobeam import Grant, Network, Status
from cobeam.arrays import ComplexArray, IntArray
from cobeam.network import noise_per_user, serving_mask
from cobeam.problem import Shape
from cobeam.realtime.link_adaptation import DATA_ELEMENTS, LinkAdapter
from cobeam_hil.replay.scheduled.schedule import Schedule

_LEAST_SINR = 1e-12  # so that it has a value in decibels


def network_for(net: Network, everybody: int, users: IntArray) -> Network:
    """The network with only these of its users."""
    serving = None if net.serving is None else serving_mask(net, everybody)[users]
    return dataclasses.replace(net, noise=noise_per_user(net, everybody)[users], serving=serving)


class RoundRobin:
    """Has the methods of `cobeam.Scheduler`, and its link adaptation. It counts as taking no time.

    Beams are made for the middle tone of each subband, and schemes for the SINR on all its tones.
    """

    def __init__(
        self, net: Network, shape: Shape, schedule: Schedule, resource_blocks: int
    ) -> None:
        self._net, self._shape = net, shape
        self._layers = min(schedule.layers, shape.users, shape.antennas)
        self._links = LinkAdapter(
            shape.users,
            self._layers,
            resource_blocks,
            schedule.mcs_table,
            schedule.target_block_errors,
        )
        self._latest: ComplexArray = np.zeros(shape.channel, np.complex64)
        self._is_heard, self._next = np.zeros(shape.users, bool), 0
        self._sounded, self._period = np.zeros(shape.users), np.full(shape.users, np.inf)  # slots

    def observe(
        self,
        slot: int,
        h: ArrayLike,
        users: ArrayLike | None = None,
        first_subband: int | None = None,
    ) -> None:
        values = np.asarray(h)
        numbers = np.arange(self._shape.users) if users is None else np.asarray(users)
        usable = np.isfinite(values).all(axis=(0, 2)) & values.any(axis=(0, 2))
        start = (first_subband or 0) * self._shape.tones
        self._latest[start : start + len(values), numbers[usable]] = values[:, usable]
        heard = numbers[usable]
        again = heard[self._is_heard[heard] & (self._sounded[heard] < slot)]
        self._period[again] = slot - self._sounded[again]
        self._is_heard[heard], self._sounded[heard] = True, slot

    def step(
        self,
        slot: int,
        *,
        priorities: ArrayLike | None = None,
        queues: ArrayLike | None = None,
        data_elements: int = DATA_ELEMENTS,
    ) -> Grant:
        """A priority counts only if it is 0."""
        shape = self._shape
        waiting = np.full(shape.users, np.inf) if queues is None else np.asarray(queues, float)
        waits = self._is_heard & (waiting > 0) & (priorities is None or np.asarray(priorities) > 0)
        in_turn = np.roll(np.arange(shape.users), -self._next)
        users = in_turn[waits[in_turn]][: self._layers]
        precoder: ComplexArray = np.zeros((shape.subbands, shape.antennas, 0), np.complex64)
        sinr_db = np.zeros(0)
        if len(users):
            self._next = users[-1] + 1
            net, held = network_for(self._net, shape.users, users), self._latest[:, users]
            precoder = cobeam.solve(net, shape.middle_tone(held), method="rzf").precoder
            sinr = 2 ** cobeam.rates(net, held, precoder) - 1
            sinr_db = 10 * np.log10(np.maximum(sinr, _LEAST_SINR))
        ages = (slot - self._sounded[users]) / self._period[users]
        schemes = self._links.grant(slot, users, sinr_db, ages, waiting[users], data_elements)
        return Grant(*schemes, precoder, Status.CONVERGED, 0, 0.0, 0.0)

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        self._links.acknowledge(slot, decoded)
