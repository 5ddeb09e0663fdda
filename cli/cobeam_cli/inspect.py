from pathlib import Path
from typing import Annotated

import typer

from cobeam_cli import terminal
from cobeam_cli.options import FileOptions, Json, TraceOptions
from cobeam_hil.common import wording
from cobeam_hil.sources import inspection


def inspect(
    path: Annotated[Path, typer.Argument(help="A recording, folder or scenario file.")],
    file: FileOptions,
    given: TraceOptions,
    json: Json = False,
) -> None:
    """Say what a file holds and how it would be read."""
    found = inspection.inspect(given.source(path, file))
    if json:
        terminal.show_json(found)
    else:
        if found["trace"]:
            terminal.show(wording.about_trace(found["trace"]))
        if found["phase_error"]:
            terminal.show(wording.about_phase_error(found["phase_error"]))
        if rows := [(a["name"], str(tuple(a["shape"])), a["dtype"]) for a in found["arrays"]]:
            terminal.show(wording.Table("Arrays in the file", ("name", "shape", "type"), rows))
    if found["problem"]:
        raise ValueError(found["problem"])
