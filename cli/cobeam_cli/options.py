"""Options that several subcommands share, declared once as dataclasses."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam import METHODS
from cobeam.ran.encoder import FORMATS
from cobeam_cli.written import WritesFile, guard
from cobeam_hil import SCENARIOS
from cobeam_hil.evaluation.flags import method_options
from cobeam_hil.sources.source import Source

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
    return ({} if bundle is None else {"bundle": str(bundle)}) | method_options(options)


def flags_of(*groups: object, **more: object) -> dict[str, Any]:
    """The options of these groups that were given."""
    every = {name: value for group in groups for name, value in vars(group).items()} | more
    return {name: value for name, value in every.items() if value not in (None, [])}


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
    positions: Annotated[
        str | None, _trace("Where they stand, in metres: as in '0,0;100,0', or a CSV file.")
    ] = None
    speed: Annotated[
        str | None, _trace("The speed of simulated users, in m/s or as in 30km/h.")
    ] = None
    bandwidth: Annotated[
        str | None, _trace("The carrier's width for street or a file, such as 100MHz.")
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
        str | None,
        _network("Each user's station, as in 0,0,1; or strongest, or strongest:N for N each."),
    ] = None
    phase_error: Annotated[
        str | None, _network("The rms phase error of every station, or of each, such as 10deg.")
    ] = None

    def source(self, path: Path | None, file: FileOptions | None = None) -> Source:
        """For a command that simulates nothing, so that only a scenario has use for the seed."""
        source = Source(path=path, **vars(self), **vars(file or FileOptions()))
        if self.seed and path and path.exists():
            warnings.warn("--seed has no effect: nothing is drawn for a file", stacklevel=2)
        return source

    def warn_of(self, reason: str, *names: str) -> None:
        for name in (name for name in names if getattr(self, name) is not None):
            warnings.warn(f"--{name} has no effect: {reason}", stacklevel=2)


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
_clocks = _in("Clocks")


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
    phase_drift: Annotated[str | None, _clocks("How far each station's phase wanders, rms.")] = None
    phase_walk: Annotated[str | None, _clocks("How far it walks away in one second, rms.")] = None
    clock_offset: Annotated[
        str | None, _clocks("The rms offset of the stations' oscillators, such as 1ppb.")
    ] = None
    timing_offset: Annotated[
        str | None, _clocks("The rms offset of the stations' timing, such as 5ns.")
    ] = None
    lock_loss: Annotated[
        str | None, _clocks("A station that loses its lock, and when: as in 3,100ms,250ms.")
    ] = None
    calibration_period: Annotated[
        str | None, _clocks("The time between reciprocity calibrations, such as 20ms.")
    ] = None
    follow_clocks: Annotated[
        bool | None, _clocks("Follow the clocks between calibrations, or only apply the latest.")
    ] = None


@dataclass
class RunOptions:
    method: Annotated[
        list[str] | None,
        _run(
            f"The method, pricing by default. Repeat to compare any of {', '.join(METHODS)}, "
            "or your own, as in my_module:function."
        ),
    ] = None
    option: Annotated[
        list[str] | None, _run("An option of the methods that have it; repeat for several.")
    ] = None
    predictor: Annotated[
        str | None, _run("Compare a predictor of your own, as in my_module:MyPredictor.")
    ] = None
    iterations: Annotated[
        int | None,
        _run("Limit each slot by iterations and not by a deadline, so that results repeat."),
    ] = None
    threads: Annotated[int | None, _run("How many threads divide the subbands; 1 by default.")] = (
        None
    )
    margin: Annotated[str | None, _run("Fix the time kept free before the deadline.")] = None
    sleep: Annotated[bool, _run("Sleep between slots instead of spinning.", "--sleep")] = False
    cpu: Annotated[int | None, _run("Pin the slot loop to this CPU.")] = None
    csi_delay: Annotated[int | None, _run("The age of the channel estimate, in slots.")] = None
    csi_error: Annotated[
        str | None, _run("The power of the estimation error, relative to the channel's.")
    ] = None
    fair: Annotated[bool | None, _run("Use proportional-fair weights.", "--fair")] = None
    fair_window: Annotated[
        int | None, _run("How many slots fairness looks back over; 100 by default.")
    ] = None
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
    scheduler: Annotated[
        str | None, _scheduling("Compare a scheduler of your own, as in my_module:MyScheduler.")
    ] = None
    baseline_layers: Annotated[
        int | None, _scheduling("The most users of the conventional scheduler; tuned by default.")
    ] = None
    baseline_correlation: Annotated[
        float | None, _scheduling("Its limit on the correlation of two users; tuned by default.")
    ] = None


_link, _fronthaul = _in("Radio in the loop"), _in("Fronthaul")
Keys = Annotated[Path | None, typer.Option(help="A folder of CURVE keys, made by cobeam keys.")]


@dataclass
class LinkOptions:
    connect: Annotated[str | None, _link("Act as the radio of the service at this address.")] = None
    keys: Keys = None
    loss: Annotated[float, _link("The fraction of messages to lose, in each direction.")] = 0.0
    delay: Annotated[str, _link("Delay each message by this, such as 100us.")] = "0"
    jitter: Annotated[str, _link("Delay each message by a random time up to this.")] = "0"
    reorder: Annotated[float, _link("The fraction of messages that the next one overtakes.")] = 0.0
    srs: Annotated[
        str | None, _link("Pass soundings through FAPI's SRS.indication: int8, int16 or float.")
    ] = None


@dataclass
class FronthaulOptions:
    encoding: Annotated[
        str | None, _fronthaul(f"Round the precoders to a format: {', '.join(FORMATS)}.")
    ] = None
    bits: Annotated[
        int | None, _fronthaul("The bits of an O-RAN weight's mantissa; 9 by default.")
    ] = None
    prbs: Annotated[
        int | None, _fronthaul("How many resource blocks a subband has; 4 by default.")
    ] = None


_study = _in("Several runs")


@dataclass
class StudyOptions:
    seeds: Annotated[
        int | None, _study("Repeat the run with so many seeds, and give means with 95% intervals.")
    ] = None
    sweep: Annotated[
        str | None, _study("Repeat it for each value of an option, as in load=1,2,4.")
    ] = None
    ranks: Annotated[int | None, _study("Spread those runs over local MPI ranks.")] = None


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
