"""The properties that define HBVM(k,s): its tableau, its order, and what it conserves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Uniform, solve
from paper_repro.problems import PROBLEM_1, PROBLEM_2, PROBLEM_3

from .problems import AB, close, linear, linear_solution, squared

QUARTIC_AT_2 = [-1.4412608383505232, 0.5714077523737969]


def test_known_tableaus():
    root = np.sqrt(3) / 6
    close(HBVM(2, 2).tableau().a, [[0.25, 0.25 - root], [0.25 + root, 0.25]], 1e-15)
    radau = HBVM(2, 2, quadrature="radau").tableau()
    close(radau.a, [[5 / 12, -1 / 12], [3 / 4, 1 / 4]], 1e-15)
    close(radau.c, [1 / 3, 1], 1e-16)


@pytest.mark.parametrize(("k", "s"), [(1, 1), (10, 2), (22, 20), (66, 64)])
def test_tableau_meets_the_order_conditions(k, s):
    a, b, c = HBVM(k, s).tableau()
    close([b @ c**q * (q + 1) for q in range(2 * k)], np.ones(2 * k), 1e-14)
    close([a @ c**q for q in range(s)], [c ** (q + 1) / (q + 1) for q in range(s)], 1e-14)
    assert np.linalg.matrix_rank(a) == s


@pytest.mark.parametrize(
    ("method", "order"),
    [*((HBVM(s + 1, s), 2 * s) for s in (1, 2, 3, 4)), (HBVM(3, 3, quadrature="radau"), 5)],
)
@pytest.mark.exhaustive
def test_order(method, order):
    coarse, fine = (PROBLEM_1.solve(2.0, method, steps, save="end").y1 for steps in (16, 32))
    errors = [np.max(np.abs(y - np.array(QUARTIC_AT_2))) for y in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


@pytest.mark.exhaustive
def test_invariant_between_samples_is_kept_only_if_k_is_large_enough():
    def drift(method):
        ys = np.asarray(PROBLEM_1.solve(3.0, method, 20, save="steps").ys)
        periods = np.stack([ys[20 * n : 20 * n + 21] for n in range(3)])
        invariant = np.sum(periods**4 / 4 + 0.01 * periods[:, :1] ** 3 * periods, axis=2)
        return np.max(np.ptp(invariant, axis=1))

    assert drift(HBVM(4, 2)) < 3e-15
    assert drift(HBVM(2, 2)) > 1e-7


def test_energy_is_conserved_without_memory():
    def stray(method):
        f = jhbvm.hamiltonian_field(lambda q, p, args: p**2 / 2 + q**4 / 4)
        ys = solve(f, [1, 0], 1000, memory=None, method=method, mesh=Uniform(4000), save="steps").ys
        return np.max(np.abs(ys[:, 1] ** 2 / 2 + ys[:, 0] ** 4 / 4 - 0.25))

    assert stray(HBVM(4, 2)) < 3e-15
    assert stray(HBVM(2, 2)) == pytest.approx(7.8e-6, rel=0.01)


@pytest.mark.exhaustive
def test_the_energy_does_not_drift_over_a_million_steps():
    """A random walk of roundings comes to about 1e-14. A bias of ε/100 a step would be 5e-13."""
    f = jhbvm.hamiltonian_field(lambda q, p, args: p**2 / 2 + q**4 / 4)
    q, p = solve(f, [1, 0], 2.5e5, memory=None, method=HBVM(4, 2), mesh=Uniform(10**6)).y1
    assert abs(p**2 / 2 + q**4 / 4 - 0.25) < 5e-14


def test_a_million_steps_add_no_more_than_a_rounding_error():
    sol = solve(lambda t, y, z, args: 0.1, 1.0, 1.0, method=HBVM(1, 1), mesh=Uniform(10**6))
    close(sol.y1, 1.1, 3e-16)


def test_hamiltonian_with_several_degrees_of_freedom():
    rates = jnp.array([1.0, 2.0, 3.0])
    f = jhbvm.hamiltonian_field(lambda q, p, args: jnp.sum(rates * (q**2 + p**2)) / 2)
    sol = solve(f, [1, 1, 1, 0, 0, 0], 1.0, {"alpha": 0.25}, mesh=Uniform(4))
    close(sol.y1, np.concatenate([1.25 * np.cos(rates) - 0.25, -1.25 * np.sin(rates)]), 1e-14)


@pytest.mark.parametrize("iteration", ["fixed_point", "newton", "blended"])
@pytest.mark.exhaustive
def test_each_iteration_reaches_round_off(iteration):
    sol = PROBLEM_1.solve(2.0, HBVM(8, 8, iteration=iteration), 16)
    close(sol.y1, QUARTIC_AT_2, 1e-14)
    assert (sol.stats.factorisations == 0) == (iteration == "fixed_point")


def test_components_of_very_different_size_each_converge():
    def f(t, y, z, args):
        return [0 * y[0], -1e12 * y[1] ** 2]

    close(solve(f, [1e6, 1e-12], 1.0, mesh=Uniform(4)).y1[1], 0.5e-12, 1e-14)


def test_the_largest_s():
    sol = solve(linear, 1.0, 3.0, AB, method=HBVM.spectral(64), mesh=Uniform(1))
    close(sol.y1, linear_solution(3.0), 1e-14)


@pytest.mark.parametrize(
    ("problem", "t1", "steps", "expected", "tolerance"),
    [
        (PROBLEM_1, 2.0, 4, QUARTIC_AT_2, 5e-15),
        (PROBLEM_2, 2.0, 2, [2.6034712958852679, 0.5315855073509046], 5e-15),
        # From mpmath's Taylor integrator at 40 digits. The start is beside a saddle.
        (PROBLEM_3, 1.0, 16, [0.041229664023924716, -0.041215654049535845], 1e-11),
    ],
)
@pytest.mark.exhaustive
def test_spectral_method_reaches_round_off(problem, t1, steps, expected, tolerance):
    sol = solve(problem.f, problem.y0, t1, problem.args, method=HBVM(22, 20), mesh=Uniform(steps))
    close(sol.y1, expected, tolerance)


@pytest.mark.exhaustive
def test_choose_s_grows_with_the_step_and_reaches_round_off():
    def chosen(steps):
        return jhbvm.choose_s(PROBLEM_1.f, PROBLEM_1.y0, 2.0, PROBLEM_1.args, mesh=Uniform(steps))

    assert chosen(32) < chosen(4) < 32
    close(PROBLEM_1.solve(2.0, HBVM.spectral(chosen(4)), 4).y1, QUARTIC_AT_2, 1e-14)


@pytest.mark.exhaustive
def test_step_in_a_scan_of_ones_own():
    def final(b):
        def period(y, t):
            return jhbvm.step(linear, t, y, y, 1.0, {"a": -1.0, "b": b}, method=HBVM(8, 8))

        return jax.lax.scan(period, jnp.ones(()), jnp.arange(3.0))

    (y, info), (slope, _) = jax.jvp(final, (0.5,), (1.0,))
    assert info.ok.all() and (info.iterations > 0).all()
    close([y, slope], [0.31992890519900362, 0.88706781717522427], 1e-14)
    close(jax.grad(jax.grad(lambda b: final(b)[0]))(0.5), 1.6397170318794268, 1e-14)


@pytest.mark.exhaustive
def test_a_failed_step_has_no_value_and_no_derivative():
    def take(y):
        return jhbvm.step(squared, 0.0, y, None, 2.0, 1.0, method=HBVM(2, 2))

    slope, info = jax.grad(take, has_aux=True)(1.0)
    assert not info.ok and np.isnan(slope) and np.isnan(take(1.0)[0])
