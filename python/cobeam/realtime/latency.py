"""Latency percentiles in constant memory."""

import numpy as np

from cobeam.arrays import IntArray

_LONGEST = 3600 * 10**9


class LatencyHistogram:
    """Takes nanoseconds and reports microseconds, to three digits; the maximum is exact."""

    def __init__(self) -> None:
        from hdrh.histogram import HdrHistogram

        self._histogram = HdrHistogram(1, _LONGEST, 3)
        self._longest = 0

    def record(self, nanoseconds: IntArray) -> None:
        self._longest = max(self._longest, int(nanoseconds.max(initial=0)))
        for value in np.clip(nanoseconds, 0, _LONGEST).tolist():
            self._histogram.record_value(value)

    def percentile(self, percent: float) -> float:
        return float(min(self._histogram.get_value_at_percentile(percent), self._longest)) / 1e3

    def summary(self) -> dict[str, float]:
        percentiles = {f"p{percent:g}": self.percentile(percent) for percent in (50, 99, 99.9)}
        return percentiles | {"max": self._longest / 1e3}
