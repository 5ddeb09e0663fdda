import numpy as np
import pytest

import cobeam
from cobeam import _core
from cobeam.problem import describe, shape_of
from support import COMPILED, assert_feasible, gaussian, python, true_power, true_rates

SHOW = "import cobeam; print(cobeam.INSTRUCTION_SET, cobeam._core.Driver.__module__)"


def test_the_widest_build_is_chosen_unless_overridden():
    widest = _core.supported_instruction_sets()[0]
    assert python("-c", SHOW, COBEAM_ISA="").stdout.split() == [widest, f"cobeam._core._{widest}"]
    assert python("-c", SHOW, COBEAM_ISA="portable").stdout.split()[1] == "cobeam._core._portable"
    assert "COBEAM_ISA must be one" in python("-c", SHOW, COBEAM_ISA="sse9").stderr


def test_heavy_libraries_are_not_imported_up_front():
    heavy = {"scipy", "h5py", "matplotlib", "cvxpy"}
    code = f"import sys, cobeam_cli.app; print({heavy} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"


MASKED = cobeam.Network(
    [3, 1, 5, 9], [1, 2, 3, 4], 0.01, [0, 1, 0, 0], gaussian(1, 5, 4).real > -0.7
)


def rates_in_both_precisions(core, net, h, method, slots=1):
    for double in (True, False):
        driver = core.Driver(describe(net, shape_of(h.shape)), method, double_precision=double)
        driver.set_limits(4 // slots, 0)
        for _ in range(slots):
            precoder = np.full(h.mT.shape, np.nan, complex if double else h.dtype)
            report = driver.step(h, None, precoder, None)
        assert_feasible(net, precoder)
        np.testing.assert_allclose(report.power, true_power(net, precoder), rtol=1e-5)
        np.testing.assert_allclose(report.rates, true_rates(net, h, precoder), atol=1e-3)
        yield true_rates(net, h, precoder)


@pytest.mark.parametrize("method", COMPILED)
@pytest.mark.parametrize("subbands", [1, 5, 19])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_both_precisions_give_the_same_rates(core, method, subbands, dtype):
    h = gaussian(2, subbands, 5, 18).astype(dtype)
    double, single = rates_in_both_precisions(core, MASKED, h, method)
    assert double.sum() > 1
    np.testing.assert_allclose(single, double, atol=2e-3)


@pytest.mark.parametrize("users", [1, 3, 4, 7, 8, 12, 16, 17, 24, 33])
@pytest.mark.parametrize("antennas", [[4] * 10, [12, 28], [1] * 37, [5, 2, 30]])
@pytest.mark.parametrize("masked", [False, True])
def test_every_way_to_fill_the_lanes_gives_the_same_rates(core, users, antennas, masked):
    """Enough subbands, and slots of one iteration, that most of the precoder is written early."""
    mask = np.add.outer(np.arange(users), np.arange(len(antennas))) % 5 != 1 if masked else None
    net = cobeam.Network(antennas, np.linspace(1, 2, len(antennas)), 0.01, serving=mask)
    h = gaussian(3, 99 if users < 9 else 27, users, sum(antennas)).astype(np.complex64)
    double, single = rates_in_both_precisions(core, net, h, "pricing", slots=4)
    assert single.sum() == pytest.approx(double.sum(), rel=5e-3)
