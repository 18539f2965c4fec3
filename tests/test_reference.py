"""`reference.py` against known values, and then every fast path against `reference.py`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Floor, Uniform, reference, solve

from .problems import AB, close, linear

Y0 = np.array([1.0, 0.5])
# For `damped`. The last needs a Jacobian, and the one before it many more iterations than the rest.
FRICTIONS = np.array([*np.linspace(0.1, 0.5, 68), 10, 500])


def separable(t, y, z, a):
    """q′ ignores q, so the fixed-point iteration goes by halves."""
    return jnp.array([y[1] ** 3 + a * z[1], jnp.cos(t) - y[0] ** 3])


def coupled(t, y, z, a):
    return jnp.array([[-0.5, 1], [-2, 0.3]]) @ jnp.tanh(y) + y.at[0].set(a * z[1] * t)


def network(t, y, z, a):
    weights = np.cos(np.arange(160.0)).reshape(80, 2) / 8
    return jnp.tanh(a * weights @ y + z[0]) @ weights


def damped(t, y, z, friction):
    return jnp.array([y[1], z[0] / 2 - jnp.sin(y[0]) - friction * y[1]])


def diffusion(t, u, z, a):
    return 40 * jnp.diff(jnp.pad(u, 1), 2) + a * u * (1 - z)


def expected(f, a, k=4, s=3, y0=Y0):
    return reference.solve(f, y0, 3, a, k=k, s=s, steps=4, period=0.7)


def actual(f, a, k=4, s=3, y0=Y0, **options):
    settings = {"memory": Floor(0.7), "mesh": Uniform(4), "save": "steps"}
    return solve(f, y0, 2.1, a, method=HBVM(k, s, **options), **settings).ys


def test_the_reference_has_the_known_values_and_derivatives():
    def final(b):
        return reference.solve(linear, [1.0], 3, {**AB, "b": b}, k=6, s=6, steps=2)[-1, 0]

    close(jax.value_and_grad(final)(0.5), [0.31992890519900362, 0.88706781717522427], 1e-14)
    f = jhbvm.hamiltonian_field(lambda q, p, args: (q**4 + p**4) / 4)
    ys = reference.solve(f, [2**0.5, 0], 2, {"alpha": 0.01}, k=10, s=8, steps=16)
    close(ys[-1], [-1.4412608383505232, 0.5714077523737969], 1e-13)


@pytest.mark.parametrize(
    ("f", "k", "iteration"),
    [
        (separable, 4, "auto"),
        (separable, 8, "auto"),  # With k > 2s it iterates on γ, and not on the slopes.
        (coupled, 4, "auto"),
        (coupled, 7, "fixed_point"),  # An eighth node, with no weight, fills a vector.
        (separable, 4, "newton"),
        (coupled, 4, "blended"),
    ],
)
def test_each_iteration(f, k, iteration):
    close(actual(f, 0.3, k, iteration=iteration), expected(f, 0.3, k), 1e-13)


def test_without_the_accelerators(monkeypatch):
    monkeypatch.setenv("JHBVM_ACCELERATORS", "0")
    close(actual(separable, 0.3), expected(separable, 0.3), 1e-13)


@pytest.mark.exhaustive
def test_a_band_and_its_adjoint():
    def run(solver, a):
        ys = solver(diffusion, a, y0=np.sin(np.linspace(0.1, 3, 40)))
        return ys[-1, 7], ys

    (slope, ys), wanted = (jax.grad(run, 1, has_aux=True)(x, 2.0) for x in (actual, expected))
    close(ys, wanted[1], 1e-12)
    close(slope, wanted[0], 1e-11)


@pytest.mark.parametrize("size", [3, 70], ids=["in_turns", "in_groups"])
def test_batches(size):
    many = np.linspace(-0.5, 0.5, size)
    close(*(jax.vmap(functools.partial(x, separable))(many) for x in (actual, expected)), 1e-13)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives(derivative):
    slopes = (derivative(functools.partial(x, separable)) for x in (actual, expected))
    close(*(jax.jit(slope)(0.3) for slope in slopes), 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd, jax.hessian])
def test_derivatives_of_a_network_from_the_roots_that_a_short_march_keeps(derivative):
    slopes = (derivative(functools.partial(x, network, k=3, s=2)) for x in (actual, expected))
    close(*(jax.jit(slope)(0.3) for slope in slopes), 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("s", [2, 3], ids=["kept", "solved_again"])
def test_gradients_in_groups_with_a_stiff_member(s):
    def slopes(solver):
        return jax.jit(jax.vmap(jax.grad(lambda a: solver(damped, a, s=s)[-1, 0])))(FRICTIONS)

    close(slopes(actual), slopes(expected), 1e-11)


@pytest.mark.exhaustive
def test_gradients_in_groups_with_more_steps_than_a_provisional_record_holds():
    def final(w):
        mesh, method = jhbvm.Adaptive(1e-9, 1e-9), HBVM(2, 2)
        sol = solve(
            lambda t, y, z, w: [w * y[1], -w * y[0]], [1, 0], 1, w, mesh=mesh, method=method
        )
        return sol.y1[0], sol.stats.steps

    rates = np.linspace(10, 50, 64)
    slopes, steps = jax.jit(jax.vmap(jax.grad(final, has_aux=True)))(rates)
    assert steps.min() < 1000 < 1100 < steps.max()
    close(slopes, -np.sin(rates), 1e-7)


def test_a_single_step():
    rule, z = reference.coefficients(5, 3), np.array([0.2, -1.0])
    y, _ = jhbvm.step(coupled, 0.4, Y0, z, 0.25, 0.3, method=HBVM(5, 3))
    close(y, reference.step(coupled, 0.4, Y0, z, 0.25, 0.3, rule, iterations=10), 1e-14)
