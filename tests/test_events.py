"""`Event`: where it fires, what it does there, and the derivatives of both."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Adaptive, Event, Floor, Status, Uniform, solve

from .problems import BOTH_MESHES, close, minus_y

exhaustive = pytest.mark.exhaustive
G = 9.81
FALL = (2 / G) ** 0.5


def ball(t, y, z, e):
    return [y[1], -G]


def _height(t, y, z, e):
    return y[0]


def _rebound(n, t, y, e):
    return [y[0], -e * y[1]]


BOUNCE = Event(_height, direction=-1, jump=_rebound, max_events=200)


def bounce_times(e, count):
    return FALL * (2 * np.cumsum(e ** np.arange(count)) - 1)


def height_at(t, e):
    count = np.searchsorted(bounce_times(e, 50), t)
    since = t - bounce_times(e, 50)[count - 1]
    return G * since * (FALL * e**count - since / 2) if count else 1 - G * t**2 / 2


def test_bounces():
    sol = solve(ball, [1.0, 0.0], 2.0, 0.8, memory=BOUNCE)
    close(sol.event_times, bounce_times(0.8, 3), 1e-13)
    close(sol.ts, [0, *bounce_times(0.8, 3), 2], 1e-13)
    close(sol.ys[1], [0, 0.8 * G * FALL], 1e-13)
    close([sol.y1[0], sol.t_end], [0.260741728327057, 2], 1e-13)

    for e in (0.8, 0.05):
        resting = solve(ball, [1.0, 0.0], 5.0, e, memory=BOUNCE, throw=False)
        assert resting.status == Status.EVENTS_ACCUMULATE and "accumulate" in resting.message
        close(resting.t_fail, FALL * (1 + e) / (1 - e), 1e-7)
    assert (
        solve(ball, [1.0, 0.0], 182.0, 1.0, memory=BOUNCE, throw=False).status == Status.MAX_EVENTS
    )
    assert len(solve(ball, [1.0, 0.0], 180.5, 1.0, memory=BOUNCE).event_times) == 200


@exhaustive
@pytest.mark.parametrize(
    ("outer", "options"),
    [(jax.jacfwd, {}), (jax.jacrev, {"mesh": Uniform(7), "checkpoint": True})],
)
def test_derivatives_of_bounces(outer, options):
    def final(x):
        return solve(ball, [x[1], 0.0], 2.0, x[0], memory=BOUNCE, **options).y1[0]

    second, first = outer(lambda x: (jax.grad(final)(x),) * 2, has_aux=True)(jnp.array([0.8, 1.0]))
    close(first, [2.49932411331709, 0.426610864163529], 1e-11)
    close(second[0, 0], -88.4417342419676, 1e-11)


@exhaustive
def test_members_have_different_numbers_of_events():
    def member(e):
        sol = solve(ball, [1.0, 0.0], 2.0, e, memory=BOUNCE, save="end")
        return sol.y1[0], sol.event_times, sol.ok

    es = np.linspace(0.5, 1.0, 80)
    heights, times, ok = jhbvm.sweep(member, es)
    np.testing.assert_array_equal(ok, FALL * (1 + es) > 2 * (1 - es))
    close(heights[ok], [height_at(2.0, e) for e in es[ok]], 1e-11)
    counts = [np.sum(bounce_times(e, 100) < 2) for e in es[ok]]
    np.testing.assert_array_equal(np.sum(np.isfinite(times[ok]), axis=1), counts)


@exhaustive
def test_a_masked_gradient_leaves_out_failed_members():
    def loss(es):
        sols = jax.vmap(lambda e: solve(ball, [1.0, 0.0], 2.0, e, memory=BOUNCE))(es)
        return jnp.where(sols.ok, sols.y1[:, 0], 0).sum()

    close(jax.grad(loss)(jnp.array([0.8, 0.3])), [2.49932411331709, 0], 1e-12)


@exhaustive
@pytest.mark.parametrize(
    ("dtype", "mesh", "direction"),
    [(np.float64, Adaptive(), 0), (np.float64, Uniform(5), -1), (np.float32, Adaptive(), -1)],
)
def test_no_floor_is_fallen_through(dtype, mesh, direction):
    def rebound(n, t, y, args):
        return [y[0], -args[0] * y[1]]

    memory = Event(lambda t, y, z, args: y[0] - args[1], jump=rebound, direction=direction)
    for e, floor in itertools.product(dtype([0.9, 0.5, 0.1, 1e-2, 1e-5]), dtype([0, 1, -37.3])):
        y0 = np.array([floor + 1, 0], dtype)
        sol = solve(ball, y0, 10.0, (e, floor), memory=memory, mesh=mesh, throw=False)
        assert sol.status == Status.EVENTS_ACCUMULATE
        close(sol.t_fail, FALL * (1 + e) / (1 - e), 400 * np.finfo(dtype).eps ** 0.5)


@exhaustive
@BOTH_MESHES
def test_saved_rows(mesh):
    first = solve(ball, [1.0, 0.0], 2.0, 0.8, memory=BOUNCE, mesh=mesh).event_times[0]
    ts = np.array([1.9, first, 0.2, 1.0, 0.0])
    for side, speed in [("right", 0.8), ("left", -1)]:
        sol = solve(
            ball, [1.0, 0.0], 2.0, 0.8, memory=BOUNCE, mesh=mesh, save=ts, side=side, dense=True
        )
        close(sol.ys[:, 0], [height_at(t, 0.8) for t in ts], 1e-12)
        close(sol.ys[1, 1], speed * G * FALL, 1e-12)
    close(sol.evaluate(ts)[:, 0], sol.ys[:, 0], 1e-12)


@exhaustive
def test_a_uniform_mesh_is_cut_only_at_events_and_keeps_its_order():
    memory = Event(lambda t, y, z, _: y[0] - 0.3, direction=-1)
    errors = []
    for steps in (16, 32):
        options = {"memory": memory, "mesh": Uniform(steps), "method": HBVM(2, 2), "save": "steps"}
        sol = solve(lambda t, y, z, _: [y[1], -y[0]], [1.0, 0.0], 8.0, **options)
        close(sol.ts, np.sort([*np.linspace(0, 8, steps + 1), *sol.event_times]), 1e-15)
        errors.append(sol.event_times[1] - 2 * np.pi - np.arccos(0.3))
    assert 3.8 < np.log2(errors[0] / errors[1]) < 4.2


@exhaustive
@pytest.mark.parametrize(
    ("f", "y0", "t1", "memory", "d", "count", "expected"),
    [
        (
            lambda t, y, z, d: z - y,
            0.0,
            5.0,
            Event(
                lambda t, y, z, d: y - z * d, update=lambda n, *_: 1.0 - 2 * (n % 2).astype(float)
            ),
            0.2,
            12,
            [0.125776051967534, -21.8555987008116],
        ),
        (
            lambda t, y, z, d: y - 2 * z,
            1.0,
            2.0,
            Event(lambda t, y, z, d: abs(y - z) - d),
            0.15,
            6,
            [0.0393683456754206, 0.990212045379026],
        ),
    ],
    ids=["relay", "triggered sampling"],
)
def test_control(f, y0, t1, memory, d, count, expected):
    def final(d):
        sol = solve(f, y0, t1, d, memory=memory)
        return sol.y1, sol.event_times

    (y1, times), slope = jax.value_and_grad(final, has_aux=True)(d)
    close([y1, slope], expected, 1e-11)
    assert np.isfinite(times).sum() == count


HALF = Event(lambda t, y, z, a: y - 0.5, terminal=True, jump=lambda n, t, y, a: y + a)


def _decay(t, y, z, a):
    return -a * y


@exhaustive
def test_terminal_event():
    def ending(a):
        sol = solve(
            _decay,
            1.0,
            3.0,
            a,
            memory=HALF,
            save=[0.1, 1.0],
            integral=lambda t, y, *_: y,
        )
        return jnp.array([sol.t_end, sol.y1, sol.integral, sol.ys[0]]), sol

    slopes, sol = jax.jacrev(ending, has_aux=True)(2.0)
    assert sol.ok and np.isnan(sol.ys[1])
    close([sol.t_end, sol.y1, sol.integral], [np.log(2) / 2, 2.5, 0.25], 1e-12)
    close(slopes, [-np.log(2) / 4, 1, -0.125, -0.1 * np.exp(-0.2)], 1e-12)


@exhaustive
def test_continuing_from_a_terminal_event():
    memory = (Floor(0.25), HALF)
    first = solve(_decay, 1.0, 3.0, 2.0, memory=memory)
    close(first.ts, [0, 0.25, np.log(2) / 2], 1e-12)
    second = solve(_decay, first.state, 3.0, 2.0, memory=memory)
    close(second.ts, [np.log(2) / 2, 0.5, 0.75, 1, np.log(10) / 2], 1e-12)
    assert second.event_times[0] is None


@exhaustive
def test_two_crossings_in_one_step():
    memory = Event(lambda t, y, z, level: y - level)
    for level in (0.9999, 1 - 1e-9, 1 + 1e-9):
        sol = solve(lambda t, y, z, _: jnp.cos(t), 0.0, 3.0, level, memory=memory, mesh=Uniform(3))
        expected = [np.arcsin(level), np.pi - np.arcsin(level)] if level < 1 else []
        close(sol.event_times, expected, 1e-10)


@exhaustive
@pytest.mark.parametrize(("mesh", "clock"), [(Adaptive(), None), (Uniform(2), Floor(0.1))])
def test_a_condition_that_jumps(mesh, clock):
    """A sawtooth: it rises through zero at the duty cycle, and jumps back at the period."""
    toggle = Event(
        lambda t, y, z, p: t % p[0] - p[1], update=lambda n, *_: 1 - n % 2, max_events=20
    )

    def time_on(p):
        options = {"memory": (toggle, clock), "mesh": mesh}
        return solve(lambda t, y, z, p: z[0], 0.0, 2.15, p, **options).y1

    both = jax.jit(jax.value_and_grad(time_on))
    for p in [(0.3, 0.1), (0.317, 0.07)]:
        count = 2.15 // p[0]
        is_on = 2.15 % p[0] < p[1]
        value = count * p[1] + min(2.15 % p[0], p[1])
        close(jax.tree.leaves(both(p)), [value, -count * is_on, count + (not is_on)], 1e-12)


@exhaustive
def test_what_does_not_fire():
    """A zero at t0, and a sign that a jump changes."""
    memory = {"kick": Floor(1.0, jump=lambda n, t, y, _: -y), "zero": Event(lambda t, y, z, _: y)}
    sol = solve(lambda t, y, z, _: 1 + 0 * y + t, 0.0, 1.9, memory=memory)
    close(sol.event_times["zero"], [7**0.5 - 1], 1e-12)


@exhaustive
def test_an_event_at_a_sample_fires_once_and_in_its_turn():
    memory = (
        Event(
            lambda t, y, z, _: t - 0.3,
            update=lambda n, t, y, z, _: y,
            jump=lambda n, t, y, _: y + 1,
        ),
        Floor(0.1, jump=lambda n, t, y, _: 2 * y),
    )
    sol = solve(lambda t, y, z, _: 0 * y, 1.0, 0.4, memory=memory, output=lambda t, y, z, _: z[0])
    close(sol.event_times[0], [0.3], 1e-14)
    close([sol.ys, sol.outputs], [[1, 2, 4, 10, 20], [1, 1, 1, 10, 10]], 1e-14)


@exhaustive
def test_events_at_one_time_each_have_their_derivative():
    def final(heights):
        def falling(i):
            return Event(
                lambda t, y, z, _: y[i, 0], jump=lambda n, t, y, _: y.at[i, 1].multiply(-0.8)
            )

        def balls(t, y, z, _):
            return jnp.stack([y[:, 1], jnp.full(2, -G)], axis=1)

        y0 = jnp.stack([heights, jnp.zeros(2)], axis=1)
        return solve(balls, y0, 2.0, memory=(falling(0), falling(1))).y1[:, 0]

    close(jax.jacfwd(final)(jnp.ones(2)), 0.426610864163529 * np.eye(2), 1e-11)


@exhaustive
def test_fitting_the_restitution():
    ts = np.linspace(0.1, 2, 12)
    data = [height_at(t, 0.8) for t in ts]
    options = {"observe": lambda y, e: y[0], "memory": BOUNCE}
    close(
        jhbvm.fit(ball, [1.0, 0.0], ts, data, 0.75, bounds=(0.7, 1), **options).params, 0.8, 1e-10
    )


@exhaustive
def test_an_orbit_with_an_event():
    """Integrate and fire, with a current that is adjusted at each sample."""
    fire = Event(lambda t, y, z, _: y - 1, direction=1, jump=lambda n, t, y, _: y - 1)
    orbit = jhbvm.periodic_orbit(lambda t, y, z, _: 1.2 - 0.4 * z[0], 0.4, memory=(Floor(), fire))
    close([orbit.y0, *orbit.multipliers.real], [0.5, 0.6], 1e-12)


@exhaustive
def test_an_undefined_condition_fails():
    memory = Event(lambda t, y, z, _: jnp.sqrt(y - 0.5) + 1)
    sol = solve(minus_y, 1.0, 2.0, memory=memory, mesh=Adaptive(), throw=False)
    assert sol.status == Status.NON_FINITE
    close(sol.t_fail, np.log(2), 1e-10)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Event(lambda y: y), TypeError, "condition"),
        (lambda: Event(_height, direction=2), ValueError, "direction"),
        (lambda: Event(_height, terminal=3), TypeError, "terminal"),
        (lambda: Event(_height, max_events=0), ValueError, "max_events"),
        (lambda: Event(_height, init=1.0), ValueError, "init"),
        (
            lambda: solve(minus_y, 1.0, 1.0, memory=Event(lambda t, y, *_: y > 0)),
            TypeError,
            "y - 1",
        ),
        (lambda: solve(ball, [1, 0], 1.0, memory=Event(lambda t, y, *_: y)), TypeError, "one real"),
        (lambda: solve(ball, [1, 0], -1.0, memory=(BOUNCE, Floor())), ValueError, "backwards"),
        (lambda: jhbvm.periodic_orbit(ball, [1, 0], memory=BOUNCE), TypeError, "period"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()
