import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.edge.server import network_file
from cobeam.edge.server.engines import Tracking
from cobeam.edge.transport.addresses import DEFAULT_ADDRESS
from cobeam.problem import shape_of
from cobeam_cli import terminal
from cobeam_cli.options import FileOptions, Json, Keys, MethodOptions, TraceOptions, parsed
from cobeam_hil.radio.schedule import resource_blocks_of
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.trace import DEFAULT_SLOT, labels_of, network_of

_LISTEN = "tcp://HOST:PORT, ipc://PATH or shm://NAME."


def serve(
    file: FileOptions,
    given: TraceOptions,
    path: Annotated[
        Path | None, typer.Argument(help="network.toml, or a recording whose network to serve.")
    ] = None,
    listen: Annotated[str | None, typer.Option(help=_LISTEN, show_default=DEFAULT_ADDRESS)] = None,
    method: Annotated[
        str | None, typer.Option(help="The method for channel reports.", show_default="pricing")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(help="How many threads divide the subbands.")
    ] = None,
    option: MethodOptions = None,
    tones: Annotated[
        int | None, typer.Option(help="How many tones of each subband a sounding has.")
    ] = None,
    layers: Annotated[
        int | None,
        typer.Option(help="Turn the scheduler on, with at most so many users in a slot."),
    ] = None,
    mcs_table: Annotated[str | None, typer.Option(help="The MCS table: 256qam or 64qam.")] = None,
    block_errors: Annotated[
        str | None, typer.Option(help="The fraction of lost blocks to aim at, such as 10%.")
    ] = None,
    resource_blocks: Annotated[
        int | None, typer.Option(help="How many resource blocks the carrier has.")
    ] = None,
    keys: Keys = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond this host even without keys.")
    ] = False,
    metrics: Annotated[
        str | None, typer.Option(help="Serve /metrics and /healthz on this PORT or HOST:PORT.")
    ] = None,
    cpu: Annotated[int | None, typer.Option(help="Pin the slot loop to this CPU.")] = None,
    lock_memory: Annotated[
        bool, typer.Option("--lock-memory", help="Keep the service from being swapped out.")
    ] = False,
    sleep: Annotated[
        bool, typer.Option("--sleep", help="Sleep between reports instead of spinning.")
    ] = False,
    json: Json = False,
) -> None:
    """Answer a radio's reports or soundings with precoders, until SIGTERM."""
    from cobeam.edge.server import daemon

    # Its log is in JSON, and begins with the line that says that it is ready.
    with warnings.catch_warnings(record=True) as unused:
        fields = _described(given.source(path, file), given)
    fields["warnings"] = tuple(str(warning.message) for warning in unused)
    typed = {
        "tones": tones,
        "layers": layers,
        "mcs_table": mcs_table,
        "block_errors": block_errors,
        "resource_blocks": resource_blocks,
    }
    changes = {name: value for name, value in typed.items() if value is not None}
    fields["tracking"] = network_file.tracking_from(
        changes, fields["tracking"], fields.pop("carrier")
    )
    flags = {"listen": listen, "method": method, "threads": threads, "keys": keys}
    fields |= {name: value for name, value in flags.items() if value is not None}
    fields["options"] = fields.get("options", {}) | parsed(option)
    fields |= {
        "insecure": insecure,
        "metrics": metrics,
        "cpu": cpu,
        "lock_memory": lock_memory,
        "spin": not sleep,
    }
    counts = daemon.serve(daemon.Settings(**fields))
    if json:
        terminal.show_json({"format_version": 1} | counts)


def _described(source: Source, given: TraceOptions) -> dict[str, Any]:
    """Fields of the service's settings, and the resource blocks of its `carrier`."""
    if source.path is not None and network_file.describes_service(source.path):
        source.only("a network file", "path")
        return network_file.read(source.path)
    if not (given.snr or given.serving):  # which are found from the channels
        given.warn_of("a service takes only the network, and not the channels", "speed", "slots")
    trace = source.with_network()
    radio = labels_of(trace).radio
    return {
        "net": network_of(trace),
        "shape": shape_of(trace.shape),
        "deadline": trace.slot or DEFAULT_SLOT,
        "tracking": Tracking(tones=radio.tones, max_rate=radio.max_rate),
        "carrier": resource_blocks_of(trace),
    }
