"""Resident memory of long and large replays."""

import ctypes
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import cobeam
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.formats.arrays import native
from cobeam_hil.traces.trace import read_chunks


def peak(who: int = resource.RUSAGE_SELF) -> float:
    """Megabytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(who).ru_maxrss * unit / 1e6


def resident(field: str, process: int | str = "self") -> float:
    """Megabytes, from Linux's VmRSS or VmHWM."""
    return float(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) / 1e3


def held() -> float:
    """Resident megabytes, after giving back freed memory, which a leak could fill unseen."""
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    return resident("VmRSS")


def growth(step: Callable[[int], object], steps: int) -> float:
    """The megabytes that the process gains after the first tenth of the steps."""
    before = 0.0
    for number in range(steps):
        step(number)
        if number == steps // 10:
            before = held()
    return held() - before


def million_slots(plan: Plan) -> Iterator[Figure]:
    slots = plan.size(1_000_000, 2000)
    trace = synthesize(stations=2, users=4, subbands=4, slots=slots, slot=20e-6)
    sizes: list[float] = []

    def watch(_: int) -> bool:
        sizes.append(held())
        return True

    replay(trace, Settings(), advance=watch)
    gained = sizes[-1] - sizes[len(sizes) // 10]
    yield Figure(f"replay of {slots} slots: MB gained after the first tenth", gained, at_most=2)

    assert trace.network is not None
    controller = cobeam.Controller(trace.network, 4, 4, max_iterations=1)
    channels = trace.read(0, 100)
    gained = growth(lambda slot: controller.step(channels[slot % 100]), slots)
    yield Figure(f"{slots} calls of step: MB gained likewise", gained, at_most=2)


def large_trace(plan: Plan) -> Iterator[Figure]:
    trace = synthesize(slots=plan.size(7200, 8))
    shape = (len(trace), *trace.shape)
    gigabytes = np.prod(shape) * trace.dtype.itemsize / 1e9
    for suffix in (".npy", ".h5"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "trace").with_suffix(suffix)
            if suffix == ".h5":
                native.write(trace, path)
            else:
                with path.open("wb") as file:
                    header = {"descr": trace.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(file, header)
                    file.writelines(chunk.data for chunk in read_chunks(trace, 0, len(trace)))
            replay(Source(path=path, antennas="4", snr="30").with_network(), Settings())
        yield Figure(f"{gigabytes:.1f} GB of {suffix}: peak MB so far", peak(), at_most=300)
