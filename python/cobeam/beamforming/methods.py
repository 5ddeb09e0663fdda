"""The table of weighted-sum-rate methods."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """What `solve` gives a method unless told otherwise."""

    max_iterations: int = 1
    starts: int = 1


_TABLE = {
    "pricing": Method(max_iterations=300, starts=16),
    "wmmse": Method(max_iterations=500),
    "rzf": Method(),
    "zf": Method(),
    "mrt": Method(),
    "virtual-sinr": Method(),
}

METHODS = tuple(_TABLE)


def look_up(name: str) -> Method:
    if not isinstance(name, str) or name not in _TABLE:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {name!r}")
    return _TABLE[name]
