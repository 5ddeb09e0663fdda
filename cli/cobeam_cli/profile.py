from pathlib import Path
from typing import Annotated

import typer

from cobeam.text import units
from cobeam_cli import terminal
from cobeam_cli.options import (
    FileOptions,
    FronthaulOptions,
    Json,
    RadioOptions,
    Recording,
    RunOptions,
    ScheduleOptions,
    TraceOptions,
    flags_of,
)
from cobeam_cli.written import WritesFile, WritesFolder
from cobeam_hil.evaluation.evaluate import warn_of_unused
from cobeam_hil.evaluation.flags import job_for
from cobeam_hil.profiling import clocks, files, measure, mobility, plots, tables
from cobeam_hil.replay.tables import methods_tables
from cobeam_hil.replay.wording import about_replay

_IF_SOUNDED = "five, for soundings without a scheduler"
_IF_IN_PHASE = "a few, for forecasts of stations in phase without a scheduler"


def profile(
    file: FileOptions,
    given: TraceOptions,
    run: RunOptions,
    radio: RadioOptions,
    scheduling: ScheduleOptions,
    fronthaul: FronthaulOptions,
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
    phase_walks: Annotated[
        str | None,
        typer.Option(
            help="The clocks' walks to try, in degrees, as in 0,60.", show_default=_IF_IN_PHASE
        ),
    ] = None,
    clock_offsets: Annotated[
        str | None,
        typer.Option(help="Their offsets to try, in ppb, as in 1,10.", show_default=_IF_IN_PHASE),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw the rate against speed, period and clocks, or else as a replay does."
        ),
        WritesFile(),
    ] = None,
    json: Json = False,
) -> None:
    """Show where a slot's time goes, and which slot length this machine holds."""
    swept = [
        units.seconds("deadlines", part)
        for part in units.listed("deadlines", deadlines, "s")
        if part
    ]
    flags = flags_of(file, given, run, radio, scheduling, fronthaul)
    source, trace, settings = job = job_for(path, flags)
    # The sweep of deadlines uses the margin, even with --iterations.
    warn_of_unused([job], [{name: flags[name] for name in flags if name != "margin" or not swept}])
    points = mobility.plan(source, trace, settings, speeds, periods)
    of_clocks = clocks.plan(trace, settings, (phase_walks, clock_offsets))
    if plot:
        files.check_plot(plot)
    files.prepare(out)
    with terminal.stoppable(
        "profile", measure.work(trace, settings, swept, [*points, *of_clocks])
    ) as advance:
        report, recorder = measure.profile(
            trace, settings, swept, advance, points=points, clock_points=of_clocks
        )
        written = files.write(out, report, recorder)
        if plot:
            sweeps = [] if settings.schedule else list(plots.sweeps(report).values())
            files.write_plot(plot, report, sweeps or plots.summary(report))
            written.append(plot)
    if json:
        terminal.show_json(report)
    else:
        closing = ["", tables.verdict(report), f"Wrote {', '.join(map(str, written))}."]
        terminal.show(
            about_replay(report), *methods_tables(report), *tables.of_profile(report), closing
        )
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)
