"""From a file or a scenario's name, and what the user says about it, to a trace with a network."""

import math
import re
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, get_args

from numpy.typing import ArrayLike

from cobeam import Network
from cobeam.arrays import count, counted
from cobeam.network import noise_per_user, serving_mask
from cobeam.text import units
from cobeam_hil.scenarios import SCENARIOS, synthesize
from cobeam_hil.scenarios.fading import FadingTrace
from cobeam_hil.scenarios.positions import parse_positions
from cobeam_hil.traces.calibrate import DEFAULT_SNR, strongest_stations, with_network, with_snr
from cobeam_hil.traces.formats import load_trace, reader_of, scenario_file
from cobeam_hil.traces.formats.request import Request, naming_errors
from cobeam_hil.traces.paths import OCCUPIED, PathTrace, Sampling, parse_sampling
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.reshape import group_tones, pick_rx, with_users
from cobeam_hil.traces.trace import Origin, Trace, copy_with, labels_of

_STRONGEST = re.compile(r"strongest(?:\s*:\s*(\d+))?")


@dataclass(frozen=True, kw_only=True)
class Source:
    """Text fields are as typed on a command line; None leaves a thing as the source has it."""

    path: Path | None = None
    trace: Trace | None = None
    """In place of a file or a scenario."""
    scenario: str | None = None
    key: str | None = None
    axes: str | None = None
    offsets: Path | None = None
    rx: int | None = None
    users: int | None = None
    subbands: int | None = None
    stations: int | None = None
    positions: ArrayLike | None = None
    speed: str | None = None
    bandwidth: str | None = None
    ideal: bool | None = None
    """Whether to drop the soundings and the limits that the source comes with. Its tones stay."""
    seed: int = 0
    antennas: str | None = None
    power: str | None = None
    noise: str | None = None
    snr: str | None = None
    cooperation: str | None = None
    serving: str | None = None
    phase_error: str | None = None
    origin: str | None = None
    slot: str | None = None
    slots: int | None = None

    @property
    def is_recorded(self) -> bool:
        """Whether its channels are given, and not drawn."""
        path = self.path
        return bool(self.trace or (path and (str(path) not in SCENARIOS or path.exists())))

    def open(self) -> Trace:
        """The channels, with a network only if the source has one."""
        path = self.path
        if self.is_recorded:
            trace = self._recorded()
        else:
            if path and self.scenario not in (None, str(path)):
                warnings.warn(f"--scenario has no effect: {path} is named too", stacklevel=2)
            self._refuse("a scenario", "key", "axes", "offsets", "rx", "origin")
            given: dict[str, Any] = asdict(self._sampling())
            given |= {"stations": self.stations, "seed": self.seed}
            given["positions"] = (
                parse_positions(typed) if isinstance(typed := self.positions, str | Path) else typed
            )
            trace = synthesize(
                str(path or self.scenario or "cell-free"),
                **{name: value for name, value in given.items() if value is not None},
            )
        return (
            copy_with(trace, radio=RadioModel(tones=labels_of(trace).radio.tones))
            if self.ideal
            else trace
        )

    def with_network(self) -> Trace:
        """The channels with a network: the source's own, changed or completed by the options."""
        trace = self.open()
        if self.noise is not None and self.snr is not None:
            raise ValueError("give --noise or --snr, not both")
        known = trace.network
        network = self._network(trace)
        if known is None or list(known.antennas) != list(network.antennas):
            note = _describe(network)
            trace = copy_with(trace, provenance=trace.provenance.noting(note))
            if len(labels_of(trace).station_names) != len(network.antennas):
                trace = copy_with(trace, station_names=())
        if self.snr is not None:
            return with_snr(trace, network, self.snr)
        has_new_budgets = self.power is not None or self.antennas is not None
        if self.noise is None and has_new_budgets and labels_of(trace).snr is not None:
            return with_snr(trace, network, labels_of(trace).snr)
        if self.noise is None and known is None:
            note = "the gain is not calibrated: choose the noise with --snr or --noise"
            noted = copy_with(trace, provenance=trace.provenance.noting(note))
            return with_snr(noted, network, DEFAULT_SNR)
        is_stated = (
            self.path is not None or self.trace or self.power is not None or self.noise is not None
        )
        return with_network(trace, network) if is_stated else copy_with(trace, network=network)

    def describes_network(self) -> bool:
        given = (
            self.antennas,
            self.power,
            self.noise,
            self.snr,
            self.cooperation,
            self.serving,
            self.phase_error,
        )
        return any(option is not None for option in given)

    def has_speed(self) -> bool:
        """Whether it can be opened at any speed."""
        trace = replace(self, rx=None).open()
        return isinstance(trace, FadingTrace) or (isinstance(trace, PathTrace) and trace.can_move)

    def _sampling(self) -> Sampling:
        return parse_sampling(vars(self))

    def _recorded(self) -> Trace:
        kind = "a file" if self.path else "a trace that has been opened"
        self._refuse(kind, "scenario", "stations", "positions")
        sampling, path, trace = self._sampling(), self.path, self.trace
        if path is None:
            self._refuse(kind, "key", "axes", "offsets")
        else:
            with naming_errors(path):
                if reader_of(path) == "scenario_file":
                    request = Request(path, self.key, self.axes, self.offsets)
                    return self._relabelled(scenario_file.read(request, vars(self)), sampling)
            trace = load_trace(path, self.key, self.axes, offsets=self.offsets)
        assert trace
        if isinstance(trace, PathTrace):
            own, trace = trace, trace.sampled(sampling)
            if trace.shape == own.shape:  # then a network that its owner gave it still fits
                trace = copy_with(trace, network=own.network)
        else:
            self._refuse("a file of channels" if path else kind, "speed")
            if sampling.bandwidth is not None:
                trace = copy_with(trace, bandwidth=OCCUPIED * sampling.bandwidth)
        return self._relabelled(trace if self.rx is None else pick_rx(trace, self.rx), sampling)

    def _relabelled(self, trace: Trace, sampling: Sampling) -> Trace:
        if self.subbands is not None:
            trace = group_tones(trace, self.subbands)
        if self.users is not None:
            trace = with_users(trace, self.users)
        if sampling.slot is not None:
            provenance = replace(trace.provenance, recorded_clock=False)
            trace = copy_with(trace, slot=sampling.slot, provenance=provenance)
        if self.origin is not None:
            if self.origin not in get_args(Origin):
                raise ValueError(f"origin must be measured or synthetic, got {self.origin!r}")
            stated: Any = self.origin
            trace = copy_with(trace, provenance=replace(trace.provenance, origin=stated))
        return trace

    def only(self, kind: str, *names: str) -> None:
        """Refuses every option but these and the seed."""
        self._refuse(kind, *(name for name in vars(self) if name not in (*names, "seed")))

    def _refuse(self, kind: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"--{name} does not apply to {kind}")

    def _network(self, trace: Trace) -> Network:
        total, known = trace.shape[-1], trace.network
        fields: dict[str, Any] = {"power": 1.0, "noise": 1.0}
        fields["antennas"] = labels_of(trace).stations or [1] * total
        if known is not None:
            fields = dict(vars(known))
            if len(set(known.phase_error)) == 1:  # which then holds for other stations too
                fields["phase_error"] = known.phase_error[0]
        if self.antennas is not None:
            counts = _integers("antennas", self.antennas)
            if len(counts) == 1 and 0 < counts[0] <= total:
                counts *= total // counts[0]
            if sum(counts) != total:
                raise ValueError(
                    f"antennas must add up to, or divide, the trace's {total}, got {self.antennas}"
                )
            if known is not None and len(counts) != len(known.antennas) and self.power is None:
                raise ValueError(
                    f"--antennas makes {counted(len(counts), 'station')}, but the trace has "
                    f"budgets for {len(known.antennas)}; give --power too"
                )
            fields["antennas"] = counts
        for name in ("power", "noise"):
            if (text := getattr(self, name)) is not None:
                levels = [units.watts(name, part) for part in units.listed(name, text, "W")]
                fields[name] = levels[0] if len(levels) == 1 else levels
        if self.cooperation is not None:
            labels = self.cooperation.split(",")
            fields["cooperation"] = labels[0] if len(labels) == 1 else labels
        if self.phase_error is not None:
            parts = units.listed("phase_error", self.phase_error, "deg")
            angles = [math.radians(units.degrees("phase_error", part)) for part in parts]
            fields["phase_error"] = angles[0] if len(angles) == 1 else angles
        if strongest := _STRONGEST.fullmatch((self.serving or "").strip().lower()):
            unmasked = Network(fields["antennas"], fields["power"], 1)
            most = count("the number in serving", int(strongest[1] or 1), most=len(unmasked.power))
            fields["serving"] = strongest_stations(trace, unmasked, most)
        elif self.serving is not None:
            fields["serving"] = _integers("serving", self.serving, ", strongest or strongest:N")
        network = Network(**fields)
        serving_mask(network, trace.shape[1])
        noise_per_user(network, trace.shape[1])
        return network


def _integers(name: str, text: str, others: str = "") -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{name} must be whole numbers between commas{others}, got {text!r}"
        ) from None


def _describe(network: Network) -> str:
    def span(values: Any) -> str:
        low, high = values.min(), values.max()
        return f"{low:g}" if low == high else f"{low:g} to {high:g}"

    return (
        f"taken as {counted(len(network.antennas), 'station')} of "
        f"{counted(span(network.antennas), 'antenna')} and "
        f"{span(network.power)} W, in {counted(network.groups.max() + 1, 'sync group')}"
    )
