import numpy as np
import pytest

from cobeam import Network
from cobeam_hil.bench import SECTIONS, _run
from cobeam_hil.bench.equal_accuracy import TOLERANCES, Turn, matched
from cobeam_hil.bench.figure import Plan
from cobeam_hil.bench.memory import growth
from cobeam_hil.bench.peers import gradient_ascent, rzf_peers
from support import DATA, cli_json, data, gaussian, true_power


@pytest.mark.parametrize("name", SECTIONS)
def test_every_section_runs(name):
    if name == "sionna":
        pytest.importorskip("sionna")
    needs_rays = name in ("moving", "clocks", "on-air", "scheduling") and data("judge/air.py")
    plan = Plan(quick=True, data=DATA if needs_rays else None)
    values = [figure.value for figure in _run(name, plan)]
    assert values and np.isfinite(values).all()


def test_the_command_reports_a_section_and_draws_the_plot(tmp_path):
    report = cli_json("bench", "sizes", "--quick", "--plot", tmp_path / "rate.png")
    assert report["sections"]["sizes"][0]["value"] > 0
    assert (tmp_path / "rate.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("peer", rzf_peers().values())
def test_an_rzf_peer_stays_in_single_precision_and_meets_a_budget(peer):
    net = Network([3, 3], [1, 2], 0.1)
    precoder = peer(net, gaussian(0, 4, 3, 6).astype(np.complex64))
    assert precoder.dtype == np.complex64
    assert (true_power(net, precoder) / net.power).max() == pytest.approx(1, rel=1e-5)


def test_the_gradient_peer_finds_a_closed_form():
    net, h = Network([2, 1], [1, 4], 1), np.array([[[3, 4j, -1]]])
    reached = gradient_ascent(net, h, np.ones(1), 0.1 * gaussian(0, 1, 3, 1), 500)
    assert reached == pytest.approx(np.log2(50), rel=1e-3)


def test_a_peer_gets_the_loosest_tolerance_that_is_accurate_enough_over_all_draws():
    def take_turn(draw, tolerance):
        return Turn(tolerance * (1, 1, 10)[draw], draw / tolerance)

    assert matched(take_turn, 3, 0.02) == pytest.approx((3e-3, 0.012, 1 / 3e-3))
    assert matched(take_turn, 3, 0) == pytest.approx((TOLERANCES[-1], 4e-8, 1e8))


def test_the_leak_check_sees_a_leak_below_an_earlier_peak():
    np.ones(50_000_000, np.uint8)
    leaked = []
    assert growth(lambda _: leaked.append(np.ones(10_000, np.uint8)), 1000) > 7
    assert growth(lambda _: np.ones(10_000, np.uint8), 1000) < 2
