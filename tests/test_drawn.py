"""Schedules, pulses, obstacles and phases, drawn at random and each written in several ways.

Values and both modes of derivative must match closed forms. `--draws` sets how many of each kind.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jhbvm import HBVM, Event, Floor, solve

pytestmark = [pytest.mark.exhaustive, pytest.mark.costly]
# For a value, and for each mode. The slope in the centre of a narrow pulse is what is left of two
# terms that are 10⁵ times as large. Anything that is missed costs far more than these.
TOLERANCES = 1e-8, 1e-6, 1e-6


@pytest.fixture
def method(request):
    """Leaving out Newton's iteration halves the compiling. A campaign has the default."""
    return None if request.config.getoption("--optimised") else HBVM(8, 8, iteration="fixed_point")


def _check(solved, exact, spellings, drawn):
    """`solved(spelling, p)` also says whether the solve is `ok`. One program serves every way."""

    def one(case):
        def both(p):
            value, ok = solved(lambda *x: lax.switch(case[0], spellings, *x), p)
            return value, (value, ok)

        reverse, (value, ok) = jax.grad(both, has_aux=True)(case[1])
        direction = case[1] * np.cos(np.arange(len(case[1])))
        forward = jax.jvp(both, case[1:], (direction,), has_aux=True)[1]
        right, slopes = jax.value_and_grad(exact)(case[1])
        errors = [
            abs(value / right - 1),
            abs(forward - slopes @ direction) / (abs(slopes) @ abs(direction)),
            abs(reverse - slopes).max() / abs(slopes).max(),
        ]
        return ok, jnp.stack(errors)

    ways = np.arange(len(drawn)) % len(spellings)
    ok, errors = map(np.asarray, jax.jit(lambda cases: lax.map(one, cases))((ways, drawn)))
    print(f"{len(drawn)} cases, {np.sum(~ok)} not ok, largest errors {errors.max(axis=0)}")
    wrong = ~ok | ~np.all(errors < TOLERANCES, axis=1)
    assert not wrong.any(), (wrong.sum(), ways[wrong][:9], drawn[wrong][:3], errors[wrong][:3])


def _cumulative(edges, rates):
    knots = jnp.concatenate([-jnp.ones(1), edges, jnp.full(1, 9.0)])
    return knots, jnp.cumulative_sum(rates * jnp.diff(knots), include_initial=True)


def _by_switch(x, edges, rates):
    return lax.switch(jnp.sum(x > edges), [lambda r, i=i: r[i] for i in range(4)], rates)


# The rate at x, given the edges between several.
SCHEDULES = [
    lambda x, edges, rates: rates[0] + jnp.where(x > edges, jnp.diff(rates), 0).sum(),
    lambda x, edges, rates: rates[jnp.searchsorted(edges, x)],
    lambda x, edges, rates: rates[jnp.argmax(jnp.append(0, jnp.cumsum(x - edges)))],
    _by_switch,
    lambda x, edges, rates: jax.grad(jnp.interp)(x, *_cumulative(edges, rates)),
    lambda x, edges, rates: rates[-1] + jnp.floor((x - edges) / 9) @ jnp.diff(rates),
    lambda x, edges, rates: jax.grad(
        lambda x: rates[0] * x + jnp.maximum(x - edges, 0) @ jnp.diff(rates)
    )(x),
]


def test_schedules(draws, method):
    def solved(rate, p):
        def f(t, y, z, p):  # One is read by the time, and one by a state that runs faster.
            return [p[7], rate(t, p[:3], p[3:7]) - y[1] / 2, rate(y[0], p[:3], p[3:7])]

        sol = solve(f, [0, 0, 0], 4.0, p, memory=Floor(), method=method, save="end")
        return sol.y1[1] + sol.y1[2], sol.ok

    def exact(p):
        decayed = 2 * jnp.diff(jnp.exp(jnp.hstack([0, p[:3], 4]) / 2 - 2))
        return p[3:7] @ (decayed + jnp.diff(jnp.hstack([0, p[:3] / p[7], 4])))

    random = np.random.default_rng(1)
    edges = np.sort(random.uniform(0, 4, (draws, 3)))
    edges[::5, 1] = np.clip(edges[::5, 1].round(), edges[::5, 0] + 1e-9, edges[::5, 2] - 1e-9)
    more = random.uniform(0.5, 3, (draws, 4)), random.uniform(1, 2, draws)
    _check(solved, exact, SCHEDULES, np.column_stack([edges, *more]))


