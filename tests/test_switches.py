"""Switches in f are found, landed on and differentiated, with nothing declared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

from jhbvm import HBVM, Adaptive, Delay, Floor, Status, Uniform, periodic_orbit, solve

from .problems import close

exhaustive = pytest.mark.exhaustive


def pwm(t, y, z, duty):
    return -y + jnp.where(t % 1 < duty, 1.0, 0.0)


def pwm_solution(duty, periods=10):
    return jnp.expm1(duty) / np.e * np.expm1(-periods) / np.expm1(-1)


def test_duty_cycle():
    final = jax.value_and_grad(lambda duty: solve(pwm, 0.0, 10.0, duty).y1)
    close(final(0.3), [pwm_solution(0.3), 0.785550718005], 1e-11)


@exhaustive
def test_second_derivatives_in_a_batch():
    def final(duty):
        return solve(pwm, 0.0, 3.0, duty, memory=None, checkpoint=True).y1

    duties = jnp.linspace(0.05, 0.95, 7)
    expected = jax.vmap(jax.hessian(lambda duty: pwm_solution(duty, 3)))(duties)
    close(jax.vmap(jax.hessian(final))(duties), expected, 1e-12)


@exhaustive
def test_a_pwm_loop_is_found_unstable():
    def loop(t, y, z, k):
        return -y + jnp.where(t < z, 1.0, 0.0)

    memory = Floor(update=lambda n, t, y, z, k: t + 0.5 + k * (0.4 - y))
    for k, y0, multiplier in [
        (4.0, 0.395391692773594, -2.10337919468318),
        (1.0, 0.388570441458581, -0.245623364599058),
    ]:
        orbit = periodic_orbit(loop, 0.4, k, memory=memory)
        close([orbit.y0, orbit.multipliers[0].real], [y0, multiplier], 1e-12)
        assert orbit.stable == (abs(multiplier) < 1)


def test_staircases():
    def staircase(t, y, z, k):
        return jnp.floor(k * t) / 400

    for k in np.arange(20.0, 121):
        close(solve(staircase, 1.0, 1.0, k).y1, 1 + (k - 1) / 800, 1e-12)


@exhaustive
def test_step_input_and_daily_infusion():
    def dosed(t, y, z, p):
        return jnp.where((t % p[0] >= 8) & (t % p[0] < p[1]), p[2], 0.0) - 0.1 * y

    for rtol in (1e-3, 1e-8):
        options = {"memory": None, "mesh": Adaptive(rtol=rtol), "method": HBVM(6, 6)}
        step = solve(dosed, 0.0, 12.0, (np.inf, np.inf, 100.0), **options)
        close(step.y1, -1000 * np.expm1(-0.4), rtol)
        daily = solve(dosed, 0.0, 72.0, (24.0, 8.5, 200.0), **options)
        close(
            daily.y1,
            -2000 * np.expm1(-0.05) * np.exp(-0.1 * np.array([63.5, 39.5, 15.5])).sum(),
            rtol,
        )


def _in_a_scan(y):
    return lax.scan(
        lambda total, edge: (total + (y > edge).astype(float), None), 1.0, jnp.array([9.0, 1])
    )[0]


@jax.custom_vjp
def _identity(x):
    return x


_identity.defvjp(lambda x: (x, None), lambda _, g: (g,))

# Each is 1 below y = 1, and 2 from there to y = 4.
SPELLINGS = {
    "where": lambda y: jnp.where(y < 1, 1.0, 2.0),
    "twice": lambda y: jnp.where(y < 1, 1.0, 0.0) + jnp.where(2 * y >= 2, 2.0, 0.0),
    "cond": lambda y: lax.cond(
        y > -1, lambda: lax.cond(y < 1, lambda: 1.0, lambda: 2.0), lambda: 0.0
    ),
    "searchsorted": lambda y: jnp.arange(3.0)[jnp.searchsorted(jnp.array([-2.0, 0, 3]), y - 1)],
    "scan": _in_a_scan,
    "sign": lambda y: jax.checkpoint(lambda y: 1.5 + jnp.sign(y - 1) / 2)(y),
    "copysign": lambda y: 1.5 + jnp.copysign(0.5, y - 1),
    "integer": lambda y: ((y + 2) / 3).astype(int).astype(float) + 1,
    "round": lambda y: jnp.round((y - 1) / 9 + 0.5) / 2 + jnp.ceil((y - 1) / 9) / 2 + 1,
    "argmax": lambda y: 1.0 + jnp.argmax(jnp.array([1.0, y])).astype(float),
    "arctan2": lambda y: 1.5 + (jnp.arctan2(y - 1, -1.0) + jnp.arctan(y - 1)) / (2 * np.pi),
    "custom_vjp": lambda y: jnp.where(_identity(y) < 1, 1.0, 2.0),
}


@exhaustive
def test_each_way_to_write_a_switch_in_y():
    def rates(t, y, z, _):
        return {name: rate(y[name]) for name, rate in SPELLINGS.items()}

    def final(starts):
        return solve(rates, starts, 2.0, memory=None).y1

    starts = dict(zip(sorted(SPELLINGS), np.linspace(0, 0.3, len(SPELLINGS)), strict=True))
    ends, slopes = jax.jvp(final, (starts,), (dict.fromkeys(starts, 1.0),))
    assert ends == pytest.approx({name: 3 + 2 * y0 for name, y0 in starts.items()}, rel=1e-12)
    assert slopes == pytest.approx(dict.fromkeys(starts, 2), rel=1e-12)


def _in_a_long_sort(y):
    return 2.0 - jnp.argsort(jnp.ones(40).at[1].set(y))[0].astype(float)


def _in_a_while_loop(y):
    def advance(state):
        return state[0] + 1, state[1] + jnp.where(y < 1, 0.5, 1.0)

    return lax.while_loop(lambda state: state[0] < 2, advance, (0, 0.0))[1]


@exhaustive
@pytest.mark.parametrize("rate", [_in_a_while_loop, _in_a_long_sort])
def test_a_jump_that_cannot_be_followed_has_no_derivative(rate):
    def final(y0):
        return solve(lambda t, y, z, _: rate(y), y0, 2.0, memory=None).y1

    both = jax.jit(lambda y0: jax.jvp(final, (y0,), (1.0,)))
    close(both(0.1)[0], 3.2, 1e-10)
    assert np.isnan(both(0.1)[1])
    close(both(1.5), [5.5, 1], 1e-12)


@exhaustive
def test_switches_at_one_time_and_at_a_sample_each_have_their_derivative():
    def steps(t, y, z, onsets):
        return jnp.sum(jnp.where(t >= onsets, jnp.array([1.0, 10, 100]), 0)) - y

    def expected(onsets):
        return -jnp.expm1(onsets - 3) @ jnp.array([1.0, 10, 100])

    onsets = jnp.array([0.5, 0.5, 2.0])
    close(
        jax.grad(lambda x: solve(steps, 0.0, 3.0, x).y1)(onsets), jax.grad(expected)(onsets), 1e-12
    )


@exhaustive
def test_flat_table():
    knots = jnp.linspace(0, 1, 21)

    def final(table):
        return solve(lambda t, y, z, table: jnp.interp(t, knots, table), 0.0, 1.0, table).y1

    close(jax.grad(final)(jnp.ones(21)), np.trapezoid(np.eye(21), knots), 1e-12)


@exhaustive
def test_more_knots_than_steps():
    knots = jnp.linspace(0, 1, 5001)
    mesh = Adaptive(rtol=1e-5, max_steps=2000)
    sol = solve(lambda t, y, z, _: jnp.interp(t, knots, knots**2), 0.0, 1.0, mesh=mesh)
    close(sol.y1, 1 / 3, 1e-5)


@exhaustive
def test_a_kink_has_its_second_derivative():
    def final(y0):
        return solve(lambda t, y, z, _: 1 + jax.nn.relu(y), y0, 2.0, memory=None).y1

    close(jax.jacfwd(jax.jacfwd(final))(-0.5), np.exp(1.5), 1e-12)


WEIGHTS = jnp.linspace(0.1, 1.1, 32)


def test_at_a_loose_tolerance_the_kinks_of_a_network_are_left_to_error_control():
    def size_of_program(activation):
        def final(y0):
            f = lambda t, y, z, _: activation(y - WEIGHTS).sum()  # noqa: E731
            return solve(f, y0, 1.0, mesh=Adaptive(rtol=1e-4)).y1

        return len(str(jax.make_jaxpr(final)(0.0)))

    kinked, smooth, jumping = map(size_of_program, (jax.nn.leaky_relu, jnp.tanh, jnp.sign))
    assert kinked < 1.2 * smooth < jumping


@exhaustive
def test_at_a_tight_tolerance_they_are_landed_on():
    def final(onsets):
        return solve(
            lambda t, y, z, x: [1, jax.nn.leaky_relu(y[0] - x).sum()], [0, 0], 2.0, onsets
        ).y1[1]

    close(jax.grad(final)(WEIGHTS), 0.99 * WEIGHTS - 2, 1e-12)


@exhaustive
def test_sliding_fails():
    sol = solve(lambda t, y, z, _: 0.5 - jnp.sign(y), 1.0, 3.0, throw=False)
    assert sol.status == Status.SLIDING and "sliding" in sol.message
    close(sol.t_fail, 2.0, 1e-12)


@exhaustive
def test_a_tank_that_empties_stays_empty():
    def tank(t, y, z, _):
        return [jnp.where(y[0] > 0, -0.7, 0.0), jnp.where(3 * y[0] > 0, 1.0, 0.0)]

    sol = solve(tank, [1.0, 0.0], 4.0, save=[1.0, 2.5, 4.0])
    close(sol.ys, [[0.3, 1], [0, 1 / 0.7], [0, 1 / 0.7]], 1e-12)


@exhaustive
def test_a_branch_that_is_undefined_past_its_switch():
    sol = solve(lambda t, y, z, _: jnp.where(t < 0.7, jnp.sqrt(0.7 - t), 0.0), 1.0, 2.0)
    close(sol.y1, 1 + 0.7**1.5 / 1.5, 1e-10)


@exhaustive
def test_a_fast_switch_is_seen_though_y_is_simple():
    sol = solve(
        lambda t, y, z, _: jnp.where(jnp.sin(t) > 0.999, 1.0, 0.0), 0.0, 200 * np.pi, memory=None
    )
    close(sol.y1, 200 * np.arccos(0.999), 1e-12)


@exhaustive
def test_backwards_and_in_float32():
    close(
        solve(pwm, pwm_solution(0.3, 2), 0.1, 0.3, t0=2.0, memory=None).y1, -np.expm1(-0.1), 1e-11
    )
    single = solve(lambda t, y, z, d: jnp.where(t % 1 < d, 1 - y, -y), np.float32(0), 10.0, 0.3)
    close(single.y1, pwm_solution(0.3), 2e-5)


@exhaustive
def test_a_relay_on_a_delayed_value():
    def final(tau):  # A triangular wave: down to −τ at 1 + τ, and up from there.
        memory = Delay(tau, max_periods=8)
        return solve(lambda t, y, z, _: -jnp.sign(z), 1.0, 2.0, memory=memory).y1

    close(jax.value_and_grad(final)(0.7), [1 - 2 * 0.7, -2], 1e-12)


@exhaustive
def test_a_delay_echoes_a_switch():
    def final(d):
        options = {"memory": Delay(1.0)}
        return solve(lambda t, y, z, d: z + jnp.where(t > d, 1.0, 0.0), 0.0, 2.9, d, **options).y1

    def expected(d):
        return (2.9 - d) + (1.9 - d) ** 2 / 2 + (0.9 - d) ** 3 / 6

    slopes, right = (jax.jvp(jax.jacfwd(g), (0.37,), (1.0,)) for g in (final, expected))
    close(slopes, right, 1e-12)


@exhaustive
def test_on_a_uniform_mesh_only_a_moving_jump_has_no_derivative():
    def f(t, y, z, p):
        return p["height"] * jnp.where(t < p["end"], 1.0, 0.0) + jnp.where(
            t < p["knee"], 0, t - p["knee"]
        )

    slopes = jax.jit(jax.grad(lambda p: solve(f, 0.0, 2.0, p, mesh=Uniform(10)).y1))
    for end in (0.1, 0.3, 0.33, 0.6, 0.7):
        slope = slopes({"height": 2.0, "end": end, "knee": 1.4})
        assert np.isnan(slope["end"])
        close([slope["height"], slope["knee"]], [end, -0.6], 0.02)
    at_sample = slopes({"height": 2.0, "end": 1.0, "knee": 1.4})
    close([at_sample["height"], at_sample["end"]], [1, 2], 1e-12)
    close(slopes({"height": 2.0, "end": 9.0, "knee": 1.0})["knee"], -1, 1e-12)


@exhaustive
def test_on_a_uniform_mesh_a_jump_moves_with_its_sample():
    def final(period):
        memory = Floor(period, max_periods=4)
        return solve(lambda t, y, z, p: t % p, 0.0, 2.5, period, memory=memory, mesh=Uniform(2)).y1

    close(jax.grad(final)(1.1), jax.grad(lambda p: p**2 + (2.5 - 2 * p) ** 2 / 2)(1.1), 1e-12)


@exhaustive
def test_continuing_bit_for_bit():
    first = solve(pwm, 0.0, 4.0, 0.3, save="end")
    assert (
        solve(pwm, first.state, 9.0, 0.3, save="end").y1 == solve(pwm, 0.0, 9.0, 0.3, save="end").y1
    )


@exhaustive
def test_a_switch_in_the_integrand():
    def time_above(level):
        above = lambda t, y, z, level: y > level  # noqa: E731
        return solve(lambda t, y, z, _: -y, 1.0, 3.0, level, integral=above).integral

    root = optimize.brentq(lambda t: np.exp(-t) - 0.2, 0, 3, xtol=1e-14)
    close(jax.value_and_grad(time_above)(0.2), [root, -5], 1e-12)


@exhaustive
def test_dt_max():
    def pulse(t, y, z, _):
        return jax.pure_callback(on_host, jax.typeof(t), t, vmap_method="expand_dims")

    def on_host(t):
        return np.exp(-(((np.asarray(t) - 61.3) / 0.01) ** 2))

    close(
        solve(pulse, 0.0, 100.0, memory=None, mesh=Adaptive(dt_max=0.05)).y1,
        np.pi**0.5 / 100,
        1e-11,
    )
    with pytest.raises(ValueError, match="dt_max must be positive"):
        Adaptive(dt_max=0)
