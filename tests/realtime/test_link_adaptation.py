"""Schemes and block sizes against TS 38.214, and the outer loop on a link that the test defines."""

from itertools import pairwise

import numpy as np
import pytest

from cobeam.problem import Shape
from cobeam.realtime.link_adaptation import MCS_TABLES, LinkAdapter, Scheduling, table_of

ONE, FULL = np.array([0]), np.array([np.inf])


@pytest.mark.parametrize(
    ("name", "count", "published"),
    [
        ("64qam", 29, {0: 0.2344, 9: 1.3262, 10: 1.3281, 16: 2.5703, 17: 2.5664, 28: 5.5547}),
        ("256qam", 28, {0: 0.2344, 4: 1.1758, 11: 2.7305, 20: 5.3320, 26: 7.1602, 27: 7.4063}),
    ],
)
def test_the_tables_have_the_published_efficiencies(name, count, published):
    efficiency = table_of(name).efficiency
    assert len(efficiency) == count
    assert efficiency[list(published)] == pytest.approx(list(published.values()), abs=6e-5)


@pytest.mark.parametrize(
    ("name", "mcs", "blocks", "elements", "bits"),
    [
        ("64qam", 0, 1, 24, 24),
        ("64qam", 0, 1, 144, 32),
        ("64qam", 5, 20, 144, 2152),
        ("64qam", 9, 20, 144, 3824),
        ("64qam", 0, 114, 144, 3848),
        ("64qam", 3, 273, 156, 21000),
        ("64qam", 4, 273, 156, 25608),
        ("64qam", 16, 22, 144, 8064),
        ("64qam", 16, 23, 144, 8456),
        ("64qam", 28, 273, 156, 237776),
        ("256qam", 20, 5, 144, 3840),
        ("256qam", 26, 106, 96, 73776),
        ("256qam", 27, 273, 144, 295176),
        ("256qam", 27, 275, 156, 319784),
    ],
)
def test_block_sizes_are_those_of_sionna(name, mcs, blocks, elements, bits):
    """As its version 2.2 gives them, on each branch of clause 5.1.3.2."""
    assert table_of(name).block_bits(mcs, blocks, elements) == bits


@pytest.mark.parametrize("name", MCS_TABLES)
def test_a_block_grows_with_the_carrier_and_stays_near_its_efficiency(name):
    table = table_of(name)
    for mcs, efficiency in enumerate(table.efficiency):
        sizes = [table.block_bits(mcs, blocks, 144) for blocks in range(1, 276)]
        assert all(a <= b and b % 8 == 0 for a, b in pairwise(sizes))
        assert sizes[8:] == pytest.approx(np.arange(9, 276) * 144 * efficiency, rel=0.06)


def one_link(target=0.1):
    return LinkAdapter(Shape(25, 1, 1), Scheduling(target_block_errors=target))


def play(truth, slots=4000, delay=4, target=0.1, age=lambda slot: 0.5, lose=0.0, repeat=1):
    """A user who is expected at 20 dB decodes up to Shannon's bound for `truth(slot)`, with 1 dB of
    scatter. Returns the share of lost blocks and the bit/s/Hz, both over the second half.
    """
    links, random = one_link(target), np.random.default_rng(0)
    decoded, carried = [], []
    for slot in range(slots):
        sent = links.grant(slot, ONE, np.array([20.0]), np.array([age(slot)]), FULL, 144)
        capacity = np.log2(1 + 10 ** ((truth(slot) + random.normal()) / 10))
        decoded.append(sent.efficiency[0] <= capacity)
        carried.append(sent.efficiency[0] * decoded[-1])
        if slot >= delay and random.random() >= lose:
            for _ in range(repeat):
                links.acknowledge(slot - delay, [decoded[slot - delay]])
    return 1 - np.mean(decoded[slots // 2 :]), np.mean(carried[slots // 2 :])


@pytest.mark.parametrize("target", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("true_db", [2, 12, 19])
def test_block_errors_settle_at_the_target(true_db, target):
    errors, _ = play(lambda _: true_db, target=target)
    assert errors == pytest.approx(target, abs=0.01 + 0.05 * target)


def test_late_missing_and_repeated_acknowledgements_do_no_harm():
    _, prompt = play(lambda _: 10, delay=1)
    assert play(lambda _: 10, delay=1, repeat=3) == play(lambda _: 10, delay=1)
    for changes in ({"delay": 100}, {"lose": 0.7}):
        errors, carried = play(lambda _: 10, **changes)
        assert errors == pytest.approx(0.1, abs=0.03)
        assert carried > 0.93 * prompt


@pytest.mark.parametrize("first_db", [-30, 60])
def test_a_long_outage_or_a_long_surplus_is_forgotten_soon(first_db):
    _, steady = play(lambda _: 10)
    _, after = play(lambda slot: first_db if slot < 1800 else 10)
    assert after > 0.95 * steady


@pytest.mark.parametrize("burst", [20, 100, 400])
def test_the_rate_is_back_at_once_after_a_burst_of_losses(burst):
    _, steady = play(lambda _: 18, slots=1000)
    _, after = play(lambda slot: -30 if 500 - burst <= slot < 500 else 18, slots=1000)
    assert after > 0.97 * steady


def test_a_lasting_fall_is_not_mistaken_for_a_burst():
    errors, carried = play(lambda slot: 22 if slot < 480 else 4, slots=1000)
    assert errors < 0.13 and carried > 0.9 * play(lambda _: 4, slots=1000)[1]


def test_what_depends_on_the_age_of_the_sounding_is_learnt():
    fresh, old = play(lambda _: 16)[1], play(lambda _: 6)[1]
    _, both = play(lambda slot: (16, 6)[slot % 2], age=lambda slot: (0.4, 1.2)[slot % 2])
    assert both > 0.95 * (fresh + old) / 2


def test_an_acknowledgement_that_is_too_old_is_ignored_and_an_unknown_one_refused():
    links = one_link()
    for slot in range(10, 2000, 2):
        first = links.grant(slot, ONE, np.array([20.0]), np.array([0.5]), FULL, 144)
    links.acknowledge(10, [False])
    assert links.grant(2000, ONE, np.array([20.0]), np.array([0.5]), FULL, 144).mcs == first.mcs
    for slot in (8, 1999, 2002):
        with pytest.raises(ValueError, match=f"slot {slot} has no grant"):
            links.acknowledge(slot, [True])
