from pathlib import Path
from typing import Annotated

import typer

from cobeam.edge.transport.security import make_keys
from cobeam_cli import terminal


def keys(folder: Annotated[Path, typer.Argument(help="Where to write them.")]) -> None:
    """Make CURVE keys for a service and its clients."""
    make_keys(folder)
    terminal.show(
        f"Wrote {folder}. A radio needs server.key and client.key_secret; keep the secrets private."
    )
