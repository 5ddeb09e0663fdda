"""A noise level for channels whose absolute gain is not known."""

from dataclasses import replace

import numpy as np

from cobeam import Network
from cobeam_hil.common import units
from cobeam_hil.traces.trace import Trace, copy_with, slots_per_chunk

DEFAULT_SNR = 20.0
_SAMPLES = 64


def with_snr(trace: Trace, network: Network, decibels: object) -> Trace:
    """Sets the noise so that the mean user would have this SNR without beamforming.

    That is, with each budget spread evenly over its antennas and the subbands, and powers adding.
    """
    snr = units.ratio("snr", decibels)
    per_antenna = np.repeat(network.power / network.antennas, network.antennas) / trace.shape[0]
    samples = min(len(trace), _SAMPLES, 4 * slots_per_chunk(trace))
    slots = (trace[k * len(trace) // samples] for k in range(samples))
    levels = [
        (np.abs(h.astype(complex)) ** 2 * per_antenna).sum(-1).mean()
        for h in slots
        if np.isfinite(h).all()
    ]
    if not levels or not np.mean(levels) > 0:
        raise ValueError("snr cannot be set: the channel or the power is zero, or not finite")
    note = f"noise set for a mean SNR of {10 * np.log10(snr):g} dB before beamforming"
    return copy_with(
        trace,
        network=replace(network, noise=np.array(np.mean(levels) / snr)),
        provenance=trace.provenance.noting(note),
    )
