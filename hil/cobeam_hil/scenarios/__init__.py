"""Built-in synthetic scenarios."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import count, quantity
from cobeam.network import MAX_ANTENNAS
from cobeam.problem import checked_shape
from cobeam_hil.scenarios.fading import FadingTrace
from cobeam_hil.scenarios.layouts import Layout, Size, cell_free, multicell, small_cell
from cobeam_hil.scenarios.positions import checked_positions
from cobeam_hil.scenarios.street import street
from cobeam_hil.traces.paths import Sampling
from cobeam_hil.traces.tones import SUBBAND_WIDTH
from cobeam_hil.traces.trace import DEFAULT_SLOT, DEFAULT_SLOTS, Trace, copy_with

_TABLE: dict[str, tuple[Callable[[np.random.Generator, Size, float], Layout], Size]] = {
    "cell-free": (cell_free, Size(stations=16, users=16, subbands=68)),
    "small-cell": (small_cell, Size(stations=17, users=5, subbands=1)),
    "multicell": (multicell, Size(stations=3, users=12, subbands=1)),
    "overloaded": (partial(cell_free, antennas=2), Size(stations=4, users=16, subbands=4)),
}

SCENARIOS = (*_TABLE, "street")
WALKING = 3 / 3.6


def synthesize(
    scenario: str = "cell-free",
    *,
    slots: int = DEFAULT_SLOTS,
    slot: float = DEFAULT_SLOT,
    seed: int = 0,
    stations: int | None = None,
    users: int | None = None,
    subbands: int | None = None,
    speed: float | None = None,
    bandwidth: float | None = None,
    positions: ArrayLike | None = None,
    blockage: bool = True,
) -> Trace:
    """A synthetic trace with its network.

    `slot` is in seconds. `speed` is in metres a second: 30 km/h in `street` by default, and 3 km/h
    elsewhere. `bandwidth` is in hertz, and only `street` has one. `positions` places the
    stations, with a row of x and y in metres for each. A third column gives their heights.
    With ``blockage=False``, no cluster of `street` is ever blocked.
    """
    if scenario not in SCENARIOS:
        raise ValueError(f"scenario must be one of {', '.join(SCENARIOS)}, got {scenario!r}")
    place, default = _TABLE["cell-free" if scenario == "street" else scenario]
    sampling = Sampling(subbands=subbands, bandwidth=bandwidth, speed=speed, slot=slot, slots=slots)
    if scenario == "street":
        subbands, _ = sampling.carrier()
    elif bandwidth is not None:
        raise ValueError(f"bandwidth does not apply to {scenario}, whose subbands are independent")
    if not blockage and scenario != "street":
        raise ValueError(f"blockage does not apply to {scenario}, which has no paths")
    placed = None if positions is None else checked_positions(positions)
    if placed is not None and stations not in (None, len(placed)):
        raise ValueError(f"stations is {stations}, but positions has {len(placed)}")
    if placed is not None and placed.shape[1] == 3 and scenario in ("small-cell", "multicell"):
        warnings.warn(f"the heights in positions have no effect: {scenario} is flat", stacklevel=2)
    stations = stations if placed is None else len(placed)
    size = Size(
        default.stations if stations is None else count("stations", stations, most=MAX_ANTENNAS),
        default.users if users is None else users,
        default.subbands if subbands is None else subbands,
        placed,
    )
    checked_shape(size.subbands, size.users, size.stations)
    random = np.random.default_rng(count("seed", seed, least=0, most=2**63))
    if scenario == "street":
        return street(random, size, sampling, blockage)
    speed = WALKING if speed is None else quantity("speed", speed)
    layout = place(random, size, speed)
    checked_shape(size.subbands, size.users, int(layout.network.antennas.sum()))
    trace = FadingTrace(
        scenario,
        layout.network,
        layout.gain,
        random,
        subbands=size.subbands,
        speed=speed,
        slots=count("slots", slots, most=2**62),
        slot=quantity("slot", slot, positive=True),
    )
    return copy_with(trace, bandwidth=size.subbands * SUBBAND_WIDTH)
