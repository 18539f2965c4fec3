"""Derivatives in every mode, against closed forms and the variational equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jhbvm import HBVM, Adaptive, Floor, Uniform, solve
from paper_repro.problems import PROBLEM_1

from .problems import AB, BOTH_MESHES, FINE, close, growth, linear, minus_z, mostly_exhaustive

BOTH_MODES = pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])


def _final(x, mesh):
    y0, a, b, period, t1, t0 = x
    memory = Floor(period, max_periods=3)
    return solve(linear, y0, t1, {"a": a, "b": b}, t0=t0, memory=memory, mesh=mesh, save="end").y1


def _closed_form(x):
    y0, a, b, period, t1, t0 = x
    return y0 * growth(period, a, b) ** 2 * growth(t1 - t0 - 2 * period, a, b)


@BOTH_MESHES
@BOTH_MODES
def test_every_argument(mesh, derivative):
    slopes = jax.jit(derivative(lambda x: _final(x, mesh)))
    whole, partial, on_mesh = (jnp.array([1, -1, 0.5, 1, t1, 0.0]) for t1 in (3, 2.6, 2.5))
    close(slopes(whole)[1:3], [0.7016603120923115, 0.88706781717522427])
    close(slopes(on_mesh)[3:5], [0.08161152386325206, -0.14185949732917398])
    for x in (whole, partial, on_mesh):  # At a sample, the closed form is the side on the left.
        close(slopes(x), jax.grad(_closed_form)(x))


@pytest.mark.parametrize(
    ("outer", "inner", "mesh"),
    mostly_exhaustive(
        (jax.jacfwd, jax.jacrev, FINE),
        (jax.jacfwd, jax.jacrev, Adaptive()),
        (jax.jacfwd, jax.jacfwd, FINE),
        (jax.jacrev, jax.jacfwd, FINE),
        (jax.jacrev, jax.jacrev, FINE),
    ),
)
def test_second_derivatives(outer, inner, mesh):
    hessian = jax.jit(outer(inner(lambda x: _final(x, mesh))))
    whole, partial = (jnp.array([1, -1, 0.5, 1, t1, 0.0]) for t1 in (3, 2.6))
    close(hessian(whole)[2, 2], 1.6397170318794268)
    for x in (whole, partial):
        close(hessian(x), jax.hessian(_closed_form)(x))


def test_period_with_an_eager_grad():
    value, slope = jax.value_and_grad(
        lambda p: solve(minus_z, 1.0, 1.0, memory=Floor(p, max_periods=8), mesh=FINE).y1
    )(0.3)
    close([value, slope], [0.3087, -0.294], 1e-14)


def test_values_that_f_closes_over():
    def final(b):
        return solve(lambda t, y, z, args: b * z - y, 1.0, 3.0, mesh=FINE).y1

    close(jax.grad(final)(0.5), 0.88706781717522427, 1e-14)


@pytest.mark.exhaustive
def test_problem_1_with_respect_to_alpha():
    def final(alpha, t1):
        memory, mesh = Floor(max_periods=100), Uniform(16)
        return solve(PROBLEM_1.f, PROBLEM_1.y0, t1, {"alpha": alpha}, memory=memory, mesh=mesh).y1

    slope = jax.jit(jax.jacrev(final))
    close(slope(0.01, 2.0), [-2.7700620489301319, 16.528711904902242], 1e-13)
    close(slope(0.01, 100.0)[0], -6858.5024, 1e-8)


@pytest.mark.exhaustive
def test_variational_equations_of_theorem_1():
    """∂y/∂η = Φ, ∂y/∂ξ = −Φ f(η, φ), and ∂y/∂φ solves Ψ′ = F₁Ψ + F₂."""
    eta, phi, turn = np.array([1.2, 0.3]), np.array([0.7, -0.9]), np.array([[0, 1], [-1, 0]])

    def f(t, y, z, held):
        return jnp.array([y[1] ** 3 + 0.1 * held[1] ** 3, -(y[0] ** 3) - 0.1 * held[0] ** 3])

    def variational(t, u):
        y, matrices = u[:2], u[2:].reshape(2, 4)
        forcing = np.hstack([np.zeros((2, 2)), turn * 0.3 * phi**2])
        slopes = (turn * 3 * y**2) @ matrices + forcing
        return np.concatenate([turn @ (y**3 + 0.1 * phi**3), slopes.ravel()])

    start = np.concatenate([eta, np.eye(2, 4).ravel()])
    end = solve_ivp(variational, (0, 1), start, "DOP853", rtol=1e-13, atol=1e-14).y[2:, -1]
    flow, by_held = np.hsplit(end.reshape(2, 4), 2)

    def final(eta, xi, phi):
        return solve(f, eta, 1.0, phi, t0=xi, memory=None).y1

    found = jax.jacfwd(final, (0, 1, 2))(eta, 0.0, phi)
    for actual, expected in zip(found, [flow, -flow @ f(0, eta, None, phi), by_held], strict=True):
        close(actual, expected)


@BOTH_MODES
@pytest.mark.exhaustive
def test_at_a_steady_state(derivative):
    def final(y0, t1):
        return solve(lambda t, y, z, args: -50 * (y - 1), y0, t1, memory=None).y1

    slope = jax.jit(derivative(final))
    assert abs(slope(1.0, 5.0)) < 1e-9
    assert abs(slope(1.0, 0.1) - np.exp(-5)) < 1e-9


def test_a_parameter_that_is_zero_still_gets_a_fine_enough_mesh():
    def final(gain):
        return solve(lambda t, y, z, g: g * jnp.cos(40 * t), 0.0, 5.0, gain, memory=None).y1

    close(jax.jacfwd(final)(0.0), np.sin(200) / 40, 1e-7)


@BOTH_MODES
@pytest.mark.exhaustive
def test_saved_times(derivative):
    def rows(b, times):
        return solve(linear, 1.0, 2.0, {"a": -1.0, "b": b}, mesh=FINE, save=times).ys

    def closed_form(b, times):
        periods = jnp.array([1.0, 0, 0, 1])
        return growth(1.0, b=b) ** periods * growth(times - periods, b=b)

    point = (0.5, jnp.array([1.7, 0.25, 0.3, 2.0]))
    found = derivative(rows, (0, 1))(*point)
    for actual, expected in zip(found, jax.jacfwd(closed_form, (0, 1))(*point), strict=True):
        close(actual, expected, 1e-13)


@BOTH_MODES
@pytest.mark.exhaustive
def test_saved_times_when_rounding_decides_the_mesh(derivative):
    def last_q(alpha):
        options = {"mesh": Adaptive(1e-13, 1e-13), "save": np.arange(0.5, 100.1, 0.5)}
        return solve(PROBLEM_1.f, PROBLEM_1.y0, 100, {"alpha": alpha}, **options).ys[-1, 0]

    close(jax.jit(derivative(last_q))(0.01), -6858.5024, 1e-8)


@pytest.mark.exhaustive
def test_every_step_and_dense_output_in_reverse():
    def loss(b):
        sol = solve(linear, 1.0, 2.0, {"a": -1.0, "b": b}, mesh=FINE, save="steps", dense=True)
        return sol.ys[3] + sol.evaluate(1.1)

    expected = jax.grad(lambda b: growth(0.75, b=b) + growth(1.0, b=b) * growth(0.1, b=b))(0.5)
    close(jax.grad(loss)(0.5), expected)


@pytest.mark.exhaustive
def test_checkpoints_over_many_periods_and_many_steps():
    def final(b):
        options = {"method": HBVM(2, 2), "mesh": Uniform(3000), "checkpoint": True}
        return solve(linear, 1.0, 11.0, {"a": -1.0, "b": b}, **options).y1

    close(jax.grad(final)(0.5), jax.grad(lambda b: growth(1.0, b=b) ** 11)(0.5), 1e-12)


@pytest.mark.exhaustive
def test_no_time_passes():
    def run(y0):
        sol = solve(linear, y0, 0.0, AB, mesh=FINE)
        return sol.y1, sol

    slope, sol = jax.grad(run, has_aux=True)(3.0)
    assert sol.ok and sol.y1 == 3 and sol.stats.steps == 0 and slope == 1 and len(sol.ts) == 1
