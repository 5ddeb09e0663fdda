"""Every answer is feasible and truthful, whatever the clock, the users and the channel do."""

import os

import numpy as np
import pytest

from cobeam import Controller, Network
from support import assert_feasible, gaussian, true_power, true_rates

RUNS = int(os.environ.get("COBEAM_FUZZ_RUNS", 250)) // 10


def draw_network(random):
    stations, users = random.integers(1, 6), random.choice([1, 3, 4, 8, 9, 16])
    antennas = random.choice([[4] * stations, random.integers(1, 9, stations)])
    power = random.uniform(0.1, 2, stations) * (random.random(stations) > 0.1)
    groups = "coherent" if random.random() < 0.7 else random.integers(0, 2, stations)
    mask = None if random.random() < 0.7 else random.random((users, stations)) < 0.7
    return Network(antennas, power, 10 ** random.uniform(-4, 1), groups, mask), int(users)


@pytest.mark.parametrize("seed", range(RUNS))
def test_a_run_of_erratic_slots(core, seed):
    random, time = np.random.default_rng(seed), [0]

    def clock():
        time[0] += 1000 * (1 + 30 * (random.random() < 0.01))
        return time[0]

    net, users = draw_network(random)
    subbands, rx = int(random.choice([1, 7, 100, 131])), random.choice([None, None, None, 2])
    shape = (subbands, users, *([rx] if rx else []), net.antennas.sum())
    method = random.choice(["pricing"] * 4 + ["rzf", "rzf-power", "virtual-sinr", "wmmse"])
    deadline, threads = random.choice([4, 9, 14, 25, 200]) * 1e-6, random.choice([1, 1, 2])
    controller = Controller(
        net, users, subbands, deadline, method, threads, rx=rx, max_iterations=2, clock=clock
    )
    h, weights = gaussian(seed, *shape), np.ones(users)
    for slot in range(14):
        event = random.integers(10)
        h = h + 0.1 * gaussian(slot, *shape)
        if event == 0:
            h[..., : h.shape[-1] // 2] *= 10 ** random.uniform(-1, 1)
        if event == 1:
            weights = random.random(users) * (random.random(users) < 0.7)
        seen = h.astype(random.choice(["F", "F", "F", "D"]))
        truth, lost = seen.copy(), (random.integers(users),) if event == 2 and users > 1 else ()
        for user in lost:
            seen[random.integers(subbands), user, ..., -1], truth[:, user] = np.nan, 0
        solution = controller.step(seen, weights)
        assert solution.left_out == lost
        assert_feasible(net, solution.precoder)
        assert not solution.precoder[:, :, (weights == 0) | np.isin(range(users), lost)].any()
        expected = true_rates(net, truth, solution.precoder)
        np.testing.assert_allclose(solution.rates, expected, rtol=5e-3, atol=5e-3)
        np.testing.assert_allclose(solution.power, true_power(net, solution.precoder), rtol=1e-5)
