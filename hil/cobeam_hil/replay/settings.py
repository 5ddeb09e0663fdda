"""How a replay runs."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from cobeam import Network
from cobeam.arrays import count
from cobeam.beamforming.methods import SELECTING, look_up
from cobeam.edge import Encoder
from cobeam_hil.radio.faults import Faults
from cobeam_hil.radio.schedule import Schedule
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.trace import DEFAULT_SLOT, Trace, labels_of


class Plugin(NamedTuple):
    """A user's own precoder, predictor or scheduler."""

    name: str
    call: Callable[..., Any]

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, kw_only=True)
class Settings:
    methods: tuple[str | Plugin, ...] = ("pricing",)
    """Those that run in this process."""
    options: dict[str, Any] = field(default_factory=dict)
    """Each goes to the methods that have it."""
    predictor: Plugin | None = None
    scheduler: Plugin | None = None
    schedule: Schedule | None = None
    """None to serve everybody in every slot."""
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
    """Fields of `RadioModel` that replace the trace's own."""
    pace: float | None = None
    """Seconds that the clock gives a slot, if not the trace's. The channel moves as before."""
    fair_window: int | None = None
    """Slots over which proportional fairness remembers. None for equal weights, or for a
    scheduler's own window."""
    streams: int | None = None
    """For each user of several antennas; as many as those by default."""
    selection: dict[str, float] = field(default_factory=dict)
    """The options of the methods that select stations."""
    connect: str | None = None
    """The address of a service, which is played to before the methods."""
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
    """Whether to score RZF or the conventional scheduler too, as if it took no time."""

    def __post_init__(self) -> None:
        for method in self.methods:
            if isinstance(method, str):
                look_up(method)
        names = list(map(str, self.methods))
        if len(set(names)) != len(names):
            raise ValueError(f"method must name each once, got {', '.join(names)}")
        if not (names or self.connect):
            raise ValueError("methods must name at least one")
        if self.selection and not set(names) & set(SELECTING):
            raise ValueError(
                f"stations are selected only by the method {' or '.join(SELECTING)}; add it"
            )
        for name in ("slots", "iterations", "fair_window"):
            if getattr(self, name) is not None:
                count(name, getattr(self, name))
        count("csi_delay", self.csi_delay, least=0)
        count("seed", self.seed, least=0, most=2**63)

    def period_for(self, trace: Trace) -> float:
        return self.pace or trace.slot or DEFAULT_SLOT

    def slots_for(self, trace: Trace) -> int:
        return self.slots or len(trace)

    def radio_for(self, trace: Trace) -> RadioModel:
        """The trace's own with these settings' changes, if the other settings can go with it."""
        radio = replace(labels_of(trace).radio, **self.radio)
        if radio.is_sounded and (self.csi_delay or self.csi_error):
            raise ValueError(
                "csi-delay and csi-error do not apply to soundings: use --sounding-delay and "
                "--sounding-noise, or drop a scenario's soundings with --ideal"
            )
        if self.schedule and len(trace.shape) > 3:
            raise ValueError("the scheduler serves users of one antenna; keep one with --rx 0")
        if self.predictor or (self.schedule and radio.forecast is None):
            radio = replace(radio, forecast=True)  # with a sounding in every slot, if it has none
        if self.srs and (radio.hops > 1 or not (radio.is_sounded or self.schedule)):
            raise ValueError("srs needs soundings of the whole carrier, such as those of street")
        return radio

    def encoder(self, network: Network, slot: float) -> Encoder | None:
        if self.encoding is None:
            return None
        return Encoder(network, self.encoding, self.bits, self.prbs, slot)

    def as_json(self) -> dict[str, Any]:
        """The field `settings` of a report, which calls the radio's model `air`."""
        fields = vars(self) | {"methods": list(map(str, self.methods)) or ["pricing"]}
        fields |= {name: fields[name] and str(fields[name]) for name in ("predictor", "scheduler")}
        fields |= {"air": fields.pop("radio"), "faults": asdict(self.faults)}
        fields["options"] = {
            name: value if isinstance(value, int | float | str) else repr(value)
            for name, value in self.options.items()
        }
        del fields["schedule"]
        return fields
