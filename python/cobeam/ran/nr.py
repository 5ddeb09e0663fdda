"""How NR numbers time and frequency."""

import math

MOST_PRBS = 275  # resource blocks of a carrier
SUBFRAMES = 10  # of a frame, each of 1 ms
FRAMES = 1024  # after which the frame number wraps
_SLOTS_PER_SUBFRAME = (1, 2, 4, 8, 16)  # at 15 to 240 kHz


def slots_per_subframe(slot: float) -> int:
    """Of slots that last `slot` seconds."""
    for slots in _SLOTS_PER_SUBFRAME:
        if math.isclose(slots * slot, 1e-3, rel_tol=1e-6):
            return slots
    raise ValueError(
        f"slot must be 1000, 500, 250, 125 or 62.5 us for NR to number it, got {slot * 1e6:g} us"
    )
