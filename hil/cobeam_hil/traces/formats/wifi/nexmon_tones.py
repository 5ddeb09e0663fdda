"""Which bins of a Nexmon capture hold a channel.

The chip reports every bin of its window, however narrow the frame was, and does not say which part
the frame filled. So that is read from the values. Bins are in order of frequency.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, IntArray, RealArray

# For each number of bins, the least and greatest distance from the middle of an occupied tone.
WINDOWS = {64: (1, 28), 128: (2, 58), 256: (2, 122)}
_CHANNEL, _CHANNEL_MHZ = 64, 20
_LEGACY_REACH = 26  # a legacy frame repeats tones 1 to 26 on either side, in each 20 MHz
# Power of a 20 MHz channel over the strongest's. Below the first it is empty. Below the second it
# is empty if it is also rough, as noise is: neighbouring tones of a channel are alike.
_SILENT, _WEAK, _ROUGH = 10**-2.0, 10**-0.8, 0.4
_MISSING_TONE = 10**-1.2  # power over that of the nearest tone that every frame has
_FEW_LEGACY_FRAMES = 0.05  # a fraction; so few are left out, and more decide the tones


class Fill(NamedTuple):
    """The part of the window that a frame fills."""

    first: int
    bins: int
    is_legacy: bool


def fills(h: ComplexArray) -> list[Fill]:
    """For each of (frames, bins, streams, cores)."""
    frames, bins = h.shape[:2]
    h = h.reshape(frames, bins, -1).astype(complex)
    power = (np.abs(h) ** 2).sum(axis=2)
    spans = [_span(live) for live in _live_channels(h, power)]
    is_legacy = {span: _lacks_outer_tones(power, *span) for span in set(spans)}
    return [Fill(*span, bool(is_legacy[span][frame])) for frame, span in enumerate(spans)]


def choose(found: Sequence[Fill], bins: int, problems: Counter[str]) -> tuple[list[int], IntArray]:
    """The frames that fill the commonest part of the window, and the bins that they all occupy."""
    (first, width), times = Counter(fill[:2] for fill in found).most_common(1)[0]
    frames = [index for index, fill in enumerate(found) if fill[:2] == (first, width)]
    is_legacy = sum(found[index].is_legacy for index in frames) > _FEW_LEGACY_FRAMES * times
    frames = [index for index in frames if is_legacy or not found[index].is_legacy]
    problems["frames left out for filling other tones than most"] = len(found) - len(frames)
    tones = _occupied(bins, first, width) & (_legacy(bins) if is_legacy else True)
    kind = f"{'legacy ' if is_legacy else ''}frames of {width // _CHANNEL * _CHANNEL_MHZ} MHz"
    window = f"{bins // _CHANNEL * _CHANNEL_MHZ} MHz"
    empty = int(_occupied(bins, 0, bins).sum() - tones.sum())
    problems[f"{kind} in a window of {window}; tones left out for holding only noise"] = empty
    return frames, np.flatnonzero(tones)


def _live_channels(h: ComplexArray, power: RealArray) -> BoolArray:
    """(frames, 20 MHz channels)."""
    tones = np.flatnonzero(_legacy(h.shape[1])).reshape(-1, 2 * _LEGACY_REACH)
    level = np.median(power[:, tones], axis=2)
    # Only the turn from tone to tone counts, so that one tone of junk weighs no more than another.
    values = h[:, tones]
    turns = (values[:, :, 1:] * values[:, :, :-1].conj()).sum(axis=3)
    is_rough = np.abs(np.exp(1j * np.angle(turns)).mean(axis=2)) < _ROUGH
    strongest = level.max(axis=1, keepdims=True)
    live: BoolArray = level >= np.where(is_rough, _WEAK, _SILENT) * strongest
    return live


def _span(live: BoolArray) -> tuple[int, int]:
    """The first bin and the width of the narrowest frame that covers the live channels."""
    lowest, highest = np.flatnonzero(live)[[0, -1]].tolist()
    channels = 1 << (lowest ^ highest).bit_length()
    return lowest // channels * channels * _CHANNEL, channels * _CHANNEL


def _lacks_outer_tones(power: RealArray, first: int, width: int) -> BoolArray:
    """For each frame, whether the tones that only newer frames have are empty."""
    bins = power.shape[1]
    occupied = _occupied(bins, first, width)
    inner, outer = (np.flatnonzero(occupied & part) for part in (_legacy(bins), ~_legacy(bins)))
    nearest = inner[np.abs(outer[:, None] - inner).argmin(axis=1)]
    lacking: BoolArray = (power[:, outer] < _MISSING_TONE * power[:, nearest]).mean(axis=1) > 0.5
    return lacking


def _occupied(bins: int, first: int, width: int) -> BoolArray:
    """The tones of a frame, as far as they are in the window's own."""

    def round_the_middle(middle: int, size: int) -> BoolArray:
        distance = np.abs(np.arange(bins) - middle)
        return np.asarray((distance >= WINDOWS[size][0]) & (distance <= WINDOWS[size][1]))

    return round_the_middle(first + width // 2, width) & round_the_middle(bins // 2, bins)


def _legacy(bins: int) -> BoolArray:
    distance = np.abs(np.arange(bins) % _CHANNEL - _CHANNEL // 2)
    return np.asarray((distance >= 1) & (distance <= _LEGACY_REACH))
