"""The monotonic clock on which the compiled core keeps its deadlines, in nanoseconds."""

import numpy as np

from cobeam import _core

now = _core.now


def sleep_until(time: int, nap: int) -> None:
    """Sleeps in stretches of at most `nap`."""
    _core.wait_for_change(np.zeros(1, np.uint64), 0, time, nap)
