"""How a replay runs."""

from dataclasses import dataclass, field

from cobeam._arrays import count
from cobeam.activation import sparse_wmmse
from cobeam.beamforming.methods import look_up


@dataclass(frozen=True, kw_only=True)
class Settings:
    methods: tuple[str, ...] = ("pricing",)
    slots: int | None = None
    """The trace's length by default; a longer replay loops it."""
    iterations: int | None = None
    """At most this many per slot and no deadline, which makes the result reproducible."""
    threads: int = 1
    margin: float | None = None
    spin: bool = True
    cpu: int | None = None
    csi_delay: int = 0
    """Slots between measuring a channel and transmitting on it."""
    csi_error: float = 0.0
    """Power of the estimation error relative to the channel's."""
    fair_window: int | None = None
    """Slots over which proportional-fair weights remember; None for equal weights."""
    streams: int | None = None
    """For each user of several antennas; as many as those by default."""
    selection: dict[str, float] = field(default_factory=dict)
    """The options of ``sparse-wmmse``."""
    seed: int = 0
    bundle: str | None = None
    profile: bool = False
    baseline: bool = True
    """Whether to score RZF too, as if it took no time."""

    def __post_init__(self) -> None:
        for method in self.methods:
            look_up(method)
        if len(set(self.methods)) != len(self.methods):
            raise ValueError(f"method must name each once, got {', '.join(self.methods)}")
        if self.selection and sparse_wmmse.NAME not in self.methods:
            raise ValueError(
                f"stations are selected only by the method {sparse_wmmse.NAME}; add it"
            )
        for name in ("slots", "iterations", "fair_window"):
            if getattr(self, name) is not None:
                count(name, getattr(self, name))
        count("csi_delay", self.csi_delay, least=0)
        count("seed", self.seed, least=0, most=2**63)
