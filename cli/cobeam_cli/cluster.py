import sys
import warnings
from typing import Annotated

import typer

from cobeam.arrays import choice, count
from cobeam.text import units
from cobeam_cli import signals, terminal
from cobeam_cli.options import FileOptions, Json, Recording, TraceOptions
from cobeam_hil.common import wording

_METHODS = "The method: pricing, inap-admm or primal-decomposition."


def cluster(
    file: FileOptions,
    given: TraceOptions,
    path: Recording = None,
    servers: Annotated[
        int, typer.Option(help="How many servers. Under mpiexec, each rank is one.")
    ] = 3,
    method: Annotated[str, typer.Option(help=_METHODS)] = "pricing",
    transport: Annotated[
        str | None,
        typer.Option(
            help="With mpi the servers work in step; with zeromq none waits.", show_default="mpi"
        ),
    ] = None,
    loss: Annotated[
        float, typer.Option(help="The fraction of messages to lose. It implies zeromq.")
    ] = 0.0,
    period: Annotated[
        str | None, typer.Option(help="With zeromq, the time for each slot.", show_default="5ms")
    ] = None,
    json: Json = False,
) -> None:
    """Divide a network among several servers, and compare their rate with one server's."""
    from cobeam.cluster import mpi
    from cobeam_hil.replay import cluster as clusters

    if path is None and given.scenario is None:
        given.scenario = "small-cell"
    method = "distributed-pricing" if method == "pricing" else method
    slots, given.slots = given.slots, None
    trace = given.source(path, file).with_network()
    if (
        choice("transport", transport or ("zeromq" if loss else "mpi"), ("mpi", "zeromq"))
        == "zeromq"
    ):
        choice("method", method, ["distributed-pricing"])
        seconds = units.seconds("period", period or "5ms")
        with signals.hidden_from_workers():
            report = clusters.live(trace, servers, 400 if slots is None else slots, seconds, loss)
    elif loss:
        raise ValueError("loss needs the transport zeromq: MPI loses nothing")
    elif mpi.is_launched():
        with clusters.together() as world:
            if (
                found := clusters.on_ranks(trace, method, 4 if slots is None else slots, world)
            ) is None:
                return
        report = found
    else:
        if period:
            warnings.warn("--period has no effect: with mpi the servers work in step", stacklevel=1)
        count("slots", 1 if slots is None else slots)
        clusters.checked_options(trace, method, servers)
        raise typer.Exit(clusters.launch(servers, sys.argv[1:]))
    if json:
        terminal.show_json(report)
    else:
        terminal.show(wording.about_trace(report["trace"]), wording.about_cluster(report))
