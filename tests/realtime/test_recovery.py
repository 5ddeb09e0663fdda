"""A controller gets over changes of its users, stalls of its host, and a fork."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import time

import numpy as np
import pytest

from cobeam import Controller, Network, solve
from cobeam_hil import synthesize
from support import FakeClock, assert_sound, gaussian

NET, H = Network([4] * 3, 1, 0.1), gaussian(0, 1, 8, 12)


def upset(event, h):
    """The channel and the weights while every other user has left, faded or been given less."""
    odd = np.arange(h.shape[1]) % 2
    if event == "fade":
        return h * np.where(odd, 1e-3, 1)[:, None], None
    return h, np.where(odd, 0 if event == "leave" else 0.02, 1)


@pytest.mark.parametrize(
    ("method", "iterations"), [("pricing", 1), ("pricing", 20), ("wmmse", 10), ("frank-wolfe", 20)]
)
@pytest.mark.parametrize("scenario", ["small-cell", "multicell", "overloaded"])
@pytest.mark.parametrize("event", ["leave", "fade", "weights"])
def test_twenty_slots_after_a_change_it_is_as_good_as_new(method, iterations, scenario, event):
    trace = synthesize(scenario, seed=1)
    (subbands, users, _), h = trace.shape, trace[0]
    used, new = (
        Controller(trace.network, users, subbands, None, method, max_iterations=iterations)
        for _ in range(2)
    )
    for slot in range(30):
        used.step(*upset(event, h)) if slot >= 10 else used.step(h)
    for _ in range(20):
        recovered, fresh = used.step(h), new.step(h)
    assert recovered.objective >= 0.95 * fresh.objective


def test_a_returning_user_brings_the_next_plan_forward():
    trace = synthesize("cell-free", users=4, subbands=1)
    net, h = trace.network, trace[0]
    used, new = (Controller(net, 4, 1, None, "sparse-wmmse", stations=4) for _ in range(2))
    for _ in range(10):
        used.step(h, [1, 0, 0, 0])
    for _ in range(20):
        recovered, fresh = used.step(h), new.step(h)
    assert recovered.objective >= 0.95 * fresh.objective


def test_wmmse_says_converged_only_near_a_stationary_point():
    net, h = Network([1] * 128, 1000 / 128, 1), gaussian(0, 1, 4, 128)
    creeping = Controller(net, 4, 1, None, "wmmse").step(h)
    assert creeping.objective < 0.99 * solve(net, h).objective
    assert creeping.status == "cut-short"
    assert (
        Controller(Network([4], 1, 1), 2, 1, None, "wmmse").step(H[:, :2, :4]).status == "converged"
    )


def last_slot_after_a_stall(method, stalled_reading, slots):
    ticks = (1000 + 5_000_000 * (n == stalled_reading) for n in itertools.count())
    clock = itertools.accumulate(ticks).__next__
    controller = Controller(NET, 8, 1, 1e-3, method, clock=clock, max_iterations=3, tolerance=0)
    return [controller.step(H) for _ in range(slots)][-1]


@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf-power"])
def test_no_single_stall_disables_a_compiled_method(method):
    for reading in range(60):
        solution = last_slot_after_a_stall(method, reading, 30)
        assert (solution.status, solution.iterations) == ("cut-short", 3), reading


def test_no_single_stall_demotes_a_method_written_in_python():
    for reading in (0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12):
        assert last_slot_after_a_stall("frank-wolfe", reading, 4).iterations == 3, reading


def test_a_demoted_method_returns_once_the_host_is_quiet(monkeypatch):
    clock = FakeClock(1000)
    controller = Controller(
        NET, 8, 1, 1e-3, "frank-wolfe", clock=clock.now, max_iterations=3, tolerance=0
    )
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("started in a slot"))
    clock.tick = 900_000
    assert [controller.step(H).iterations for _ in range(8)][-1] == 0
    clock.tick = 1000
    assert [controller.step(H).iterations for _ in range(40)][-1] == 3


def test_slots_go_on_while_the_planning_loop_is_paused():
    """The slot is larger than a socket's buffer, so a step that waited for the loop would hang."""
    net, h = Network([32], 1, 0.1), gaussian(1, 256, 8, 32)
    controller = Controller(net, 8, 256, 1e-9, "frank-wolfe")
    planner = controller._engine.precoding.driver._planner
    assert planner._poll.poll(60_000)
    os.kill(planner._process.pid, signal.SIGSTOP)
    try:
        for _ in range(3):
            assert_sound(net, h, controller.step(h), 1e-4)
    finally:
        os.kill(planner._process.pid, signal.SIGCONT)
    for _ in range(6000):
        if controller.step(h).stale_subbands:
            return
        time.sleep(0.01)
    pytest.fail("no plan came after the pause")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("deadline", "method", "options"),
    [
        (None, "pricing", {}),
        (None, "pricing", {"threads": 3}),
        (None, "sparse-wmmse", {"replan_every": 2}),
        (1e-9, "frank-wolfe", {}),
    ],
)
def test_both_sides_of_a_fork_go_on(deadline, method, options):
    controllers = [Controller(NET, 8, 1, deadline, method, **options)]
    controllers[0].step(H)

    def go_on():
        for _ in range(10):
            assert_sound(NET, H, controllers[0].step(H), 1e-3)
        controllers.clear()

    child = multiprocessing.get_context("fork").Process(target=go_on)
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0
    go_on()
