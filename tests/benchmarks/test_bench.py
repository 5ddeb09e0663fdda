import numpy as np
import pytest

from cobeam import Network
from cobeam_hil.bench import SECTIONS
from cobeam_hil.bench.peers import gradient_ascent, numpy_rzf, plain_rzf
from support import cli_json, gaussian, true_power


def test_every_section_runs():
    sections = cli_json("bench", "--quick")["sections"]
    assert list(sections) == list(SECTIONS)
    assert all(
        np.isfinite([figure["value"] for figure in figures]).all() and figures
        for figures in sections.values()
    )


@pytest.mark.parametrize("peer", [numpy_rzf, plain_rzf])
def test_an_rzf_peer_stays_in_single_precision_and_meets_a_budget(peer):
    net = Network([3, 3], [1, 2], 0.1)
    precoder = peer(net, gaussian(0, 4, 3, 6).astype(np.complex64))
    assert precoder.dtype == np.complex64
    assert (true_power(net, precoder) / net.power).max() == pytest.approx(1, rel=1e-5)


def test_the_gradient_peer_finds_a_closed_form():
    net, h = Network([2, 1], [1, 4], 1), np.array([[[3, 4j, -1]]])
    reached = gradient_ascent(net, h, np.ones(1), 0.1 * gaussian(0, 1, 3, 1), 500)
    assert reached == pytest.approx(np.log2(50), rel=1e-3)
