"""Nothing hides between the nodes of a step: no crossing, and no narrow pulse."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import integrate, optimize, special

from jhbvm import HBVM, Adaptive, Event, Samples, Status, Uniform, solve, solve_fractional

from .problems import BOTH_MESHES, LEAN, close, matches, minus_y, mostly_exhaustive

exhaustive = pytest.mark.exhaustive


@pytest.mark.parametrize("mesh", mostly_exhaustive(Adaptive(), Uniform(4)))
def test_a_phase(mesh):
    memory = Event(lambda t, y, z, _: jnp.sin(y), direction=1)
    sol = solve(lambda t, y, z, _: 2 * np.pi, 0.1, 20.5, memory=memory, mesh=mesh)
    close(sol.event_times, np.arange(1, 21) - 0.1 / (2 * np.pi), 1e-13)


def _box(y, c):
    return jnp.max(jnp.abs(y - jnp.array([c, 0])) - 0.1)


def _terrain(y, c):
    return y[1] - jnp.interp(
        y[0], c + jnp.array([-9, -0.2, 0, 0.2, 9]), jnp.array([-1, -1, 1, -1, -1])
    )


# Each is first met at c − 0.1.
OBSTACLES = {
    "ball": lambda y, c: jnp.linalg.norm(y - jnp.array([c, 0])) - 0.1,
    "box": _box,
    "terrain": _terrain,
    "hill": lambda y, c: y[1] + 1 - jnp.exp(1 - ((y[0] - c) / 0.1) ** 2),
    "spike": lambda y, c: 1 - 2 / (1 + ((y[0] - c) / 0.1) ** 2),
    "wall": lambda y, c: jnp.where(jnp.abs(y[0] - c) < 0.1, -1.0, 1.0),
    "saturated": lambda y, c: jnp.tanh(50 * (jnp.hypot(y[0] - c, y[1]) - 0.1)),
    "nearest": lambda y, c: jnp.min((y[0] - c - jnp.arange(3.0)) ** 2) - 0.01,
}


def _hit(names, p, which, **options):
    def distance(t, y, z, args):
        return lax.switch(args[1], [OBSTACLES[name] for name in names], y, args[0][0])

    options |= {"memory": Event(distance, terminal=True), "method": LEAN}
    return solve(lambda t, y, z, args: [args[0][1], 0], [0, 0], 100.0, (p, which), **options).t_end


@pytest.mark.parametrize(
    ("names", "mesh"),
    mostly_exhaustive((["ball"], Adaptive()), (OBSTACLES, Adaptive()), (OBSTACLES, Uniform(4))),
)
def test_an_obstacle(names, mesh):
    hit = jax.jit(functools.partial(_hit, names, mesh=mesh))
    for which, c in itertools.product(range(len(names)), [41.0, *np.linspace(1, 99, 40)]):
        close(hit(np.array([c, 1]), which), c - 0.1, 1e-11)


@exhaustive
def test_the_time_of_a_hit_has_its_derivative():
    slopes = jax.jit(jax.grad(functools.partial(_hit, OBSTACLES)))
    for which in range(len(OBSTACLES)):
        close(slopes(np.array([41.0, 1.5]), which), [1 / 1.5, -40.9 / 1.5**2])


@exhaustive
@BOTH_MESHES
def test_a_pole_is_no_event(mesh):
    memory = Event(lambda t, y, z, _: jnp.tan(y)), Event(lambda t, y, z, _: 1 / (y - 2))
    sol = solve(lambda t, y, z, _: 1.0, 0.1, 10.0, memory=memory, mesh=mesh, method=LEAN)
    close(sol.event_times[0], np.pi * np.arange(1, 4) - 0.1, 1e-13)
    assert not len(sol.event_times[1])


def _dose(centre, width, t1=24):
    return np.exp(-0.1 * (t1 - centre) + (0.1 * width) ** 2 / 2)


@pytest.mark.parametrize("memory", mostly_exhaustive(None, Samples([0.0, 5.0])))
def test_a_smooth_dose(memory):
    def f(t, y, z, p):
        return -0.1 * y + norm.pdf(t, *p)

    for p in [(12.0, 0.1), (7.31, 0.003), (19.9, 1e-4)]:
        close(solve(f, 0.0, 24.0, p, memory=memory).y1, _dose(*p), 1e-8)


# Each is a function of x = (t − centre) / width, with its integral.
PULSES = {
    "gaussian": (lambda x: jnp.exp(-(x**2)), np.pi**0.5),
    "laplace": (lambda x: jnp.exp(-jnp.abs(x)), 2),
    "sigmoids": (lambda x: jax.nn.sigmoid(20 * x + 20) - jax.nn.sigmoid(20 * x - 20), 2),
    "tanh": (lambda x: 1 - jnp.tanh(x) ** 2, 2),
    "erf": (lambda x: lax.erf(x + 1) - lax.erf(x - 1), 4),
    "cosh": (lambda x: 1 / jnp.cosh(x), np.pi),
    "rational": (lambda x: 1 / (1 + x**8), np.pi / 4 / np.sin(np.pi / 8)),
    "power": (lambda x: (1 + x**2) ** -4.5, special.beta(0.5, 4)),
    "power of 2": (lambda x: 2.0 ** -(x**2), (np.pi / np.log(2)) ** 0.5),
    "hat": (lambda x: jnp.maximum(1 - jnp.abs(x), 0), 1),
    "softplus": (lambda x: jnp.diff(jax.nn.softplus(x + jnp.arange(3.0)), 2)[0], 1),
    "in a loop": (
        lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (1, jnp.exp(-(x**2))), (0, 0.0))[1],
        np.pi**0.5,
    ),
}


@exhaustive
@pytest.mark.parametrize("names", [["gaussian", "sigmoids"], PULSES], ids=["exponents", "all"])
def test_a_narrow_pulse_in_time_or_in_the_state(names):
    def f(t, y, z, p):
        pulse = functools.partial(lax.switch, p[2], [PULSES[name][0] for name in names])
        return [1, pulse((t - p[0]) / 0.01), pulse((y[0] - p[1]) / 0.01)]

    for (which, name), p in itertools.product(enumerate(names), [(13.7, 3.3), (2.2, 21.0)]):
        sol = solve(f, [0, 1, 1], 24.0, (*p, np.int32(which)), memory=None, method=LEAN)
        close(sol.y1[1:], [1 + 0.01 * PULSES[name][1]] * 2, 1e-8)


def _of_an_iterate(x):
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, jnp.exp(-(c[1] ** 2))), (0, x))[
        1
    ]


def _beside_a_callback(x):
    def advance(_):
        jax.debug.callback(lambda x: None, x)
        return 1, jnp.exp(-(x**2))

    return lax.while_loop(lambda c: c[0] < 1, advance, (0, 0.0))[1]


@exhaustive
@pytest.mark.parametrize("pulse", [_of_an_iterate, _beside_a_callback])
def test_a_pulse_in_a_while_loop(pulse):
    sol = solve(lambda t, y, z, _: pulse((t - 13.7) / 0.01), 0.0, 24.0, memory=None, method=LEAN)
    close(sol.y1, 0.01 * np.pi**0.5, 1e-8)


@exhaustive
def test_a_loop_that_converges_does_not_chatter():
    def advance(target, state):
        change = 1 - target * jnp.exp(-state[0])
        return state[0] - change, change

    def f(t, y, z, _):
        newton = functools.partial(advance, 1 + t)
        return lax.while_loop(lambda state: abs(state[1]) > 1e-13, newton, (2.0, 1.0))[0]

    sol = solve(f, 0.0, 9.0, memory=None, method=LEAN)
    close(sol.y1, 10 * np.log(10) - 9, 1e-8)
    assert sol.stats.steps < 100


@exhaustive
def test_pulses_that_repeat():
    def f(t, y, z, _):
        return [jnp.exp(1e5 * (jnp.cos(t - 1) - 1)), jnp.cos(t - 2) ** 20000]

    areas = [2 * np.pi * special.i0e(1e5), 2 * special.beta(0.5, 10000.5)]
    close(solve(f, [0, 0], 20 * np.pi, memory=None).y1, 10 * np.array(areas), 1e-7)


@exhaustive
@pytest.mark.parametrize(
    "pulse", [lambda x: jnp.where((x > 0) & (x < 1), 1.0, 0.0), norm.pdf], ids=["box", "smooth"]
)
def test_pulses_in_a_loop_of_unknown_length(pulse):
    def f(t, y, z, p):
        return lax.fori_loop(0, p[1], lambda i, total: total + pulse(100 * (t - p[0][i])), 0.0)

    # The last few stand alone, where steps have had room to grow.
    starts = np.append(np.linspace(0.3, 3, 17), [9.7, 13.3, 17.1, 21.9])
    for count in np.array([2, 21]):
        close(solve(f, 0.0, 24.0, (starts, count), memory=None).y1, count / 100, 1e-8)


@exhaustive
def test_an_infusion_with_steep_edges():
    def rate(t):
        return 2 * (special.expit(400 * (t - 10.25)) - special.expit(400 * (t - 10.75)))

    def f(t, y, z, _):
        return 2 * (jax.nn.sigmoid(400 * (t - 10.25)) - jax.nn.sigmoid(400 * (t - 10.75))) - 0.1 * y

    dose = integrate.quad(lambda t: rate(t) * np.exp(0.1 * t), 10, 11, points=[10.25, 10.75])[0]
    close(solve(f, 1.0, 24.0, memory=None).y1, np.exp(-2.4) * (1 + dose), 1e-8)


@pytest.mark.parametrize("mesh", mostly_exhaustive(Adaptive(), Uniform(40)))
def test_an_event_backwards(mesh):
    def stop(p):
        memory = Event(lambda t, y, z, level: y - level, terminal=True)
        return solve(minus_y, p[0], -10.0, p[1], memory=memory, mesh=mesh, method=LEAN).t_end

    matches(stop, lambda p: jnp.log(p[0] / p[1]), [1.0, 2.0])


@exhaustive
def test_bounces_backwards():
    """The direction is that in which the solve goes."""
    memory = Event(lambda t, y, z, _: y[0], direction=-1, jump=lambda n, t, y, _: [y[0], -y[1]])
    options = {"t0": 1.0, "memory": memory, "output": lambda t, y, z, _: z[1]}
    sol = solve(lambda t, y, z, _: [y[1], -2], [1, 0], -4.5, **options)
    close(sol.event_times, [0, -2, -4], 1e-12)
    close(sol.ts, [1, 0, -2, -4, -4.5], 1e-12)
    for side, sign in [("right", -1), ("left", 1)]:
        ts = np.array([-2.5, 0.5, sol.event_times[1], -4.5])
        at = solve(
            lambda t, y, z, _: [y[1], -2], [1, 0], -4.5, save=ts, side=side, dense=True, **options
        )
        close(at.ys, [[0.75, -1], [0.75, 1], [0, 2 * sign], [0.75, -1]], 1e-12)
        close(at.outputs, [-2, 0, -2, -2], 1e-12)
        close(at.evaluate(ts[:2]), at.ys[:2], 1e-12)
    first = solve(lambda t, y, z, _: [y[1], -2], [1, 0], -1.0, **options)
    close(solve(lambda t, y, z, _: [y[1], -2], first.state, -4.5, **options).y1, [0.75, -1], 1e-12)


@exhaustive
def test_a_condition_that_jumps_backwards():
    def stop(a):
        memory = Event(lambda t, y, z, a: jnp.where(t < a, -1.0, 1.0), terminal=True)
        return solve(minus_y, 1.0, -3.0, a, memory=memory, method=LEAN).y1

    matches(stop, lambda a: jnp.exp(-a), -1.3)


@exhaustive
def test_a_fractional_force_that_is_switched_off():
    def f(t, y, z, _):
        return jnp.where(t < 1, 1.0, 0.0)

    sol = solve_fractional(f, 0.0, 3.0, order=0.5, memory=None, save=[0.4, 2.0, 3.0], throw=False)
    assert sol.status == Status.INACCURATE
    close(sol.t_fail, 1.0, 1e-6)


@exhaustive
def test_a_fractional_pulse_is_right_or_fails():
    def f(t, y, z, c):
        return norm.pdf(t, c, 1e-4)

    for c in (0.37, 1.77):
        sol = solve_fractional(f, 0.0, 3.0, c, order=0.5, memory=None, save="end", throw=False)
        assert not sol.ok or abs(sol.y1 * (np.pi * (3 - c)) ** 0.5 - 1) < 1e-6


@exhaustive
def test_a_switch_on_a_distance():
    def f(t, y, z, c):
        return [1, jnp.where(jnp.hypot(y[0] - c, 0.06) < 0.1, 1.0, 0.0)]

    half = optimize.brentq(lambda x: np.hypot(x, 0.06) - 0.1, 0, 1, xtol=1e-15)
    for c in np.linspace(1, 99, 20):
        close(solve(f, [0, 0], 100.0, c, memory=None, method=LEAN).y1[1], 2 * half)


# Each is made of kinks alone, and has this area.
SPIKES = {
    "hat": (lambda x: jnp.maximum(1 - jnp.abs(x), 0), 1),
    "parabola": (lambda x: jax.nn.relu(1 - x**2), 4 / 3),
    "ramps": (lambda x: jnp.clip(x + 1, 0, 1) - jnp.clip(x - 1, 0, 1), 2),
    "table": (lambda x: jnp.interp(x, jnp.arange(-2.0, 4), jnp.array([0.0, 0, 1, 1, 0, 0])), 2),
}


@pytest.mark.parametrize("names", mostly_exhaustive(["hat"], list(SPIKES)), ids=["hat", "all"])
def test_a_spike_among_more_kinks_than_are_landed_on(names):
    """One of many particles passes through it, and the others stay far away."""

    def f(t, y, z, p):
        x = (y[0] - p[0]) / p[1]
        return jnp.stack([jnp.ones(40), lax.switch(p[2], [SPIKES[n][0] for n in names], x)])

    y0 = np.stack([np.append(0, -30 - np.arange(39.0)), np.ones(40)])
    for (which, name), p in itertools.product(enumerate(names), [(13.7, 0.01), (5.1, 1e-4)]):
        sol = solve(f, y0, 24.0, (*p, np.int32(which)), memory=None, method=LEAN)
        close(sol.y1[1], np.append(1 + p[1] * SPIKES[name][1], np.ones(39)), 1e-8)


@exhaustive
def test_a_spike_with_no_derivative():
    def f(t, y, z, _):
        return lax.stop_gradient(SPIKES["hat"][0]((t - 13.7) / 0.01))

    close(solve(f, 1.0, 24.0, memory=None, method=LEAN).y1, 1.01, 1e-8)


@exhaustive
@pytest.mark.parametrize("name", ["hat", "table"])
def test_a_fractional_spike_is_right_or_fails(name):
    def f(t, y, z, c):
        return 1e4 * SPIKES[name][0](1e4 * (t - c)) / SPIKES[name][1]

    for c in (0.37, 1.77):
        sol = solve_fractional(f, 0.0, 3.0, c, order=0.5, memory=None, save="end", throw=False)
        assert not sol.ok or abs(sol.y1 * (np.pi * (3 - c)) ** 0.5 - 1) < 1e-6


@exhaustive
def test_a_spike_in_a_table_with_more_knots_than_steps():
    def f(t, y, z, table):
        return jnp.interp(t, np.linspace(0, 1, 2001), table)

    for place in (1203, 1777, 1900):
        table = np.where(np.arange(2001) == place, 2000.0, 0)
        close(solve(f, 1.0, 1.0, table, mesh=Adaptive(max_steps=1000), method=LEAN).y1, 2, 1e-8)


@exhaustive
def test_the_slope_in_the_place_of_steep_edges():
    """It is what is left of terms that are 5000 times as large."""

    def final(centre):
        def f(t, y, z, centre):
            return t * jnp.diff(jax.nn.sigmoid(5000 * (t - centre) + jnp.array([-10.0, 10])))[0]

        return solve(f, 1.0, 24.0, centre, memory=None, method=HBVM(8, 8, iteration="fixed_point"))

    slope = jax.jacfwd(lambda centre: final(centre).y1)
    close(lax.map(slope, np.linspace(2, 22, 400)), np.full(400, 0.004), 1e-6)
