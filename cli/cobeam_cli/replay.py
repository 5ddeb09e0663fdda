from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from cobeam_cli import terminal
from cobeam_cli.options import (
    AirOptions,
    FileOptions,
    Json,
    LinkOptions,
    Recording,
    RunOptions,
    TraceOptions,
)
from cobeam_cli.written import WritesFile
from cobeam_hil.common import wording
from cobeam_hil.replay import engine, outputs


def replay(
    file: FileOptions,
    given: TraceOptions,
    run: RunOptions,
    air: AirOptions,
    link: LinkOptions,
    path: Recording = None,
    csv: Annotated[
        Path | None, typer.Option(help="Write a row per slot and method."), WritesFile()
    ] = None,
    precoders: Annotated[
        Path | None, typer.Option(help="Write what was transmitted (.h5 or .npy)."), WritesFile()
    ] = None,
    pcap: Annotated[
        Path | None, typer.Option(help="Write the messages of --encoding."), WritesFile()
    ] = None,
    json: Json = False,
) -> None:
    """Play channels through the controller in real time; report rate and latency."""
    settings = link.added_to(run.settings(given, air))
    trace = given.source(path, file).with_network()
    with ExitStack() as stack:
        files = [outputs.slot_table(csv, trace)] if csv else []
        files += [outputs.precoder_file(precoders, trace, settings)] if precoders else []
        files += [outputs.capture(pcap, trace, settings)] if pcap else []
        observers = [stack.enter_context(output) for output in files]
        total = engine.slot_count(trace, settings)
        advance = stack.enter_context(terminal.stoppable("replay", total))
        report = engine.replay(trace, settings, observers, advance)
    if json:
        terminal.show_json(report)
    else:
        users = [wording.users_table(report)] if run.fair else []
        terminal.show(
            wording.about_replay(report),
            *users,
            *wording.usage_tables(report),
            wording.methods_table(report),
        )
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)
