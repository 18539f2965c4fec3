"""M y′ = f, against closed forms and published values."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jhbvm
from jhbvm import HBVM, Delay, Event, Floor, Samples, Status, Uniform

from .amplifier import TRANSISTOR_MASS, transistor
from .problems import (
    close,
    growth,
    linear_solution,
    matches,
    mostly_exhaustive,
    observed_order,
    shared,
)

exhaustive = pytest.mark.exhaustive
SEMI = np.diag([1.0, 0.0])
RADAU = HBVM(4, 4, quadrature="radau")


def fed_through(t, y, z, b):
    """x′ = −x + b·x(⌊t⌋), by way of an algebraic w that jumps at each sample."""
    w, wanted = y[1], b * z[0] - y[0]
    return jnp.stack([w, w + w**3 - wanted - wanted**3])


def start(b):
    return jnp.stack([1.0, b - 1.0])


def exact(t, b=0.5):
    x = linear_solution(t, b=b)
    return jnp.stack([x, b * linear_solution(np.floor(t), b=b) - x], axis=-1)


def test_rows_are_consistent_with_the_z_on_their_side():
    sol = jhbvm.solve(fed_through, start(0.5), 3.0, 0.5, mass=SEMI)
    close(sol.ys, exact(np.arange(4.0)))
    close(sol.y1, exact(3.0))
    first = jhbvm.solve(fed_through, start(0.5), 1.0, 0.5, mass=SEMI)
    assert (jhbvm.solve(fed_through, first.state, 3.0, 0.5, mass=SEMI).y1 == sol.y1).all()
    with pytest.raises(ValueError, match=r"inconsistent.*residual of 0\.625"):
        jhbvm.solve(fed_through, jnp.array([1.0, 0.0]), 3.0, 0.5, mass=SEMI)


@exhaustive
@pytest.mark.parametrize("side", ["right", "left"])
def test_saved_times_on_either_side(side):
    ts = np.array([0.0, 0.4, 1.0, 1.7, 2.0])
    options = {"save": ts, "side": side, "method": RADAU, "dense": True}
    sol = jhbvm.solve(fed_through, start(0.5), 2.0, 0.5, mass=SEMI, **options)
    close(sol.ys, exact(ts if side == "right" else np.maximum(ts - 1e-13, 0)))
    close(sol.evaluate(ts), exact(ts), 1e-5)


@pytest.mark.parametrize("s", mostly_exhaustive(2, 3))
def test_order_is_that_of_radau(s):
    def error(steps):
        options = {"method": HBVM(s, s, quadrature="radau"), "mesh": Uniform(steps), "save": "end"}
        sol = jhbvm.solve(fed_through, start(0.5), 1.5, 0.5, mass=SEMI, **options)
        return np.abs(sol.y1 - exact(1.5))

    np.testing.assert_allclose(observed_order(error, 10, 16), 2 * s - 1, atol=0.1)


@exhaustive
def test_transistor_amplifier():
    case = json.loads(shared("wider_problems.json").read_text())["transistor"]
    y0 = np.array(case["y0"], float)
    sol = jhbvm.solve(transistor, y0, 0.2, memory=None, mass=TRANSISTOR_MASS)
    np.testing.assert_allclose(sol.y1, case["values"][0], rtol=1e-10)


def pendulum(t, y, z, mixing):
    x, height, u, v, tension = y
    return mixing @ jnp.stack([u, v, -tension * x, -tension * height - 9.8, x**2 + height**2 - 1])


def test_a_high_index_is_refused_however_the_equations_are_mixed():
    mass, y0 = np.diag([1.0, 1, 1, 1, 0]), np.array([1.0, 0, 0, 1, 1])
    for mixing in np.eye(5), np.random.default_rng(0).normal(size=(5, 5)):
        with pytest.raises(ValueError, match="Reduce the index"):
            jhbvm.solve(pendulum, y0, 1.0, mixing, memory=None, mass=mixing @ mass, method=RADAU)


def test_an_invertible_mass_needs_no_special_method():
    mass, matrix = np.array([[2e-15, 1e-15], [0.0, 1.0]]), np.array([[0, 1e-15], [-1.0, 0]])
    sol = jhbvm.solve(lambda t, y, z, a: a @ y, jnp.ones(2), 2.0, matrix, mass=mass)
    close(sol.y1, expm(2 * np.linalg.solve(mass, matrix)) @ np.ones(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": np.eye(3)}, "2×2"),
        ({"mass": np.full((2, 2), np.nan)}, "finite"),
        ({"mass": SEMI, "method": HBVM(2, 2)}, "radau"),
        ({"mass": SEMI, "method": HBVM(2, 2, linear_solve=lambda *x: x[-1])}, "linear_solve"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jhbvm.solve(fed_through, start(0.5), 1.0, 0.5, **options)


@exhaustive
def test_a_traced_mass_that_its_method_cannot_take_fails():
    def status(mass):
        method = HBVM(2, 2, iteration="fixed_point")
        return jhbvm.solve(lambda t, y, z, a: -y, jnp.ones(2), 1.0, mass=mass, method=method).status

    assert jax.vmap(status)(np.stack([np.eye(2), SEMI])).tolist() == [0, Status.INVALID_INPUT]


@exhaustive
def test_a_constraint_with_no_solution_fails_at_its_sample():
    def f(t, y, z, args):
        return jnp.stack([0.0, y[1] ** 2 - z])

    memory = Samples([0.0, 1.0, 2.0], values=[1.0, 400.0, -1.0])
    sol = jhbvm.solve(f, jnp.ones(2), 3.0, memory=memory, mass=SEMI, throw=False, method=RADAU)
    assert (sol.status, sol.t_fail) == (Status.NO_CONSISTENT_STATE, 2.0)
    close(sol.ys[:2, 1], [1.0, 20.0])


@exhaustive
@pytest.mark.parametrize("iteration", ["newton", "blended"])
def test_gradient_in_args_times_and_a_mass_whose_null_spaces_turn(iteration):
    def mixed(p):
        return jnp.array([[1.0, 0.3], [p[2], 1.0]]), jnp.array([[1.0, p[3]], [-0.2, 1.0]])

    def solved(p):
        rows, columns = mixed(p)

        def f(t, y, z, b):
            return rows @ fed_through(t, columns @ y, columns @ z, b)

        y0, memory = jnp.linalg.solve(columns, start(p[0])), Floor(p[1], max_periods=3)
        method = HBVM(4, 4, quadrature="radau", iteration=iteration)
        options = {"memory": memory, "method": method, "save": jnp.stack([p[4], 1.5])}
        sol = jhbvm.solve(f, y0, 2.0, p[0], mass=rows @ SEMI @ columns, **options)
        return sol.ys @ columns.T

    def closed(p):
        held = jnp.stack([1.0, growth(p[1], b=p[0])])
        x = held * growth(jnp.stack([p[4], 1.5 - p[1]]), b=p[0])
        return jnp.stack([x, p[0] * held - x], axis=1)

    matches(solved, closed, [0.5, 0.8, 0.4, -0.6, 0.0])


@exhaustive
def test_hessian():
    def final(b):
        return jhbvm.solve(fed_through, start(b), 2.0, b, mass=SEMI, method=RADAU).y1[1]

    close(jax.jit(jax.hessian(final))(0.5), jax.hessian(lambda b: exact(2.0, b)[1])(0.5), 1e-8)


@exhaustive
def test_a_switch_that_makes_the_algebraic_part_jump():
    """The jump takes a diode across its kink too."""

    def f(t, y, z, when):
        source = jnp.where(t < when, 1.0, -2.0)
        return jnp.stack([y[1] - y[0], y[1] + jnp.maximum(y[1], 0) - source])

    def solved(when):
        y0 = jnp.array([0.0, 0.5])
        return jhbvm.solve(f, y0, 1.0, when, memory=None, mass=SEMI, method=RADAU).y1

    def closed(when):
        return jnp.stack([-2 + (2.5 - jnp.exp(-when) / 2) * jnp.exp(when - 1), -2.0])

    matches(solved, closed, 0.3)


@exhaustive
def test_an_event_on_the_algebraic_part_with_a_jump():
    def f(t, y, z, rate):
        return jnp.stack([-rate * y[0], y[1] - y[0] ** 2 * z])

    def solved(rate):
        memory = Event(
            lambda t, y, z, _: y[1] - 0.25,
            direction=-1,
            update=lambda n, t, y, z, _: 1.0 + n.astype(float),
            jump=lambda n, t, y, _: y + 1,
            max_events=2,
        )
        sol = jhbvm.solve(f, jnp.ones(2), 1.0, rate, memory=memory, mass=SEMI, method=RADAU)
        return jnp.concatenate([sol.y1, sol.ys[1], sol.event_times[:1]])

    def closed(rate):
        x = 3 * jnp.exp(-rate)
        return jnp.stack([x, 2 * x**2, 1.5, 4.5, np.log(2) / rate])

    matches(solved, closed, 1.1, jax.jacfwd)


@exhaustive
@pytest.mark.parametrize(
    "memory",
    [
        Floor(0.4, latency=0.1),
        Floor(0.5, at=0.5),
        Delay(0.4, history=jnp.array([2.0, 0.0])),
        Samples([0.0, 0.3, 0.3], impulses=np.tile([0.5, 0.0], (3, 1))),
    ],
    ids=["latency", "advanced", "delay", "impulses"],
)
def test_every_memory_agrees_with_the_reduced_equation(memory):
    def slope(y, z):
        return 0.5 * z[0] - y[0]

    def reduced(t, y, z, args):
        return jnp.stack([slope(y, z), 0.0])

    def output(t, y, z, args):
        return jnp.stack([y[0], slope(y, z)])

    options = {"memory": memory, "save": [0.0, 0.2, 0.3, 0.5, 0.8, 0.9], "output": output}
    expected = jhbvm.solve(reduced, start(0.5), 0.95, method=HBVM(6, 6), **options).outputs
    y0 = start(0.5) if isinstance(memory, Samples) else expected[0]
    sol = jhbvm.solve(fed_through, y0, 0.95, 0.5, mass=SEMI, method=RADAU, **options)
    close(sol.ys, expected, 1e-8)


@exhaustive
def test_a_batch():
    def solve(b):
        return jhbvm.solve(fed_through, start(b), 2.0, b, mass=SEMI, method=RADAU).y1

    bs = np.linspace(0.1, 0.9, 5)
    close(jhbvm.sweep(solve, bs), [exact(2.0, b) for b in bs])


@exhaustive
def test_fit_with_a_mass_that_depends_on_the_parameters():
    def f(t, y, z, c):
        return jnp.stack([y[1], y[1] + y[0]])

    ts = np.linspace(0, 2, 7)
    data = np.exp(-ts / 0.7)[:, None] * np.array([[1, -1]])
    options = {"mass": lambda c: c * SEMI, "method": RADAU, "bounds": (0.1, 9.0)}
    close(jhbvm.fit(f, jnp.array([1.0, -1.0]), ts, data, 1.5, **options).params, 0.7, 1e-7)


@exhaustive
def test_periodic_orbit():
    def f(t, y, z, args):
        return jnp.stack([jnp.sin(2 * np.pi * t) - y[1], y[1] - y[0] - z[0] ** 3])

    def period_map(x):
        def reduced(t, y):
            return np.sin(2 * np.pi * t) - y - x**3

        return solve_ivp(reduced, (0, 1), [x], "DOP853", rtol=1e-13, atol=1e-14).y[0, -1]

    x = brentq(lambda x: period_map(x) - x, -1, 1, xtol=1e-14)
    orbit = jhbvm.periodic_orbit(f, jnp.array([0.3, 5.0]), mass=SEMI, method=RADAU)
    close(orbit.y0, [x, x + x**3], 1e-8)