# Each is even, and has an area of 1.
PULSES = [
    lambda x: jax.scipy.stats.norm.pdf(x),
    lambda x: jax.nn.sigmoid(20 * x + 10) - jax.nn.sigmoid(20 * x - 10),
    lambda x: (1 - jnp.tanh(x) ** 2) / 2,
    lambda x: jnp.where(jnp.abs(x) < 0.5, 1.0, 0.0),
    lambda x: jnp.interp(x, jnp.array([-1.0, 0, 1]), jnp.array([0.0, 1, 0])),
    lambda x: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([-0.5, 0.5]), x)],
    lambda x: jnp.floor((x + 0.5) / 1e5) - jnp.floor((x - 0.5) / 1e5),
    lambda x: jax.grad(lambda x: jnp.maximum(x, -0.5) - jnp.maximum(x, 0.5))(x),
]


def test_pulses(draws, method):
    def solved(pulse, p):
        def f(t, y, z, p):
            return [p[3], t * pulse((t - p[0]) / p[2]) + t * pulse((y[0] - p[1]) / p[2])]

        sol = solve(f, [0, 1], 24.0, p, memory=None, method=method, save="end")
        return sol.y1[1], sol.ok

    def exact(p):
        return 1 + p[2] * (p[0] + p[1] / p[3] ** 2)

    random = np.random.default_rng(2)
    widths = np.exp(random.uniform(np.log(0.003), np.log(0.1), draws))
    drawn = random.uniform(2, 22, (draws, 2)), widths, random.uniform(1, 2, draws)
    _check(solved, exact, PULSES, np.column_stack(drawn))


# Along the first axis, each is first met at −1.
OBSTACLES = [
    lambda x: jnp.linalg.norm(x) - 1,
    lambda x: jnp.abs(x).max() - 1,
    lambda x: x[1] - jnp.interp(x[0], jnp.array([-2.0, 0, 2]), jnp.array([-1.0, 1, -1])),
    lambda x: jnp.where(x @ x < 1, -1.0, 1.0),
    lambda x: jnp.array([1.0, -1, 1])[jnp.searchsorted(jnp.array([-1.0, 1]), x[0])],
    lambda x: 0.5 - jnp.argmax(jnp.array([jnp.abs(x[0]), 1])).astype(float),
    lambda x: 1 - jnp.exp(1 - x @ x),
]


def test_obstacles(draws, method):
    def solved(distance, p):
        hit = Event(lambda t, y, z, p: distance((y - jnp.array([p[0], 0])) / p[1]), terminal=True)
        sol = solve(
            lambda t, y, z, p: [p[2] + p[3] * t, 0], [0, 0], 100.0, p, memory=hit, method=method
        )
        return sol.t_end, sol.ok

    def exact(p):
        return 2 * (p[0] - p[1]) / (p[2] + jnp.sqrt(p[2] ** 2 + 2 * p[3] * (p[0] - p[1])))

    random = np.random.default_rng(3)
    sizes = np.exp(random.uniform(np.log(0.003), np.log(0.5), draws))
    drawn = random.uniform(1, 99, draws), sizes, random.uniform([1, 0], [3, 0.1], (draws, 2))
    _check(solved, exact, OBSTACLES, np.column_stack(drawn))


# Each rises through zero at every whole number of turns.
PHASES = [
    lambda x: jnp.sin(2 * np.pi * x),
    lambda x: jnp.tan(np.pi * x),
    lambda x: jnp.exp(2j * np.pi * x.astype(complex)).imag,
    lambda x: (x + 0.5) % 1 - 0.5,
    lambda x: x - jnp.floor(x + 0.5),
    lambda x: jnp.where(jnp.sin(2 * np.pi * x) > 0, 1.0, -1.0),
    lambda x: jnp.interp(x % 1, jnp.array([0, 0.25, 0.75, 1]), jnp.array([0.0, 1, -1, 0])),
]


def test_phases(draws, method):
    def solved(wave, p):
        tick = Event(lambda t, y, z, p: wave(y), direction=1, max_events=64)
        sol = solve(lambda t, y, z, p: p[0], p[1], 20.5, p, memory=tick, method=method, save="end")
        return jnp.nansum(sol.event_times), sol.ok

    def exact(p):
        times = (jnp.arange(1.0, 65) - p[1]) / p[0]
        return jnp.where(times < 20.5, times, 0).sum()

    random = np.random.default_rng(4)
    drawn = random.uniform([0.1, 0.01], [3, 0.99], (draws, 2))
    drawn[::5, 0] = np.ceil(drawn[::5, 0])  # A step may then span a whole number of turns.
    _check(solved, exact, PHASES, drawn)
