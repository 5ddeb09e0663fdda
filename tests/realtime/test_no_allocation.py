import ctypes
import json
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from cobeam import ChannelTracker, Controller, Network, _core
from cobeam.edge import Client
from cobeam.edge.server.service import Service
from cobeam.edge.server.slot_parts import Tracking, sounded_slots, warm_driver
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.wire import Description
from cobeam.problem import Shape
from cobeam.realtime.slot_loop import Sounding
from cobeam.realtime.tracker import feeding
from support import COMPILED, ROOT, gaussian, python


def count():
    """Runs in the process that has the counter preloaded."""
    counter = ctypes.CDLL(None)
    counter.allocations_in_step.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int64]
    unwrap = ctypes.pythonapi.PyCapsule_GetPointer
    unwrap.argtypes, unwrap.restype = [ctypes.py_object, ctypes.c_char_p], ctypes.c_void_p
    plain = gaussian(0, 20, 5, 12)
    collinear = 1e4 * (plain[:, :1] + 1e-4 * plain)
    one_lost = np.where(np.arange(5)[:, None] == 2, np.nan, plain)
    slots = [
        h.astype(np.complex64)
        for h in (plain, plain, collinear, one_lost, np.nan * plain, 0 * plain, plain)
    ]
    out, mask = np.empty((20, 12, 5), np.complex64), gaussian(1, 5, 3).real > -0.5
    setting_up = stepping = 0
    for method in COMPILED:
        for net in (Network([4] * 3, 1, 0.1), Network([8, 2, 2], 1, 0.1, [0, 1, 0], mask)):
            for threads in (1, 2):
                before = counter.allocations()
                controller = Controller(net, 5, 20, None, method, threads, max_iterations=4)
                setting_up += counter.allocations() - before
                stepper = unwrap(controller._driver.stepper(), b"cobeam.stepper")
                for due in (2**63 - 1, _core.now()):
                    for h in slots:
                        stepping += counter.allocations_in_step(
                            stepper, h.ctypes.data, out.ctypes.data, due
                        )
                assert out.any()
    wide = [np.stack([h, h.conj()], axis=2) for h in slots]
    out = np.empty((20, 12, 5, 2), np.complex64)
    for method in ("pricing", "wmmse", "rzf", "rzf-power"):
        controller = Controller(net, 5, 20, None, method, rx=2, max_iterations=4)
        stepper = unwrap(controller._driver.stepper(), b"cobeam.stepper")
        for h in wide:
            stepping += counter.allocations_in_step(stepper, h.ctypes.data, out.ctypes.data, 2**62)
        assert out.any()
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    counter.allocations_in_sounded_slot.argtypes = [pointer, pointer, whole, pointer, whole]
    for rx, channels in ((None, slots), (2, wide)):
        tracker = ChannelTracker(net, 5, 10, 2, rx=rx)
        controller = Controller(net, 5, 10, None, rx=rx, tones=2, max_rate=3, max_iterations=2)
        stepper = unwrap(controller._driver.stepper(), b"cobeam.stepper")
        arrivals = [[Sounding(slot, h)] for slot, h in enumerate(3 * channels)]
        arrivals += [[Sounding(30 + f, channels[0][:4], None, f)] for f in range(9)]
        out[:] = 0
        with feeding(tracker, controller._shape, 0, arrivals) as soundings:
            feed = unwrap(soundings.capsule(), b"cobeam.feed")
            for slot in range(len(arrivals)):
                due = 2**62 if slot % 2 else _core.now()
                stepping += counter.allocations_in_sounded_slot(
                    stepper, feed, slot, out.ctypes.data, due
                )
        assert out.any()
    for scheduling in (None, {"layers": 2}):
        stepping += count_in_service(counter, net, slots, scheduling)
    print(json.dumps([setting_up, stepping]))


def count_in_service(counter, net, channels, scheduling):
    """Over shared memory, beyond what the call into the core takes when there is no message."""
    shape, tracking = Shape(10, 5, 12), Tracking(tones=2, scheduling=scheduling)
    description = Description(shape, 2, 2 if scheduling else 0)
    driver = warm_driver(net, shape, 1, "pricing", 1, {})
    sounded = sounded_slots(net, shape, 1, 1, {}, tracking, driver)
    with tempfile.TemporaryDirectory() as folder:
        link = ServiceEnd(f"shm://{folder}/memory", description, True, 1 << 16)
        service = Service(driver, description, 10**9, link, True, sounded=sounded)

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
