from pathlib import Path
from typing import Annotated

import typer

from cobeam_cli import terminal
from cobeam_cli.options import FileOptions, Json, Recording, RunOptions, TraceOptions
from cobeam_hil.common import units, wording
from cobeam_hil.profiling import files, measure


def profile(
    file: FileOptions,
    given: TraceOptions,
    run: RunOptions,
    path: Recording = None,
    out: Annotated[
        Path, typer.Option("--out", "-o", help="Folder for the HTML, Perfetto and JSON files.")
    ] = Path("cobeam-profile"),
    deadlines: Annotated[
        str, typer.Option(help="Deadlines to sweep, between commas; empty for none.")
    ] = "125us,250us,500us,1ms,2ms",
    json: Json = False,
) -> None:
    """Show where a slot's time goes, and which slot length this machine holds."""
    settings = run.settings(given)
    swept = [units.seconds("deadlines", part) for part in deadlines.split(",") if part.strip()]
    trace = given.source(path, file).with_network()
    files.prepare(out)
    with terminal.stoppable("profile", measure.work(trace, settings, swept)) as advance:
        report, recorder = measure.profile(trace, settings, swept, advance)
        written = files.write(out, report, recorder)
    if json:
        terminal.show_json(report)
    else:
        terminal.show(
            wording.about_replay(report),
            wording.methods_table(report),
            *wording.profile_tables(report),
            ["", wording.verdict(report), f"Wrote {', '.join(map(str, written))}."],
        )
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)
