from pathlib import Path
from typing import Annotated

import typer

from cobeam import METHODS
from cobeam_cli import terminal
from cobeam_cli.options import (
    Bundle,
    FileOptions,
    Json,
    MethodOptions,
    Recording,
    TraceOptions,
    parsed,
)
from cobeam_hil import units, wording
from cobeam_hil.atomic import refuse_overlap
from cobeam_hil.one_slot import solve_slot


def solve(
    file: FileOptions,
    given: TraceOptions,
    path: Recording = None,
    method: Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")] = "pricing",
    index: Annotated[int, typer.Option(help="Which slot, from 0.")] = 0,
    weights: Annotated[str | None, typer.Option(help="One per user, between commas.")] = None,
    iterations: Annotated[int | None, typer.Option(help="Most iterations.")] = None,
    time_limit: Annotated[str | None, typer.Option(help="Stop after this, such as 2s.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Save to .npz or .mat.")] = None,
    option: MethodOptions = None,
    bundle: Bundle = None,
    json: Json = False,
) -> None:
    """Solve one slot with any method."""
    refuse_overlap(path, out)
    limit = None if time_limit is None else units.seconds("time-limit", time_limit, most=1e6)
    trace = given.source(path, file).with_network()
    options = {"max_iterations": iterations, "time_limit": limit} | parsed(option, bundle)
    result = solve_slot(trace, index, weights, method, out, options)
    if json:
        terminal.show_json(result)
    else:
        terminal.show(wording.about_trace(result["trace"]), *wording.about_solution(result))
