"""Serves more users than there are layers, and chooses the scheme of each."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, IntArray, RealArray, as_array, count, require
from cobeam.beamforming.methods import uses_middle_tone
from cobeam.network import Network
from cobeam.problem import antenna_count, checked_shape, checked_weights
from cobeam.realtime import forks
from cobeam.realtime.engine import Engine, EngineSettings
from cobeam.realtime.link_adaptation import (
    DATA_ELEMENTS,
    MOST_BLOCKS,
    SUBCARRIERS,
    SYMBOLS,
    Scheduling,
    checked_outcomes,
)
from cobeam.realtime.tracker import (
    checked_calibration,
    checked_slot,
    checked_sounding,
    checked_users,
    new_tracker,
)
from cobeam.solution import STATUSES, Status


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
        threads, margin, clock, method, options: as for `Controller`.
        max_rate: the most bit/s/Hz of a scheme that may be used.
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
        method: str = "pricing",
        max_rate: float | None = None,
        **options: Any,
    ) -> None:
        self._shape = checked_shape(
            subbands, users, antenna_count(net), tones=tones, only_tracked=True
        )
        if resource_blocks is not None:
            count("resource_blocks", resource_blocks, most=MOST_BLOCKS)
        scheduling = Scheduling(
            layers=layers,
            mcs_table=mcs_table,
            target_block_errors=target_block_errors,
            resource_blocks=resource_blocks,
            fairness_window=fairness_window,
        )
        settings = EngineSettings(
            deadline=deadline,
            method=method,
            threads=threads,
            max_rate=max_rate,
            max_iterations=max_iterations,
            margin=margin,
            clock=clock,
            scheduling=scheduling,
        ).with_options(options)
        uses_middle_tone(method, self._shape.tones)
        self._tracker = new_tracker(net, self._shape, sounding_noise, settings.is_real_time)
        self._new_engine = partial(Engine, net, self._shape, settings, self._tracker)
        self._engine, self._is_orphaned = self._new_engine(), False
        self._allowed, self._now = settings.allowed, clock or _core.now
        self._lock = threading.Lock()
        forks.call_in_child(self, Scheduler._note_fork)

    def observe(
        self,
        slot: int,
        h: ArrayLike,
        users: ArrayLike | None = None,
        first_subband: int | None = None,
    ) -> tuple[int, ...]:
        """Takes in what some users sounded, as `ChannelTracker.observe` does."""
        checked = checked_sounding(self._shape, slot, h, users, first_subband)
        with self._lock:
            return self._tracker.observe(*checked)

    def calibrate(self, slot: int, factors: ArrayLike) -> None:
        """Takes in a reciprocity calibration, as `ChannelTracker.calibrate` does."""
        checked = checked_calibration(self._shape, slot, factors)
        with self._lock:
            self._tracker.calibrate(*checked)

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
            priorities = checked_weights(priorities, self._shape.users, "priorities")
        if queues is not None:
            queues = checked_queues(queues, self._shape.users)
        with self._lock:
            if self._is_orphaned:
                self._engine, self._is_orphaned = self._new_engine(), False
            schemes, precoder, status, stale, elapsed, choosing = (
                self._engine.compiled.step_scheduled(
                    slot, priorities, queues, data_elements, began, self._allowed
                )
            )
        return Grant(*schemes, precoder, STATUSES[status], stale, elapsed / 1e9, choosing / 1e9)

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        """Says which blocks of that slot's grant arrived, at any later time or never.

        Args:
            slot: one that `step` was called for; any other is an error.
            decoded: a bool for each user of the grant, in its order, or None for one that has not
                answered yet. Only a user's first answer counts, and only for the last 512 grants.
        """
        outcomes = checked_outcomes(decoded)
        with self._lock:
            self._engine.compiled.acknowledge(checked_slot(slot), outcomes)

    def forget(self, users: ArrayLike | None = None) -> None:
        """Lets these users leave, or all. Whoever is next sounded in their place is a new user."""
        numbers = checked_users(users, self._shape.users)
        with self._lock:
            for user in numbers:
                self._engine.compiled.forget(user)

    @property
    def phase_error(self) -> RealArray:
        """Per transmitter, the radians rms that following its clock left in the latest slot."""
        return self._tracker.phase_error()

    @property
    def counts(self) -> dict[str, int]:
        """What has become of the soundings, as `ChannelTracker.counts` says."""
        return self._tracker.counts()

    def _note_fork(self) -> None:
        self._lock, self._is_orphaned = threading.Lock(), self._engine.has_helpers
        if self._is_orphaned:
            forks.abandon(self._engine)


def checked_queues(queues: ArrayLike, users: int) -> RealArray:
    array = np.array(as_array("queues", queues, "biuf"), np.float64)
    if array.shape != (users,):
        raise ValueError(
            f"queues must have shape ({users},), bits for each user, got {array.shape}"
        )
    require("queues", array, array >= 0, "a number of bits that is not negative")
    return array
