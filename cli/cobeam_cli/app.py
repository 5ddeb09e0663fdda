"""The table of subcommands."""

from typing import Annotated

import typer

import cobeam
from cobeam_cli import (
    bench,
    cluster,
    codegen,
    convert,
    help_page,
    inspect,
    keys,
    profile,
    replay,
    reproduce,
    serve,
    solve,
    synth,
)
from cobeam_cli.options import expanded

app = typer.Typer(
    cls=help_page.Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)

for command in (
    replay.replay,
    solve.solve,
    inspect.inspect,
    convert.convert,
    synth.synth,
    profile.profile,
    bench.bench,
    codegen.codegen,
    serve.serve,
    keys.keys,
    cluster.cluster,
    reproduce.reproduce,
):
    app.command(cls=help_page.Command)(expanded(command))


def _version(wanted: bool) -> None:
    if wanted:
        print(f"cobeam {cobeam.__version__} ({cobeam.INSTRUCTION_SET})")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Real-time cooperative beamforming."""
