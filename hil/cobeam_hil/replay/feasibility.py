"""Refuses precoders from a service that the replay's network could not transmit."""

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray
from cobeam.network import serving_mask
from cobeam.scoring import link_power

_ROUNDING = 1e-4  # by which a power may exceed its budget
SAME_NETWORK = "give the service and the replay one network"


def require_feasible(net: Network | None, precoders: ComplexArray) -> None:
    """They are (slots, subbands, antennas, users, streams). Any must be finite."""
    if not np.isfinite(precoders).all():
        raise ValueError("the service sent a precoder that is not finite")
    if net is None:
        return
    links = link_power(net, precoders)
    power = links.sum(axis=2).max(axis=0)
    for station in np.flatnonzero(power > net.power * (1 + _ROUNDING)):
        raise ValueError(
            f"the service gives station {station} a power of {power[station]:.3g} W, over its "
            f"budget of {net.power[station]:.3g} W; {SAME_NETWORK}"
        )
    for station, user in np.argwhere(links.any(axis=0) & ~serving_mask(net, links.shape[2]).T):
        raise ValueError(
            f"the service sends to user {user} from station {station}, which does not serve "
            f"it; {SAME_NETWORK}"
        )
