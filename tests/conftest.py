"""Every test, and every example in the docs, runs in float64 with implicit promotion forbidden."""

import os

import jax
import pytest
from matplotlib import pyplot

from jhbvm import _accelerate

pyplot.switch_backend("agg")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code():
    yield
    jax.clear_caches()  # It would add up to many gigabytes.


def pytest_addoption(parser):
    parser.addoption("--draws", type=int, default=112, help="how many random cases of each kind")
    parser.addoption("--optimised", action="store_true", help="compile as users do")


def pytest_configure(config):
    if not config.getoption("--optimised"):  # This halves the time spent compiling.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0"


@pytest.fixture
def accelerated(monkeypatch):
    """Turns the accelerators on, whatever the environment says."""
    monkeypatch.delenv("JHBVM_ACCELERATORS", raising=False)
    if not isinstance(_accelerate.tuning(), _accelerate.Accelerated):
        pytest.skip("The accelerators are off on this release of JAX.")


@pytest.fixture
def draws(request):
    return request.config.getoption("--draws")
