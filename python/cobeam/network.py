"""The transmitters, how they cooperate, and whom they serve."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobeam.arrays import BoolArray, IntArray, RealArray, as_array, one_or_each, require

MAX_ANTENNAS = 4096
_LARGEST_PRICED = 64  # antennas of a transmitter whose phase error beams can allow for


@dataclass(frozen=True, init=False, eq=False)
class Network:
    """Transmitters with a power budget each, partitioned into sync groups.

    Args:
        antennas: the antenna count of each transmitter, in the order of the channel's last axis.
        power: watts per transmitter, summed over subbands; one number serves for all.
        noise: watts per subband, one number or one per user.
        cooperation: ``"coherent"`` (one sync group), ``"noncoherent"`` (a group per transmitter),
            or a group label per transmitter. Amplitudes add within a group, powers across groups.
        serving: ``None`` for all transmitters, the transmitter of each user, or a boolean
            ``(users, transmitters)`` mask.
        phase_error: radians rms by which each transmitter's downlink is out of phase with its
            channel; one number serves for all. ``pricing``, the scheduler and all rates count it.
    """

    antennas: IntArray
    power: RealArray
    noise: RealArray
    cooperation: str | tuple[int | str, ...]
    serving: IntArray | BoolArray | None
    phase_error: RealArray

    def __init__(
        self,
        antennas: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        cooperation: str | ArrayLike = "coherent",
        serving: ArrayLike | None = None,
        phase_error: ArrayLike = 0.0,
    ) -> None:
        counts = _antennas(antennas)
        fields = {
            "antennas": counts,
            "power": one_or_each("power", power, len(counts), "transmitters"),
            "noise": _noise(noise),
            "cooperation": _cooperation(cooperation, len(counts)),
            "serving": None if serving is None else _serving(serving, len(counts)),
            "phase_error": one_or_each("phase_error", phase_error, len(counts), "transmitters"),
        }
        self.__setstate__(fields)
        if self.serving is not None and self.noise.ndim and len(self.serving) != len(self.noise):
            raise ValueError(
                f"noise and serving must describe the same users, got {len(self.noise)} "
                f"and {len(self.serving)}"
            )
        if self.antennas.max() > _LARGEST_PRICED and is_out_of_phase(self):
            warnings.warn(
                f"beams allow for phase_error only among transmitters of up to {_LARGEST_PRICED} "
                f"antennas, and one has {self.antennas.max()}; rates still count it",
                stacklevel=2,
            )

    @property
    def groups(self) -> IntArray:
        """The sync group of each transmitter, numbered from 0 in order of appearance."""
        if self.cooperation == "coherent":
            return np.zeros(len(self.antennas), np.int64)
        if self.cooperation == "noncoherent":
            return np.arange(len(self.antennas))
        numbers: dict[int | str, int] = {}
        return np.array([numbers.setdefault(label, len(numbers)) for label in self.cooperation])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Takes checked fields and makes their arrays read-only, also in a copy or a pickle."""
        state = {"phase_error": np.zeros(len(state["antennas"]))} | state  # older pickles lack it
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and _key(self) == _key(other)

    def __hash__(self) -> int:
        return hash(_key(self))


def serving_mask(net: Network, users: int) -> BoolArray:
    """Who serves whom, as (users, transmitters)."""
    if net.serving is None:
        return np.ones((users, len(net.antennas)), bool)
    if len(net.serving) != users:
        raise ValueError(f"serving must describe {users} users, got {len(net.serving)}")
    if net.serving.ndim == 1:
        return np.equal.outer(net.serving, np.arange(len(net.antennas)))
    return net.serving.astype(bool)


def noise_per_user(net: Network, users: int) -> RealArray:
    """Watts per subband, as (users,)."""
    if net.noise.ndim and len(net.noise) != users:
        raise ValueError(
            f"noise must be one number or one for each of {users} users, got {len(net.noise)}"
        )
    return np.broadcast_to(net.noise, users)


def with_users(net: Network, everybody: int, users: IntArray) -> Network:
    """The network with only these of its users."""
    if net.serving is None and not net.noise.ndim:
        return net
    serving = None if net.serving is None else serving_mask(net, everybody)[users]
    return replace(net, noise=noise_per_user(net, everybody)[users], serving=serving)


def combines_coherently(net: Network, users: int) -> bool:
    """Whether any user is served by several transmitters of one sync group."""
    members = np.equal.outer(net.groups, np.unique(net.groups))
    return bool((serving_mask(net, users).astype(int) @ members).max() > 1)


def is_out_of_phase(net: Network) -> bool:
    """Whether a transmitter has a phase error, and shares its sync group with another."""
    return bool(
        net.phase_error.any() and (np.bincount(net.groups)[net.groups] > 1) @ net.phase_error
    )


def warn_if_out_of_phase(net: Network, solver: str) -> None:
    """For a solver whose guarantees hold only in perfect phase. Warns its caller."""
    if is_out_of_phase(net):
        warnings.warn(
            f"{solver} ignores phase_error, and its results hold only in perfect phase",
            stacklevel=3,
        )


def _key(net: Network) -> tuple[object, ...]:
    arrays = (net.antennas, net.power, net.noise, net.groups, net.serving, net.phase_error)
    return tuple(a if a is None else (a.shape, a.tobytes()) for a in arrays)


def _whole(name: str, array: NDArray[Any], least: int, most: int) -> IntArray:
    holds = (array >= least) & (array <= most) & (array == np.floor(array))
    require(name, array, holds, f"whole numbers from {least} to {most}")
    return array.astype(np.int64)


def _antennas(antennas: ArrayLike) -> IntArray:
    array = np.atleast_1d(as_array("antennas", antennas, "iuf"))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"antennas must list a count per transmitter, got shape {array.shape}")
    if array.sum(dtype=float) > MAX_ANTENNAS:
        raise ValueError(
            f"antennas must add up to at most the limit of {MAX_ANTENNAS}, got {array.sum()}"
        )
    return _whole("antennas", array, 1, MAX_ANTENNAS)


def _noise(noise: ArrayLike) -> RealArray:
    array = np.array(as_array("noise", noise, "iuf"), np.float64)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"noise must be one number or one per user, got shape {array.shape}")
    require("noise", array, (array > 0) & (array < np.inf), "finite and positive")
    return array


def _cooperation(cooperation: str | ArrayLike, transmitters: int) -> str | tuple[int | str, ...]:
    if isinstance(cooperation, np.ndarray) and cooperation.ndim == 0:
        cooperation = cooperation.item()
    if isinstance(cooperation, str) and cooperation in ("coherent", "noncoherent"):
        return str(cooperation)
    labels = as_array("cooperation", cooperation, "biufUO")
    if labels.shape != (transmitters,):
        raise ValueError(
            f"cooperation must be 'coherent', 'noncoherent' or a group label for each of "
            f"{transmitters} transmitters, got {cooperation!r}"
        )
    return tuple(labels.tolist())


def _serving(serving: ArrayLike, transmitters: int) -> IntArray | BoolArray:
    array = as_array("serving", serving, "biuf")
    if array.ndim == 1 and array.dtype != bool:
        return _whole("serving", array, 0, transmitters - 1)
    if array.ndim != 2 or array.shape[1] != transmitters:
        raise ValueError(
            f"serving must be a transmitter number per user or a (users, {transmitters}) mask, "
            f"got {array.dtype} of shape {array.shape}"
        )
    return _whole("serving", array.astype(float), 0, 1).astype(bool)
