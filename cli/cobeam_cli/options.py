"""Options that several subcommands share, declared once as dataclasses."""

import dataclasses
import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam import METHODS
from cobeam.beamforming.methods import SELECTING
from cobeam.edge.encoder import FORMATS
from cobeam_cli.written import WritesFile, guard
from cobeam_hil import SCENARIOS
from cobeam_hil.common import units
from cobeam_hil.replay.radio import Faults
from cobeam_hil.replay.scheduled.schedule import Schedule, parse_schedule
from cobeam_hil.replay.settings import Settings
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.air import parse_air

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Recording = Annotated[
    Path | None,
    typer.Argument(help="A recording, folder or scenario file.", show_default="synthetic"),
]
MethodOptions = Annotated[
    list[str] | None, typer.Option(help="NAME=VALUE for the method; see docs/methods.md.")
]
Bundle = Annotated[Path | None, typer.Option(help="Solvers made by cobeam codegen.")]


def parsed(options: list[str] | None, bundle: Path | None = None) -> dict[str, Any]:
    """Values are JSON, or else text."""
    found: dict[str, Any] = {} if bundle is None else {"bundle": str(bundle)}
    for option in options or ():
        name, equals, value = option.partition("=")
        if not equals:
            raise ValueError(f"option must be NAME=VALUE, got {option!r}")
        try:
            found[name] = json.loads(value)
        except ValueError:
            found[name] = value
    return found


def _in(panel: str) -> Callable[..., Any]:
    return lambda text, *names: typer.Option(*names, help=text, rich_help_panel=panel)


_file, _trace, _network, _run, _select = map(
    _in, ("File", "Trace", "Network", "Run", "Station selection")
)


@dataclass
class FileOptions:
    key: Annotated[str | None, _file("The array, REAL,IMAG or sender; see docs/traces.md.")] = None
    axes: Annotated[str | None, _file("As in slot,user,antenna, or a preset such as sionna.")] = (
        None
    )
    offsets: Annotated[Path | None, _file("DICHASUS calibration offsets (JSON).")] = None
    rx: Annotated[int | None, _file("Keep this antenna of each user, from 0.")] = None
    origin: Annotated[str | None, _file("State that it is measured or synthetic.")] = None


@dataclass
class TraceOptions:
    scenario: Annotated[str | None, _trace(f"Synthetic: {', '.join(SCENARIOS)}.")] = None
    users: Annotated[int | None, _trace("Users; the first of paths, or stretches of a route.")] = (
        None
    )
    subbands: Annotated[int | None, _trace("Subbands; a file's tones are grouped.")] = None
    stations: Annotated[int | None, _trace("Stations of a scenario.")] = None
    speed: Annotated[str | None, _trace("Of users in a scenario or paths: m/s, or 30km/h.")] = None
    bandwidth: Annotated[str | None, _trace("Of street or a file of paths, as 100MHz.")] = None
    ideal: Annotated[bool | None, _trace("Drop the source's own sounding.", "--ideal")] = None
    seed: Annotated[int, _trace("Seed of the scenario, its soundings and errors.")] = 0
    slot: Annotated[str | None, _trace("Slot length, such as 500us.")] = None
    slots: Annotated[int | None, _trace("How many slots.")] = None
    antennas: Annotated[str | None, _network("Per station: 4, or 8,2,2.")] = None
    power: Annotated[str | None, _network("Per station: 30dBm, or 10W,1W,1W.")] = None
    noise: Annotated[str | None, _network("Per subband: -94dBm, or one per user.")] = None
    snr: Annotated[str | None, _network("Set the noise for this mean SNR, in dB.")] = None
    cooperation: Annotated[str | None, _network("coherent, noncoherent, or a,a,b.")] = None
    serving: Annotated[str | None, _network("The station of each user: 0,0,1.")] = None

    def source(self, path: Path | None, file: FileOptions | None = None) -> Source:
        return Source(path=path, **vars(self), **vars(file or FileOptions()))


