from pathlib import Path
from typing import Annotated

import typer

from cobeam_cli import signals, terminal
from cobeam_cli.options import Json
from cobeam_cli.written import WritesFile
from cobeam_hil.bench import SECTIONS, in_a_process, run_section
from cobeam_hil.bench.figure import Plan, machine
from cobeam_hil.common import wording


def bench(
    sections: Annotated[
        list[str] | None, typer.Argument(help=f"Any of {', '.join(SECTIONS)}.", show_default="all")
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(
            envvar="COBEAM_TEST_DATA", help="The folder of reference data, with judge/ and traces/."
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use small sizes, only to see that it runs.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw rate against time beside the peers (PNG)."),
        WritesFile(),
    ] = None,
    json: Json = False,
    against: Annotated[
        Path | None, typer.Option(help="The Python of another installation, for `release`.")
    ] = None,
) -> None:
    """Measure rate, speed and memory against peers in the same run, on one thread."""
    chosen, plan = sections or ([] if plot else list(SECTIONS)), Plan(quick, data, against)
    if unknown := set(chosen) - set(SECTIONS):
        raise ValueError(f"sections must be from {', '.join(SECTIONS)}, got {min(unknown)!r}")
    if data is not None and not data.is_dir():
        raise ValueError(f"data must be a folder, got {data}")
    results = {}
    if plot is not None:
        from cobeam_hil.bench.plot import draw

        with signals.hidden_from_workers():
            in_a_process(draw, plan, plot)
    if not json:
        terminal.show(machine())
    with terminal.progress("bench", len(chosen)) as advance, signals.hidden_from_workers():
        for name in chosen:
            results[name] = figures = run_section(name, plan)
            advance(1)
            if not json:
                rows = [figure.row() for figure in figures]
                terminal.show(wording.Table(name, ("figure", "value", "target", "met"), rows))
    if json:
        listed = {
            name: [figure.fields() for figure in figures] for name, figures in results.items()
        }
        terminal.show_json(
            {"format_version": 1, "machine": machine(), "quick": quick, "sections": listed}
        )
