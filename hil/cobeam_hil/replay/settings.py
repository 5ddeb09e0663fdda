"""How a replay runs."""

from dataclasses import dataclass, field, replace
from typing import Any

from cobeam import Network
from cobeam.arrays import count
from cobeam.beamforming.methods import SELECTING, look_up
from cobeam.edge import Encoder
from cobeam_hil.replay.radio import Faults
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.trace import Trace, labels_of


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
    radio: dict[str, Any] = field(default_factory=dict)
    """Fields of `RadioModel`, such as those of the sounding, that replace the trace's own."""
    pace: float | None = None
    """Seconds that the clock gives a slot, if not the trace's. The channel moves as before."""
    fair_window: int | None = None
    """Slots over which proportional-fair weights remember; None for equal weights."""
    streams: int | None = None
    """For each user of several antennas; as many as those by default."""
    selection: dict[str, float] = field(default_factory=dict)
    """The options of the methods that select stations."""
    connect: str | None = None
    """The address of a service, which then takes the place of the methods."""
    keys: str | None = None
    faults: Faults = field(default_factory=Faults)
    srs: str | None = None
    """The representation in which soundings pass through FAPI's SRS.indication."""
    encoding: str | None = None
    """The fronthaul's format, to which precoders are rounded before they are scored."""
    bits: int = 9
    prbs: int = 4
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
        if self.selection and not set(self.methods) & set(SELECTING):
            raise ValueError(
                f"stations are selected only by the method {' or '.join(SELECTING)}; add it"
            )
        if self.connect is None and (self.keys or self.faults != Faults()):
            raise ValueError("keys, loss, delay, jitter and reorder need --connect")
        if self.connect and (self.methods != ("pricing",) or self.threads > 1 or self.profile):
            raise ValueError("with --connect the service chooses the method and its threads")
        for name in ("slots", "iterations", "fair_window"):
            if getattr(self, name) is not None:
                count(name, getattr(self, name))
        count("csi_delay", self.csi_delay, least=0)
        count("seed", self.seed, least=0, most=2**63)

    def radio_for(self, trace: Trace, *, is_scheduled: bool = False) -> RadioModel:
        """The trace's own with these settings' changes, if the other settings can go with it."""
        radio = replace(labels_of(trace).radio, **self.radio)
        if radio.is_sounded and (self.csi_delay or self.csi_error):
            raise ValueError(
                "csi-delay and csi-error do not apply to soundings: use --sounding-delay and "
                "--sounding-noise, or drop a scenario's soundings with --ideal"
            )
        if self.connect and radio.tones > 1 and not (radio.is_forecast or is_scheduled):
            raise ValueError(
                "a service takes several tones only as soundings, which it forecasts: with "
                "--connect, give --forecast or --tones 1"
            )
        if self.srs and (radio.hops > 1 or not (radio.is_sounded or is_scheduled)):
            raise ValueError("srs needs soundings of the whole carrier, such as those of street")
        return radio

    def encoder(self, network: Network, slot: float) -> Encoder | None:
        return (
            None
            if self.encoding is None
            else Encoder(network, self.encoding, self.bits, self.prbs, slot)
        )
