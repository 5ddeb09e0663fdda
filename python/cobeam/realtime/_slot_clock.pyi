from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cobeam.driver import Driver

FIELDS: tuple[str, ...]
KERNELS: tuple[str, ...]

class SlotClock:
    def __init__(
        self,
        driver: Driver | None,
        period: int,
        *,
        spin: bool,
        enforce: bool,
        profile: bool,
        wait: Callable[[int], int] | None,
    ) -> None: ...
    def run(
        self,
        channels: NDArray[np.uint8],
        is_double: bool,
        weights: NDArray[np.float64] | None,
        precoders: NDArray[np.uint8],
        records: NDArray[np.int64],
        feed: object = None,
        form: Callable[[], None] | None = None,
    ) -> None: ...
