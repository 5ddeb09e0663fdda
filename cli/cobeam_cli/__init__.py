"""The `cobeam` command."""

import os
import sys

from cobeam_cli import signals


def main() -> None:
    """Exits with 2, and no traceback, on bad input, 130 on Ctrl-C and 143 on SIGTERM."""
    # Idle BLAS threads spin, and would take the processor from the slot loop.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        with signals.handled():
            from cobeam_cli.app import app

            app(prog_name="cobeam")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = "".join(c if c.isprintable() else " " for c in str(error) or repr(error))
        print(f"error: {message}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
