from dataclasses import replace

from cobeam_cli.convert import Output, save
from cobeam_cli.options import Json, TraceOptions

_SLOTS = 200  # 110 MB of the largest scenario


def synth(out: Output, given: TraceOptions, json: Json = False) -> None:
    """Write a synthetic scenario (200 slots by default) in cobeam's own format."""
    slots = _SLOTS if given.slots is None else given.slots
    save(replace(given.source(None), slots=slots), out, json)
