import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cobeam import Controller, solve
from cobeam_hil.experiments.setups import multicell, small_cells
from support import FakeClock, assert_sound, cli_json

SETUP = small_cells(2, 2, 1)
NET, H = SETUP.net, SETUP.h
RZF = solve(NET, H, method="rzf").objective


@pytest.mark.parametrize(
    "method", ["inap", "inap-admm", "global", "frank-wolfe", "gp-socp", "primal-decomposition"]
)
def test_a_long_slot_runs_the_method_itself(method):
    net, h, *_ = multicell(2, 0) if method in ("gp-socp", "primal-decomposition") else SETUP
    controller = Controller(net, h.shape[1], 1, None, method, max_iterations=3)
    first, second = controller.step(h), controller.step(h.astype(np.complex64))
    assert_sound(net, h, first)
    assert_sound(net, h, second, 1e-4)
    assert first.objective == pytest.approx(
        solve(net, h, method=method, max_iterations=3).objective, rel=1e-3
    )
    assert second.objective >= 0.9999 * first.objective
    assert (first.upper_bound is not None) == (method == "global")
    fallback = controller.step(np.nan * h)
    assert (fallback.status, fallback.objective) == ("fallback", second.objective)
    assert_array_equal(fallback.precoder, second.precoder)


def test_it_iterates_up_to_the_deadline():
    controller = Controller(
        NET, 2, 1, 20e-3, "frank-wolfe", tolerance=0, margin=2e-3, clock=FakeClock(10**6).now
    )
    solution = controller.step(H)
    assert (solution.status, solution.stale_subbands) == ("cut-short", 0)
    assert 10 <= solution.iterations < 20


def test_a_short_slot_never_waits_for_the_planning_loop():
    clock = FakeClock(10**6)  # an iteration seems to take a millisecond, and the slot is too short
    controller = Controller(NET, 2, 1, 3e-3, "inap", margin=1e-3, clock=clock.now)
    first = controller.step(H)
    assert (first.status, first.iterations) == ("cut-short", 0)
    assert first.objective == pytest.approx(RZF, rel=1e-4)
    target = 0.999 * solve(NET, H, method="inap").objective
    for _ in range(6000):
        solution = controller.step(H)
        assert (solution.status, solution.iterations) == ("cut-short", 0)
        if solution.objective >= target:
            break
        time.sleep(0.01)
    assert solution.objective >= target > 1.01 * RZF
    assert_sound(NET, H, solution)
    other = small_cells(2, 2, 2).h  # a plan for another channel is not sent
    assert controller.step(other).objective >= 0.9999 * solve(NET, other, method="rzf").objective
    controller.reset()
    assert controller.step(H).objective == pytest.approx(RZF, rel=1e-4)


def test_a_replay_takes_these_methods():
    scenario = ("--scenario", "small-cell", "--stations", 3, "--users", 2, "--seed", 1)
    report = cli_json(
        "replay", *scenario, "--method", "inap", "--slots", 10, "--iterations", 2, "--fair"
    )
    assert report["sum_rate"] > report["rzf_sum_rate"]


def test_slots_outlive_the_planning_loop():
    controller = Controller(NET, 2, 1, 1e-9, "inap")
    process = controller._engine.precoding.driver._planner._process
    process.kill()
    process.wait()
    with pytest.warns(UserWarning, match="planning loop has died"):
        controller.step(H)
    assert_sound(NET, H, controller.step(H), 1e-5)


def test_leakage_caps_carry_over_until_a_reset():
    net, h, *_ = multicell(2, 0)
    controller = Controller(net, 8, 1, None, "primal-decomposition", max_iterations=1)
    messages = [controller.step(h).messages for _ in range(2)]
    controller.reset()
    assert [*messages, controller.step(h).messages] == [0, 2, 0]
