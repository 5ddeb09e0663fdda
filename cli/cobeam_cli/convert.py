from pathlib import Path
from typing import Annotated

import typer

from cobeam.arrays import count
from cobeam_cli import terminal
from cobeam_cli.options import FileOptions, Json, TraceOptions
from cobeam_cli.written import WritesFile
from cobeam_hil.common import wording
from cobeam_hil.sources.protection import TRACE
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.formats.arrays import native
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.tones import as_stored

Output = Annotated[Path, typer.Argument(help="The trace to write (.h5)."), WritesFile(TRACE)]


def convert(
    path: Annotated[Path, typer.Argument(help="A recording, folder or scenario file.")],
    out: Output,
    file: FileOptions,
    given: TraceOptions,
    json: Json = False,
) -> None:
    """Write a recording in cobeam's own format, with its network and provenance."""
    save(given.source(path, file), out, json)


def save(source: Source, out: Path, json: bool) -> None:
    native.check_output(out)
    trace = as_stored(source.with_network() if source.describes_network() else source.open())
    slots = len(trace) if source.slots is None else min(len(trace), count("slots", source.slots))
    with terminal.progress("write", slots) as advance:
        native.write(trace, out, slots, advance, made_from=source.path)
    described = summarise(trace) | {"slots": slots}
    if json:
        terminal.show_json({"path": str(out), "format_version": native.VERSION, "trace": described})
    else:
        terminal.show(wording.about_trace(described), f"Wrote {out}.")