_slot, _routing = _in("One slot"), _in("Routing")
Commodities = Annotated[
    str | None, _routing("A CSV file, pairs as in a:b,c:d, or a scenario's count.")
]
Zones = Annotated[str | None, _routing("A CSV file of node and zone, or a GraphML attribute.")]


@dataclass
class GoalOptions:
    index: Annotated[int, _slot("Which slot, from 0.")] = 0
    sinr: Annotated[str | None, _slot("Least power for this SINR in dB, or one per user.")] = None
    select: Annotated[bool, _slot("With --sinr: from as few stations as will do.", "--select")] = (
        False
    )
    leakage: Annotated[str | None, _slot("Underlay, with this limit, such as -10dBm.")] = None
    commodities: Commodities = None
    zones: Zones = None
    draw: Annotated[
        Path | None, _routing("Draw the loads to .png, .svg or .pdf."), WritesFile()
    ] = None


_air = _in("On the air (street and files of paths have their own defaults)")


@dataclass
class AirOptions:
    tones: Annotated[int | None, _air("Values a subband that the controller gets.")] = None
    max_rate: Annotated[str | None, _air("Most bit/s/Hz of a layer, or off.")] = None
    sounding_period: Annotated[str | None, _air("Between a user's soundings, as 5ms.")] = None
    sounding_delay: Annotated[str | None, _air("Until a sounding can be used, as 2ms.")] = None
    sounding_noise: Annotated[str | None, _air("In dB, or off; see docs/replay.md.")] = None
    stagger: Annotated[bool | None, _air("Spread the users over the period.")] = None
    hops: Annotated[int | None, _air("Sound the carrier in this many parts, in turn.")] = None
    phase_jumps: Annotated[bool | None, _air("Turn each sounding by a random phase.")] = None
    timing_drift: Annotated[str | None, _air("Each sounding's rms timing error, as 10ns.")] = None
    forecast: Annotated[bool | None, _air("Forecast, or hold the latest sounding.")] = None
    phase_drift: Annotated[str | None, _air("Degrees rms of each station's phase.")] = None


@dataclass
class RunOptions:
    method: Annotated[
        list[str] | None, _run(f"Repeat to compare: {', '.join(METHODS)}. Default: pricing.")
    ] = None
    iterations: Annotated[int | None, _run("Limit per slot, with no deadline: reproducible.")] = (
        None
    )
    threads: Annotated[int, _run("Threads that share the subbands.")] = 1
    margin: Annotated[str | None, _run("Fix the time kept free before the deadline.")] = None
    sleep: Annotated[bool, _run("Sleep between slots instead of spinning.", "--sleep")] = False
    cpu: Annotated[int | None, _run("Pin the slot loop to this CPU.")] = None
    csi_delay: Annotated[int, _run("Age of the channel estimate, in slots.")] = 0
    csi_error: Annotated[str | None, _run("Estimation error relative to the channel, dB.")] = None
    fair: Annotated[bool, _run("Use proportional-fair weights.", "--fair")] = False
    fair_window: Annotated[int, _run("Slots over which fair weights remember.")] = 100
    streams: Annotated[int | None, _run("Streams for each user of several antennas.")] = None
    active: Annotated[int | None, _select("How many stations may transmit.")] = None
    penalty: Annotated[float | None, _select("Or what an active one costs, in bit/s/Hz.")] = None
    clustering: Annotated[float | None, _select("What a link costs at full amplitude.")] = None
    replan_every: Annotated[int | None, _select("Slots between selections; 100 by default.")] = None
    bundle: Bundle = None

    def settings(self, trace: TraceOptions, air: AirOptions) -> Settings:
        given = {
            "stations": self.active,
            "penalty": self.penalty,
            "clustering": self.clustering,
            "replan_every": self.replan_every,
        }
        selection = {name: value for name, value in given.items() if value is not None}
        names = ",".join(self.method or [SELECTING[0] if selection else "pricing"]).split(",")
        return Settings(
            methods=tuple(name.strip() for name in names),
            slots=trace.slots,
            iterations=self.iterations,
            threads=self.threads,
            margin=None if self.margin is None else units.seconds("margin", self.margin, 0),
            spin=not self.sleep,
            cpu=self.cpu,
            csi_delay=self.csi_delay,
            csi_error=0 if self.csi_error is None else units.ratio("csi-error", self.csi_error),
            air=parse_air(vars(air)),
            fair_window=self.fair_window if self.fair else None,
            streams=self.streams,
            selection=selection,
            seed=trace.seed,
            bundle=None if self.bundle is None else str(self.bundle),
        )


