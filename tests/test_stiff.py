"""Stiff problems and large systems."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from jhbvm import HBVM, Adaptive, Floor, Uniform, solve

from .problems import BOTH_MESHES, close, growth, linear, mostly_exhaustive, shared

STIFF = {"a": -1000.0, "b": -800.0}


def test_stiff_mode_that_each_sample_excites():
    close(solve(linear, 1.0, 10, STIFF).y1, 0.8**10, 1e-8)


@pytest.mark.parametrize(("quadrature", "factor"), [("gauss", -1.79), ("radau", -0.8)])
def test_only_radau_nodes_damp_it(quadrature, factor):
    sol = solve(linear, 1.0, 1, STIFF, method=HBVM(3, 3, quadrature=quadrature), mesh=Uniform(5))
    assert sol.y1 == pytest.approx(factor, abs=0.005)


def test_very_stiff_mode_does_not_fool_the_estimate():
    sol = solve(linear, 1.0, 10, {"a": -1e9, "b": -8e8}, mesh=Adaptive(1e-6, 1e-6))
    close(sol.y1, 0.8**10, 1e-4)


@pytest.mark.parametrize("iteration", ["auto", "blended"])
def test_derivatives_of_a_stiff_solve(iteration):
    def final(args):
        method = HBVM(4, 4, quadrature="radau", iteration=iteration)
        return solve(linear, 1.0, 3, args, method=method, mesh=Uniform(10)).y1

    expected = jax.grad(lambda args: growth(1.0, **args) ** 3)(STIFF)
    close(jax.tree.leaves(jax.grad(final)(STIFF)), jax.tree.leaves(expected), 1e-10)


def robertson(t, y, z, args):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def test_robertson():
    sol = solve(robertson, [1, 0, 0], 40, memory=None, mesh=Adaptive(rtol=1e-8, atol=1e-12))
    np.testing.assert_allclose(sol.y1, [0.715827069, 9.18553476e-6, 0.284163746], rtol=1e-7)


@pytest.mark.exhaustive
def test_the_message_names_radau_when_gauss_nodes_are_at_fault():
    mesh = Adaptive(rtol=1e-10, atol=1e-20, max_steps=500)
    sol = solve(robertson, [1, 0, 0], 1e11, memory=None, mesh=mesh, throw=False)
    assert not sol.ok and 'quadrature="radau"' in sol.message


@pytest.mark.parametrize("iteration", ["auto", "newton"])
@pytest.mark.exhaustive
def test_jacobian_that_is_undefined_at_the_start(iteration):
    def f(t, v, z, args):
        return jnp.array([0.0, 1.0]) - jnp.linalg.norm(v) * v

    close(solve(f, [0, 0], 1, method=HBVM(8, 8, iteration=iteration)).y1, [0, np.tanh(1)])


@pytest.mark.parametrize(
    ("name", "method", "digits"),
    [
        ("HIRES", None, 6),
        ("VDPOL", None, 6),
        ("ARENSTORF", None, 6),
        ("ROBER", HBVM(5, 5, quadrature="radau"), 5),
    ],
)
@pytest.mark.exhaustive
def test_standard_problems(name, method, digits):
    problem = json.loads(shared("standard_problems.json").read_text())[name]
    sides = [line.split("=")[1].replace("^", "**") for line in problem["equations"]]

    def f(t, y, z, args):
        return [eval(side, {f"y{i + 1}": y[i] for i in range(len(y))}) for side in sides]

    mesh = Adaptive(rtol=1e-10, atol=1e-20 if name == "ROBER" else None)
    sol = solve(f, problem["y0"], problem["t1"], memory=None, method=method, mesh=mesh)
    expected = np.array(problem["reference"])
    assert np.all(np.abs(sol.y1 - expected) <= 10.0**-digits * np.where(expected, abs(expected), 1))


def heat(t, u, z, gain):
    return 0.1 * (len(u) + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + gain * z


def tridiagonal_solve(t, u, z, gain, c, v):
    off = jnp.full_like(u, -0.1 * (len(u) + 1) ** 2 * c)
    bands = off.at[0].set(0), 1 - 2 * off, off.at[-1].set(0)
    return jax.lax.linalg.tridiagonal_solve(*bands, v[:, None])[:, 0]


def heat_by_convolution(t, u, z, gain):
    """Its band is not detected."""
    return 0.1 * (len(u) + 1) ** 2 * jnp.convolve(u, jnp.array([1.0, -2, 1]), "same") + gain * z


@pytest.mark.parametrize(
    ("f", "points", "linear_solve"),
    [
        (heat_by_convolution, 127, None),
        (heat_by_convolution, 3001, tridiagonal_solve),
        (heat, 3001, None),
    ],
    ids=["dense", "linear_solve", "banded"],
)
@pytest.mark.exhaustive
def test_heat_with_its_gradient(f, points, linear_solve):
    mode = np.sin(np.pi * np.arange(1, points + 1) / (points + 1))
    rate = -0.4 * (points + 1) ** 2 * np.sin(np.pi / 2 / (points + 1)) ** 2

    def middle(gain):
        method = HBVM(4, 4, quadrature="radau", linear_solve=linear_solve)
        sol = solve(f, mode, 2, gain, memory=Floor(0.5), method=method, mesh=Uniform(4))
        return sol.y1[points // 2], sol.stats

    (value, stats), slope = jax.value_and_grad(middle, has_aux=True)(0.5)
    close([value, slope], jax.value_and_grad(lambda b: growth(0.5, rate, b) ** 4)(0.5), 1e-8)
    assert stats.factorisations <= 4  # One Jacobian serves a whole period.


@pytest.mark.parametrize("f", [heat, heat_by_convolution])
@pytest.mark.exhaustive
def test_point_source_whose_tails_are_far_below_round_off(f):
    def final(u):
        sol = solve(f, u, 1e-3, 0.0, memory=Floor(1e-3), method=HBVM(8, 8), mesh=Uniform(2))
        return sol.y1[100], sol.y1

    source = np.eye(200)[100]
    expected = expm(1e-3 * np.asarray(jax.jacfwd(lambda u: f(0, u, u, 0.0))(source))) @ source
    slope, u = jax.grad(final, has_aux=True)(source)
    close([u, slope], [expected, expected], 1e-8)


@pytest.mark.exhaustive
@BOTH_MESHES
def test_derivatives_with_a_band_that_is_not_symmetric(mesh):
    def transport(u):
        return 300 * jnp.diff(jnp.pad(u, 1), 2) + 200 * (jnp.pad(u, (2, 0))[:-2] - u)

    def f(t, u, z, speed):
        return speed * transport(u)

    def final(speed):
        method = HBVM(6, 6, quadrature="radau")
        sol = solve(f, start, 1 / 8, speed, memory=Floor(1 / 64), method=method, mesh=mesh)
        return sol.y1[50]

    start = np.sin(np.pi * np.arange(1, 65) / 65) ** 8
    matrix = np.asarray(jax.jacfwd(transport)(start)) / 8
    end = expm(matrix) @ start
    close(jax.vmap(jax.grad(final))(np.ones(2)), [(matrix @ end)[50]] * 2, 1e-7)
    close(jax.hessian(final)(1.0), (matrix @ matrix @ end)[50], 1e-6)


@pytest.mark.exhaustive
def test_a_large_system_with_no_band_says_that_it_has_no_jacobian():
    options = {"method": HBVM(2, 2), "mesh": Uniform(1), "throw": False}
    sol = solve(heat_by_convolution, np.ones(2000), 1, 0.0, **options)
    assert not sol.ok and "linear_solve" in sol.message


@pytest.mark.exhaustive
def test_a_large_system_needs_no_dense_matrix():
    masses = 100_000
    mode = np.cos(2 * np.pi * 12_500 * np.arange(masses) / masses)

    def f(t, y, z, stiffness):
        return y[1], stiffness * (jnp.roll(y[0], 1) - 2 * y[0] + jnp.roll(y[0], -1))

    def first(stiffness):
        options = {"method": HBVM(4, 4), "mesh": Uniform(4), "save": "end"}
        return solve(f, (mode, 0 * mode), 1, stiffness, **options).y1[0][0]

    compiled = jax.jit(jax.value_and_grad(first)).lower(1.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4000 * masses
    rate = 2 * np.sin(np.pi / 8)
    close(compiled(1.0), [np.cos(rate), -np.sin(rate) * rate / 2])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.exhaustive
def test_derivatives_where_every_component_mixes_fast_and_slow_modes(derivative):
    """Rounding in f is then a million times ε, and no iteration can go below it."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    rates = np.array([-1.0, -2e2, -3e5, -1e8])

    def final(y0):
        def f(t, y, z, args):
            return turn @ (rates * (turn.T @ y)) + z / 2

        return solve(f, y0, 2.0, method=HBVM(5, 5, quadrature="radau"), mesh=Uniform(8)).y1

    close(derivative(final)(np.ones(4)), turn @ np.diag(growth(1.0, rates) ** 2) @ turn.T, 1e-7)


