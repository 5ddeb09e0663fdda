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
from cobeam.ran.encoder import FORMATS
from cobeam.text import units
from cobeam_cli.written import WritesFile, guard
from cobeam_hil import SCENARIOS
from cobeam_hil.replay.radio import Faults
from cobeam_hil.replay.scheduled.schedule import Schedule, parse_schedule
from cobeam_hil.replay.settings import Settings
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.radio_model import parse_radio_model

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Recording = Annotated[
    Path | None,
    typer.Argument(help="A recording, folder or scenario file.", show_default="synthetic"),
]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option(help="An option of the method; repeat for several. See docs/methods.md."),
]
Bundle = Annotated[Path | None, typer.Option(help="A folder of solvers that cobeam codegen made.")]


def parsed(options: list[str] | None, bundle: Path | None = None) -> dict[str, Any]:
    """Values are JSON, or else text. True and false may have capitals, as in Python."""
    found: dict[str, Any] = {} if bundle is None else {"bundle": str(bundle)}
    for option in options or ():
        name, equals, value = option.partition("=")
        if not equals:
            raise ValueError(f"option must be NAME=VALUE, got {option!r}")
        try:
            found[name] = json.loads(value.lower() if value in ("True", "False") else value)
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
    key: Annotated[
        str | None, _file("Which array to read, or REAL,IMAG for two, or which Wi-Fi sender.")
    ] = None
    axes: Annotated[
        str | None,
        _file("The order of the axes, such as slot,user,antenna, or a preset such as sionna."),
    ] = None
    offsets: Annotated[
        Path | None, _file("The JSON file with a DICHASUS recording's calibration.")
    ] = None
    rx: Annotated[int | None, _file("Keep only this antenna of each user, counted from 0.")] = None
    origin: Annotated[str | None, _file("Whether the channels are measured or synthetic.")] = None


@dataclass
class TraceOptions:
    scenario: Annotated[str | None, _trace(f"A synthetic scenario: {', '.join(SCENARIOS)}.")] = None
    users: Annotated[
        int | None,
        _trace("How many users to draw, to take from a file of paths, or to cut a route into."),
    ] = None
    subbands: Annotated[
        int | None, _trace("How many subbands. A file's tones are grouped into them.")
    ] = None
    stations: Annotated[int | None, _trace("How many stations a scenario has.")] = None
    speed: Annotated[
        str | None, _trace("The speed of simulated users, in m/s or as in 30km/h.")
    ] = None
    bandwidth: Annotated[
        str | None, _trace("The carrier's width for street or a file of paths, such as 100MHz.")
    ] = None
    ideal: Annotated[
        bool | None,
        _trace("Give the controller the true channel instead of simulated soundings.", "--ideal"),
    ] = None
    seed: Annotated[
        int, _trace("The random seed of the scenario, its soundings and its errors.")
    ] = 0
    slot: Annotated[str | None, _trace("The length of a slot, such as 500us.")] = None
    slots: Annotated[int | None, _trace("How many slots.")] = None
    antennas: Annotated[
        str | None, _network("The antennas of every station, or of each: 4, or 8,2,2.")
    ] = None
    power: Annotated[
        str | None, _network("The power budget of every station, or of each: 30dBm, or 10W,1W,1W.")
    ] = None
    noise: Annotated[
        str | None, _network("The noise power in a subband, such as -94dBm, or one for each user.")
    ] = None
    snr: Annotated[
        str | None, _network("Choose the noise that gives this mean signal-to-noise ratio.")
    ] = None
    cooperation: Annotated[
        str | None,
        _network("Which stations send in phase: coherent, noncoherent, or groups as in a,a,b."),
    ] = None
    serving: Annotated[
        str | None, _network("The one station that serves each user, as in 0,0,1.")
    ] = None

    def source(self, path: Path | None, file: FileOptions | None = None) -> Source:
        return Source(path=path, **vars(self), **vars(file or FileOptions()))


_slot, _routing = _in("One slot"), _in("Routing")
Commodities = Annotated[
    str | None,
    _routing("The flows to route: a CSV file, pairs as in a:b,c:d, or a number for a scenario."),
]
Zones = Annotated[
    str | None, _routing("Each node's zone: a CSV file, or the name of a GraphML attribute.")
]


@dataclass
class GoalOptions:
    index: Annotated[int, _slot("Which slot to solve, counted from 0.")] = 0
    sinr: Annotated[
        str | None, _slot("Find the least power that gives every user this SINR, or each its own.")
    ] = None
    select: Annotated[
        bool, _slot("With --sinr, also switch off as many stations as possible.", "--select")
    ] = False
    leakage: Annotated[
        str | None, _slot("Solve the underlay problem with this leakage limit, such as -10dBm.")
    ] = None
    commodities: Commodities = None
    zones: Zones = None
    draw: Annotated[
        Path | None, _routing("Draw the links' loads to a .png, .svg or .pdf file."), WritesFile()
    ] = None


_radio = _in("Soundings (street and files of paths have their own defaults)")


