from pathlib import Path
from typing import Annotated

import typer

from cobeam import METHODS
from cobeam.text import units
from cobeam_cli import terminal
from cobeam_cli.options import (
    Bundle,
    FileOptions,
    GoalOptions,
    Json,
    MethodOptions,
    Recording,
    TraceOptions,
    parsed,
)
from cobeam_cli.written import WritesFile
from cobeam_hil.problems import choose
from cobeam_hil.problems.task import Task, check_output, numbers, save

_METHODS = f"For sum rate, one of {', '.join(METHODS)}; the docs list the other problems' own."


def solve(
    file: FileOptions,
    given: TraceOptions,
    goal: GoalOptions,
    path: Recording = None,
    method: Annotated[str | None, typer.Option(help=_METHODS, show_default="pricing")] = None,
    weights: Annotated[
        str | None, typer.Option(help="A weight for each user or message, as in 2,1,1.")
    ] = None,
    iterations: Annotated[int | None, typer.Option(help="Stop after so many iterations.")] = None,
    time_limit: Annotated[
        str | None, typer.Option(help="Stop after this time, such as 2s.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Save the result to a .npz or .mat file."),
        WritesFile(),
    ] = None,
    option: MethodOptions = None,
    bundle: Bundle = None,
    json: Json = False,
) -> None:
    """Solve one slot, or a multicast or routing problem.

    Those come from a file, or from --scenario swipt, backhaul or backhaul-radio.
    """
    check_output(out)
    given.warn_of("one slot is solved on its true channel anyway", "ideal")
    limit = None if time_limit is None else units.seconds("time-limit", time_limit, most=1e6)
    options = {"max_iterations": iterations, "time_limit": limit} | parsed(option, bundle)
    task = Task(method, numbers("weights", weights), options)
    outcome = choose.solve(given.source(path, file), choose.Goal(**vars(goal)), task)
    if out is not None:
        save(out, outcome)
    if json:
        terminal.show_json(outcome.fields)
    else:
        terminal.show(*outcome.text)
