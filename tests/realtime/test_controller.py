import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam import Controller, Network, solve
from cobeam_hil import synthesize
from support import FakeClock, assert_feasible, assert_sound, gaussian, true_rates

NET = Network([4, 4, 4], 1, 1e-3)
H = gaussian(0, 3, 64, 4, 12).astype(np.complex64)
TICK = 1000


def hurried(ticks, **options):
    """A controller that has seen two slots, on a clock where each piece of work takes a tick."""
    clock = FakeClock(TICK)
    controller = Controller(NET, 4, 64, ticks * TICK * 1e-9, clock=clock.now, **options)
    controller.step(H[0])
    controller.step(H[0])
    return controller, clock


def test_one_warm_iteration_tracks_the_cell_free_optimum(core):
    trace = synthesize("cell-free", speed=10)
    controller = Controller(trace.network, 16, 68, None, max_iterations=1)
    for slot in range(12):
        solution = controller.step(trace[slot])
    assert solution.precoder.dtype == np.complex64
    assert_sound(trace.network, trace[slot], solution, 1e-5)
    assert solution.objective >= 0.99 * solve(trace.network, trace[slot], starts=1).objective


def test_a_warm_start_survives_phase_jumps():
    controller = Controller(NET, 4, 64, None)
    cold = controller.step(H[0])
    warm = controller.step(H[0] * np.exp(1j * np.angle(gaussian(1, 64, 4, 1))))
    assert (cold.status, warm.status) == ("converged", "converged")
    assert warm.iterations < cold.iterations
    assert warm.history[0] >= 0.9999 * cold.objective


@pytest.mark.parametrize("ticks", [30, 47, 64, 101, 150])
def test_it_stops_before_an_iteration_that_would_not_fit(core, ticks):
    # The margin covers the readings of the clock between one timed piece of work and the next.
    controller, _ = hurried(ticks, tolerance=0, margin=3 * TICK * 1e-9)
    for _ in range(30):
        controller.step(H[0])
    solution = controller.step(H[1])
    assert (solution.status, solution.stale_subbands) == ("cut-short", 0)
    assert_sound(NET, H[1], solution, 1e-5)
    each = solution.elapsed / solution.iterations
    assert solution.elapsed <= ticks * TICK * 1e-9 < solution.elapsed + each + 6 * TICK * 1e-9


@pytest.mark.sanitize
def test_a_slot_too_short_for_one_iteration_renews_subbands_in_turn():
    clock = FakeClock(TICK)
    controller = Controller(NET, 4, 256, 16e-6, margin=2e-6, clock=clock.now)
    old, new = np.tile(H[0], (4, 1, 1)), np.tile(H[1], (4, 1, 1))
    for _ in range(30):
        controller.step(old)
    rates = []
    for _ in range(16):
        buffer = new.copy()
        solution = controller.step(buffer)
        buffer[:] = 0  # the rates must not depend on the caller's array afterwards
        assert solution.status == "cut-short"
        assert 0 < solution.stale_subbands < 256
        assert_sound(NET, new, solution, 1e-5)
        rates.append(solution.objective)
    assert rates[0] < 0.7 * rates[-1]
    assert rates[-1] >= 0.99 * solve(NET, new, starts=1).objective


@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf", "mrt"])
def test_a_deadline_that_has_passed_gets_a_feasible_precoder(method):
    controller = Controller(NET, 4, 64, 0, method, clock=FakeClock(TICK).now)
    for h in (H[0], H[0], H[1]):
        solution = controller.step(h)
        assert solution.status == "late"
        assert solution.objective > 1
        assert_sound(NET, h, solution, 1e-5)


def test_a_stall_makes_one_slot_late_and_does_not_starve_the_next():
    clock, readings = FakeClock(TICK), []

    def now():
        readings.append(clock.now())
        clock.pending = 10**7 * (len(readings) == stall_at)
        return readings[-1]

    stall_at, controller = 0, Controller(NET, 4, 64, 100e-6, tolerance=0, clock=now)
    usual = [controller.step(H[i % 2]) for i in range(10)][-1]
    stall_at = len(readings) + 3
    stalled, after = controller.step(H[0]), controller.step(H[1])
    assert (stalled.status, after.status) == ("late", "cut-short")
    assert after.iterations >= usual.iterations - 1
    assert_sound(NET, H[0], stalled, 1e-5)


