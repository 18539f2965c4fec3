"""Derivatives meet the tolerance where y itself needs hardly any steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jhbvm import HBVM, Adaptive, Delay, Window, solve, solve_fractional

from .problems import close, mostly_exhaustive

END = {"memory": None, "save": "end"}
TIMES = np.array([3.3, 7.1, 10.0])


def _response(t):
    """That of y′ = sin 20t − y, from 0."""
    return (np.sin(20 * t) - 20 * np.cos(20 * t) + 20 * np.exp(-t)) / 401


def _forced(t, y, z, p):
    return p[0] * (1 + p[1] * jnp.sin(20 * t)) - y


@pytest.mark.parametrize("mode", mostly_exhaustive(jax.jacrev, jax.jacfwd))
def test_parameters_of_any_size_at_saved_times(mode):
    slopes = jax.jit(mode(lambda p, y0: solve(_forced, y0, 10.0, p, memory=None, save=TIMES).ys))
    for k in 1e-15, 1e-6, 1e12:
        by_k, by_a = slopes(np.array([k, 0.0]), k).T
        close(by_k, -np.expm1(-TIMES))
        close(by_a, k * _response(TIMES))


@pytest.mark.exhaustive
def test_dense_output():
    def evaluated(p):
        return solve(_forced, 1.0, 10.0, [p[0], 1e-15 * p[1]], memory=None, dense=True).evaluate(
            TIMES
        )

    by_k, by_a = jax.jit(jax.jacrev(evaluated))(np.array([1.0, 0])).T
    close(by_k, -np.expm1(-TIMES), 1e-4)
    close(by_a * 1e15, _response(TIMES), 1e-4)


def test_a_small_entry_among_many_parameters():
    def final(p):
        return solve(
            lambda t, y, z, _: p[1:].mean() + 1e-15 * p[0] * jnp.sin(20 * t) - y, 0.0, 10.0, **END
        ).y1

    close(jax.jit(jax.grad(final))(np.zeros(300))[0] * 1e15, _response(10.0))


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_small_oscillator_among_many_components(mode):
    def final(y0):
        def f(t, y, z, _):
            return jnp.concatenate([10 * y[1::-1] * np.array([1, -1.0]), -y[2:] / 100])

        return solve(f, y0, 80.0, **END).y1

    def change(y0, given):
        return (
            jax.jvp(final, (y0,), (given,))[1]
            if mode == "forward"
            else jax.vjp(final, y0)[1](given)[0]
        )

    found = jax.jit(change)(np.zeros(100), np.append([1e-15, 0], np.ones(98)))
    close(found[:2] * 1e15, [np.cos(800), np.sin(800) * (-1 if mode == "forward" else 1)], 1e-8)


@pytest.mark.exhaustive
def test_a_small_entry_through_thousands_of_divisions():
    def final(a):
        return solve(_forced, 1e-15, 5000.0, [1e-15, a], **END).y1

    close(jax.jit(jax.grad(final))(0.0) * 1e15, _response(5000.0), 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "rise",
    [lambda x: (1 + jnp.tanh(x / 2)) / 2, jax.nn.sigmoid, lambda x: 1 / (1 + jnp.exp(-x))],
    ids=["tanh", "sigmoid", "exp"],
)
def test_the_rounding_in_a_saturated_pulse_is_not_followed(rise, mode):
    """A slope there is a staircase of roundings, with more stairs than could ever be resolved."""

    def final(p, unit):
        def f(t, y, z, _):
            return unit * p[0] * (rise(8 * (p[2] - t)) - rise(8 * (p[1] - t)))

        return solve(f, 0.0, 20.0, **END).y1

    slopes = jax.jit(mode(final))
    for unit in 1e-15, 1.0, 1e15:
        close(slopes(np.array([2.0, 9, 12]), unit) / unit, [3, -2, 2])


@pytest.mark.exhaustive
def test_an_oscillator_beside_a_component_that_grows():
    def final(y0):
        return solve(lambda t, y, z, _: jnp.array([y[1], -100 * y[0], y[2] / 2]), y0, 80, **END).y1

    slopes = jax.jit(jax.jacrev(final))(np.zeros(3))
    close(slopes[0, :2], [np.cos(800), np.sin(800) / 10], 1e-8)
    close(slopes[2, 2], np.exp(40), 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_derivative_that_decays_far_and_regrows(mode):
    def final(y0, turn):
        return solve(lambda t, y, z, _: jnp.where(t < turn, -y, y), y0, 2 * turn, **END).y1

    slope = jax.jit(mode(final))
    close([slope(0.0, turn) for turn in (20.0, 60.0, 500.0)], np.ones(3), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_second_derivative_whose_first_is_zero(outer):
    def final(p):
        return solve(lambda t, y, z, _: 1 - y + (p * jnp.sin(20 * t)) ** 2, 1.0, 10.0, **END).y1

    wave = (np.cos(400) + 40 * np.sin(400) - np.exp(-10)) / 1601
    close(jax.jit(outer(jax.grad(final)))(0.0), -np.expm1(-10) - wave)


@pytest.mark.parametrize("mode", mostly_exhaustive(jax.jacrev, jax.jacfwd))
def test_a_history_through_two_delays(mode):
    def states(a):
        memory = Delay(10.0, history=lambda t: a * jnp.sin(20 * t))
        return solve(lambda t, y, z, _: -z, 0.0, 20.0, memory=memory).ys

    # In the first delay, y = a (cos 20(t − 10) − cos 200) / 20.
    first = (1 - np.cos(200)) / 20
    second = first - (np.sin(200) / 20 - 10 * np.cos(200)) / 20
    close(jax.jit(mode(states))(0.0), [0, first, second])


@pytest.mark.exhaustive
def test_a_delay_in_two_parts():
    def final(a):
        memory = Delay(10.0, history=lambda t: a * jnp.sin(20 * t))
        state = solve(lambda t, y, z, _: -z, 0.0, 10.0, memory=memory).state
        return solve(lambda t, y, z, _: -z, state, 20.0, memory=memory).y1

    exact = (1 - np.cos(200)) / 20 - (np.sin(200) / 20 - 10 * np.cos(200)) / 20
    close(jax.grad(final)(0.0), exact, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["window", "stiff delay", "fractional"])
def test_other_memories_against_the_change_that_is_linear(kind):
    """y is linear in a, so its derivative at rest is the change that a = 1 makes."""

    def final(a):
        def f(t, y, z, rate):
            return rate * (a * jnp.cos(20 * t) - y) - z / 2

        if kind == "fractional":
            return solve_fractional(f, 0.0, 5.0, 1.0, order=0.5).y1
        memory, rate = (Window(2.0), 1.0) if kind == "window" else (Delay(2.0), 1e4)
        return solve(f, 0.0, 5.0, rate, memory=memory).y1

    close(jax.jit(jax.grad(final))(0.0), final(1.0), 1e-8)


@pytest.mark.exhaustive
def test_an_entry_that_is_only_rounding_costs_no_accuracy_in_the_others():
    """Once y has settled, it no longer depends on the rate."""
    for memory in None, Delay(1.0):

        def final(p, memory=memory):
            def f(t, y, z, _):
                return p[0] * (p[1] - (y if z is None else z))

            return solve(f, 0.0, 300.0, memory=memory, save="end").y1

        close(jax.jit(jax.grad(final))(np.array([0.3, 0.7])), [0, 1])


def _network(xp, y, weights):
    return xp.maximum(weights[:, :2] @ y + weights[:, 2], 0) @ weights[:, 3:] / 5 - y / 4


def _tangent_by_scipy(weights, direction):
    def rates(t, x):
        y, dy = x[:2], x[2:]
        inner = weights[:, :2] @ y + weights[:, 2]
        moved = (inner > 0) * (weights[:, :2] @ dy + direction[:, :2] @ y + direction[:, 2])
        change = moved @ weights[:, 3:] + np.maximum(inner, 0) @ direction[:, 3:]
        return np.append(_network(np, y, weights), change / 5 - dy / 4)

    return solve_ivp(rates, (0, 3), [1, -1, 0, 0], "DOP853", rtol=1e-13, atol=1e-13).y[2:, -1]


def _through_kinks(weights):
    options = {"method": HBVM(4, 4), "mesh": Adaptive(1e-8), **END}
    return solve(lambda t, y, z, w: _network(jnp, y, w), np.array([1.0, -1]), 3, weights, **options)


@pytest.mark.parametrize("mode", mostly_exhaustive(jax.jacrev, jax.jacfwd))
def test_across_kinks_that_are_not_landed_on(mode):
    def final(step, weights, direction):
        return _through_kinks(weights + step * direction).y1

    slope, random = jax.jit(mode(final)), np.random.default_rng(0)
    for _ in range(4):
        weights, direction = random.normal(size=(2, 40, 5))
        close(slope(0.0, weights, direction), _tangent_by_scipy(weights, direction), 1e-7)


@pytest.mark.exhaustive
def test_a_second_derivative_across_such_kinks_is_nan():
    weights = np.random.default_rng(0).normal(size=(40, 5))
    first = jax.jacfwd(lambda gain: _through_kinks(gain * weights).y1)
    slope, curvature = jax.jit(lambda gain: jax.jvp(first, (gain,), (1.0,)))(1.0)
    close(slope, _tangent_by_scipy(weights, weights), 1e-7)
    assert np.isnan(curvature).all()


@pytest.mark.parametrize("memory", mostly_exhaustive(None, Delay(1.0)))
def test_the_value_is_the_same_with_a_gradient(memory):
    """At so loose a tolerance, any other steps would change it by far more than round-off."""

    def final(p):
        def f(t, y, z, _):
            return _forced(t, y, z, p) + (0 if z is None else jnp.sin(z))

        options = {"method": HBVM(2, 2), "mesh": Adaptive(1e-4), "memory": memory}
        return solve(f, 3.0, 3.0, **options).y1

    p = np.array([1.0, 0.0])
    close(jax.jit(jax.value_and_grad(final))(p)[0], jax.jit(final)(p), 1e-14)


@pytest.mark.exhaustive
def test_two_jumps_of_a_neutral_equation_that_only_y_moves_apart():
    """They meet at t = 0.5, and a clock whose rate is p sets the time of one."""

    def final(p):
        def f(t, y, z, _):
            return jnp.array([p, jnp.sign(y[0] - 0.5) + jnp.sign(t - 0.5) + z[1] ** 2])

        return solve(f, np.zeros(2), 1.9, memory=Delay(1.0, derivative=True)).y1[1]

    assert np.isnan(jax.jit(jax.grad(final))(1.0))
