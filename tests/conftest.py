import importlib.util
import os

import pytest
from hypothesis import settings

from cobeam import _core

pytest.register_assert_rewrite("support", "routing_checks", "services", "wires")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


SANITIZER = os.environ.get("COBEAM_SANITIZER")  # set by .ci/sanitize


def public_names(build):
    return {name: value for name, value in vars(build).items() if not name.startswith("_")}


if SANITIZER:
    vars(_core).update(public_names(importlib.import_module(f"cobeam._core._{SANITIZER}")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """What runs on each build also runs under the address sanitizer."""
    for item in items:
        if "core" in item.fixturenames:
            item.add_marker("sanitize")


@pytest.fixture(params=[SANITIZER] if SANITIZER else ["avx512", "avx2", "portable", "lanes16"])
def core(request, monkeypatch):
    """Each build of the kernels that this host can run, put in place of the chosen one."""
    if request.param == "lanes16":
        if not importlib.util.find_spec("cobeam._core._lanes16"):
            pytest.skip("it is built only with CMAKE_ARGS=-DCOBEAM_TEST_BUILDS=ON")
    elif request.param not in (SANITIZER, *_core.supported_instruction_sets()):
        pytest.skip(f"this processor has no {request.param}")
    build = importlib.import_module(f"cobeam._core._{request.param}")
    for name, value in public_names(build).items():
        monkeypatch.setattr(_core, name, value)
    return build


@pytest.fixture(scope="session", autouse=True)
def solver_cache(tmp_path_factory):
    """Solvers are really generated in every run, unless COBEAM_CACHE names a cache to keep."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("COBEAM_BUNDLE", raising=False)
        if not os.environ.get("COBEAM_CACHE"):
            base = tmp_path_factory.getbasetemp()
            shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
            patch.setenv("COBEAM_CACHE", str(shared / "solvers"))
        yield
