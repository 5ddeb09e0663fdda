"""Traces made from other traces, as lazily as those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, IntArray, count, counted
from cobeam.problem import MAX_USERS
from cobeam_hil.traces.tones import carry_tones, every_tone, recorded_tones, tone_counts
from cobeam_hil.traces.trace import (
    ReaderTrace,
    Trace,
    copy_with,
    derived,
    labels_of,
    read_looped,
)


def pick_rx(trace: Trace, rx: int) -> Trace:
    """Keeps one of each user's antennas."""
    if len(trace.shape) == 3:
        count("rx", rx, least=0, most=0)
        return trace
    subbands, users, antennas, station_antennas = trace.shape
    count("rx", rx, least=0, most=antennas - 1)
    picked = derived(trace, (subbands, users, station_antennas), lambda h: h[:, :, :, rx])
    return carry_tones(trace, picked, lambda tones: pick_rx(tones, rx))


def pick_antennas(trace: Trace, antennas: Sequence[int]) -> Trace:
    chosen = [count("antennas", a, least=0, most=trace.shape[-1] - 1) for a in antennas]
    picked = derived(trace, (*trace.shape[:-1], len(chosen)), lambda h: h[..., chosen])
    picked = carry_tones(trace, picked, lambda tones: pick_antennas(tones, chosen))
    return copy_with(picked, stations=None, station_names=(), network=None)


def with_users(trace: Trace, users: int) -> Trace:
    """Several from one, or a few from a grid of more positions than can be served."""
    is_grid = trace.shape[1] > MAX_USERS and trace.network is None
    return _spread_users(trace, users) if is_grid else offset_users(trace, users)


def _spread_users(trace: Trace, users: int) -> Trace:
    """Neighbours in a grid have nearly one channel, so those that are kept lie far apart."""
    chosen = np.arange(count("users", users, most=MAX_USERS)) * trace.shape[1] // users
    picked = derived(trace, (trace.shape[0], users, *trace.shape[2:]), lambda h: h[:, :, chosen])
    picked = carry_tones(trace, picked, lambda tones: _spread_users(tones, users))
    note = f"{users} of the {trace.shape[1]} users, evenly spaced from the first"
    return copy_with(picked, provenance=trace.provenance.noting(note), user_names=())


def offset_users(trace: Trace, users: int) -> Trace:
    """Makes `users` users from one, each starting further along its route and wrapping round."""
    if count("users", users, most=MAX_USERS) == trace.shape[1]:
        return trace
    if trace.shape[1] != 1:
        raise ValueError(
            f"users must be {trace.shape[1]}, as in the recording, got {users}: "
            "only a recording of one user can be made into several"
        )
    if users > len(trace):
        raise ValueError(f"users must be at most the route's {len(trace)} stops, got {users}")
    offsets = [user * len(trace) // users for user in range(users)]
    note = (
        f"the {users} users are offset stretches of one route, about "
        f"{counted(offsets[1], 'stop')} apart; they were not recorded together"
    )
    several = copy_with(
        ReaderTrace(
            lambda start, stop: np.concatenate(
                [read_looped(trace, start + offset, stop + offset) for offset in offsets], axis=2
            ),
            len(trace),
            (trace.shape[0], users, *trace.shape[2:]),
            trace.dtype,
            replace(trace.provenance, simultaneous=False).noting(note),
            trace.network and _for_users(trace.network, users),
            trace.slot,
        ),
        stations=labels_of(trace).stations,
        station_names=labels_of(trace).station_names,
        bandwidth=labels_of(trace).bandwidth,
        radio=labels_of(trace).radio,
    )
    return carry_tones(trace, several, lambda tones: offset_users(tones, users))


def _for_users(network: Network, users: int) -> Network:
    """From a network of one user, whose noise and serving stations each of the users gets."""
    noise = network.noise.repeat(users) if network.noise.ndim else network.noise
    serving = None if network.serving is None else network.serving.repeat(users, axis=0)
    return replace(network, noise=noise, serving=serving)


def group_tones(trace: Trace, subbands: int) -> Trace:
    """Merges neighbouring tones into `subbands` subbands, and remembers them for scoring."""
    tones = trace.shape[0]
    if count("subbands", subbands, most=tones) == tones:
        return trace
    grouped = derived(
        trace,
        (subbands, *trace.shape[1:]),
        lambda h: np.stack([_merge(part) for part in np.array_split(h, subbands, 1)], 1),
    )
    sizes = np.array([part.sum() for part in np.array_split(tone_counts(trace), subbands)])
    return copy_with(
        grouped,
        tones=recorded_tones(every_tone(trace), sizes),
        provenance=trace.provenance.noting(
            f"{tones} tones grouped into {counted(subbands, 'subband')}"
        ),
    )


def _merge(tones: ComplexArray) -> ComplexArray:
    """One channel for (slots, tones, users, ...), with the tones' mean power.

    A timing offset turns the phase from tone to tone, and a plain mean would cancel. So each user's
    tones are first turned to agree with the middle one, by a phase common to all antennas.
    """
    flat = tones.reshape(*tones.shape[:3], -1)
    with np.errstate(invalid="ignore"):  # a slot that is not finite stays so
        power = (np.abs(flat) ** 2).sum(-1, keepdims=True)
        middle = flat.shape[1] // 2
        faded = power[:, middle : middle + 1] <= 1e-6 * power.max(1, keepdims=True)
        chosen = np.where(faded, power.argmax(1, keepdims=True), middle)
        agreement = (flat.conj() * np.take_along_axis(flat, chosen, 1)).sum(-1, keepdims=True)
        total = (flat * np.exp(1j * np.angle(agreement))).sum(1)
        norm = np.linalg.norm(total, axis=-1, keepdims=True)
        merged: ComplexArray = total * (np.sqrt(power.mean(1)) / np.where(norm > 0, norm, 1))
    return merged.reshape(len(tones), *tones.shape[2:])


def resample(trace: Trace, slots: IntArray) -> Trace:
    """The trace whose slot k is slots[k] of this one; `slots` does not decrease."""

    def read(start: int, stop: int) -> ComplexArray:
        wanted = slots[start:stop]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 8) + 1)
        return np.concatenate([trace.read(run[0], run[-1] + 1)[run - run[0]] for run in runs])

    return ReaderTrace(
        read, len(slots), trace.shape, trace.dtype, trace.provenance, slot=trace.slot
    )
