"""The layers of a scheduler's precoder, which the network's users take in turn.

A layer's serving transmitters are fixed. So users who share theirs form a class, which gets as many
layers as could be filled at once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cobeam.network import Network, noise_per_user, serving_mask


class ServingClasses(NamedTuple):
    net: Network
    """With a user for each layer. All have the noise of the noisiest user."""
    of_user: list[int]
    of_layer: list[int]


def serving_classes(net: Network, users: int, most_layers: int) -> ServingClasses:
    serving = serving_mask(net, users) & (net.power > 0)
    classes, of_user, members = np.unique(serving, axis=0, return_inverse=True, return_counts=True)
    layers = np.minimum(np.minimum(members, most_layers), classes @ net.antennas)
    if not layers.any():
        raise ValueError("net must have a transmitter that has power and serves a user")
    of_layer = np.repeat(np.arange(len(classes)), layers)
    noise = float(noise_per_user(net, users).max())
    layered = replace(net, noise=np.array(noise), serving=classes[of_layer])
    return ServingClasses(layered, of_user.reshape(-1).tolist(), of_layer.tolist())
