"""Which generated solvers a network needs."""

from collections.abc import Sequence
from typing import Any

from cobeam.beamforming.methods import covering, look_up, set_up
from cobeam.network import Network
from cobeam.problem import Shape
from cobeam_codegen.spec import Spec


def specs_for(
    net: Network, shape: Shape, methods: Sequence[str], options: dict[str, Any]
) -> list[Spec]:
    """Those of `methods`, or else of every method that covers the network."""
    if options and len(methods) != 1:
        raise ValueError("options belong to one method; name it")
    shape = shape._replace(subbands=1)
    names = [name for name in methods or covering(net, shape) if look_up(name).python]
    specs = {
        spec.name: spec for name in names for spec in set_up(name, net, shape, options).specs()
    }
    if not specs:
        raise ValueError(
            f"none of {', '.join(methods or covering(net, shape))} uses a generated solver; "
            "those that do need noncoherent transmission or one serving transmitter per user"
        )
    return list(specs.values())