# Twelve components are too many for the whole of Newton's matrix, so they get the blended one.
RATES, RADAU = np.linspace(1, 2, 12), HBVM(4, 4, quadrature="radau")


def _relaxing(t, y, z, rate):
    return rate * RATES * (z / 2 - y)


@pytest.mark.parametrize("mesh", mostly_exhaustive(Uniform(8), Adaptive()))
def test_factors_outlast_a_sample_and_a_solve_in_parts_keeps_its_bits(mesh):
    def run(y0, t1):
        return solve(_relaxing, y0, t1, 1e9, method=RADAU, mesh=mesh, save="end")

    whole = run(np.ones(12), 6.0)
    close(whole.y1, np.full(12, 2.0**-6), 1e-12)
    assert (run(run(np.ones(12), 2.0).state, 6.0).y1 == whole.y1).all()
    assert isinstance(mesh, Adaptive) or whole.stats.factorisations == 1


@pytest.mark.exhaustive
def test_factors_are_dropped_when_the_equation_changes_at_a_sample():
    """With far stiffer factors, every correction would be tiny, and would look like convergence."""

    def after(first, rate, mass):
        options = {"method": RADAU, "mesh": Uniform(32), "save": "end"}
        sol = solve(
            _relaxing, np.diag(singular), 1.0, first[0], mass=first[1] * singular, **options
        )
        return solve(_relaxing, sol.state, 2.0, rate, mass=mass * singular, **options).y1 / sol.y1

    singular = np.diag([*np.ones(11), 0])
    right = (1 + np.exp(-RATES[:-1])) / 2
    close(after((1e14, 1.0), 1.0, 1.0)[:-1], right, 1e-12)
    close(after((1.0, 1e14), 1.0, 1.0)[:-1], right, 1e-12)
