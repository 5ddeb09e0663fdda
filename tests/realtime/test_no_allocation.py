import ctypes
import json
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from cobeam import Network, _core
from cobeam.edge import Client
from cobeam.edge.server import engines
from cobeam.edge.server.service import Service
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.wire import Description
from cobeam.problem import Shape
from cobeam.ran.packer import Packer
from cobeam.realtime.engine import Engine, EngineSettings
from cobeam.realtime.link_adaptation import Scheduling
from cobeam.realtime.slot_loop import Requests, SlotLoop
from cobeam.realtime.tracker import Sounding, new_tracker
from support import COMPILED, ROOT, gaussian, python


def in_slots(counter, engine, requests, payload=None):
    """With all the time that they need, and then with none."""
    unwrap = ctypes.pythonapi.PyCapsule_GetPointer
    unwrap.argtypes, unwrap.restype = [ctypes.py_object, ctypes.c_char_p], ctypes.c_void_p
    counter.allocations_in_slots.argtypes = [ctypes.c_void_p, ctypes.c_int64]
    out = np.zeros((len(requests.soundings), *engine.precoding.shape.precoder), np.complex64)
    loop, counted = SlotLoop(engine, 1e3, profile=True, payload=payload), 0
    for start in (2**62, _core.now() - 10**9):
        batch, _ = loop.prepare(requests, out)
        slots = unwrap(batch.capsule(), b"cobeam.slots")
        counted += abs(counter.allocations_in_slots(slots, start))
    assert out.any()
    return counted


