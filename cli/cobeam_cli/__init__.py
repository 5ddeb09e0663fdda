"""The `cobeam` command."""

import os
import sys
import warnings

from cobeam_cli import signals


def _tell(kind: str, message: str) -> None:
    print(f"{kind}: {''.join(c if c.isprintable() else ' ' for c in message)}", file=sys.stderr)


def main() -> None:
    """Exits with 2, and no traceback, on bad input, 130 on Ctrl-C and 143 on SIGTERM."""
    # Idle BLAS threads spin, and would take the processor from the slot loop.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        with signals.handled(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", str(message))
            from cobeam_cli.app import app

            app(prog_name="cobeam")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _tell("error", str(error) or repr(error))
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
