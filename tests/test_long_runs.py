"""A long run needs no option, and reserves memory for what it does, not for what it might."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import Adaptive, Delay, Event, Status, Uniform, solve

from .problems import close, minus_z

END = {"memory": None, "save": "end"}


def _megabytes(fn, *args):
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes / 1e6


def _pwm(duty, cycles=25_000):
    return solve(lambda t, y, z, _: jnp.where(t % 1 < duty, 1.0, 0) - y, 0.0, cycles, **END).y1


def test_many_cycles_of_pwm():
    close(_pwm(0.3), np.expm1(0.3) / np.expm1(1))


@pytest.mark.exhaustive
def test_their_gradient():
    close(jax.jit(jax.grad(_pwm))(0.3), np.exp(0.3) / np.expm1(1))


@pytest.mark.exhaustive
def test_ten_years_of_daily_data_with_a_gradient():
    days, rate = np.arange(3651.0), 0.01
    rain = np.random.default_rng(0).exponential(size=len(days))

    def final(rain):
        return solve(lambda t, y, z, _: jnp.interp(t, days, rain) - rate * y, 0.0, 3650, **END).y1

    # Each day's weight is the integral of its hat function against the decay.
    later, earlier = (np.expm1(x) - x for x in (rate, -rate))
    weights = np.exp(rate * (days - 3650)) * (later * (days < 3650) + earlier * (days > 0))
    value, slopes = jax.jit(jax.value_and_grad(final))(rain)
    close(value, weights @ rain / rate**2)
    close(slopes, weights / rate**2)


@pytest.mark.exhaustive
def test_a_long_smooth_run_with_a_gradient():
    def final(a):
        return solve(lambda t, y, z, _: a * jnp.cos(t) - y, 0.0, 1e5, **END).y1

    close(jax.jit(jax.grad(final))(2.0), (np.cos(1e5) + np.sin(1e5)) / 2)


def test_a_run_that_cannot_finish_fails_at_once():
    def f(t, y, z, _):
        return jnp.where(t < 0.5, 1, 1e12) * y[::-1] * np.array([1, -1.0])

    sol = solve(f, np.array([1.0, 0]), 1.0, throw=False, **END)
    assert sol.status == Status.MAX_STEPS and sol.stats.steps <= 4200


def test_a_max_steps_that_is_given_is_kept():
    sol = solve(
        lambda t, y, z, _: jnp.cos(t), 0, 1e4, mesh=Adaptive(max_steps=99), throw=False, **END
    )
    assert sol.status == Status.MAX_STEPS and sol.stats.steps <= 99


def test_very_many_periods_take_no_memory():
    assert _megabytes(lambda y0: solve(minus_z, y0, 1e9, mesh=Uniform(1), save="end").y1, 1.0) < 1


@pytest.mark.exhaustive
def test_a_batch_does_not_reserve_room_for_long_runs():
    gradients = jax.vmap(jax.grad(lambda duty: _pwm(duty, 3)))
    assert _megabytes(gradients, np.full(1024, 0.3)) < 1024


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "memory",
    [
        (Delay(0.001), Delay(1.0)),
        (Delay(0.01 * 2**0.5), Delay(1.0), Delay(0.1 * np.pi)),
        (Delay(1.0), Event(lambda t, y, z, _: jnp.sin(9 * t + 1))),
    ],
)
def test_a_gradient_through_delays_keeps_only_what_they_read(memory):
    def final(p):
        def f(t, y, z, _):
            return jnp.sin(t) - p * z[0] - 0.3 * sum(z[1:])

        return solve(f, 1.0, 5.0, memory=memory, save="end").y1

    gradient, value = jax.jit(jax.grad(final)).lower(1.0).compile(), jax.jit(final)
    assert gradient.memory_analysis().temp_size_in_bytes < 200e6
    close(gradient(1.0), (value(1 + 1e-4) - value(1 - 1e-4)) / 2e-4, 1e-6)
