"""Serves more users than there are layers, and chooses the scheme of each."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, IntArray, RealArray, as_array, count, require
from cobeam.driver import RestartableDriver
from cobeam.network import Network
from cobeam.problem import checked_weights
from cobeam.realtime import forks
from cobeam.realtime.controller import Controller, parts_of
from cobeam.realtime.cost import recent
from cobeam.realtime.link_adaptation import (
    DATA_ELEMENTS,
    SUBCARRIERS,
    SYMBOLS,
    checked_outcomes,
    link_settings,
    usual_resource_blocks,
)
from cobeam.realtime.seating import seats_for
from cobeam.realtime.tracker import ChannelTracker, checked_slot, checked_users, compiled_tracker
from cobeam.solution import STATUSES, Status

_TOLERANCE = 0.01  # of the precoder, whose users change too soon for more to be worth its time


@dataclass(frozen=True, eq=False, slots=True)
class Grant:
    """What to send in one slot. Its arrays have an entry for each of `users`, who may be none."""

    users: IntArray
    mcs: IntArray
    """The number of each user's scheme in the scheduler's table."""
    efficiency: RealArray
    """That scheme's bit/s/Hz."""
    block_bits: IntArray
    """The size of each user's transport block."""
    sinr_db: RealArray = field(repr=False)
    """The SINR that each scheme was chosen for, as corrected by the acknowledgements."""
    precoder: ComplexArray = field(repr=False)
    """(subbands, antennas, len(users)), within every transmitter's budget."""
    status: Status
    stale_subbands: int
    """Subbands that kept an earlier slot's beams, for lack of time."""
    elapsed: float
    """Seconds."""
    choosing: float
    """The part of those seconds that went into choosing the users."""


