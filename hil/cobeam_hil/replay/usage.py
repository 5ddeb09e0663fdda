"""Active stations, power and fronthaul load, by slot and over a whole replay."""

from typing import Any

import numpy as np

from cobeam.arrays import RealArray

NAMES = ("active_stations", "total_power", "fronthaul_load")
_WINDOWS = 100


def per_slot(links: RealArray, rates: RealArray) -> RealArray:
    """(slots, NAMES), from (slots, transmitters, users) watts and (slots, users) rates.

    A station's fronthaul carries the rate of every user to whom it sends anything.
    """
    used = links > 0
    load = (used.sum(axis=1) * np.nan_to_num(rates)).sum(axis=1)
    return np.stack([used.any(axis=2).sum(axis=1), links.sum(axis=(1, 2)), load], axis=1)


class Timeline:
    """Means over at most a hundred windows, however long the replay."""

    def __init__(self, slots: int) -> None:
        self._window = -(-slots // _WINDOWS)
        self._sums = np.zeros((_WINDOWS, 2 + len(NAMES)))  # slots, sum rate, NAMES

    def add(self, first: int, rates: RealArray, usage: RealArray) -> None:
        rows = np.column_stack([np.ones(len(usage)), np.nan_to_num(rates).sum(axis=1), usage])
        windows = np.minimum((first + np.arange(len(usage))) // self._window, _WINDOWS - 1)
        np.add.at(self._sums, windows, rows)

    def summary(self) -> dict[str, Any]:
        filled = self._sums[self._sums[:, 0] > 0]
        means = self._sums[:, 2:].sum(axis=0) / max(self._sums[:, 0].sum(), 1)
        series = dict(
            zip(("sum_rate", *NAMES), (filled[:, 1:] / filled[:, :1]).T.tolist(), strict=True)
        )
        starts = [i * self._window for i in range(len(filled))]
        return dict(zip(NAMES, means.tolist(), strict=True)) | {
            "timeline": {"slot": starts, **series}
        }
