"""Checks a channel and weights against a network, and describes both to the compiled core."""

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam._arrays import (
    ComplexArray,
    RealArray,
    as_array,
    count,
    native_complex,
    non_negative,
    require,
)
from cobeam.network import Network

MAX_USERS = 256
MAX_SUBBANDS = 4096
MAX_ENTRIES = 2**25  # subbands * users * max(users, antennas)


def antenna_count(net: Network) -> int:
    if not isinstance(net, Network):
        raise ValueError(f"net must be a cobeam.Network, got {type(net).__name__}")
    return int(net.antennas.sum())


def check_size(subbands: int, users: int, antennas: int) -> None:
    entries = count("subbands", subbands, most=MAX_SUBBANDS) * count("users", users, most=MAX_USERS)
    if entries * max(users, antennas) > MAX_ENTRIES:
        raise ValueError(
            f"subbands x users x max(users, antennas) must be at most the limit of {MAX_ENTRIES}, "
            f"got {subbands} x {users} x {max(users, antennas)}"
        )


def describe(net: Network, subbands: int, users: int) -> _core.Problem:
    check_size(subbands, users, antenna_count(net))
    return _core.Problem(
        subbands,
        net.antennas.tolist(),
        net.groups.tolist(),
        net.power.tolist(),
        net._noise_per_user(users).tolist(),
        net._mask(users),
    )


def checked_channel(net: Network, h: ArrayLike) -> tuple[ComplexArray, bool]:
    """The channel as (subbands, users, antennas), and whether it came without subbands."""
    antennas = antenna_count(net)
    array = as_array("h", h)
    if array.ndim not in (2, 3) or array.shape[-1] != antennas or not array.size:
        raise ValueError(
            f"h must have shape (subbands, users, {antennas}) or (users, {antennas}) for this "
            f"network's {antennas} antennas, got {array.shape}"
        )
    shape = (1, *array.shape)[-3:]
    check_size(*shape)
    require("h", array, np.isfinite(array), "finite")
    return native_complex(array).reshape(shape), array.ndim == 2


def checked_precoder(name: str, precoder: ArrayLike, channel: ComplexArray) -> ComplexArray:
    """As (subbands, antennas, users), for a channel that has been checked."""
    array, shape = as_array(name, precoder), channel.mT.shape
    if shape not in (array.shape, (1, *array.shape)):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    require(name, array, np.isfinite(array), "finite")
    return native_complex(array).reshape(shape)


def checked_weights(weights: ArrayLike | None, users: int) -> RealArray | None:
    if weights is None:
        return None
    array = non_negative("weights", weights)
    if array.shape != (users,):
        raise ValueError(f"weights must have shape ({users},), one per user, got {array.shape}")
    return array
