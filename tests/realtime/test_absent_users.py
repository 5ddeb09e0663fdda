"""Users whose channel is not finite, and users of weight 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam import Controller, Network
from support import COMPILED, FakeClock, assert_feasible, assert_sound, gaussian

NET = Network([4, 4, 4], 1, 1e-3)
NETS = [NET, Network([4, 4, 4], [1, 1, 0], 1e-3, [0, 1, 2]), Network([4] * 3, 1, 1, [0, 0, 1])]
H = gaussian(0, 3, 128, 4, 12).astype(np.complex64)
EVERY_KIND = [*COMPILED, "sparse-wmmse", "frank-wolfe"]


def twins(net, method, **options):
    return (Controller(net, 4, 128, None, method, max_iterations=3, **options) for _ in range(2))


def hurried(method="pricing", net=NET):
    controller = Controller(net, 4, 128, 0, method, clock=FakeClock(1000).now)
    for _ in range(3):
        controller.step(H[0])
    return controller


@pytest.mark.sanitize
@pytest.mark.parametrize("method", EVERY_KIND)
@pytest.mark.parametrize("poison", [np.nan, -1j * np.inf])
@pytest.mark.parametrize("net", NETS)
def test_the_others_are_served_as_if_that_user_were_absent(method, poison, net):
    controller, twin = twins(net, method)
    bad, absent = H[1].copy(), H[1].copy()
    bad[100, 2, 11], absent[:, 2] = poison, 0
    controller.step(H[0]), twin.step(H[0])
    for _ in range(2):
        solution, expected = controller.step(bad), twin.step(absent, [1, 1, 0, 1])
        assert (solution.status, solution.left_out) == ("fallback", (2,))
        assert not solution.precoder[..., 2].any()
        assert_sound(net, absent, solution, 1e-3)
        assert solution.objective == pytest.approx(expected.objective, rel=0.01)
    back = controller.step(H[2])
    assert back.status != "fallback" and back.left_out == ()
    assert_sound(net, H[2], back, 1e-3)


@pytest.mark.sanitize
@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf", "rzf-power"])
def test_one_bad_antenna_leaves_out_a_user_of_several(core, method):
    h = gaussian(1, 20, 3, 2, 12).astype(np.complex64)
    controller = Controller(NET, 3, 20, None, method, rx=2, max_iterations=3)
    controller.step(h)
    bad = h.copy()
    bad[17, 0, 1, 3], h[:, 0] = np.nan, 0
    solution = controller.step(bad)
    assert solution.left_out == (0,)
    assert_sound(NET, h, solution, 1e-4)
    assert solution.rates[1:].min() > 10


def test_a_channel_that_overflows_counts_as_not_finite():
    h = H[0].astype(complex)
    h[5, 1] = 1e200
    solution = Controller(NET, 4, 128, None).step(h)
    assert solution.left_out == (1,)
    assert np.delete(solution.rates, 1).min() > 3


@pytest.mark.parametrize("method", EVERY_KIND)
@pytest.mark.parametrize("net", NETS)
def test_a_slot_with_no_usable_user_repeats_the_last_and_leaves_no_mark(method, net):
    controller, twin = twins(net, method)
    bad = H[1].copy()
    bad[100, :, 11] = np.nan
    first = controller.step(bad)
    assert (first.status, first.left_out) == ("fallback", (0, 1, 2, 3))
    assert not first.precoder.any()
    for _ in range(2):
        good, _ = controller.step(H[0]), twin.step(H[0])
    fallback = controller.step(bad)
    assert (fallback.status, fallback.stale_subbands) == ("fallback", 128)
    assert_array_equal(fallback.precoder, good.precoder)
    assert_allclose(fallback.rates, good.rates)
    assert_array_equal(controller.step(H[2]).precoder, twin.step(H[2]).precoder)

    departed = controller.step(bad, [1, 0, 1, 1])
    assert not departed.precoder[..., 1].any() and departed.rates[1] == 0
    assert departed.precoder.any()
    assert_feasible(net, departed.precoder)


@pytest.mark.sanitize
@pytest.mark.parametrize("net", NETS[:2])
def test_a_bad_user_is_found_even_without_time_to_renew_its_subband(net):
    controller = hurried(net=net)
    for subband in range(0, 128, 13):
        bad = H[0].copy()
        bad[subband, 3, 9] = np.nan
        solution = controller.step(bad)
        assert (solution.status, solution.left_out) == ("fallback", (3,))
        assert solution.stale_subbands > 0 and not solution.precoder[..., 3].any()
        assert controller.step(H[0]).left_out == ()


@pytest.mark.sanitize
@pytest.mark.parametrize("method", COMPILED)
@pytest.mark.parametrize("net", NETS)
def test_a_user_of_weight_zero_gets_nothing_on_stale_subbands(method, net):
    controller = hurried(method, net)
    for weights in ([1, 1, 1, 0], [1, 1, 1, 1], [0, 1, 1, 0]):
        solution = controller.step(H[1], weights)
        assert solution.stale_subbands > 0
        assert not solution.precoder[..., np.equal(weights, 0)].any()
        assert_sound(net, H[1], solution, 1e-4)


@pytest.mark.parametrize("method", ["pricing", "mrt", "virtual-sinr"])
def test_rates_stay_the_slots_own_when_the_caller_changes_its_arrays(method):
    h = H[1].copy()
    solution = hurried(method).step(h)
    sent = solution.precoder.copy()
    solution.precoder[...] = h[...] = 0
    rates = solution.rates.copy()
    solution.precoder[...] = sent
    assert_sound(NET, H[1], solution, 1e-4)
    assert rates.min() > 0.1
