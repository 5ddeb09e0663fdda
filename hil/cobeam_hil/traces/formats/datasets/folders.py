"""Recordings that are folders: KU Leuven's samples and Harvard's WSR runs."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray
from cobeam.text.inputs import announce
from cobeam_hil.traces.calibrate import DEFAULT_SNR, with_snr
from cobeam_hil.traces.compose import Link, compose
from cobeam_hil.traces.formats.arrays import reader, techtile
from cobeam_hil.traces.formats.arrays.numpy_files import npy_array
from cobeam_hil.traces.formats.request import Request, naming_errors
from cobeam_hil.traces.formats.wifi import csi_tool
from cobeam_hil.traces.reshape import pick_antennas
from cobeam_hil.traces.trace import Provenance, ReaderTrace, Trace, TraceError, copy_with

_SAMPLE = "channel_measurement_*.npy"
_WSR_LOG = "csi_tx*.dat"


def read(request: Request) -> Trace:
    folder = request.path
    if samples := [*folder.glob(_SAMPLE), *folder.glob(f"samples/{_SAMPLE}")]:
        request.refuse("axes")
        announce(*samples)
        return _leuven(request, samples)
    if logs := sorted([*folder.glob(_WSR_LOG), *folder.glob(f"*/{_WSR_LOG}")]):
        request.refuse("key", "axes")
        announce(*logs)
        return _wsr(folder, logs)
    if len(lone := [*folder.glob("*.nc"), *folder.glob(f"{techtile.PAIRED_ROUTE}.npy")]) == 1:
        return reader.read(replace(request, path=lone[0]))
    raise TraceError(f"this folder has no samples/{_SAMPLE} and no {_WSR_LOG}; name a file in it")


def is_published_sample(path: Path) -> bool:
    """Whether its name is that of an array in one of the measured sets."""
    return path.match(_SAMPLE) or path.stem == techtile.PAIRED_ROUTE


def _leuven(request: Request, samples: list[Path]) -> Trace:
    """A file of (antennas, tones) per position, or per scenario, user and sample if nomadic."""
    names = {int(m[0]): p.absolute() for p in samples if (m := re.search(r"\d+$", p.stem))}
    if not names:
        raise TraceError("its samples are not numbered")
    note = "KU Leuven samples in order of their numbers; for the nomadic set pass --key SCENARIO"
    slots = [[number] for number in sorted(names)]
    missing = max(names) - min(names) + 1 - len(names)
    if request.key is not None:
        scenarios = sorted({str(number // 10_000) for number in names})
        if request.key not in scenarios:
            raise TraceError(
                f"key must be a scenario ({', '.join(scenarios)}), got {request.key!r}"
            )
        own = [number for number in names if number // 10_000 == int(request.key)]
        users, times = sorted({n // 1000 for n in own}), sorted({n % 1000 for n in own})
        slots = [[1000 * user + time for user in users] for time in times]
        slots = [slot for slot in slots if all(number in names for number in slot)]
        note, missing = f"KU Leuven nomadic scenario {request.key}", len(times) - len(slots)
    probes = (names[slot[0]] for slot in slots[:: max(1, len(slots) // 9)])
    shapes = [sample.shape for sample in map(_sample, probes) if sample is not None]
    if not shapes:
        raise TraceError("its samples are not complex arrays of (antennas, tones)")
    antennas, tones = shape = max(shapes, key=shapes.count)
    # A sample of another shape, or a truncated one, has another size.
    sizes = {number: names[number].stat().st_size for slot in slots for number in slot}
    values, counts = np.unique(list(sizes.values()), return_counts=True)
    usual = values[counts.argmax()]
    kept = [slot for slot in slots if all(sizes[number] == usual for number in slot)]

    def load(start: int, stop: int) -> ComplexArray:
        h = np.full((stop - start, tones, len(slots[0]), antennas), np.nan, complex)
        for row, slot in enumerate(kept[start:stop]):
            for user, number in enumerate(slot):
                if (sample := _sample(names[number])) is not None and sample.shape == shape:
                    h[row, :, user] = sample.T
        return h

    problems = {
        "missing samples": missing,
        "samples left out for being truncated or of another shape": len(slots) - len(kept),
    }
    together = True if request.key is not None else None
    provenance = Provenance(request.path.name, "measured", together, notes=(note,))
    return ReaderTrace(
        load, len(kept), (tones, len(slots[0]), antennas), complex, provenance.counting(problems)
    )


def _sample(path: Path) -> ComplexArray | None:
    try:
        with naming_errors(path):
            array = npy_array(path)
            return array.whole() if len(array.shape) == 2 and array.dtype.kind == "c" else None
    except TraceError:
        return None


def _wsr(folder: Path, logs: list[Path]) -> Trace:
    """A station per logging node and a user per run, on chain A, the only one with an antenna."""

    def node(log: Path) -> str:
        return log.stem.split("_")[1]

    def run(log: Path) -> tuple[str, ...]:
        return log.parent.resolve().name, *log.stem.split("_")[2:]

    stations, runs = sorted(set(map(node, logs))), sorted(set(map(run, logs)))
    links = []
    for log in logs:
        with naming_errors(log):
            chain = pick_antennas(csi_tool.read(Request(log, rescale=True)), [0])
            if chain.shape[1] != 1:
                raise TraceError(f"expected one stream, got {chain.shape[1]}")
        links.append(Link(chain, runs.index(run(log)), stations.index(node(log))))
    trace = compose(folder.resolve().name, links, len(runs), len(stations))
    note = "WSR runs: a noncoherent station per node (chain A) and a user per run"
    places = [name[0] for name in runs]
    trace = copy_with(
        trace,
        provenance=replace(trace.provenance, simultaneous=len(runs) == 1).noting(note),
        station_names=tuple(stations),
        user_names=tuple(places if len(set(places)) == len(runs) else map(" ".join, runs)),
    )
    return with_snr(trace, Network([1] * len(stations), 1.0, 1.0, "noncoherent"), DEFAULT_SNR)
