"""Reports in words and tables, the same for the terminal and for HTML."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cobeam.arrays import counted

Report = dict[str, Any]
ORIGINS = {
    "measured": "measured channels",
    "synthetic": "synthetic channels",
    "unknown": "the file does not say if it is measured or synthetic",
}
_TOGETHER = {
    True: "the users are simultaneous",
    False: "the users were not recorded together",
    None: "it does not say if the users were recorded together",
}


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


def printable(text: str) -> str:
    """Text from a file, without control characters."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def about_trace(trace: Report) -> list[str]:
    facts = [ORIGINS[trace["origin"]]]
    if trace["users"] > 1:
        facts.append(_TOGETHER[trace["simultaneous"]])
    if trace["origin"] != "synthetic":
        facts.append("recorded clock" if trace["recorded_clock"] else "synthetic clock")
    rx = f" of {trace['rx']} antennas" if trace["rx"] > 1 else ""
    stations = (
        f" on {counted(len(trace['network']['antennas']), 'station')}" if trace["network"] else ""
    )
    slot = f" of {trace['slot_us']:g} us" if trace["slot_us"] else ""
    return [
        f"{trace['source']}: {'; '.join(facts)}.",
        f"{counted(trace['slots'], 'slot')}{slot}, {counted(trace['subbands'], 'subband')}, "
        f"{counted(trace['users'], 'user')}{rx}, "
        f"{counted(trace['antennas'], 'antenna')}{stations}.",
        *(f"Note: {note}." for note in trace["notes"]),
        *(f"Warning: {warning}." for warning in trace["warnings"]),
    ]


def about_phase_error(found: Report) -> list[str]:
    each = found["degrees_by_station"]
    return [
        f"The phase error between stations is at most {found['degrees']:.1f} degrees rms "
        f"({min(each):.1f} to {max(each):.1f} by station), from {found['stops']} stops that "
        f"{' and '.join(found['rounds'])} share. That includes what the rover misses a stop by."
    ]


def about_cluster(report: Report) -> list[str]:
    return [
        f"{report['method']} on {counted(report['servers'], 'server')} over "
        f"{report['transport']}: {report['sum_rate']:.2f} bit/s/Hz, which is "
        f"{report['share_of_centralized']:.1%} of the rate of one central server.",
        f"The servers exchanged {report['messages']} messages ({report['bytes_sent']} bytes) "
        f"in {counted(report['slots'], 'slot')}.",
    ]