def count():
    """Runs in the process that has the counter preloaded."""
    counter = ctypes.CDLL(None)
    plain = gaussian(0, 20, 5, 12)
    collinear = 1e4 * (plain[:, :1] + 1e-4 * plain)
    one_lost = np.where(np.arange(5)[:, None] == 2, np.nan, plain)
    slots = [
        h.astype(np.complex64)
        for h in (plain, plain, collinear, one_lost, np.nan * plain, 0 * plain, plain)
    ]
    mask, wide = gaussian(1, 5, 3).real > -0.5, [np.stack([h, h.conj()], axis=2) for h in slots]
    setting_up = stepping = 0
    for method in COMPILED:
        for net in (Network([4] * 3, 1, 0.1), Network([8, 2, 2], 1, 0.1, [0, 1, 0], mask)):
            for threads in (1, 2):
                before = counter.allocations()
                settings = EngineSettings(method=method, threads=threads, max_iterations=4)
                engine = Engine(net, Shape(20, 5, 12), settings)
                setting_up += counter.allocations() - before
                stepping += in_slots(counter, engine, Requests(0, [[]] * 7, np.array(slots)))
    for method in ("pricing", "wmmse", "rzf", "rzf-power"):
        engine = Engine(
            net, Shape(20, 5, 12, 2, 2), EngineSettings(method=method, max_iterations=4)
        )
        stepping += in_slots(counter, engine, Requests(0, [[]] * 7, np.array(wide)))
    for rx, settings in (
        (None, EngineSettings(max_rate=3, max_iterations=2)),
        (2, EngineSettings(max_rate=3, max_iterations=2)),
        (None, EngineSettings(method="rzf")),
        (None, EngineSettings(scheduling=Scheduling(layers=2))),
        (None, EngineSettings(method="wmmse", scheduling=Scheduling(layers=2))),
    ):
        shape, channels, packer = (
            Shape(10, 5, 12, rx, rx or 1, 2),
            wide if rx else slots,
            Packer(net),
        )
        engine = Engine(
            net, shape, settings, new_tracker(net, shape, None, False), packer.stage(shape)
        )
        arrivals = [[Sounding(slot, h)] for slot, h in enumerate(3 * channels)]
        arrivals += [[Sounding(30 + f, channels[0][:4], None, f)] for f in range(9)]
        stepping += in_slots(counter, engine, Requests(0, arrivals), packer.largest_payload(shape))
    # Wide enough for live delays and their drift, and for a learner.
    shape = Shape(48, 5, 12, tones=2)
    arrivals = [[Sounding(10 * n, gaussian(n // 12, *shape.channel))] for n in range(30)]
    for real_time in (False, True):
        engine = Engine(net, shape, EngineSettings(), new_tracker(net, shape, 0.01, real_time))
        stepping += in_slots(counter, engine, Requests(280, arrivals))
    factors = np.exp(1j * gaussian(0, 96, 12).real)
    calibrations = [
        (280 + n, 270 + n, factors**n if n % 2 else factors[0]) for n in range(0, 30, 3)
    ]
    for rx, settings in (
        (None, EngineSettings(max_rate=3)),
        (None, EngineSettings(scheduling=Scheduling(layers=2))),
        (2, EngineSettings()),
    ):
        loose, shape = Network([4] * 3, 1, 0.1, phase_error=0.2), Shape(48, 5, 12, rx, 1, 2)
        arrivals = [[Sounding(10 * n, gaussian(n // 12, *shape.channel))] for n in range(30)]
        engine = Engine(loose, shape, settings, new_tracker(loose, shape, 0.01, False))
        stepping += in_slots(counter, engine, Requests(280, arrivals, calibrations=calibrations))
    for scheduling in (None, Scheduling(layers=2)):
        stepping += count_in_service(counter, net, slots, scheduling)
    print(json.dumps([setting_up, stepping]))


def count_in_service(counter, net, channels, scheduling):
    """Over shared memory, beyond what the call into the core takes when there is no message."""
    shape, tracking = Shape(10, 5, 12), engines.Tracking(tones=2, scheduling=scheduling)
    description = Description(shape, 2, 2 if scheduling else 0)
    reports = engines.for_reports(net, shape, EngineSettings(deadline=1), None)
    requests = engines.for_requests(net, reports, tracking, None)
    with tempfile.TemporaryDirectory() as folder:
        link = ServiceEnd(f"shm://{folder}/memory", description, True, 1 << 16)
        service = Service(reports, requests, description, 10**9, link, True)

        def turn():
            counted, taken = [], link.file.reports.sent()
            while not counted or link.file.taken[0] != taken:
                until, before = _core.now() + 10**5, counter.allocations()
                service.serve_until(until)
                counted.append(counter.allocations() - before)
            return max(counted)

        idle, most = min(turn(), turn()), 0
        with Client(link.address) as client:
            for slot, h in enumerate(3 * channels):
                client.observe(2 * slot, h[:, : 1 + slot % 5], range(1 + slot % 5))
                most = max(most, turn())
                client.request(2 * slot, queues=[np.inf, 500, slot % 2, np.inf, 0])
                most = max(most, turn())
                if grant := client.receive_grant():
                    client.acknowledge(grant.slot, grant.users % 2 == 0)
                client.calibrate(2 * slot, np.full(12, 1j**slot))
                most = max(most, turn())
                client.forget([slot % 5])
                client.send(2 * slot + 1, h[:10])
                most = max(most, turn())
        counts = service.counts.summary()
    assert counts["answered"] > 30 and bool(counts["acknowledgements"]) == bool(scheduling)
    return most - idle


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="counts through glibc's allocator")
@pytest.mark.parametrize("isa", _core.supported_instruction_sets())
def test_the_core_allocates_nothing_after_set_up(tmp_path, isa):
    library, source = tmp_path / "counter.so", Path(__file__).with_name("count_allocations.cpp")
    flags = ["-std=c++20", "-shared", "-fPIC", f"-I{ROOT / 'csrc'}"]
    subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", library], check=True)
    search = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    result = python(__file__, LD_PRELOAD=str(library), COBEAM_ISA=isa, PYTHONPATH=search)
    assert result.returncode == 0, result.stderr
    setting_up, stepping = json.loads(result.stdout)
    assert setting_up > 1000  # the counter does see the core
    assert stepping == 0


if __name__ == "__main__":
    count()
