"""Input as people type it."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jhbvm import HBVM, Adaptive, Floor, Samples, solve

from .problems import AB, FINE, ROOT, close, compiling, linear, linear_solution, minus_y


@pytest.mark.parametrize(
    "y0", [2, np.int32(2), np.array(2), [2, 4], pd.Series([2, 4]), np.arange(2)]
)
@pytest.mark.parametrize("t1", [3, np.int64(3), np.array(3), jnp.array(3)])
def test_integers_lists_and_series(y0, t1):
    sol = solve(linear, y0, t1, AB, mesh=FINE)
    close(sol.y1, np.asarray(y0) * 0.31992890519900362, 1e-14)
    assert sol.ys.shape == (4, *np.shape(y0)) and sol.ys.dtype == np.float64


def test_dictionary_state():
    sol = solve(lambda t, y, z, args: {"p": -y["q"], "q": y["p"]}, {"q": 1, "p": 0}, 1, mesh=FINE)
    close([sol.y1["q"], sol.y1["p"]], [np.cos(1), -np.sin(1)], 1e-14)


def test_complex_state_with_real_time():
    def f(t, y, z, args):
        assert t.dtype == np.float64
        return (3 + 4j) * y * jnp.exp(-t).astype(complex)

    close(solve(f, 1 + 2j, 1).y1, -13.1146543717314 - 7.06337684235109j)


def test_args_may_hold_anything():
    @dataclasses.dataclass
    class Settings:
        rate: float

    def f(t, y, z, args):
        return args["act"](y) * {"slow": 1.0}[args["name"]] * args["settings"].rate

    args = {"act": jnp.negative, "name": "slow", "settings": Settings(1.0)}
    close(solve(f, 1.0, 1.0, args, mesh=FINE).y1, np.exp(-1))
    args["settings"].rate = 2.0
    close(solve(f, 1.0, 1.0, args, mesh=FINE).y1, np.exp(-2))


def test_a_save_time_within_round_off_of_t1():
    sol = solve(minus_y, 1.0, 0.9, t0=0.3, mesh=FINE, save=[0.3 + (0.9 - 0.3)])
    close(sol.ys, [np.exp(-0.6)], 1e-14)
    with pytest.raises(ValueError, match=r"0\.91.*0\.3.*0\.9"):
        solve(minus_y, 1.0, 0.9, t0=0.3, save=[0.91])


def test_a_late_start():
    close(solve(minus_y, 1.0, 1.7e9 + 1, t0=1.7e9).y1, np.exp(-1))


@pytest.mark.parametrize("unit", [1e-18, 1e-9, 3.15e7, 1e18])
@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.exhaustive
def test_any_unit_of_time(unit, regular):
    memory = Floor(unit) if regular else Samples(unit * np.arange(3))
    args = {"a": -1 / unit, "b": 0.5 / unit}
    times = np.array([0.001, 1, 2.999])
    sol = solve(linear, 1.0, 3 * unit, args, memory=memory, save=unit * times)
    close([*sol.ys, sol.y1], linear_solution(np.append(times, 3)))


def test_other_floats_compile_nothing():
    def f(t, y, z, args):
        return args["a"] * y

    solve(f, 1.0, 2.0, {"a": -1.0}, mesh=Adaptive(atol=1e-9))
    mesh = Adaptive(rtol=1e-11, atol=1e-13)
    with compiling() as programs:
        sol = solve(f, 2, 1.5, {"a": -2.0}, memory=Floor(0.9), mesh=mesh)
    close(sol.y1, 2 * np.exp(-3))
    assert not programs


def test_float32_stays_float32():
    sol = solve(linear, np.float32(1), 3.0, AB, save=[2.5], dense=True)
    assert sol.y1.dtype == sol.ys.dtype == sol.ts.dtype == sol.evaluate(0.5).dtype == np.float32
    close([sol.y1, sol.ys[0]], linear_solution(np.array([3, 2.5])), 1e-5)


def test_without_64_bit_mode():
    with jax.enable_x64(False):
        value, slope = jax.value_and_grad(lambda args: solve(linear, 1.0, 3.0, args).y1)(AB)
        assert value.dtype == np.float32
        close([value, slope["b"]], [0.31992890519900362, 0.88706781717522427], 1e-4)
        assert len(solve(minus_y, 1.0, 5, memory=Floor(0.1), mesh=FINE).ts) == 51
        with pytest.raises(ValueError, match="jax_enable_x64"):
            solve(linear, 1.0, 3.0, AB, mesh=Adaptive(rtol=1e-9))


def test_one_method_in_both_modes_in_one_process():
    def final(args):
        return solve(linear, 1.0, 1.0, args, method=HBVM(3, 3)).y1

    for is_double in (True, False):
        with jax.enable_x64(is_double):
            close(jax.jit(final)({"a": -50.0, "b": 25.0}), 0.5, 1e-4)


@pytest.mark.exhaustive
def test_leak_checking_and_debug_nans():
    def final(b):
        return solve(lambda t, y, z, args: b * z - y, 1.0, 3.0, mesh=FINE).ys[-1]

    with jax.checking_leaks(), jax.debug_nans():
        close(jax.grad(final)(0.5), 0.88706781717522427)
        close(solve(linear, 1.0, 3.0, AB, dense=True).evaluate(2.5), linear_solution(2.5))


def test_a_solve_stays_compiled_when_jit_is_disabled():
    solve(linear, 1.0, 3.0, AB, mesh=FINE)
    with jax.disable_jit(), compiling() as programs:
        sol = solve(linear, 1.0, 3.0, AB, mesh=FINE)
    close(sol.y1, linear_solution(3.0))
    assert not programs


def test_importing_changes_no_setting_and_needs_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jhbvm
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
