import importlib.util
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cobeam.cluster import mpi
from cobeam_cli import terminal
from cobeam_cli.options import (
    FileOptions,
    FronthaulOptions,
    Json,
    LinkOptions,
    RadioOptions,
    Recording,
    RunOptions,
    ScheduleOptions,
    StudyOptions,
    TraceOptions,
    flags_of,
)
from cobeam_cli.written import WritesFile
from cobeam_hil.evaluation import evaluate, study
from cobeam_hil.replay import tables, wording
from cobeam_hil.sources.protection import Output, check_outputs

_SWEEP_FILES = {"csv": Path("cobeam-sweep.csv"), "plot": Path("cobeam-sweep.png")}


def replay(
    file: FileOptions,
    given: TraceOptions,
    run: RunOptions,
    radio: RadioOptions,
    scheduling: ScheduleOptions,
    link: LinkOptions,
    fronthaul: FronthaulOptions,
    several: StudyOptions,
    path: Recording = None,
    csv: Annotated[
        Path | None,
        typer.Option(
            help="Write a row for each slot and method, a scheduler's block or a sweep's result."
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
        typer.Option(help="Draw the results (.png, .svg, .pdf)."),
        WritesFile(),
    ] = None,
    json: Json = False,
) -> None:
    """Play channels through the controller in real time; report rate and latency."""
    outputs = {"csv": csv, "precoders": precoders, "pcap": pcap, "plot": plot}
    flags = flags_of(file, given, run, radio, scheduling, link, fronthaul, several, **outputs)
    if several.sweep:
        flags |= _usual_files(csv, plot)
    is_study, world = evaluate.is_study(flags), nullcontext()
    if is_study and (several.ranks or mpi.is_launched()):
        from cobeam_hil.replay import cluster

        if not mpi.is_launched():
            study.Study(path, flags)  # refuses once what each rank would
            raise typer.Exit(cluster.launch(several.ranks or 1, sys.argv[1:]))
        world = cluster.together()  # type: ignore[assignment]
    with world as ranks:
        report = evaluate.run(path, flags, partial(terminal.stoppable, "replay"))
    if ranks and ranks.rank:
        return
    if json:
        terminal.show_json(report)
    elif is_study:
        written = [str(flags[name]) for name in _SWEEP_FILES if name in flags]
        terminal.show(
            *study.in_words(report), ["", f"Wrote {', '.join(written)}."] if written else []
        )
    else:
        terminal.show(wording.about_replay(report), *tables.of_replay(report))
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)


def _usual_files(csv: Path | None, plot: Path | None) -> dict[str, Path]:
    """A sweep always writes its table and its plot."""
    files = {
        name: path
        for (name, path), named in zip(_SWEEP_FILES.items(), (csv, plot), strict=True)
        if not named
    }
    if "plot" in files and not importlib.util.find_spec("matplotlib"):
        warnings.warn("the sweep is not drawn: that needs the extra `report`", stacklevel=2)
        del files["plot"]
    check_outputs([Output(path, name) for name, path in files.items()])
    return files
