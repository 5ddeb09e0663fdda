"""The tones inside a trace's subbands."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cobeam.arrays import IntArray, RealArray
from cobeam_hil.traces.radio_model import IDEAL
from cobeam_hil.traces.trace import Tones, Trace, copy_with, derived, labels_of

SUBBAND_WIDTH = 1.44e6  # hertz: four resource blocks at 30 kHz


def tone_counts(trace: Trace) -> IntArray:
    """How many tones of each subband are scored."""
    tones = labels_of(trace).tones
    return np.ones(trace.shape[0], np.int64) if tones is None else tones.counts


def tone_places(counts: IntArray) -> RealArray:
    """In subbands from the carrier's lower edge, for `counts[s]` evenly spaced in subband s."""
    return np.concatenate([subband + (np.arange(n) + 0.5) / n for subband, n in enumerate(counts)])


def tone_frequencies(trace: Trace, counts: IntArray) -> RealArray:
    """The same in hertz, from the middle of the carrier."""
    subbands, width = len(counts), labels_of(trace).bandwidth
    return (tone_places(counts) - subbands / 2) * (width / subbands if width else SUBBAND_WIDTH)


def pick_tones(trace: Trace, counts: IntArray) -> Trace:
    """The trace with `counts[s]` rows for subband s. One that knows no tones repeats its rows."""
    tones = labels_of(trace).tones or recorded_tones(trace, tone_counts(trace))
    return tones.pick(counts)


def every_tone(trace: Trace) -> Trace:
    tones = labels_of(trace).tones
    return trace if tones is None else tones.pick(tones.counts)


def with_tones_per_subband(trace: Trace, tones: int) -> Trace:
    """What a controller of that many tones is given. One tone is the trace itself."""
    if tones == 1:
        return trace
    known = labels_of(trace).tones
    if known is None:
        raise ValueError(
            f"tones must be 1, since {trace.provenance.source} has one value a subband; group a "
            "recording's tones with --subbands, or use the scenario street or a file of paths"
        )
    if known.grouped and tones > known.counts.min():
        raise ValueError(
            f"tones must be at most the {known.counts.min()} recorded in a subband, got {tones}"
        )
    return known.pick(np.full(trace.shape[0], tones))


def recorded_tones(recording: Trace, sizes: IntArray) -> Tones:
    """For subbands that are runs of `sizes` rows of a recording."""
    edges = np.concatenate([[0], np.cumsum(sizes)])

    def pick(counts: IntArray) -> Trace:
        if np.array_equal(counts, sizes):
            return recording
        rows = np.concatenate(
            [edges[s] + (2 * np.arange(n) + 1) * sizes[s] // (2 * n) for s, n in enumerate(counts)]
        )
        return derived(recording, (len(rows), *recording.shape[1:]), lambda h: h[:, rows])

    return Tones(sizes, pick, grouped=True)


def carry_tones(source: Trace, changed: Trace, change: Callable[[Trace], Trace]) -> Trace:
    """`changed`, which is `change` of `source`, with the same done to the source's tones."""
    tones = labels_of(source).tones
    if tones is None:
        return changed
    return copy_with(changed, tones=tones._replace(pick=lambda counts: change(tones.pick(counts))))


def as_stored(trace: Trace) -> Trace:
    """With a note of what a file of channels does not keep."""
    labels, provenance = labels_of(trace), trace.provenance
    if labels.tones is not None and not labels.tones.grouped:
        provenance = provenance.noting("only the middle of each subband is stored")
    if replace(labels.radio, tones=1) != IDEAL:
        provenance = provenance.noting("the sounding and the radio's limits are not stored")
    return copy_with(trace, provenance=provenance, tones=None, radio=IDEAL)
