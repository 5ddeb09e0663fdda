from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from cobeam_cli import terminal
from cobeam_cli.options import (
    FileOptions,
    Json,
    LinkOptions,
    RadioOptions,
    Recording,
    RunOptions,
    ScheduleOptions,
    TraceOptions,
)
from cobeam_cli.written import WritesFile
from cobeam_hil.common import schedule_wording, wording
from cobeam_hil.profiling import files
from cobeam_hil.replay import engine, outputs
from cobeam_hil.replay.scheduled import engine as scheduled
from cobeam_hil.replay.scheduled.block_table import block_table
from cobeam_hil.replay.scheduled.schedule import Schedule
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.trace import Trace

Shown = list[wording.Table | list[str]]


def replay(
    file: FileOptions,
    given: TraceOptions,
    run: RunOptions,
    radio: RadioOptions,
    scheduling: ScheduleOptions,
    link: LinkOptions,
    path: Recording = None,
    csv: Annotated[
        Path | None,
        typer.Option(
            help="Write a row for each slot and method, or for each block of a scheduler."
        ),
        WritesFile(),
    ] = None,
    precoders: Annotated[
        Path | None,
        typer.Option(help="Write the transmitted precoders to a .h5 or .npy file."),
        WritesFile(),
    ] = None,
    pcap: Annotated[
        Path | None,
        typer.Option(help="Write the fronthaul messages of --encoding as a packet capture."),
        WritesFile(),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw a scheduler's throughput (.png, .svg, .pdf)."),
        WritesFile(),
    ] = None,
    json: Json = False,
) -> None:
    """Play channels through the controller in real time; report rate and latency."""
    settings = link.added_to(run.settings(given, radio))
    trace = given.source(path, file).with_network()
    if (schedule := scheduling.settings()) is None:
        if plot:
            raise ValueError(
                "plot draws a scheduler's throughput; add --schedule, or use cobeam profile"
            )
        report, shown = _with_everybody(trace, settings, csv, precoders, pcap)
    else:
        if precoders or pcap:
            raise ValueError(
                "precoders and pcap need the same users in every slot, so no scheduler"
            )
        report, shown = _with_scheduler(trace, settings, schedule, csv, plot)
    if json:
        terminal.show_json(report)
    else:
        terminal.show(*shown)
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)


def _with_everybody(
    trace: Trace, settings: Settings, csv: Path | None, precoders: Path | None, pcap: Path | None
) -> tuple[engine.Report, Shown]:
    with ExitStack() as stack:
        written = [outputs.slot_table(csv, trace)] if csv else []
        written += [outputs.precoder_file(precoders, trace, settings)] if precoders else []
        written += [outputs.capture(pcap, trace, settings)] if pcap else []
        observers = [stack.enter_context(output) for output in written]
        total = engine.slot_count(trace, settings)
        advance = stack.enter_context(terminal.stoppable("replay", total))
        report = engine.replay(trace, settings, observers, advance)
    users = [wording.users_table(report)] if settings.fair_window else []
    tables = [*users, *wording.usage_tables(report), wording.methods_table(report)]
    return report, [wording.about_replay(report), *tables]


def _with_scheduler(
    trace: Trace, settings: Settings, schedule: Schedule, csv: Path | None, plot: Path | None
) -> tuple[engine.Report, Shown]:
    if plot:
        files.check_plot(plot)
    with ExitStack() as stack:
        observers = [stack.enter_context(block_table(csv))] if csv else []
        total = engine.slot_count(trace, settings)
        advance = stack.enter_context(terminal.stoppable("replay", total))
        report = scheduled.replay(trace, settings, schedule, observers, advance)
        if plot:
            files.write_plot(plot, report)
    tables = schedule_wording.users_table(report), schedule_wording.throughput_table(report)
    return report, [schedule_wording.about(report), *tables]
