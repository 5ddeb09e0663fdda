from pathlib import Path
from typing import Annotated

import typer

from cobeam.beamforming.bundles import specs_for
from cobeam.problem import shape_of
from cobeam.routing.zone_solver import zone_specs
from cobeam_cli import terminal
from cobeam_cli.options import (
    Commodities,
    FileOptions,
    Json,
    MethodOptions,
    Recording,
    TraceOptions,
    Zones,
    parsed,
)
from cobeam_cli.written import WritesFolder
from cobeam_codegen.spec import FORMAT_VERSION
from cobeam_codegen.store import add_to_bundle
from cobeam_hil.common.atomic import make_folder
from cobeam_hil.problems.choose import Goal, routing_arguments
from cobeam_hil.traces.trace import network_of


def codegen(
    out: Annotated[
        Path,
        typer.Option("--out", "-o", help="The bundle's folder, which is made or added to."),
        WritesFolder(),
    ],
    file: FileOptions,
    given: TraceOptions,
    path: Recording = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="The method to generate for; repeat for several. By default, all that apply."
        ),
    ] = None,
    option: MethodOptions = None,
    commodities: Commodities = None,
    zones: Zones = None,
    json: Json = False,
) -> None:
    """Generate and compile the solvers for a network's shape into a bundle."""
    given.warn_of(
        "solvers depend only on the network's shape",
        "speed",
        "ideal",
        "slot",
        "slots",
        "power",
        "noise",
        "snr",
    )
    source = given.source(path, file)
    if routing := routing_arguments(source, Goal(commodities=commodities, zones=zones), "bsum-m"):
        specs = zone_specs(**routing[0])
    else:
        trace = source.with_network()
        specs = specs_for(network_of(trace), shape_of(trace.shape), method or [], parsed(option))
    make_folder(out)
    add_to_bundle(specs, out)
    if json:
        solvers = [{"model": spec.model, "shape": spec.shape} for spec in specs]
        terminal.show_json({"format_version": FORMAT_VERSION, "path": str(out), "solvers": solvers})
    else:
        terminal.show(map(str, specs), f"Wrote {out}. Use it with --bundle or COBEAM_BUNDLE.")
