"""Caputo's equation, against closed forms."""

import json
from math import gamma

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx, wofz

import jhbvm
from jhbvm import HBVM, Adaptive, Delay, Floor, Samples, Status, Uniform, solve_fractional

from .problems import close, forward_twice, matches, mostly_exhaustive, observed_order, shared

exhaustive = pytest.mark.exhaustive


def relaxation(t, y, z, rate):
    return -rate * y


def driven(t, y, z, p):
    return -p[0] * y + p[1] * z


def half_order(rate, t):
    """The Mittag-Leffler function E_½(−rate·√t)."""
    return jnp.exp(rate**2 * t) * jax.scipy.special.erfc(rate * t**0.5)


def with_held(t, rate, gain, period=1.0, samples=3):
    """`driven` at order ½ from y0 = 1, as the sum of its responses to each change in z."""

    def y_at(t, held):
        changes = jnp.diff(jnp.array([0.0, *held]))
        steps = (1 - half_order(rate, t - n * period) for n in range(len(held)))
        return half_order(rate, t) + gain / rate * sum(map(jnp.multiply, changes, steps))

    held = [1.0]
    for n in range(1, samples):
        held.append(y_at(n * period, held))
    return y_at(t, held)


def test_held_values_and_stiffness():
    close(
        solve_fractional(driven, 1.0, 3.0, (1.0, 0.5), order=0.5).y1,
        with_held(3.0, 1.0, 0.5),
        1e-13,
    )
    for rate in 1.0, 1e3, 1e6, 1e12:
        sol = solve_fractional(driven, 1.0, 3.0, (rate, 0.0), order=0.5)
        close(sol.ys, erfcx(rate * np.arange(4) ** 0.5), 1e-14)


@pytest.mark.parametrize("a", [pytest.param(a, marks=exhaustive) for a in (0.5, 0.02, 0.99)])
def test_the_problem_of_diethelm_ford_and_freed(a):
    def f(t, y, z, args):
        forcing = 40320 / gamma(9 - a) * t ** (8 - a) + 9 / 4 * gamma(a + 1)
        forcing -= 3 * gamma(5 + a / 2) / gamma(5 - a / 2) * t ** (4 - a / 2)
        return forcing + (1.5 * t ** (a / 2) - t**4) ** 3 - y**1.5

    ts = np.array([1.0, 0.0, 0.01, 0.5])
    sol = solve_fractional(f, 0.0, 1.0, order=a, save=ts)
    close(sol.ys, ts**8 - 3 * ts ** (4 + a / 2) + 9 / 4 * ts**a, 1e-13)


@exhaustive
def test_relaxation():
    case = json.loads(shared("wider_problems.json").read_text())["caputo_relaxation"]
    close(
        solve_fractional(relaxation, 1.0, 5.0, 10.0, order=0.6, save=case["ts"]).ys,
        case["values"],
        1e-13,
    )


@pytest.mark.parametrize("s", mostly_exhaustive(2, 3))
def test_order_is_s(s):
    def error(steps):
        options = {"method": HBVM(s, s, iteration="fixed_point"), "mesh": Uniform(steps)}
        sol = solve_fractional(relaxation, 1.0, 1.0, 1.0, order=0.5, save="end", **options)
        return abs(sol.y1 - erfcx(1.0))

    assert observed_order(error, 1000, 2000) == pytest.approx(s, abs=0.1)


@exhaustive
def test_gradient_in_y0_args_and_times():
    def solved(p):
        memory, save = Floor(p[3], max_periods=3), jnp.stack([p[4], 2.0])
        return solve_fractional(driven, p[2], 2.4, p[:2], order=0.5, memory=memory, save=save).ys

    def closed(p):
        return p[2] * jnp.stack(
            [with_held(t, p[0], p[1], p[3], n) for t, n in [(p[4], 2), (2.0, 3)]]
        )

    matches(solved, closed, [9.0, 4.0, 1.5, 0.9, 1.3], tolerance=1e-10)


@exhaustive
def test_second_derivatives_in_a_t1_that_is_at_a_sample():
    def solved(p):
        options = {"memory": Floor(max_periods=2), "mesh": Uniform(64)}
        return solve_fractional(relaxation, 1.0, p[1], p[0], order=0.5, **options).y1

    matches(solved, lambda p: half_order(*p), [0.7, 2.0], forward_twice, tolerance=1e-12)


