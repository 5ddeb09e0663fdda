"""Refuses precoders, from a service or a user's own code, that the network could not transmit."""

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, IntArray
from cobeam.network import serving_mask
from cobeam.scoring import link_power

_ROUNDING = 1e-4  # by which a power may exceed its budget


def first_violation(
    net: Network, precoders: ComplexArray, users: IntArray, everybody: int
) -> tuple[int, str] | None:
    """The first row of (slots, subbands, antennas, users, streams) that fails, and what it does."""
    with np.errstate(over="ignore", invalid="ignore"):
        links = link_power(net, precoders)
    power, strays = links.sum(axis=2), (links > 0) & ~serving_mask(net, everybody)[users].T
    is_over = ~(power <= net.power * (1 + _ROUNDING))
    for row in np.flatnonzero(is_over.any(axis=1) | strays.any(axis=(1, 2))).tolist():
        if not np.isfinite(precoders[row]).all():
            return row, "sent a precoder that is not finite"
        for station in np.flatnonzero(is_over[row]):
            return row, (
                f"gave station {station} a power of {power[row, station]:.5g} W, over its budget "
                f"of {net.power[station]:.5g} W"
            )
        station, column = np.argwhere(strays[row])[0]
        return row, f"sent to user {users[column]} from station {station}, which does not serve it"
    return None
