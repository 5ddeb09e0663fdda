"""The table of weighted-sum-rate methods, and which networks each covers."""

import importlib
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cobeam.activation import sparse_wmmse
from cobeam.arrays import ComplexArray, RealArray, choice, quantity
from cobeam.network import Network, combines_coherently, serving_mask
from cobeam.problem import Shape

if TYPE_CHECKING:
    from cobeam.beamforming.iterative import Iterative

_MOST_GLOBAL_USERS = 8
# Given the network and the slot's shape, what the method needs and does not get.
Need = Callable[[Network, Shape], str | None]


def _one_subband(net: Network, shape: Shape) -> str | None:
    return "one subband" if shape.subbands > 1 else None


def _one_antenna(net: Network, shape: Shape) -> str | None:
    return "users of one antenna, without an rx axis" if shape.rx else None


def _noncoherent(net: Network, shape: Shape) -> str | None:
    return "noncoherent transmission" if combines_coherently(net, shape.users) else None


def _one_transmitter_each(net: Network, shape: Shape) -> str | None:
    return (
        "one serving transmitter per user"
        if serving_mask(net, shape.users).sum(axis=1).max() != 1
        else None
    )


def _several(net: Network, shape: Shape) -> str | None:
    return "two or more transmitters" if len(net.antennas) < 2 else None


def _few_users(net: Network, shape: Shape) -> str | None:
    return (
        f"at most the limit of {_MOST_GLOBAL_USERS} users"
        if shape.users > _MOST_GLOBAL_USERS
        else None
    )


def _generable(limit: int) -> Need:
    """Near its limit, generating a model takes gigabytes."""
    lack = f"antennas x users^2 within the limit of {limit}"
    return lambda net, shape: lack if shape.antennas * shape.users**2 > limit else None


@dataclass(frozen=True)
class Selection:
    """How a compiled method chooses the links that transmit."""

    select: Callable[
        [Network, ComplexArray, Shape, RealArray | None, int | None, dict[str, Any]], Network
    ]
    """In `solve`: the network of the chosen links, given the weights, a due time and options."""
    then: str
    """The method that `solve` runs on those links."""
    options: tuple[str, ...]
    driver_arguments: Callable[[Network, dict[str, Any]], dict[str, Any]]
    """In a controller: the arguments of a driver that selects in a planning loop."""
    live_options: tuple[str, ...]


@dataclass(frozen=True)
class Method:
    """A method's defaults in `solve`, and whatever sets it apart from the others."""

    max_iterations: int = 1
    tolerance: float = 1e-7
    starts: int = 1
    python: str | None = None
    """Its class, unless it is compiled."""
    needs: tuple[Need, ...] = ()
    polish: str | None = None
    """The method that goes on from its result in `solve`, where users have several antennas."""
    selection: Selection | None = None
    takes_forecasts: bool = False
    """Whether it serves several tones, counts a forecast's error, and takes `max_rate`."""
    restartable: bool = True
    """Whether its driver forgets everything at a restart. If not, a reset makes a new driver."""

    def lacks(self, net: Network, shape: Shape) -> list[str]:
        return [lack for need in self.needs if (lack := need(net, shape))]


_JOINT = (_one_antenna, _one_subband, _noncoherent)
_CONES = (*_JOINT, _generable(5000))
_CELLS = (_one_antenna, _one_subband, _one_transmitter_each, _generable(20_000))
_SPARSE = Selection(
    select=sparse_wmmse.select,
    then="pricing",  # which removes the bias of the penalties
    options=sparse_wmmse.OPTIONS,
    driver_arguments=sparse_wmmse.driver_arguments,
    live_options=sparse_wmmse.LIVE_OPTIONS,
)
_TABLE = {
    "pricing": Method(300, starts=16, polish="wmmse", takes_forecasts=True),
    "wmmse": Method(500),
    "rzf": Method(),
    "zf": Method(),
    "mrt": Method(),
    "virtual-sinr": Method(),
    "inap": Method(200, 1e-5, 1, "inap.InnerApproximation", _CONES),
    "inap-admm": Method(200, 1e-5, 1, "inap_admm.InnerApproximationAdmm", (*_CONES, _several)),
    "frank-wolfe": Method(5000, 1e-4, 1, "frank_wolfe.FrankWolfe", (_one_antenna,)),
    "global": Method(10**6, 5e-3, 1, "branch_and_bound.BranchAndBound", (*_JOINT, _few_users)),
    "gp-socp": Method(200, 1e-5, 1, "gp_socp.GpSocp", _CELLS),
    "primal-decomposition": Method(30, 1e-4, 1, "primal_decomposition.PrimalDecomposition", _CELLS),
    "sparse-wmmse": Method(300, starts=16, selection=_SPARSE, restartable=False),
    "distributed-pricing": Method(
        8, 0, 1, "distributed_pricing.DistributedPricing", (_one_antenna,)
    ),
    "rzf-power": Method(50),
}

METHODS = tuple(_TABLE)
SELECTING = tuple(name for name, method in _TABLE.items() if method.selection)


def look_up(name: str) -> Method:
    return _TABLE[choice("method", name, _TABLE)]


def covering(net: Network, shape: Shape) -> list[str]:
    return [name for name, method in _TABLE.items() if not method.lacks(net, shape)]


def refuse_options(name: str, options: dict[str, Any], known: tuple[str, ...] = ()) -> None:
    if unknown := [option for option in options if option not in known]:
        raise ValueError(
            f"{unknown[0]} is not an option of {name}; its own are: {', '.join(known) or 'none'}"
        )


def rate_cap(name: str, max_rate: float | None) -> dict[str, Any]:
    """What `max_rate` adds to the arguments of a driver."""
    if max_rate is None or max_rate == float("inf"):
        return {}
    if not look_up(name).takes_forecasts:
        raise ValueError(f"max_rate is an option of pricing, and not of {name}")
    return {"max_rate": quantity("max_rate", max_rate, positive=True)}


def uses_middle_tone(name: str, tones: int) -> bool:
    """Whether the method ignores all tones but one. If so, warns the caller's caller."""
    if tones == 1 or look_up(name).takes_forecasts:
        return False
    warnings.warn(
        f"{name} uses only the middle tone of each subband's {tones}; pricing serves them all",
        stacklevel=3,
    )
    return True


def driver_arguments(name: str, net: Network, options: dict[str, Any]) -> dict[str, Any]:
    """What a compiled method's options add to the arguments of a controller's driver."""
    selection = look_up(name).selection
    refuse_options(name, options, options_of(name))
    return selection.driver_arguments(net, options) if selection else {}


def options_of(name: str) -> tuple[str, ...]:
    """A method's own, in a controller."""
    method = look_up(name)
    if method.python:
        return tuple(inspect.signature(_class_of(method)).parameters)[2:]
    return method.selection.live_options if method.selection else ()


def _class_of(method: Method) -> Any:
    module, class_name = str(method.python).split(".")
    return getattr(importlib.import_module(f"cobeam.beamforming.{module}"), class_name)


def set_up(name: str, net: Network, shape: Shape, options: dict[str, Any]) -> "Iterative":
    """A method written in Python, with its solvers still to be prepared."""
    method = look_up(name)
    if lacks := method.lacks(net, shape):
        raise ValueError(
            f"method {name} needs {' and '.join(lacks)}; this network is covered by "
            f"{', '.join(covering(net, shape))}"
        )
    refuse_options(name, options, options_of(name))
    iterative: Iterative = _class_of(method)(net, shape.users, **options)
    return iterative
