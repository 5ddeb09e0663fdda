"""Per-slot results and precoders, written as a replay goes."""

import csv
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cobeam.extras import need
from cobeam.problem import shape_of
from cobeam_hil.common.atomic import replacing
from cobeam_hil.replay import usage
from cobeam_hil.replay.run import STATUS_NAMES, Batch
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.formats.arrays import native
from cobeam_hil.traces.formats.arrays.numpy_files import refuse_channels
from cobeam_hil.traces.trace import DEFAULT_SLOT, Trace, labels_of, network_of

CSV_VERSION = PRECODERS_VERSION = 1
Observer = Callable[[Batch], None]
_COLUMNS = ("slot", "method", "status", "missed", "iterations", "stale_subbands")
_COLUMNS_AFTER = ("wake_us", "latency_us", "sum_rate")


@contextmanager
def slot_table(path: Path, trace: Trace) -> Iterator[Observer]:
    """A CSV row per slot and method."""
    # The prefix keeps a spreadsheet from taking a user's name for a formula.
    names = labels_of(trace).user_names or map(str, range(trace.shape[1]))
    users = ["rate_" + "".join(c if c.isalnum() else "_" for c in name) for name in names]
    if len(set(users)) < len(users):
        users = [f"{name}_{i}" for i, name in enumerate(users)]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        last = ("format_version", *usage.NAMES, "delivered_sum_rate")
        writer.writerow([*_COLUMNS, *_COLUMNS_AFTER, *users, *last])

        def observe(batch: Batch) -> None:
            for i, (record, rates) in enumerate(zip(batch.records, batch.rates, strict=True)):
                status = STATUS_NAMES[record["status"]]
                counts = int(batch.missed[i]), record["iterations"], record["stale_subbands"]
                times = record["woke"] / 1e3, record["finished"] / 1e3
                row = (batch.first + i, batch.method, status, *counts, *times, rates.sum(), *rates)
                writer.writerow([*row, CSV_VERSION, *batch.usage[i], batch.delivered[i].sum()])

        yield observe


@contextmanager
def precoder_file(path: Path, trace: Trace, settings: Settings) -> Iterator[Observer]:
    """What was transmitted, as (slots, subbands, antennas, users), and streams if there are rx."""
    shape, methods = shape_of(trace.shape, settings.streams).precoder, settings.methods
    methods = ("service",) if settings.connect else methods
    if path.suffix.lower() in (".h5", ".hdf5"):
        h5py = need("h5py", "traces", "writing HDF5")
        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            file.attrs.update(format="cobeam-precoders", version=PRECODERS_VERSION)
            datasets = {m: native.slot_dataset(file, m, shape, trace.dtype) for m in methods}
            yield lambda batch: native.append(datasets[batch.method], batch.precoders)
        return
    if path.suffix.lower() != ".npy" or len(methods) > 1:
        raise ValueError(f"precoders must go to .h5, or to .npy for one method, got {path}")
    refuse_channels(path, shape)
    with replacing(path) as temporary, temporary.open("wb") as array:

        def write_header(slots: int) -> None:
            # NumPy pads the header so that the first axis can grow in place.
            array.seek(0)
            header = {"descr": trace.dtype.str, "fortran_order": False, "shape": (slots, *shape)}
            np.lib.format.write_array_header_1_0(array, header)
            array.seek(0, 2)

        def observe(batch: Batch) -> None:
            array.write(batch.precoders.data)
            write_header(batch.first + len(batch.precoders))

        write_header(0)
        yield observe


@contextmanager
def capture(path: Path, trace: Trace, settings: Settings) -> Iterator[Observer]:
    """The fronthaul's messages, as a pcap file."""
    encoder = settings.encoder(network_of(trace), trace.slot or DEFAULT_SLOT)
    if encoder is None or len(settings.methods) > 1:
        raise ValueError("pcap needs --encoding, and one method")
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(encoder.pcap_header())
        yield lambda batch: file.writelines(
            map(encoder.pcap, batch.unrounded, itertools.count(batch.first))
        )