_scheduling = _in("Scheduling (any of these turns it on)")


@dataclass
class ScheduleOptions:
    schedule: Annotated[
        bool, _scheduling("Choose users and schemes; count bits.", "--schedule")
    ] = False
    layers: Annotated[int | None, _scheduling("The most users of a slot; 16 by default.")] = None
    tdd: Annotated[str | None, _scheduling("The pattern of slots, such as DDDSU.")] = None
    load: Annotated[str | None, _scheduling("Mbit/s offered to each user, or one per user.")] = None
    priorities: Annotated[str | None, _scheduling("One per user: 2,1,1.")] = None
    mcs_table: Annotated[str | None, _scheduling("256qam or 64qam.")] = None
    block_errors: Annotated[str | None, _scheduling("The share of blocks to lose, as 10%.")] = None
    ack_delay: Annotated[str | None, _scheduling("Until an acknowledgement; 2ms by default.")] = (
        None
    )
    resource_blocks: Annotated[int | None, _scheduling("Of the carrier.")] = None

    def settings(self) -> Schedule | None:
        typed = {name: value for name, value in vars(self).items() if value is not None}
        return parse_schedule(typed) if typed.pop("schedule") or typed else None


_radio, _fronthaul = _in("Radio in the loop"), _in("Fronthaul")
Keys = Annotated[Path | None, typer.Option(help="A folder of CURVE keys, made by cobeam keys.")]


@dataclass
class LinkOptions:
    connect: Annotated[str | None, _radio("Be the radio of the service at this address.")] = None
    keys: Keys = None
    loss: Annotated[float, _radio("The share of messages to lose, each way.")] = 0.0
    delay: Annotated[str, _radio("Hold each message up by this, such as 100us.")] = "0"
    jitter: Annotated[str, _radio("And by up to this much more.")] = "0"
    reorder: Annotated[float, _radio("The share of messages that the next overtakes.")] = 0.0
    srs: Annotated[str | None, _radio("Pass soundings through FAPI: int8, int16 or float.")] = None
    encoding: Annotated[str | None, _fronthaul(f"Round the weights: {', '.join(FORMATS)}.")] = None
    bits: Annotated[int, _fronthaul("Of an O-RAN mantissa.")] = 9
    prbs: Annotated[int, _fronthaul("Resource blocks in a subband.")] = 4

    def added_to(self, settings: Settings) -> Settings:
        delay, jitter = (
            units.seconds(name, getattr(self, name), 0) for name in ("delay", "jitter")
        )
        return dataclasses.replace(
            settings,
            connect=self.connect,
            keys=None if self.keys is None else str(self.keys),
            faults=Faults(loss=self.loss, delay=delay, jitter=jitter, reorder=self.reorder),
            srs=self.srs,
            encoding=self.encoding,
            bits=self.bits,
            prbs=self.prbs,
        )


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer each field of a dataclass parameter as an option of its own.

    The command runs only if the outputs that its options name may be written.
    """
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def call(**given: Any) -> None:
        with guard(call.__annotations__, given):
            for name, group in groups.items():
                fields = dataclasses.fields(group)
                given[name] = group(**{field.name: given.pop(field.name) for field in fields})
            command(**given)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    vars(call)["__signature__"] = inspect.Signature(flat)
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return call
