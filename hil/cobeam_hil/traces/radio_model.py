"""What the radio adds to a channel: how it is sounded, and what limits the rate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from cobeam.arrays import count, quantity
from cobeam.problem import MAX_TONES
from cobeam.text import units

_MOST_TIMING_DRIFT = 1e-5  # seconds; past every cyclic prefix of NR
FASTEST_WALK = 1e5  # degrees in a second; the phase is then new in every slot
_LONGEST = 86_400  # seconds


@dataclass(frozen=True, kw_only=True)
class RadioModel:
    """The defaults are an ideal radio, which knows each slot's channel. Times are seconds."""

    tones: int = 1
    """Values of each subband that the controller is given."""
    max_rate: float | None = None
    """The most bit/s/Hz that a layer carries."""
    phase_drift: float = 0.0
    """Degrees rms of each station's phase, which sways about its mean."""
    phase_walk: float = 0.0
    """Degrees rms by which each station's phase walks away in one second."""
    clock_offset: float = 0.0
    """The rms offset of the stations' oscillators, in parts per billion."""
    timing_offset: float = 0.0
    """The rms offset of the stations' timing."""
    lock_loss: tuple[int, float, float | None] | None = None
    """A station whose oscillator runs free from one time until another, or for good."""
    calibration_period: float = 0.0
    """Between reciprocity calibrations; 0 for none."""
    follow_clocks: bool = True
    """Whether a tracker is given those. Otherwise soundings are multiplied by the latest."""
    sounding_period: float = 0.0
    """Between a user's soundings; a slot at least."""
    sounding_delay: float = 0.0
    """From a sounding until the controller has it."""
    stagger: bool = False
    """Whether users sound in turn over the period's slots, and not all in its first."""
    hops: int = 1
    """Each sounding covers the next of this many parts of the carrier."""
    sounding_noise: float = 0.0
    """Variance of a sounded value, over the power gain at which a station gives an SNR of 0 dB."""
    phase_jumps: bool = False
    """Whether each sounding is turned by a random phase, as by a handset's transmitter."""
    timing_drift: float = 0.0
    """The rms timing error of each sounding."""
    forecast: bool | None = None
    """False gives the controller the latest sounding. None forecasts if there are soundings."""

    def __post_init__(self) -> None:
        count("tones", self.tones, most=MAX_TONES)
        count("hops", self.hops)
        if self.max_rate is not None:
            quantity("max_rate", self.max_rate, positive=True)
        for field in fields(self):
            if field.type is float:
                quantity(field.name, getattr(self, field.name))

    @property
    def is_sounded(self) -> bool:
        """Whether the controller depends on soundings."""
        impairments = (self.sounding_noise, self.phase_jumps, self.timing_drift)
        schedule = (self.sounding_period, self.sounding_delay, self.stagger, self.hops > 1)
        return any((*impairments, *schedule, self.calibration_period, self.forecast))

    @property
    def has_clocks(self) -> bool:
        """Whether the stations' clocks are less than perfect."""
        offsets = self.clock_offset, self.timing_offset, self.lock_loss
        return any((self.phase_drift, self.phase_walk, *offsets))

    @property
    def is_forecast(self) -> bool:
        return self.is_sounded and self.forecast is not False


IDEAL = RadioModel()
REALISTIC = RadioModel(
    tones=2,
    max_rate=7.4063,  # TS 38.214, table 5.1.3.1-2
    sounding_period=5e-3,
    sounding_delay=2e-3,
    stagger=True,
    sounding_noise=0.2,  # a handset with a fifth of a station's power, over 24 subcarriers
    phase_jumps=True,
    timing_drift=10e-9,
)


def _lock_loss(name: str, value: Any) -> tuple[int, float, float | None]:
    parts = value if isinstance(value, list | tuple) else str(value).split(",")
    if not (1 <= len(parts) <= 3 and str(parts[0]).strip().isdecimal()):
        raise ValueError(f"{name} must be STATION,FROM,UNTIL, such as 3,100ms,250ms, got {value!r}")
    start, *until = [units.seconds(name, part, 0, _LONGEST) for part in parts[1:]] or [0.0]
    if until and until[0] <= start:
        raise ValueError(f"{name} must end after it begins, got {value!r}")
    return int(parts[0]), start, until[0] if until else None


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "max_rate": lambda name, value: units.positive(name, value, "7.4063"),
    "phase_drift": units.degrees,
    "phase_walk": lambda name, value: units.degrees(name, value, FASTEST_WALK),
    "clock_offset": units.parts_per_billion,
    "timing_offset": lambda name, value: units.seconds(name, value, 0, _MOST_TIMING_DRIFT),
    "lock_loss": _lock_loss,
    "calibration_period": lambda name, value: units.seconds(name, value, 0, _LONGEST),
    "sounding_period": lambda name, value: units.seconds(name, value, 0),
    "sounding_delay": lambda name, value: units.seconds(name, value, 0),
    "sounding_noise": units.ratio,
    "timing_drift": lambda name, value: units.seconds(name, value, 0, _MOST_TIMING_DRIFT),
}


def parse_radio_model(typed: Mapping[str, Any]) -> dict[str, Any]:
    """Fields of `RadioModel` from what people write, such as 5ms, -7dB or off. None is left out."""
    found = {}
    for name in (field.name for field in fields(RadioModel)):
        if (value := typed.get(name)) is None:
            continue
        if name not in _READERS:
            found[name] = value
        elif str(value).strip().lower() == "off":
            found[name] = getattr(RadioModel, name)
        else:
            found[name] = _READERS[name](name, value)
    return found
