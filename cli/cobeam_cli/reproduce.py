import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from cobeam_cli import signals, terminal
from cobeam_cli.options import Json
from cobeam_cli.written import WritesFolder
from cobeam_hil.sources.protection import check_outputs


def reproduce(
    name: Annotated[
        str | None, typer.Argument(help="The experiment. Leave it out to list them.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The random seed of the first draw.")] = 0,
    draws: Annotated[
        int | None, typer.Option(help="How many random draws; each experiment has a default.")
    ] = None,
    out: Annotated[
        Path,
        typer.Option("--out", "-o", help="The folder for the plot, the table and the numbers."),
    ] = Path("cobeam-figures"),
    ranks: Annotated[
        int | None, typer.Option(help="Spread the draws over local MPI ranks.")
    ] = None,
    json: Json = False,
) -> None:
    """Run a paper's experiment again, and set its claims beside our figures."""
    from cobeam.cluster import mpi
    from cobeam_hil.experiments import EXPERIMENTS, run
    from cobeam_hil.replay import cluster

    if name is None:
        titles = {known: experiment.title for known, experiment in EXPERIMENTS.items()}
        if json:
            terminal.show_json({"experiments": titles})
        else:
            terminal.show(f"{known:16} {title}" for known, title in titles.items())
        return
    total = run.look_up(name).draws if draws is None else draws
    check_outputs(WritesFolder(*run.file_names(name)).outputs("out", out))
    if ranks is not None and not mpi.is_launched():
        raise typer.Exit(cluster.launch(ranks, sys.argv[1:]))
    with (
        cluster.together() if mpi.is_launched() else nullcontext() as world,
        terminal.progress(name, total) as advance,
    ):
        report = run.reproduce(name, seed, total, out, advance, world, signals.allow_a_report)
    if report is None:
        return
    if json:
        terminal.show_json(report)
    else:
        terminal.show(
            report["note"], run.claims_table(report), f"Wrote {', '.join(report['files'])}."
        )
    if report["interrupted"]:
        raise typer.Exit(terminal.INTERRUPTED)
