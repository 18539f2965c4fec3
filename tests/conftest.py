"""Every test, and every example in the docs, runs in float64 with implicit promotion forbidden."""

import gc
import os
import pathlib

import jax
import pytest
from matplotlib import pyplot

from jhbvm import _accelerate

pyplot.switch_backend("agg")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 2)

# Every worker and every later run shares what has been compiled, which is half of a test's time.
if not jax.config.jax_compilation_cache_dir:
    jax.config.update(
        "jax_compilation_cache_dir", str(pathlib.Path(__file__).parents[1] / ".jax_cache")
    )
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Tracing makes millions of small objects, among which Python would look for cycles far too often.
gc.set_threshold(200_000, 20, 20)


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


# Each takes about a minute or more.
_COSTLY = {
    "test_a_moving_jump_is_followed[jumps3-False]",
    "test_values_and_gradients[_non_normal-5]",
    "test_values_and_gradients[_non_normal-6]",
    "test_a_stiff_model_gets_newton",
    "test_a_break_at_which_a_switch_flips_moves_only_once",
    "test_jumps_in_an_input_and_in_f_echo_for_ever",
    "test_a_gradient_through_delays_keeps_only_what_they_read[memory1]",
    "test_a_gradient_through_delays_keeps_only_what_they_read[memory2]",
    "test_dry_friction",
    "test_a_derivative_may_need_waves_that_the_kernel_does_not",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in _COSTLY:
            item.add_marker(pytest.mark.costly)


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