@pytest.mark.parametrize("factor", [0, 1e-25, 1e-6, 1e6, 1e25])
def test_a_wild_but_finite_slot_is_soon_forgotten(factor):
    controller = Controller(NET, 4, 64, None, max_iterations=1)
    for _ in range(5):
        usual = controller.step(H[0])
    assert_feasible(NET, controller.step(H[0] * np.float32(factor)).precoder)
    assert controller.step(H[0]).objective >= 0.95 * usual.objective


@pytest.mark.parametrize("spread", [1, 1e-1, 1e-2, 1e-3, 1e-4])
def test_single_precision_gives_way_to_double(core, spread):
    net = Network([2] * 4, 1, 1e-9)
    h = (gaussian(2, 9, 1, 8) + spread * gaussian(3, 9, 3, 8)).astype(np.complex64)
    solution = Controller(net, 3, 9, None, tolerance=1e-7).step(h)
    assert_sound(net, h, solution, 2e-3)
    assert solution.objective >= 0.995 * solve(net, h, starts=1).objective


def test_results_stay_valid_unless_out_is_reused():
    controller = Controller(NET, 4, 64, None)
    row = controller.step(H[0]).precoder[5]  # only a view is kept
    saved = row.copy()
    kept = [controller.step(H[i % 3]) for i in range(9)]
    assert_array_equal(row, saved)
    for i, solution in enumerate(kept):
        assert_allclose(solution.rates, true_rates(NET, H[i % 3], solution.precoder), rtol=1e-5)
    out = np.empty((64, 12, 4), complex)
    assert controller.step(H[0], out=out).precoder is out
    assert_feasible(NET, out)


@pytest.mark.threads
@pytest.mark.sanitize
def test_threads_and_reset_reproduce_the_result_bit_for_bit():
    one, many = (Controller(NET, 4, 64, None, threads=n, max_iterations=3) for n in (1, 3))
    expected = [one.step(H[i % 3]).precoder for i in range(50)]
    for _ in range(2):
        for i, precoder in enumerate(expected):
            assert_array_equal(many.step(H[i % 3]).precoder, precoder)
        many.reset()


def test_a_step_releases_the_gil_and_refuses_a_second_caller():
    trace = synthesize(subbands=8)
    controller = Controller(trace.network, 16, 8, None, "wmmse", max_iterations=150, tolerance=0)
    h = trace[0]
    out, turns = np.zeros((8, 64, 16), np.complex64), 0
    worker = threading.Thread(target=controller.step, args=(h, None, out))
    worker.start()
    while worker.is_alive() and not out.any():
        if controller._busy.locked():
            turns += 1
            if turns == 1:
                with pytest.raises(RuntimeError, match="in use by another thread"):
                    controller.step(h)
    worker.join()
    assert turns > 100


def test_an_error_in_an_injected_clock_reaches_the_caller():
    readings = iter(range(3))
    with pytest.raises(StopIteration):
        Controller(NET, 4, 64, clock=lambda: next(readings)).step(H[0])


@pytest.mark.parametrize("scenario", ["multicell", "overloaded"])
def test_tracking_does_not_cling_to_an_old_schedule(scenario):
    trace = synthesize(scenario, speed=3)
    controller, shares = Controller(trace.network, trace.shape[1], trace.shape[0], None), []
    for slot in range(300):
        solution = controller.step(trace[slot])
        if slot % 10 == 9:
            assert_sound(trace.network, trace[slot], solution, 1e-3)
            shares.append(solution.objective / solve(trace.network, trace[slot]).objective)
    assert np.mean(shares) >= 0.97


def tracked(trace, **options):
    controller = Controller(trace.network, trace.shape[1], trace.shape[0], None, **options)
    solutions = [controller.step(h) for h in trace]
    return np.mean([(one.objective, one.iterations) for one in solutions], axis=0), solutions


@pytest.mark.parametrize(("speed", "most"), [(1, 1.3), (30, 5)])
def test_it_stops_when_another_iteration_would_gain_nothing(speed, most):
    trace = synthesize(subbands=8, slots=100, speed=speed, seed=5)
    (rate, iterations), solutions = tracked(trace)
    (best, needed), _ = tracked(trace, tolerance=1e-4)
    assert rate >= 0.997 * best and iterations < min(most, 0.7 * needed)
    assert {one.status for one in solutions} == {"converged"} and solutions[0].iterations > 1


@pytest.mark.parametrize("scenario", ["multicell", "overloaded", "small-cell"])
def test_a_network_that_needs_several_iterations_gets_them(scenario):
    trace = synthesize(scenario, slots=30)
    assert_array_equal(tracked(trace)[0], tracked(trace, tolerance=1e-4)[0])
