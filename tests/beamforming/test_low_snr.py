import numpy as np
import pytest

from cobeam import Controller, solve
from cobeam_hil import synthesize
from support import assert_sound


@pytest.mark.parametrize("decibels", [-40, -30, -20])
@pytest.mark.parametrize(
    ("scenario", "size"),
    [
        ("cell-free", {"users": 8, "subbands": 1}),
        ("cell-free", {"subbands": 2, "seed": 1}),
        ("overloaded", {}),
        ("multicell", {}),
    ],
)
def test_pricing_keeps_up_with_wmmse(decibels, scenario, size):
    trace = synthesize(scenario, **size)
    net, h, (subbands, users, _) = trace.network, trace[20].astype(complex), trace.shape
    power = np.repeat(net.power / net.antennas, net.antennas) / subbands
    h *= np.sqrt(10 ** (decibels / 10) * net.noise / (np.abs(h) ** 2 @ power).mean())
    least = 0.98 * solve(net, h, method="wmmse").objective
    solution = solve(net, h)
    assert_sound(net, h, solution)
    assert solution.objective >= least
    for iterations, warm_up in ((100, 1), (1, 60)):
        controller = Controller(net, users, subbands, None, max_iterations=iterations)
        rates = [controller.step(h).objective for _ in range(warm_up + 20)]
        assert np.mean(rates[warm_up:]) >= least
