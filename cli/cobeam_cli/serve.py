from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.edge.addresses import DEFAULT_ADDRESS
from cobeam.problem import shape_of
from cobeam_cli import terminal
from cobeam_cli.options import FileOptions, Json, Keys, MethodOptions, TraceOptions, parsed
from cobeam_hil.traces.formats import network_file
from cobeam_hil.traces.trace import DEFAULT_SLOT, network_of

_LISTEN = "tcp://HOST:PORT, ipc://PATH or shm://NAME."


def serve(
    file: FileOptions,
    given: TraceOptions,
    path: Annotated[
        Path | None, typer.Argument(help="network.toml, or a recording whose network to serve.")
    ] = None,
    listen: Annotated[str | None, typer.Option(help=_LISTEN, show_default=DEFAULT_ADDRESS)] = None,
    method: Annotated[str | None, typer.Option(help="Any method.", show_default="pricing")] = None,
    threads: Annotated[int | None, typer.Option(help="Threads that share the subbands.")] = None,
    option: MethodOptions = None,
    keys: Keys = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow other addresses than loopback without keys.")
    ] = False,
    metrics: Annotated[
        str | None, typer.Option(help="PORT or HOST:PORT of /metrics and /healthz.")
    ] = None,
    cpu: Annotated[int | None, typer.Option(help="Pin the slot loop to this CPU.")] = None,
    lock_memory: Annotated[
        bool, typer.Option("--lock-memory", help="Keep its pages in memory.")
    ] = False,
    sleep: Annotated[
        bool, typer.Option("--sleep", help="Sleep between reports instead of spinning.")
    ] = False,
    json: Json = False,
) -> None:
    """Answer a radio's channel reports with precoders, until SIGTERM."""
    from cobeam.edge import daemon

    source = given.source(path, file)
    fields: dict[str, Any]
    if path is not None and network_file.describes_service(path):
        source.only("a network file", "path")
        fields = network_file.read(path)
    else:
        trace = source.with_network()
        fields = {
            "net": network_of(trace),
            "shape": shape_of(trace.shape),
            "deadline": trace.slot or DEFAULT_SLOT,
        }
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
