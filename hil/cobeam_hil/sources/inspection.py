"""What a file holds and how it would be read."""

from contextlib import suppress
from typing import Any

import numpy as np

from cobeam_hil.sources.repeats import phase_error_beside
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.formats import reader_of
from cobeam_hil.traces.formats.arrays.containers import open_container
from cobeam_hil.traces.formats.request import naming_errors
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.trace import TraceError


def inspect(source: Source) -> dict[str, Any]:
    """An array file that needs `key` or `axes` is still listed, with `problem` saying so."""
    found: dict[str, Any] = {"arrays": [], "trace": None, "problem": None, "phase_error": None}
    if source.path is not None and source.path.exists():
        with suppress(TraceError):  # another file's fault
            found["phase_error"] = phase_error_beside(source.path)
        with naming_errors(source.path):
            if reader_of(source.path) == "arrays":
                found["arrays"] = [
                    {"name": name, "shape": list(array.shape), "dtype": str(array.dtype)}
                    for name, array in open_container(source.path).arrays.items()
                ]
    try:
        trace = source.with_network() if source.describes_network() else source.open()
    except TraceError as error:
        if not found["arrays"]:
            raise
        return found | {"problem": str(error)}
    first = trace[0].astype(complex)
    power = float(np.mean(np.abs(first) ** 2)) if np.isfinite(first).all() else None
    return found | {"trace": summarise(trace), "first_slot_mean_power": power}
