from pathlib import Path
from typing import Annotated

import typer

from cobeam.text import units
from cobeam_cli import terminal
from cobeam_cli.options import (
    FileOptions,
    Json,
    RadioOptions,
    Recording,
    RunOptions,
    ScheduleOptions,
    TraceOptions,
)
from cobeam_cli.written import WritesFile, WritesFolder
from cobeam_hil.profiling import files, measure, mobility, scheduled
from cobeam_hil.replay.scheduled import engine

_IF_SOUNDED = "five, for soundings without a scheduler"


def profile(
    file: FileOptions,
    given: TraceOptions,
    run: RunOptions,
    radio: RadioOptions,
    scheduling: ScheduleOptions,
    path: Recording = None,
    out: Annotated[
        Path,
        typer.Option("--out", "-o", help="The folder for the HTML, Perfetto and JSON files."),
        WritesFolder(*files.NAMES),
    ] = Path("cobeam-profile"),
    deadlines: Annotated[
        str, typer.Option(help="The deadlines to try, separated by commas; empty for none.")
    ] = "125us,250us,500us,1ms,2ms",
    speeds: Annotated[
        str | None,
        typer.Option(
            help="The users' speeds to try, as in 3km/h,30km/h.", show_default=_IF_SOUNDED
        ),
    ] = None,
    periods: Annotated[
        str | None,
        typer.Option(help="The sounding periods to try, as in 5ms,10ms.", show_default=_IF_SOUNDED),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the rate against speed and period, or a scheduler's throughput."),
        WritesFile(),
    ] = None,
    json: Json = False,
) -> None:
    """Show where a slot's time goes, and which slot length this machine holds."""
    settings = run.settings(given, radio)
    swept = [
        units.seconds("deadlines", part)
        for part in units.listed("deadlines", deadlines, "s")
        if part
    ]
    source = given.source(path, file)
    trace = source.with_network()
    if (schedule := scheduling.settings()) is not None:
        engine.check(trace, settings)
        speeds, periods = speeds or "", periods or ""
    points = mobility.plan(source, trace, settings, speeds, periods)
    if plot:
        files.check_plot(plot)
        if not (points or schedule):
            raise ValueError("plot needs --speeds or --periods, or a scenario with soundings")
    files.prepare(out)
    with terminal.stoppable("profile", measure.work(trace, settings, swept, points)) as advance:
        if schedule is None:
            report, recorder = measure.profile(trace, settings, swept, advance, points=points)
            contents = files.of_controller(report, recorder)
        else:
            report, timeline = scheduled.profile(trace, settings, schedule, swept, points, advance)
            contents = files.of_scheduler(report, timeline)
        written = files.write(out, report, contents)
        written += files.write_plot(plot, report) if plot else []
    if json:
        terminal.show_json(report)
    else:
        closing = ["", contents.verdict, f"Wrote {', '.join(map(str, written))}."]
        terminal.show(contents.facts, *contents.tables, closing)
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)
