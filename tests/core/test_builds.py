import numpy as np
import pytest

import cobeam
from cobeam import _core
from cobeam.problem import describe, shape_of
from support import assert_feasible, gaussian, python, true_rates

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


@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf", "zf", "mrt", "virtual-sinr"])
@pytest.mark.parametrize("subbands", [1, 5, 19])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_every_width_and_precision_gives_the_same_rates(core, method, subbands, dtype):
    mask = gaussian(1, 5, 4).real > -0.7
    net = cobeam.Network([3, 1, 5, 9], [1, 2, 3, 4], 0.01, [0, 1, 0, 0], mask)
    h = gaussian(2, subbands, 5, 18).astype(dtype)
    results = []
    for width in (16, 64):
        for double in (True, False):
            driver = core.Driver(
                describe(net, shape_of(h.shape)),
                method,
                double_precision=double,
                vector_bytes=width,
            )
            driver.set_limits(4, 0)
            precoder = np.full((subbands, 18, 5), np.nan, complex if double else dtype)
            driver.step(h, None, precoder, None)
            assert_feasible(net, precoder)
            results.append(true_rates(net, h, precoder))
    assert results[0].sum() > 1
    np.testing.assert_allclose(results, [results[0]] * 4, atol=2e-3)