class Scheduler:
    """Tracks the channels of many users, and in each slot serves a few by proportional fairness.

    Users have one antenna, and each that is served gets one layer on the whole carrier. Threads may
    share a scheduler.

    Args:
        net: the network, with the noise and the serving transmitters of all `users`.
        users: the most that are connected at once. A user joins with its first sounding.
        subbands, tones, sounding_noise: as for `ChannelTracker`.
        layers: the most users of one slot.
        deadline: seconds from the call of `step` to its return, or None for no limit.
        mcs_table: ``"256qam"`` or ``"64qam"``.
        target_block_errors: the fraction of blocks that may be lost.
        resource_blocks: those of the carrier; by default 4 for each subband, up to 273.
        fairness_window: about how many steps a user's mean rate is taken over.
        max_iterations: of the precoder in each slot. Where all transmitters serve all users in
            phase, one is usually enough, and the scheduler then stops there.
        threads, margin, clock: as for `Controller`.
    """

    def __init__(
        self,
        net: Network,
        users: int,
        subbands: int = 1,
        layers: int = 16,
        tones: int = 1,
        sounding_noise: ArrayLike | None = None,
        deadline: float | None = 500e-6,
        *,
        mcs_table: str = "256qam",
        target_block_errors: float = 0.1,
        resource_blocks: int | None = None,
        fairness_window: int = 100,
        max_iterations: int = 8,
        threads: int = 1,
        margin: float | None = None,
        clock: Callable[[], int] | None = None,
    ) -> None:
        self._tracker = ChannelTracker(net, users, subbands, tones, sounding_noise)
        self._users, layers = int(users), min(count("layers", layers), int(users))
        if resource_blocks is None:
            resource_blocks = usual_resource_blocks(subbands)
        settings = link_settings(layers, resource_blocks, mcs_table, target_block_errors)
        window = count("fairness_window", fairness_window, least=2)
        seated, seats, seating = seats_for(net, self._users, layers)
        self._controller = Controller(
            seated,
            seats,
            subbands,
            deadline,
            threads=threads,
            tones=tones,
            max_iterations=max_iterations,
            tolerance=_TOLERANCE,
            margin=margin,
            clock=clock,
        )
        self._parts = parts_of(self._controller)
        self._compiled = _core.Scheduler(compiled_tracker(self._tracker), seating, settings, window)
        self._now = clock or _core.now
        self._wrap_up = 0.0  # nanoseconds from the precoder to the return
        self._lock, self._has_threads, self._lost_threads = threading.Lock(), threads > 1, False
        forks.call_in_child(self, Scheduler._note_fork)

    def observe(
        self,
        slot: int,
        h: ArrayLike,
        users: ArrayLike | None = None,
        first_subband: int | None = None,
    ) -> tuple[int, ...]:
        """Takes in what some users sounded, as `ChannelTracker.observe` does."""
        with self._lock:
            return self._tracker.observe(slot, h, users, first_subband)

    def step(
        self,
        slot: int,
        *,
        priorities: ArrayLike | None = None,
        queues: ArrayLike | None = None,
        data_elements: int = DATA_ELEMENTS,
    ) -> Grant:
        """Decides what to send in `slot`. Call it only for slots that carry downlink data.

        Args:
            slot: counted as for `observe`.
            priorities: one per user, not negative. In the long run the layers that a user gets are
                in proportion to it, and a user with 0 gets nothing.
            queues: the bits that wait for each user; by default there is no end to them. A user
                with 0 gets nothing, and nobody gets a higher scheme than its queue needs.
            data_elements: the resource elements of a resource block that carry data in this slot.
        """
        began = self._now()
        slot = checked_slot(slot)
        if type(data_elements) is not int or data_elements != DATA_ELEMENTS:
            data_elements = count("data_elements", data_elements, most=SUBCARRIERS * SYMBOLS)
        if priorities is not None:
            priorities = checked_weights(priorities, self._users, "priorities")
        if queues is not None:
            queues = checked_queues(queues, self._users)
        with self._lock:
            if self._lost_threads:
                self._controller.reset()
                self._parts, self._lost_threads = parts_of(self._controller), False
            allowed = self._parts.allowed
            due = None if allowed is None else began + allowed - round(self._wrap_up)
            schemes, precoder, code, stale, chosen_at, finished = self._compiled.step(
                self._parts.driver, slot, priorities, queues, data_elements, due
            )
            ended = self._now()
            self._wrap_up = recent(ended - finished, self._wrap_up)
        status = STATUSES[code]
        if allowed is not None and ended - began > allowed:
            status = Status.LATE
        elif status is Status.LATE:
            status = Status.CUT_SHORT
        return Grant(
            *schemes, precoder, status, stale, (ended - began) / 1e9, (chosen_at - began) / 1e9
        )

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        """Says which blocks of that slot's grant arrived, at any later time or never.

        Args:
            slot: one that `step` was called for; any other is an error.
            decoded: a bool for each user of the grant, in its order, or None for one that has not
                answered yet. Only a user's first answer counts, and only for the last 512 grants.
        """
        outcomes = checked_outcomes(decoded)
        with self._lock:
            self._compiled.acknowledge(checked_slot(slot), outcomes)

    def forget(self, users: ArrayLike | None = None) -> None:
        """Lets these users leave, or all. Whoever is next sounded in their place is a new user."""
        numbers = checked_users(users, self._users)
        with self._lock:
            for user in numbers:
                self._compiled.forget(user)

    def _note_fork(self) -> None:
        self._lock, self._lost_threads = threading.Lock(), self._has_threads


def checked_queues(queues: ArrayLike, users: int) -> RealArray:
    array = np.array(as_array("queues", queues, "biuf"), np.float64)
    if array.shape != (users,):
        raise ValueError(
            f"queues must have shape ({users},), bits for each user, got {array.shape}"
        )
    require("queues", array, array >= 0, "a number of bits that is not negative")
    return array


def compiled_parts(
    scheduler: Scheduler,
) -> tuple[_core.Tracker, RestartableDriver, _core.Scheduler]:
    """For a compiled loop that takes the scheduler over."""
    tracker, parts = scheduler._tracker, scheduler._parts  # noqa: SLF001
    return compiled_tracker(tracker), parts.driver, scheduler._compiled  # noqa: SLF001
