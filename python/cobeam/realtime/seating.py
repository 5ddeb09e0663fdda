"""The *seats* of a scheduler: the users of its controller, which the network's users take in turn.

A controller's serving transmitters are fixed. So users who share theirs form a class, which gets as
many seats as could be filled at once.
"""

import numpy as np

from cobeam import _core
from cobeam.network import Network, noise_per_user, serving_mask


def seats_for(net: Network, users: int, layers: int) -> tuple[Network, int, _core.Seating]:
    """The network as the seats see it, how many they are, and who may take which."""
    serving = serving_mask(net, users) & (net.power > 0)
    classes, class_of_user, members = np.unique(
        serving, axis=0, return_inverse=True, return_counts=True
    )
    seats = np.minimum(np.minimum(members, layers), classes @ net.antennas)
    if not seats.any():
        raise ValueError("net must have a transmitter that has power and serves a user")
    class_of_seat = np.repeat(np.arange(len(classes)), seats)
    noise = float(noise_per_user(net, users).max())
    seated = Network(net.antennas, net.power, noise, net.cooperation, classes[class_of_seat])
    seating = _core.Seating(class_of_user.reshape(-1).tolist(), class_of_seat.tolist(), noise)
    return seated, len(class_of_seat), seating
