import numpy as np
import pytest
from scipy.optimize import minimize

from cobeam import Controller, Network, solve
from cobeam_hil import synthesize
from support import assert_sound, gaussian, true_power, true_rates


@pytest.mark.parametrize("noise", [1e-3, 0.1, 10])
@pytest.mark.parametrize("cooperation", ["coherent", [0, 0, 1]])
def test_it_finds_the_best_powers_for_the_directions_of_rzf(noise, cooperation):
    net, weights = Network([4, 4, 4], [1, 0.3, 2], noise, cooperation), np.array([1, 2, 0.5])
    h = gaussian(0, 2, 3, 12) * np.repeat(np.abs(gaussian(1, 3, 3)), 4, axis=1)
    beams = solve(net, h, weights, "rzf").precoder
    solution = solve(net, h, weights, "rzf-power")
    assert_sound(net, h, solution)
    scale = np.linalg.norm(solution.precoder, axis=1) / np.linalg.norm(beams, axis=1)
    np.testing.assert_allclose(solution.precoder, beams * scale[:, None], atol=1e-12)

    def scaled(powers):
        return beams * np.sqrt(np.abs(powers)).reshape(2, 1, 3)

    best = minimize(
        lambda powers: -weights @ true_rates(net, h, scaled(powers)),
        np.ones(6),
        bounds=[(0, None)] * 6,
        constraints={"type": "ineq", "fun": lambda x: net.power - true_power(net, scaled(x))},
        method="SLSQP",
        tol=1e-10,
    )
    assert best.success
    assert solution.objective == pytest.approx(-best.fun, rel=1e-3)


def test_one_iteration_lies_between_rzf_and_pricing():
    trace = synthesize(subbands=16)
    net, h = trace.network, trace[0]
    solution = Controller(net, 16, 16, None, "rzf-power", max_iterations=1).step(h)
    assert_sound(net, h, solution, 1e-5)
    assert solution.objective > 1.02 * solve(net, h, method="rzf").objective
    assert 0.95 < solution.objective / solve(net, h, starts=1).objective < 1
