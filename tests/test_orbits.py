"""Periodic orbits and their multipliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jhbvm import HBVM, Delay, Floor, Uniform, periodic_orbit, solve
from paper_repro.problems import PROBLEM_3

from .problems import FINE, close, compiling, logistic

EXACT = {"method": HBVM(1, 1, iteration="fixed_point"), "mesh": Uniform(1)}


@pytest.mark.parametrize("r", [0.5, 1.8, 2.5])
def test_held_logistic_equation(r):
    orbit = periodic_orbit(logistic, 0.9, r)
    close([orbit.y0, *orbit.multipliers], [1, 1 - r])
    assert orbit.ok and orbit.stable == (r < 2)


def test_other_counts_of_periods_compile_nothing():
    periodic_orbit(logistic, 0.9, 2.2)
    with compiling() as compiled:
        fixed, cycle = (periodic_orbit(logistic, n, 2.2, periods=4) for n in (0.99, 0.49))
    assert "jit(find_orbit)" not in compiled
    assert (fixed.least_period, cycle.least_period) == (1, 2)
    close(fixed.multipliers, [1.2**4])
    close(cycle.y0, brentq(lambda n: np.log(2 / n - 1) / (1 - n) - 2.2, 0.2, 0.8))


@pytest.mark.exhaustive
def test_a_stiff_orbit_gets_newton():
    """y follows 1 + z/2 almost at once, but its tangent alone is stiff on the orbit itself."""
    for guess in 1.0, 2.0:
        orbit = periodic_orbit(lambda t, y, z, args: 1e4 * (1 + z / 2 - y), guess)
        close([orbit.y0, *orbit.multipliers], [2, 0.5])


@pytest.mark.exhaustive
@pytest.mark.parametrize("count", [2, 9])
def test_a_gradient_in_few_parameters_and_in_many(count):
    """y′ = 1 − a·z has the orbit 1/a, and the multiplier 1 − a."""
    weights = np.arange(1, count + 1) / count**2

    def loss(p):
        orbit = periodic_orbit(lambda t, y, z, p: 1 - (p @ weights) * z, 1.0, p, **EXACT)
        return orbit.y0 + 3 * orbit.multipliers[0].real

    close(jax.grad(loss)(jnp.ones(count)), -(1 / weights.sum() ** 2 + 3) * weights, 1e-12)


@pytest.mark.exhaustive
def test_a_cycle_of_two_and_its_derivatives():
    """The samples follow Ricker's map, whose 2-cycle (n, 2 − n) has r = ln(2/n − 1)/(1 − n)."""

    def rate(n):
        return jnp.log(2 / n - 1) / (1 - n)

    def found(r):
        orbit = periodic_orbit(logistic, 0.45, r, periods=2, mesh=FINE)
        return jnp.array([orbit.y0, orbit.multipliers[0].real])

    def closed_form(n):
        return jnp.array([n, (1 - rate(n) * n) * (1 - rate(n) * (2 - n))])

    n = brentq(lambda n: rate(n) - 2.2, 0.2, 0.8, xtol=1e-15)
    slopes, value = jax.jit(jax.jacrev(lambda r: (found(r),) * 2, has_aux=True))(2.2)
    close(value, closed_form(n), 1e-12)
    close(slopes, jax.jacfwd(closed_form)(n) / jax.grad(rate)(n), 1e-11)


@pytest.mark.exhaustive
def test_a_lag_adds_a_multiplier():
    orbit = periodic_orbit(logistic, 0.9, 0.7, memory=Floor(lags=1), mesh=FINE)
    close(np.sort(orbit.multipliers), np.sort(np.roots([1, -1, 0.7])), 1e-12)


@pytest.mark.exhaustive
def test_only_the_controllers_own_state_counts_and_a_solve_can_follow_the_orbit():
    def controller(n, t, y, z, args):
        integral = z[0] + 0.25 * (1 - y)
        return [integral, 2 * (1 - y) + integral]

    def f(t, y, z, args):
        return z[1] - y

    options = {"memory": Floor(0.25, update=controller, init=[0, 0]), "mesh": FINE}
    orbit, gain = periodic_orbit(f, 0.0, **options), -np.expm1(-0.25)
    expected = np.linalg.eigvals([[1 - 3.25 * gain, gain], [-0.25, 1]])
    close(orbit.multipliers, np.sort(expected)[::-1], 1e-12)
    close(solve(f, orbit.state, 1.0, **options).ys, np.ones(5), 1e-13)


@pytest.mark.exhaustive
def test_problem_3():
    """It grazes the saddle, so the map stretches a millionfold and the guess must be close."""
    orbit = periodic_orbit(PROBLEM_3.f, [-0.258313, -0.254933], PROBLEM_3.args, mesh=Uniform(64))
    assert np.abs(orbit.y0 - np.array([-0.258313, -0.254933])).max() < 5e-7
    assert orbit.ok and not orbit.stable and abs(orbit.multipliers[0] - 1) < 0.01


@pytest.mark.exhaustive
def test_a_family_of_orbits_has_no_derivative():
    def find(rate):
        def exchange(t, y, z, rate):
            return rate * (z[::-1] - z)

        orbit = periodic_orbit(exchange, [1.0, 3.0], rate, mesh=FINE)
        return orbit.y0[0], orbit

    _, slope, orbit = jax.jvp(find, (0.2,), (1.0,), has_aux=True)
    close(orbit.multipliers, [1, 0.6])
    assert orbit.ok and 1 < orbit.y0[0] == pytest.approx(orbit.y0[1]) and np.isnan(slope)


@pytest.mark.exhaustive
def test_no_orbit_in_part_of_a_batch():
    def find(c):
        return periodic_orbit(lambda t, y, z, c: z**2 + c, 0.7, c, mesh=FINE)

    orbit = jax.vmap(find)(jnp.array([-0.25, 1.0]))
    assert orbit.ok.tolist() == [True, False] and not orbit.stable.any()
    close(orbit.y0[0], 0.5)
    assert np.isnan(orbit.y0[1]) and np.isnan(orbit.multipliers[1]).all()


@pytest.mark.parametrize("memory", [None, Delay(1.0)])
def test_memories_without_a_finite_map(memory):
    with pytest.raises(TypeError, match="memory must be Floor"):
        periodic_orbit(logistic, 1.0, 1.0, memory=memory)
