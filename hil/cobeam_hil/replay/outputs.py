"""Per-slot results and precoders, written as a replay goes."""

import csv
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam.extras import need
from cobeam.problem import shape_of
from cobeam_hil.common.atomic import replacing
from cobeam_hil.radio.schedule import air_time
from cobeam_hil.replay.engine import Observer
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.totals import STATUS_NAMES, USAGE, Batch
from cobeam_hil.traces.formats.arrays import native
from cobeam_hil.traces.formats.arrays.numpy_files import refuse_channels
from cobeam_hil.traces.trace import Trace, labels_of, network_of

CSV_VERSION = PRECODERS_VERSION = 1
_COLUMNS = ("slot", "method", "status", "missed", "iterations", "stale_subbands")
_COLUMNS_AFTER = ("wake_us", "latency_us", "sum_rate")
_BLOCK_COLUMNS = ("slot", "method", "user", "mcs", "block_bits", "carried_bits", "decoded")


def of_the_first(observe: Observer) -> Observer:
    """For the method that a report is about, whose batches come first."""
    names: list[str] = []

    def filtered(batch: Batch) -> None:
        names[:] = names or [batch.method]
        if batch.method in names:
            observe(batch)

    return filtered


@contextmanager
def table_file(path: Path, columns: list[str]) -> Iterator[Any]:
    """A CSV writer."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        yield writer


@contextmanager
def block_table(path: Path, trace: Trace, settings: Settings) -> Iterator[Observer]:
    """A CSV row for each transport block."""
    with table_file(path, [*_BLOCK_COLUMNS, "format_version"]) as writer:

        def observe(batch: Batch) -> None:
            columns = (column.astype(int).tolist() for column in (batch.blocks or ())[:5])
            rows = zip(*columns, strict=True)
            writer.writerows((batch.first, batch.method, *row, CSV_VERSION) for row in rows)

        yield observe


@contextmanager
def slot_table(path: Path, trace: Trace, settings: Settings) -> Iterator[Observer]:
    """A CSV row per slot and method."""
    # The prefix keeps a spreadsheet from taking a user's name for a formula.
    names = labels_of(trace).user_names or map(str, range(trace.shape[1]))
    users = ["rate_" + "".join(c if c.isalnum() else "_" for c in name) for name in names]
    if len(set(users)) < len(users):
        users = [f"{name}_{i}" for i, name in enumerate(users)]
    last = ("format_version", *USAGE, "delivered_sum_rate")
    with table_file(path, [*_COLUMNS, *_COLUMNS_AFTER, *users, *last]) as writer:

        def observe(batch: Batch) -> None:
            for i, (record, rates) in enumerate(zip(batch.records, batch.rates, strict=True)):
                status = STATUS_NAMES[int(record["status"])]
                counts = int(batch.missed[i]), record["iterations"], record["stale_subbands"]
                times = record["woke"] / 1e3, record["finished"] / 1e3
                row = (batch.first + i, batch.method, status, *counts, *times, rates.sum(), *rates)
                writer.writerow([*row, CSV_VERSION, *batch.usage[i], batch.delivered[i].sum()])

        yield observe


@contextmanager
def precoder_file(path: Path, trace: Trace, settings: Settings) -> Iterator[Observer]:
    """What was transmitted, as (slots, subbands, antennas, users), and streams if there are rx."""
    shape = shape_of(trace.shape, settings.streams).precoder

    def for_everybody(batch: Batch) -> ComplexArray:
        if batch.users is None:
            return batch.precoders
        whole = np.zeros((1, *shape), trace.dtype)
        whole[..., batch.users] = batch.precoders
        return whole

    if path.suffix.lower() in (".h5", ".hdf5"):
        h5py = need("h5py", "traces", "writing HDF5")
        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            file.attrs.update(format="cobeam-precoders", version=PRECODERS_VERSION)
            dataset = cache(lambda method: native.slot_dataset(file, method, shape, trace.dtype))
            yield lambda batch: native.append(dataset(batch.method), for_everybody(batch))
        return
    if path.suffix.lower() != ".npy" or len(settings.methods) > 1:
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
            array.write(for_everybody(batch).data)
            write_header(batch.first + len(batch.precoders))

        write_header(0)
        yield of_the_first(observe)


@contextmanager
def capture(path: Path, trace: Trace, settings: Settings) -> Iterator[Observer]:
    """The fronthaul's messages, as a pcap file."""
    encoder = settings.encoder(network_of(trace), air_time(trace))
    if encoder is None or len(settings.methods) > 1:
        raise ValueError("pcap needs --encoding, and one method")
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(encoder.pcap_header())
        yield of_the_first(
            lambda batch: file.writelines(
                map(encoder.pcap, batch.unrounded, itertools.count(batch.first))
            )
        )
