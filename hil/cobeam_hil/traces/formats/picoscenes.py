"""PicoScenes logs. Receive chains are the station's antennas, and streams the users."""

from collections import Counter
from pathlib import Path

import numpy as np

from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.isolated import Arrays, call_isolated
from cobeam_hil.traces.formats.packets import OTHER_SHAPE, TRUNCATED, UNREADABLE_TAIL, Packet
from cobeam_hil.traces.formats.request import Request
from cobeam_hil.traces.trace import Trace, in_memory

_MAGIC = (0x20150315).to_bytes(4, "little")


def read(request: Request) -> Trace:
    request.refuse("key", "axes")
    packets.csiread()
    problems, records, at = Counter[str](), [], 0
    with packets.contents(request.path) as data:
        while at < len(data):
            length = 4 + int.from_bytes(data[at : at + 4], "little")
            if not _MAGIC.startswith(data[at + 4 : at + 8]) or length < 12:
                problems[UNREADABLE_TAIL] += len(data) - at
                break
            if at + length > len(data):
                problems[TRUNCATED] += 1
                break
            records.append(Packet(at, length, None))
            at += length
        records = packets.usual_shape(records, problems, "a PicoScenes log")
        with packets.as_file(data[r.offset : r.offset + r.length] for r in records) as file:
            decoded = call_isolated(_decode, Path(file))
    csi = decoded["csi"]
    problems[OTHER_SHAPE] += len(records) - len(csi)
    step = packets.usual_step(decoded["microseconds"] * 1e-6)
    provenance = packets.captured(request.path, "PicoScenes, raw values", step, problems)
    return in_memory(csi.swapaxes(2, 3), provenance, step)


def _decode(path: Path) -> Arrays:
    """Reads the sizes first: with a wrong size, csiread returns zeros and no error."""
    survey = packets.csiread().Picoscenes(str(path), if_report=False)
    survey.read()
    info = survey.raw["CSI"]["Info"]
    columns = (info["NumTones"], info["NumRx"], info["NumTx"] + info["NumESS"])
    sizes = list(zip(*(column.tolist() for column in columns), strict=True))
    usual, _ = Counter(sizes).most_common(1)[0]
    log = packets.csiread().Picoscenes(str(path), {"CSI": usual}, if_report=False)
    log.read()
    kept = log.raw[np.array([size == usual for size in sizes])]
    return {
        "csi": kept["CSI"]["CSI"].astype(np.complex64),
        "microseconds": kept["RxSBasic"]["Timestamp"],
    }