@exhaustive
def test_a_derivative_is_checked_even_where_y_is_at_rest():
    def solved(force):
        def f(t, y, z, force):
            return force * jnp.exp(200j * t.astype(complex))

        options = {"memory": None, "save": "end"}
        return solve_fractional(f, 0j, 3.0, force, order=0.5, **options).y1

    root = np.sqrt(600j)
    expected = (np.exp(600j) - wofz(1j * root)) / np.sqrt(200j)
    close(jax.jvp(solved, (0j,), (1 + 0j,))[1], expected, 1e-12)


@exhaustive
def test_doses_and_a_recorded_input_with_equal_times_and_padding():
    times, inputs, doses = [1.0, 1.5, 1.5, 2.0, np.inf], [1, 9, -2, 4, 9.0], [1, 2, 3, 4, 9.0]
    memory, ts = Samples(times, values=inputs, impulses=doses), np.array([1.0, 1.2, 1.5, 2.0, 2.5])
    options = {"order": 0.3, "t0": 1.0, "memory": memory}
    sol = solve_fractional(
        lambda t, y, z, _: z + jnp.where(t > 2, 1.0, 0.0), 0.0, 2.5, save=ts, **options
    )
    ages = ts[:, None] - np.array([1.0, 1.5, 2.0])
    expected = np.maximum(ages, 0) ** 0.3 / gamma(1.3) @ [1, -3, 7] + (ages >= 0) @ [1, 5, 4]
    close(sol.ys, expected, 1e-12)


@exhaustive
def test_a_large_stiff_system_and_its_adjoint():
    size = 40
    matrix = (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) * size**2
    rates, shapes = np.linalg.eigh(-matrix)
    expected = shapes @ (erfcx(rates) * shapes.sum(axis=0))

    def total(y0):
        y1 = solve_fractional(lambda t, y, z, a: a @ y, y0, 1.0, matrix, order=0.5).y1
        return y1.sum(), y1

    for actual in jax.grad(total, has_aux=True)(jnp.ones(size)):
        close(actual, expected, 1e-11)


@exhaustive
def test_a_batch_in_which_some_fail():
    """One blows up, and one has a jump in f that lies past the last node of any mesh."""

    def solve(p):
        def f(t, y, z, p):
            return p[0] * y**2 - y + jnp.where(t > p[1], 1.0, 0.0)

        options = {"order": 0.5, "mesh": Adaptive(max_steps=256)}
        return solve_fractional(f, 1.0, 3.0, p, save=[1e-3, 1.0, 3.0], **options)

    sol = jhbvm.sweep(solve, jnp.array([[0.0, 9.0], [3.0, 9.0], [0.0, 2.999999]]))
    close(sol.ys[0], erfcx(np.sqrt([1e-3, 1.0, 3.0])), 1e-12)
    assert sol.ok.tolist() == [True, False, False] and sol.status[2] == Status.INACCURATE
    assert sol.t_fail.tolist() == [np.inf, 1e-3, pytest.approx(2.999999, abs=1e-7)]
    assert np.isnan(sol.ys).sum(axis=1).tolist() == [0, 2, 1]


@exhaustive
def test_a_jump_in_f_that_moves_has_no_derivative():
    def solved(p):
        def f(t, y, z, p):
            return jnp.where(t > p[0], p[1], 0.0)

        return solve_fractional(f, 0.0, 1.0, p, order=0.5, mesh=Uniform(256)).y1

    slopes = jax.jacfwd(solved)(jnp.array([0.3, 2.0]))
    assert np.isnan(slopes[0])
    close(slopes[1], 0.7**0.5 / gamma(1.5), 1e-3)


@exhaustive
def test_float32():
    with jax.enable_x64(False):
        sol = solve_fractional(relaxation, 1.0, 3.0, 2.0, order=0.5)
    close(sol.ys, erfcx(2 * np.arange(4) ** 0.5), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1.0}, "between 0 and 1"),
        ({"memory": Delay(1.0)}, "memory must be Floor"),
        ({"memory": Floor(latency=0.1)}, "latency"),
        ({"memory": Floor(at=0.5)}, "at or"),
        ({"memory": Floor(1e-5)}, "limit of 1,048,576"),
        ({"memory": None, "t0": 2.0}, "backwards"),
        ({"save": "steps"}, "save must be"),
        ({"method": HBVM(2, 2, quadrature="radau")}, "radau"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_fractional(relaxation, 1.0, 1.0, 1.0, **{"order": 0.5} | options)


def test_it_says_that_it_has_no_derivative_in_the_order():
    with pytest.raises(TypeError, match="not differentiable in order"):
        jax.grad(lambda a: solve_fractional(relaxation, 1.0, 1.0, 1.0, order=a).y1)(0.5)
