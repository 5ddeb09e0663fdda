import numpy as np
import pytest

import cobeam
from cobeam_hil.experiments import (
    EXPERIMENTS,
    activation,
    joint_transmission,
    multicast,
    routing,
    setups,
    underlay,
)
from cobeam_hil.experiments import verdicts as rule
from cobeam_hil.experiments._allocated_mrt import allocated_mrt


def verdicts(name, draws):
    return [claim.reproduced for claim in EXPERIMENTS[name].summarise(draws)[1]]


@pytest.mark.parametrize(
    ("standard", "passes", "fails"),
    [
        (rule.at_least(2), 2, 1.99),
        (rule.at_most(250), 250, 251),
        (rule.gain_of(1.82), 1.74, 1.73),
        (rule.gain_of(0.8), 0.781, 0.779),
        (rule.cost_of(60), 1, 67),
        (rule.near(8), 8.7, 8.9),
        (rule.near(8), 7.3, 7.1),
        (rule.MORE, 1.03, 1.01),
        (rule.LESS, 0.97, 0.99),
        (rule.NO_LESS, 0.99, 0.97),
        (rule.NO_MORE, 1.01, 1.03),
        (rule.FAR_MORE, 2.1, 1.9),
    ],
)
def test_a_claim_must_hold_at_every_point(standard, passes, fails):
    cases = [passes], [passes, fails], [np.nan, fails], [passes, np.nan], []
    found = [rule.judged("", standard, values).reproduced for values in cases]
    assert found == [True, False, False, None, None]


@pytest.mark.parametrize("name", ["liao-2.3", "liao-2.4", "liao-2.5", "swipt-6"])
def test_no_feasible_draw_gives_no_verdict_and_no_points(name):
    panels, claims = EXPERIMENTS[name].summarise([{}, {}])
    assert all(claim.reproduced is None and "no data" in claim.ours for claim in claims)
    assert all(curve == ([], []) for panel in panels for curve in panel.curves.values())


def test_a_draw_that_one_scheme_cannot_solve_is_left_out_for_both():
    def draw(**watts):
        names = {"selected": "selected", "random": "random 70%"}
        return {(names[s], n, 10, "watts"): w for s, w in watts.items() for n in activation._CELLS}

    assert verdicts("liao-2.4", [draw(selected=3, random=2), draw(selected=0.1)])[1] is False


def test_a_ratio_is_held_to_the_papers_figure():
    def draw(seconds, updates):
        runs = {"bsum-m": (seconds, 100), "semi-async": (1.0, updates)}
        return {(method, n): run for method, run in runs.items() for n in routing._ZONED}

    assert verdicts("liao-table-4.3", [draw(1.6, 200)]) == [False] * 4
    assert verdicts("liao-table-4.3", [draw(1.9, 820)]) == [True] * 4
    assert verdicts("liao-4.8", [draw(1.9, 820)]) == [None] * 2


def test_a_flat_curve_does_not_grow_and_a_stalled_run_does_not_converge():
    flat = {name: np.ones((len(underlay._SPARSITIES), 3)) for name in underlay._capacities()}
    assert verdicts("servetnyk-8", [flat]) == [False]
    stalled = dict(zip(underlay._GRAPHS, np.array([[1, 1], [0.5, 1], [0.5, 0.5]]), strict=True))
    assert verdicts("servetnyk-3", [stalled]) == [None]


def test_a_lower_cap_does_not_win_by_stopping_sooner():
    courses = {20: [(20, 0.5), (200, 0.99)], 70: [(70, 0.99), (700, 1.0)]}
    draw = {(s, cap): np.array(c) for s in joint_transmission._LARGE for cap, c in courses.items()}
    assert verdicts("vu-9", [draw]) == [True, False] * 2


def test_an_unproven_optimum_gives_no_verdict():
    values = {"inap": 9.7, "global": 10.0, "its upper bound": 11.0}
    sizes = [(users, cells) for users in (3, 4) for cells in joint_transmission._CELLS]
    draw = {(name, *size): value for name, value in values.items() for size in sizes}
    assert verdicts("vu-6", [draw]) == [None, None]


def test_the_two_layouts_of_heads_differ_only_in_where_the_heads_stand():
    spread, central = (multicast._open_field(0, 16, colocated) for colocated in (False, True))
    assert spread["energy_min"] == central["energy_min"]
    for name in ("h", "energy_channels"):
        np.testing.assert_allclose(np.angle(spread[name]), np.angle(central[name]))
        # No link loses less than 67 dB before fading, which is the loss at 10 m.
        assert np.abs(spread[name]).max() ** 2 < 10 ** (-5.5)
    more = multicast._open_field(0, 25, False)
    np.testing.assert_array_equal(more["h"][..., : 16 * 4], spread["h"])


def test_no_random_powers_beat_the_allocated_mrt():
    net, h, *_ = setups.small_cells(1, 2, 0)
    found, plain = allocated_mrt(net, h), cobeam.solve(net, h, method="mrt").precoder
    station = np.repeat([0, 1], net.antennas)
    assert (np.bincount(station, (np.abs(found[0]) ** 2).sum(axis=1)) <= net.power + 1e-9).all()
    np.testing.assert_allclose(np.angle(found * plain.conj()), 0, atol=1e-6)
    tried = np.random.default_rng(0).dirichlet([0.2] * 3, (300, 2))[..., :2]
    rates = [cobeam.rates(net, h, plain * np.sqrt(2 * parts[station])).sum() for parts in tried]
    assert cobeam.rates(net, h, found).sum() >= max(rates) * (1 - 1e-3)
