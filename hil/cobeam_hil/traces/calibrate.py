"""A noise level for channels whose absolute gain is not known."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cobeam import Network
from cobeam.arrays import BoolArray, RealArray
from cobeam.text import units
from cobeam_hil.traces.trace import Provenance, Trace, TraceError, copy_with, slots_per_chunk

DEFAULT_SNR = 20.0
_SAMPLES, _QUICK_SAMPLES = 64, 4
_SNR_NOTE = "noise set for a mean SNR of"
_DROWNED = "the noise is"
_HOPELESS_SNR = 1e-3  # even with a beam; a rate is then below 0.0015 bit/s/Hz


def with_snr(trace: Trace, network: Network, decibels: object) -> Trace:
    """Sets the noise so that the mean user would have this SNR without beamforming.

    That is, with each budget spread evenly over its antennas and the subbands, and powers adding.
    """
    snr = units.ratio("snr", decibels)
    levels = _link_powers(trace, network, _SAMPLES).sum(axis=2)
    if not levels.size or not levels.mean() > 0:
        raise ValueError("snr cannot be set: the channel or the power is zero, or not finite")
    trace = with_network(trace, replace(network, noise=np.array(levels.mean() / snr)))
    note = f"{_SNR_NOTE} {10 * np.log10(snr):g} dB before beamforming"
    return copy_with(trace, provenance=_without_snr(trace.provenance).noting(note))


def with_network(trace: Trace, network: Network) -> Trace:
    """With a warning if the noise drowns every user, as it does after a slip of sign or unit."""
    provenance, before = trace.provenance, trace.network
    if before is not None and not all(
        np.array_equal(getattr(before, name), getattr(network, name)) for name in ("power", "noise")
    ):
        provenance = _without_snr(provenance)
    others = tuple(warning for warning in provenance.warnings if not warning.startswith(_DROWNED))
    provenance = replace(provenance, warnings=others)
    best = 0.0
    with suppress(TraceError):  # damage is left to whoever reads that far
        best = (_link_powers(trace, network, _QUICK_SAMPLES).sum(axis=2) / network.noise).max(
            initial=0
        )
    if 0 < best * trace.shape[-1] < _HOPELESS_SNR:
        provenance = provenance.warning(
            f"{_DROWNED} {-10 * np.log10(best):.0f} dB above the strongest user's signal, so every "
            "rate will be about zero. A plain number is in watts: write --noise -94dBm, or set "
            "--snr 20"
        )
    return copy_with(trace, network=network, provenance=provenance)


def strongest_stations(trace: Trace, network: Network, most: int) -> BoolArray:
    """(users, stations): those from which each user would receive the most power, on average."""
    powers = _link_powers(trace, network, _SAMPLES)
    if not len(powers):
        raise ValueError("serving cannot be chosen: the channel is not finite")
    ranks = np.argsort(np.argsort(-powers.mean(axis=0), axis=1, kind="stable"), axis=1)
    return ranks < most


def _without_snr(provenance: Provenance) -> Provenance:
    notes = tuple(note for note in provenance.notes if not note.startswith(_SNR_NOTE))
    return replace(provenance, notes=notes)


def _link_powers(trace: Trace, network: Network, most: int) -> RealArray:
    """Watts in a subband without beamforming, as (finite slots of a sample, users, stations)."""
    per_antenna = np.repeat(network.power / network.antennas, network.antennas) / trace.shape[0]
    samples, users = min(len(trace), most, 4 * slots_per_chunk(trace)), trace.shape[1]
    slots = (trace[k * len(trace) // samples] for k in range(samples))
    gains = [
        (np.abs(h.astype(complex)) ** 2).swapaxes(0, 1).reshape(users, -1, h.shape[-1]).mean(axis=1)
        for h in slots
        if np.isfinite(h).all()
    ]
    watts = np.reshape(gains, (-1, users, len(per_antenna))) * per_antenna
    powers: RealArray = np.add.reduceat(watts, np.cumsum(network.antennas) - network.antennas, 2)
    return powers
