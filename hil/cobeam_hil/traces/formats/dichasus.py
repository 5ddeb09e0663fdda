"""DICHASUS recordings: one user, and a record of (antennas, tones, re/im) per instant."""

import json
from collections import Counter
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats import packets, tfrecord
from cobeam_hil.traces.formats.numpy_files import OnDemand
from cobeam_hil.traces.formats.packets import CORRUPT, Packet
from cobeam_hil.traces.formats.request import Request, naming_errors
from cobeam_hil.traces.formats.text import read_text
from cobeam_hil.traces.formats.tfrecord import CorruptRecordError
from cobeam_hil.traces.trace import ReaderTrace, Trace, TraceError, copy_with

# Records are checked on opening up to this many bytes in all. Later ones are checked when read.
_CHECK_FIRST = 256 << 20


def read(request: Request) -> Trace:
    request.refuse("axes")
    path, key = request.path, (request.key or "csi").encode()
    file, problems = OnDemand.of(path), Counter[str]()
    records, times = _survey(file(), key, problems)
    records = packets.usual_shape(records, problems, "a DICHASUS TFRecord file")
    usual: Any = records[0].shape
    antennas, tones, _ = usual
    rotation, calibration = _calibration(request, antennas, tones)
    arrays, arrangement = _arrays(path.with_name("spec.json"), antennas)
    order = [antenna for array in arrays for antenna in array] or list(range(antennas))

    def decode(start: int, stop: int) -> ComplexArray:
        h = np.full((stop - start, tones, 1, len(order)), np.nan, np.complex64)
        for slot, record in enumerate(records[start:stop]):
            try:
                pairs = _csi(tfrecord.example(file(), record), key)
            except CorruptRecordError:
                continue  # stays NaN, which a replay counts
            if pairs.shape == usual:
                with np.errstate(invalid="ignore", over="ignore"):
                    csi = np.fft.fftshift(pairs[..., 0] + 1j * pairs[..., 1], axes=1)
                    h[slot, :, 0] = (csi * rotation)[order].T
        return h

    step = packets.usual_step(times)
    provenance = packets.captured(path, f"DICHASUS, {calibration}, {arrangement}", step, problems)
    trace = ReaderTrace(decode, len(records), (tones, 1, len(order)), "F", provenance, slot=step)
    return copy_with(trace, stations=tuple(len(array) for array in arrays) or None)


def _csi(features: dict[bytes, memoryview], key: bytes) -> NDArray[Any]:
    if key not in features:
        raise CorruptRecordError(f"it has no feature {key.decode()}")
    pairs = tfrecord.tensor(features[key])
    if pairs.ndim != 3 or pairs.shape[2] != 2 or pairs.dtype.kind != "f":
        raise CorruptRecordError(f"its tensor is {pairs.shape}, not (antennas, tones, 2)")
    return pairs


def _survey(
    file: IO[bytes], key: bytes, problems: Counter[str]
) -> tuple[list[Packet], list[float]]:
    """The good records with their shapes. Equal lengths mean equal shapes, so few are parsed."""
    records, times = [], []
    shape_of: dict[int, tuple[int, ...]] = {}
    cause = None
    for record in tfrecord.scan(file, problems):
        if record.offset < _CHECK_FIRST or record.length not in shape_of:
            try:
                features = tfrecord.example(file, record)
                shape_of[record.length] = _csi(features, key).shape
                times.append(tfrecord.number(features.get(b"time", memoryview(b""))))
            except CorruptRecordError as error:
                problems[CORRUPT] += 1
                cause = cause or error
                continue
        records.append(record._replace(shape=shape_of[record.length]))
    if cause and not records:
        raise TraceError(f"no record can be read; as for the first, {cause}")
    return records, times


def _calibration(request: Request, antennas: int, tones: int) -> tuple[Any, str]:
    """exp(j (2 pi sto k / tones + cpo)) for each antenna and tone k."""
    path = request.offsets or request.path.with_name(f"reftx-offsets-{request.path.stem}.json")
    if request.offsets is None and not path.exists():
        return 1, f"not calibrated (no {path.name} beside it; see --offsets)"
    with naming_errors(path):
        offsets = json.loads(read_text(path))
        timing, phase = (np.array(offsets.get(name, []), float) for name in ("sto", "cpo"))
        if not timing.shape == phase.shape == (antennas,) or not np.isfinite([timing, phase]).all():
            raise TraceError(f"sto and cpo must each hold a number for each of {antennas} antennas")
    turns = 2 * np.pi * np.outer(timing, np.arange(tones) / tones) + phase[:, None]
    return np.exp(1j * turns).astype(np.complex64), f"calibrated by {path.name}"


def _arrays(path: Path, antennas: int) -> tuple[list[list[int]], str]:
    """The stored antennas of each array, row by row."""
    if not path.exists():
        return [], "antennas in stored order (no spec.json beside it)"
    with naming_errors(path):
        spec = json.loads(read_text(path))
        arrays = [
            [int(a) for row in array["assignments"] for a in row] for array in spec["antennas"]
        ]
        used = [antenna for array in arrays for antenna in array]
        if len(set(used)) < len(used) or not set(used) <= set(range(antennas)):
            raise TraceError(f"assignments must name each of {antennas} antennas at most once")
    return arrays, f"{len(arrays)} arrays from {path.name}"
