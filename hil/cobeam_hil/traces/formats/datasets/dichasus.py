"""DICHASUS recordings: one user, and a record of (antennas, tones, re/im) per instant."""

import math
import mmap
import re
from collections import Counter
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray, counted
from cobeam.text.decoding import read_json
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.arrays.numpy_files import OnDemand
from cobeam_hil.traces.formats.datasets import tfrecord
from cobeam_hil.traces.formats.datasets.tfrecord import CorruptRecordError
from cobeam_hil.traces.formats.packets import CORRUPT, Packet
from cobeam_hil.traces.formats.request import Request, UnreadRecordingError, naming_errors
from cobeam_hil.traces.trace import Trace, TraceError, copy_with

# Records are checked on opening up to this many bytes in all. Later ones are checked when read.
_CHECK_FIRST = 256 << 20
_OFFSETS = "reftx-offsets-"


def read(request: Request) -> Trace:
    request.refuse("axes")
    path, key = request.path, (request.key or "csi").encode()
    file, problems = OnDemand.of(path), Counter[str]()
    records = packets.usual(_survey(file(), key, problems), problems, "a DICHASUS TFRecord file")
    records, ordering = _by_time(records, problems)
    usual = records[0].shape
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

    note = f"DICHASUS, {calibration}, {arrangement}{ordering}"
    trace = packets.captured(path, records, decode, (tones, 1, len(order)), note, problems)
    return copy_with(trace, stations=tuple(len(array) for array in arrays) or None)


def _csi(features: dict[bytes, memoryview], key: bytes) -> NDArray[Any]:
    if key not in features:
        raise CorruptRecordError(f"it has no feature {key.decode()}")
    pairs = tfrecord.tensor(features[key])
    if pairs.ndim != 3 or pairs.shape[2] != 2 or pairs.dtype.kind != "f":
        raise CorruptRecordError(f"its tensor is {pairs.shape}, not (antennas, tones, 2)")
    return pairs


def _survey(file: IO[bytes], key: bytes, problems: Counter[str]) -> list[Packet]:
    """The good records, with their shapes and times."""
    pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    pages.madvise(mmap.MADV_RANDOM)
    records, cause, names = [], None, None
    for record in tfrecord.scan(file, problems):
        try:
            if record.offset < _CHECK_FIRST:
                features = tfrecord.example(file, record)
            else:
                pages.madvise(mmap.MADV_DONTNEED)
                features = tfrecord.features(memoryview(pages)[record.offset :][: record.length])
            names = names or [name.decode(errors="replace") for name in features]
            seconds = tfrecord.number(features.get(b"time", memoryview(b"")))
            records.append(record._replace(shape=_csi(features, key).shape, seconds=seconds))
        except CorruptRecordError as error:
            problems[CORRUPT] += 1
            cause = cause or error
    if names and not records:
        raise UnreadRecordingError(
            f"it is a TFRecord file of {', '.join(names[:12])}, but not in the layout of DICHASUS: "
            f"{cause}. Choose a feature with --key, or parse it with TensorFlow and save the "
            "channel as .npy"
        )
    if cause and not records:
        raise TraceError(f"no record can be read; as for the first, {cause}")
    return records


def _by_time(records: list[Packet], problems: Counter[str]) -> tuple[list[Packet], str]:
    """Files from before the second revision of the sets are in no order."""
    timed = [record for record in records if math.isfinite(record.seconds)]
    if not timed:
        return records, ""
    problems["records left out for having no time"] = len(records) - len(timed)
    ordered = sorted(timed, key=lambda record: record.seconds)
    return ordered, "" if ordered == timed else ", put in order of time"


def _offsets_beside(recording: Path) -> Path:
    """The recording's own file, or else its set's, in whose name an x stands for any character."""
    own = recording.with_name(f"{_OFFSETS}{recording.stem}.json")
    if own.exists():
        return own
    fitting = [
        path
        for path in sorted(recording.parent.glob(f"{_OFFSETS}*.json"))
        if re.match(
            re.escape(path.stem.removeprefix(_OFFSETS)).replace("x", ".") + r"(?![^\W_])",
            recording.stem,
        )
    ]
    return min(fitting, key=lambda path: (path.stem.count("x"), -len(path.stem)), default=own)


def _calibration(request: Request, antennas: int, tones: int) -> tuple[Any, str]:
    """exp(j (2 pi sto k / tones + cpo)) for each antenna and tone k."""
    path = request.offsets or _offsets_beside(request.path)
    if request.offsets is None and not path.exists():
        return 1, f"not calibrated (no {path.name} beside it; see --offsets)"
    with naming_errors(path):
        offsets = read_json(path)
        try:
            timing, phase = (np.array(offsets[name], float) for name in ("sto", "cpo"))
        except (KeyError, TypeError, ValueError):
            timing = phase = np.zeros(0)
        if not timing.shape == phase.shape == (antennas,) or not np.isfinite([timing, phase]).all():
            raise TraceError(f"sto and cpo must each hold a number for each of {antennas} antennas")
    turns = 2 * np.pi * np.outer(timing, np.arange(tones) / tones) + phase[:, None]
    return np.exp(1j * turns).astype(np.complex64), f"calibrated by {path.name}"


def _arrays(path: Path, antennas: int) -> tuple[list[list[int]], str]:
    """The stored antennas of each array, row by row."""
    if not path.exists():
        return [], "antennas in stored order (no spec.json beside it)"
    with naming_errors(path):
        spec = read_json(path)
        try:
            arrays = [[int(a) for row in s["assignments"] for a in row] for s in spec["antennas"]]
        except (KeyError, TypeError, ValueError):
            raise TraceError("it needs antennas, each with rows of assignments") from None
        used = [antenna for array in arrays for antenna in array]
        if len(set(used)) < len(used) or not set(used) <= set(range(antennas)):
            raise TraceError(f"assignments must name each of {antennas} antennas at most once")
    return arrays, f"{counted(len(arrays), 'array')} from {path.name}"
