"""Distributed delays, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from scipy.integrate import solve_ivp

import jhbvm
from jhbvm import HBVM, Adaptive, Floor, Status, Uniform, Window

from .problems import close, forward_twice, matches, observed_order

exhaustive = pytest.mark.exhaustive
LEAN = HBVM(8, 8, iteration="fixed_point")


def feedback(t, y, z, p):
    return p[0] * z


def fading(u, p):
    return jnp.exp(-p[1] * u)


def with_box(t, gain, tau=1.0):
    """`feedback` with the kernel 1 and the history 1, by Laplace transform."""
    n, m = np.mgrid[:11, :30].reshape(2, -1).astype(float)
    sizes = [
        math.comb(int(a + b), int(a)) / math.factorial(int(2 * (a + b) + 1))
        for a, b in zip(n, m, strict=True)
    ]
    ages = t - n * tau
    terms = (-1) ** n * np.array(sizes) * gain ** (n + m) * abs(ages) ** (2 * (n + m) + 1)
    return 1 + gain * tau * jnp.sum(jnp.where(ages > 0, terms, 0))


def with_fading(t, gain, rate, tau):
    """(y, z) in the second period, from z′ = y − rate·z − exp(−rate·τ)·y(t − τ)."""
    own, last = jnp.array([[0, gain], [1, -rate]]), -jnp.exp(-rate * tau)
    # The state is the history, then (y, z) in the first period, and then in the second.
    matrix = jax.scipy.linalg.block_diag(0.0, own, own).at[2, 0].set(last).at[4, 1].set(last)
    start = jnp.array([1, 1, (1 + last) / rate, 0, 0])
    start = start.at[3:].set((expm(tau * matrix) @ start)[1:3])
    return (expm((t - tau) * matrix) @ start)[3:]


def test_a_plain_window_whole_and_in_parts():
    def solve(y0, t1):
        options = {"memory": Window(1.0), "method": LEAN, "save": "end"}
        return jhbvm.solve(feedback, y0, t1, (-2.0,), **options)

    first, whole = solve(1.0, 5.0), solve(1.0, 10.0)
    close(first.y1, with_box(5.0, -2.0))
    close(whole.y1, -0.0005852033988081145)  # The same, summed in more digits.
    assert solve(first.state, 10.0).y1 == whole.y1
    assert jax.tree.map(jnp.shape, first.state) == jax.tree.map(jnp.shape, whole.state)


def test_order_is_2s():
    def error(steps):
        options = {"method": HBVM(2, 2, iteration="fixed_point"), "mesh": Uniform(steps)}
        memory = Window(1.0, kernel=fading)
        sol = jhbvm.solve(feedback, 1.0, 2.0, (-2.0, 1.5), memory=memory, **options)
        return abs(sol.y1 - with_fading(2.0, -2.0, 1.5, 1.0)[0])

    assert observed_order(error, 20, 32) == pytest.approx(4, abs=0.1)


@exhaustive
def test_gradient_in_the_gain_the_kernel_and_the_window():
    def solved(p):
        options = {"save": [1.3], "output": lambda t, y, z, _: z, "method": LEAN}
        memory = Window(p[2], kernel=fading, max_periods=2)
        sol = jhbvm.solve(feedback, 1.0, 1.4, p, memory=memory, **options)
        return jnp.append(sol.ys, sol.outputs)

    matches(solved, lambda p: with_fading(1.3, *p), [-2.0, 3.0, 0.8])


@exhaustive
def test_a_derivative_may_need_waves_that_the_kernel_does_not():
    """From the history 1, the change v in y has v′ = −∫v − ∫cos(70u)·y(t − u) du while t < 1."""

    def final(ripple):
        memory = Window(1.0, kernel=lambda u, ripple: 1 + ripple * jnp.cos(70 * u))
        return jhbvm.solve(lambda t, y, z, _: -z, 1.0, 1.0, ripple, memory=memory).y1

    def changes(t, x):
        # With w = y − 1, these are w, ∫w, v, ∫v, and the cosine and sine moments of w.
        w, total, v, own, cosine, sine = x
        return [-1 - total, w, -own - cosine - np.sin(70) / 70, v, w - 70 * sine, 70 * cosine]

    right = solve_ivp(changes, (0, 1), np.zeros(6), "DOP853", rtol=1e-13, atol=1e-16).y[2, -1]
    close(jax.jacfwd(final)(0.0), right, 1e-9)


@exhaustive
def test_second_derivatives_in_the_window():
    def solved(p):
        memory = Window(p[1], max_periods=4)
        return jhbvm.solve(feedback, 1.0, 2.5, p, memory=memory, method=LEAN, mesh=Uniform(2)).y1

    matches(solved, lambda p: with_box(2.5, *p), [-2.0, 0.8], forward_twice)


@exhaustive
def test_a_history_and_a_kernel_for_each_component_of_a_complex_tree():
    """y is exp(λt) throughout, and an update and an integral read z."""
    rate, y0 = -0.3 + 2j, {"a": 1.0 + 0j, "b": jnp.ones(2)}

    def history(t):
        return {"a": jnp.exp(rate * t.astype(complex)), "b": jnp.exp(t) * jnp.ones(2)}

    def f(t, y, z, args):
        return {"a": rate * y["a"], "b": y["b"]}

    def kernel(u, args):
        return {"a": 1.0, "b": jnp.stack([u, jnp.exp(-20 * u)])}

    held = Floor(0.4, update=lambda n, t, y, z, _: z[0]["a"], init=0j)
    memory = Window(1.0, kernel=kernel, history=history), held
    options = {"output": lambda t, y, z, _: z, "integral": lambda t, y, z, _: z[0]["b"]}
    sol = jhbvm.solve(f, y0, 2.3, memory=memory, save=[0.0, 1.0, 2.3], method=LEAN, **options)
    of_a, of_b = -np.expm1(-rate) / rate, np.array([1 - 2 / np.e, -np.expm1(-21) / 21])
    ts = np.asarray(sol.ts)
    close(sol.outputs[0]["a"], of_a * np.exp(rate * ts))
    close(sol.outputs[0]["b"], np.outer(np.exp(ts), of_b))
    close(sol.outputs[1], of_a * np.exp(rate * np.array([0, 0.8, 2.0])))
    close(sol.integral, np.expm1(2.3) * of_b)


@exhaustive
def test_jumps_that_move_pass_through_the_window():
    """With a period of 1 they fall on its samples, until either clock moves."""

    def solved(p):
        doses = Floor(p[1], jump=lambda n, t, y, _: y + 1, max_periods=4)
        options = {"output": lambda t, y, z, _: z[0], "integral": lambda t, y, z, _: z[0]}
        options |= {"memory": (Window(p[0], max_periods=4), doses), "save": "end"}
        method = HBVM(2, 2, iteration="fixed_point")
        sol = jhbvm.solve(lambda t, y, z, _: 0 * y, 0.0, 3.5, method=method, **options)
        return jnp.append(sol.outputs, sol.integral)

    def closed(p):
        ages = 3.5 - p[1] * np.arange(1.0, 4.0)
        inside = jnp.minimum(ages, p[0])
        return jnp.stack([inside.sum(), jnp.sum(inside * (ages - inside / 2))])

    slopes = jax.jit(jax.jacfwd(solved))
    for p in jnp.array([[1.0, 1.0], [1.0, 0.9]]):
        close(slopes(p), jax.jacfwd(closed)(p))


@exhaustive
def test_a_stiff_constraint_on_the_window():
    def f(t, y, z, args):
        return jnp.stack([y[1], y[1] + 2 * z[0]])

    options = {"mass": np.diag([1.0, 0.0]), "method": HBVM(5, 5, quadrature="radau")}
    sol = jhbvm.solve(f, [1.0, -2.0], 3.0, memory=Window(1.0), **options)
    close(sol.y1[0], with_box(3.0, -2.0))


@exhaustive
def test_errors_do_not_outlive_the_window():
    """The slowest root of λ² = (exp(−λ) − 1)/2 is real, and sets the decay."""
    options = {"memory": Window(1.0), "method": LEAN, "mesh": Adaptive(atol=0.0)}
    ys = jhbvm.solve(feedback, 1.0, 100.0, (-0.5,), **options).ys
    rate = np.log(ys[-1] / ys[-2])
    assert ys[-1] < 1e-30
    close(rate**2, 0.5 * np.expm1(-rate), 1e-8)


@exhaustive
def test_what_is_too_rough_fails():
    def status(p):
        def kernel(u, _):
            return abs(u - p[0]) + jnp.where(u < p[1], 1.0, 0.0)

        memory = Window(1.0, kernel=kernel, history=lambda t: jnp.where(t < p[2], 0.0, 1.0))
        options = {"method": HBVM(1, 1, iteration="fixed_point"), "mesh": Uniform(8)}
        return jhbvm.solve(feedback, 1.0, 1.0, (-0.1,), memory=memory, **options).status

    cases = jnp.array([[2, 2, -2], [0.5, 2, -2], [2, 0.3, -2], [2, 2, -0.5], [2, 2, -0.123]])
    assert jax.vmap(status)(cases).tolist() == [Status.OK, *[Status.ROUGH_WINDOW] * 4]


@exhaustive
def test_fit_a_kernel():
    ts = np.linspace(1.1, 1.9, 5)
    data = np.array([with_fading(t, -2.0, 1.5, 1.0)[0] for t in ts])
    options = {"memory": Window(1.0, kernel=fading, modes=16), "method": LEAN, "mesh": Uniform(8)}
    result = jhbvm.fit(feedback, 1.0, ts, data, jnp.array([-1.5, 1.0]), **options)
    close(result.params, [-2.0, 1.5], 1e-6)


def test_refusals():
    with pytest.raises(TypeError, match=r"kernel\(u, args\)"):
        Window(1.0, kernel=lambda u: u)
    with pytest.raises(ValueError, match="tau must be positive"):
        Window(0.0)
    with pytest.raises(TypeError, match="kernel must be real"):
        jhbvm.solve(feedback, 1j, 1.0, (1.0,), memory=Window(1.0, kernel=lambda u, _: 1j))
    with pytest.raises(TypeError, match="no Delay or Window"):
        jhbvm.periodic_orbit(feedback, 1.0, (1.0,), memory=Window(1.0))