@dataclass
class RadioOptions:
    tones: Annotated[
        int | None, _radio("How many tones of each subband the controller is given.")
    ] = None
    max_rate: Annotated[
        str | None, _radio("The highest rate of one layer in bit/s/Hz, or off.")
    ] = None
    sounding_period: Annotated[
        str | None, _radio("The time between a user's soundings, such as 5ms.")
    ] = None
    sounding_delay: Annotated[
        str | None, _radio("The time until a sounding can be used, such as 2ms.")
    ] = None
    sounding_noise: Annotated[
        str | None, _radio("The noise of a sounding, or off. See docs/replay.md.")
    ] = None
    stagger: Annotated[bool | None, _radio("Spread the users' soundings over the period.")] = None
    hops: Annotated[int | None, _radio("Sound the carrier in this many parts, in turn.")] = None
    phase_jumps: Annotated[bool | None, _radio("Turn each sounding by a random phase.")] = None
    timing_drift: Annotated[
        str | None, _radio("The rms timing error of each sounding, such as 10ns.")
    ] = None
    forecast: Annotated[
        bool | None, _radio("Forecast the channel, or use the latest sounding as it is.")
    ] = None
    phase_drift: Annotated[str | None, _radio("How far each station's phase wanders, rms.")] = None


@dataclass
class RunOptions:
    method: Annotated[
        list[str] | None,
        _run(f"The method, pricing by default. Repeat to compare any of {', '.join(METHODS)}."),
    ] = None
    iterations: Annotated[
        int | None,
        _run("Limit each slot by iterations and not by a deadline, so that results repeat."),
    ] = None
    threads: Annotated[int, _run("How many threads divide the subbands.")] = 1
    margin: Annotated[str | None, _run("Fix the time kept free before the deadline.")] = None
    sleep: Annotated[bool, _run("Sleep between slots instead of spinning.", "--sleep")] = False
    cpu: Annotated[int | None, _run("Pin the slot loop to this CPU.")] = None
    csi_delay: Annotated[int, _run("The age of the channel estimate, in slots.")] = 0
    csi_error: Annotated[
        str | None, _run("The power of the estimation error, relative to the channel's.")
    ] = None
    fair: Annotated[bool, _run("Use proportional-fair weights.", "--fair")] = False
    fair_window: Annotated[int, _run("How many slots the fair weights look back over.")] = 100
    streams: Annotated[
        int | None, _run("How many streams go to each user that has several antennas.")
    ] = None
    active: Annotated[int | None, _select("How many stations may transmit.")] = None
    penalty: Annotated[
        float | None, _select("Instead of --active: what an active station costs, in bit/s/Hz.")
    ] = None
    clustering: Annotated[
        float | None, _select("What a link from a station to a user costs at full amplitude.")
    ] = None
    replan_every: Annotated[
        int | None, _select("The slots between two selections; 100 by default.")
    ] = None
    bundle: Bundle = None

    def settings(self, trace: TraceOptions, radio: RadioOptions) -> Settings:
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
            radio=parse_radio_model(vars(radio)),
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
        bool,
        _scheduling("Choose each slot's users and their MCS, and report Mbit/s.", "--schedule"),
    ] = False
    layers: Annotated[
        int | None, _scheduling("The most users that one slot serves; 16 by default.")
    ] = None
    tdd: Annotated[
        str | None, _scheduling("The pattern of downlink and uplink slots, such as DDDSU.")
    ] = None
    load: Annotated[
        str | None, _scheduling("The traffic of every user, or of each, in Mbit/s.")
    ] = None
    priorities: Annotated[str | None, _scheduling("A priority for each user, as in 2,1,1.")] = None
    mcs_table: Annotated[str | None, _scheduling("The MCS table: 256qam or 64qam.")] = None
    block_errors: Annotated[
        str | None, _scheduling("The fraction of lost blocks to aim at, such as 10%.")
    ] = None
    ack_delay: Annotated[
        str | None, _scheduling("The time until a block is acknowledged; 2ms by default.")
    ] = None
    resource_blocks: Annotated[
        int | None, _scheduling("How many resource blocks the carrier has.")
    ] = None

    def settings(self) -> Schedule | None:
        typed = {name: value for name, value in vars(self).items() if value is not None}
        return parse_schedule(typed) if typed.pop("schedule") or typed else None


_radio, _fronthaul = _in("Radio in the loop"), _in("Fronthaul")
Keys = Annotated[Path | None, typer.Option(help="A folder of CURVE keys, made by cobeam keys.")]


@dataclass
class LinkOptions:
    connect: Annotated[str | None, _radio("Act as the radio of the service at this address.")] = (
        None
    )
    keys: Keys = None
    loss: Annotated[float, _radio("The fraction of messages to lose, in each direction.")] = 0.0
    delay: Annotated[str, _radio("Delay each message by this, such as 100us.")] = "0"
    jitter: Annotated[str, _radio("Delay each message by a random time up to this.")] = "0"
    reorder: Annotated[float, _radio("The fraction of messages that the next one overtakes.")] = 0.0
    srs: Annotated[
        str | None, _radio("Pass soundings through FAPI's SRS.indication: int8, int16 or float.")
    ] = None
    encoding: Annotated[
        str | None, _fronthaul(f"Round the precoders to a format: {', '.join(FORMATS)}.")
    ] = None
    bits: Annotated[int, _fronthaul("The bits of an O-RAN weight's mantissa.")] = 9
    prbs: Annotated[int, _fronthaul("How many resource blocks a subband has.")] = 4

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
