"""Times that are equal but for rounding, and times that their dtype cannot resolve."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jhbvm import HBVM, Floor, Samples, SolveError, Status, Uniform, fit, solve, step

from .problems import BOTH_MESHES, FINE, close, minus_y, mostly_exhaustive

TENTHS = 0.1 * np.arange(1, 21)
ROUNDED = {
    "cast": TENTHS.astype("f"),
    "summed": np.cumsum(np.full(20, 0.1, "f")),
    "half": TENTHS.astype(np.float16),
}


def _decay(t, y, z, rate):
    return -rate * y


def _kick(n, t, y, args):
    return y + 1


def _after_kicks(count):
    """y′ = −2y from 0, just after this many kicks 0.1 apart."""
    return np.expm1(-0.2 * count) / np.expm1(-0.2)


@pytest.mark.parametrize("given", mostly_exhaustive(*ROUNDED, quick=2))
@pytest.mark.parametrize(
    "memory", [Floor(0.1, jump=_kick), Samples(np.append(0, TENTHS), jump=_kick)], ids=type
)
def test_coarse_times_at_samples_come_after_the_jump(memory, given):
    sol = solve(_decay, 0.0, 2.0, 2.0, memory=memory, mesh=FINE, save=ROUNDED[given], dense=True)
    close(sol.ys, _after_kicks(np.arange(1, 21)))
    close(sol.evaluate(ROUNDED[given]), _after_kicks(np.arange(1, 21)))


def test_a_coarse_time_keeps_its_derivative_and_a_distinct_one_its_side():
    def saved(t):
        return solve(_decay, 0.0, 2.0, 2.0, memory=Floor(0.1, jump=_kick), mesh=FINE, save=t).ys[0]

    with_slope = jax.jit(jax.value_and_grad(saved))
    close(with_slope(np.float32(0.7)), [_after_kicks(7), -2 * (_after_kicks(7) - 1)], 1e-6)
    close(with_slope(np.float32(0.69999))[0], _after_kicks(7) - 1, 1e-4)


def test_save_times_at_samples_without_64_bit_mode():
    ts, memory = 0.1 * np.arange(1, 301), Floor(0.1, jump=_kick)
    with jax.enable_x64(False):
        sol = solve(_decay, 0.0, 30.0, 2.0, memory=memory, mesh=Uniform(1), save=ts, dense=True)
        close([sol.ys, sol.evaluate(ts)], [_after_kicks(np.arange(1, 301))] * 2, 1e-4)


@pytest.mark.exhaustive
def test_fit_at_coarse_times():
    data, memory = _after_kicks(np.arange(1, 21)), Floor(0.1, jump=_kick)
    result = fit(_decay, 0.0, ROUNDED["cast"], data, 1.0, memory=memory, mesh=Uniform(1))
    close(result.params, 2.0, 1e-6)


def _dose(n, t, y, args):
    return y + n.astype(float)


@BOTH_MESHES
@pytest.mark.exhaustive
def test_two_samples_at_one_time_but_for_rounding(mesh):
    options = {"memory": Samples([0, 0.3, 0.1 * 3], jump=_dose), "mesh": mesh}
    both, later = [0.3, 0.1 * 3], 3 * np.exp(-0.7)
    sol = solve(minus_y, 0.0, 1.0, save=both, dense=True, **options)
    close([*sol.ys, *sol.evaluate(both), sol.y1], [3, 3, 3, 3, later])
    close(solve(minus_y, 0.0, 1.0, **options).ys, [0, 3, 3, later])
    for t1 in both:
        sol = solve(minus_y, 0.0, t1, save="end", **options)
        close([sol.y1, solve(minus_y, sol.state, 1.0, save="end", **options).y1], [3, later])


@pytest.mark.exhaustive
def test_traced_samples_at_one_time():
    def rows(times):
        return solve(minus_y, 0.0, 1.0, memory=Samples(times, jump=_dose), mesh=FINE).ys

    batch = jnp.array([[0, 0.3, 0.1 * 3], [0, 0.3, 0.4]])
    apart = np.exp(-0.1) + 2
    close(jax.vmap(rows)(batch), [[0, 3, 3, 3 * np.exp(-0.7)], [0, 1, apart, apart * np.exp(-0.6)]])


def _forced(t, y, z, args):
    return jnp.cos(t)


@pytest.mark.parametrize(
    ("f", "memory", "mesh"),
    mostly_exhaustive(
        (_forced, Floor(), {}),
        (_forced, None, {"mesh": FINE}),
        (lambda t, y, z, args: z, Floor(0.5, update=lambda n, t, *_: jnp.cos(t)), {"mesh": FINE}),
        (minus_y, Floor(0.5, jump=lambda n, t, y, _: y + jnp.cos(t)), {"mesh": FINE}),
        quick=1,
    ),
    ids=["f", "no memory", "update", "jump"],
)
@pytest.mark.parametrize("is_double", [False, True])
def test_a_time_that_float32_cannot_resolve_is_refused(f, memory, mesh, is_double):
    with jax.enable_x64(is_double):
        with pytest.raises(ValueError, match=r"resolve.*jax_enable_x64") as caught:
            solve(f, np.float32(0), 1e7 + 10, t0=1e7, memory=memory, **mesh)
        assert isinstance(caught.value, SolveError) and np.isnan(caught.value.solution.y1)
        assert solve(f, np.float32(0), 110.0, t0=100.0, memory=memory, **mesh).ok


@pytest.mark.exhaustive
def test_late_times_that_can_be_resolved():
    close(solve(_forced, 0.0, 1e7 + 10, t0=1e7).y1, np.sin(1e7 + 10) - np.sin(1e7), 1e-7)
    with jax.enable_x64(False):
        close(solve(minus_y, 1.0, 1e7 + 10, t0=1e7).y1, np.exp(-10), 1e-3)
        short = solve(_forced, 0.0, 100.001, t0=100.0, memory=None, mesh=FINE)
        close(short.y1, np.sin(100.001) - np.sin(100), 1e-4)


def test_other_ways_to_an_unresolved_time():
    with pytest.raises(ValueError, match="resolve"):
        solve(_forced, 0.0, 1e15 + 10, t0=1e15, mesh=FINE)
    for memory in Floor(3.0), Samples(np.float32(1e7) + np.arange(10, dtype="f")):
        with pytest.raises(ValueError, match="resolve the samples"):
            solve(minus_y, 1.0, np.float32(1e7 + 10), t0=np.float32(1e7), memory=memory)
    y, info = step(_forced, 1e7, np.float32(0), None, 0.5, method=HBVM(2, 2))
    assert np.isnan(y) and info.status == Status.TIME_UNRESOLVED
    with jax.enable_x64(False), pytest.raises(ValueError, match="resolve"):
        solve(minus_y, 1.0, 1e7 + 10, t0=1e7, mesh=FINE, dense=True).evaluate(1e7 + 0.5)


@pytest.mark.parametrize(
    ("times", "word"),
    [
        (np.arange(3).astype("timedelta64[ns]"), "durations"),
        (pd.Series(pd.to_timedelta([0, 1, 2], "h")), "durations"),
        ([datetime.timedelta(hours=n) for n in range(3)], "durations"),
        (pd.date_range("2020-01-01", periods=3), "dates"),
    ],
)
def test_times_with_units_are_named(times, word):
    with pytest.raises(ValueError, match=f"ts .*{word}.*timedelta64"):
        fit(_decay, 1.0, times, [1, 2, 3], 1.0)
    with pytest.raises(TypeError, match=f"save .*{word}.*timedelta64"):
        solve(minus_y, 1.0, 2.0, save=times)
    with pytest.raises(TypeError, match=f"times .*{word}"):
        Samples(times)


def test_the_advice_on_late_samples_loses_no_impulse():
    with pytest.raises(ValueError, match="Put t0 in front"):
        solve(minus_y, 0.0, 2.0, memory=Samples([1.0, 2.0], jump=_kick))
    sol = solve(minus_y, 0.0, 2.0, memory=Samples([0.0, 1.0, 2.0], jump=_kick), mesh=FINE)
    close(sol.y1, 1 + np.exp(-1))
