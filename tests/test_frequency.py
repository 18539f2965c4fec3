"""The trigonometric basis, `HBVM(k, s, frequency=ω)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj

import jhbvm
from jhbvm import HBVM, Adaptive, Delay, Event, Floor, Uniform, Window, solve

from .problems import close, forward_twice, matches, mostly_exhaustive, observed_order

exhaustive = pytest.mark.exhaustive
KAPPA = 0.07


def oscillator(t, y, z, omega):
    return jnp.array([y[1], -(omega**2) * y[0]])


def rotated(t, omega):
    return jnp.stack([jnp.cos(omega * t), -omega * jnp.sin(omega * t)], axis=-1)


def duffing(t, y, z, args):
    return jnp.array([y[1], -(25 + KAPPA**2) * y[0] + 2 * KAPPA**2 * y[0] ** 3])


def pendulum(t, y, z, args):
    return jnp.array([y[1], -jnp.sin(y[0])])


@pytest.mark.parametrize(("k", "s"), mostly_exhaustive((16, 2), (2, 2), (5, 3), (8, 6)))
def test_an_oscillation_of_that_frequency_is_exact_at_any_step(k, s):
    for omega in (5.0, 0.3, 41.0):
        options = {"method": HBVM(k, s, frequency=omega), "mesh": Uniform(1)}
        sol = solve(oscillator, [1.0, 0.0], 20.0, omega, save=[0.37, 11.5, 20.0], **options)
        close(sol.ys, rotated(sol.ts, omega), 1e-12 * max(1, omega / 5) ** 2)


def test_duffings_equation_at_five_radians_a_step():
    def error(**options):
        sol = solve(duffing, [0.0, 5.0], 20.0, method=HBVM(16, 2, **options), mesh=Uniform(1))
        return np.abs(sol.ys[:, 0] - ellipj(5 * sol.ts, KAPPA**2 / 25)[0]).max()

    assert 3e-6 < error(frequency=5) < 9e-6 and error() > 1.5


@pytest.mark.parametrize("s", mostly_exhaustive(3, 2, 8))
def test_it_becomes_legendres_basis_with_no_loss_of_digits(s):
    def final(**options):
        return solve(pendulum, [2.0, 0.0], 3.0, method=HBVM(9, s, **options), mesh=Uniform(2)).y1

    for omega in (1e-7, 1e-200, 0.0):
        close(final(frequency=omega), final(), 4e-15)


@exhaustive
@pytest.mark.parametrize("s", [2, 3, 4])
def test_order_is_2s_and_the_energy_is_conserved(s):
    m, method = np.sin(1.0) ** 2, HBVM(20, s, frequency=0.8)

    def run(steps, t1):
        return solve(pendulum, [0.0, 2 * m**0.5], t1, method=method, mesh=Uniform(steps))

    def error(steps):
        return abs(run(steps, 5.0).y1[0] - 2 * np.arcsin(m**0.5 * ellipj(5.0, m)[0]))

    assert observed_order(error, 4, 8) == pytest.approx(2 * s, abs=0.15)
    q, p = run(1, 500.0).ys.T
    assert np.ptp(p**2 / 2 - np.cos(q)) < 3e-14


@pytest.mark.parametrize("transform", mostly_exhaustive(jax.jacrev, forward_twice))
def test_derivatives_in_the_frequency_and_in_the_times(transform):
    def solved(p):
        options = {"memory": Floor(p[1], max_periods=4), "mesh": Uniform(1)}
        method = HBVM(6, 2, frequency=p[0])
        return solve(oscillator, [1.0, 0.0], p[2], p[0], method=method, save="end", **options).y1

    matches(solved, lambda p: rotated(p[2], p[0]), [5.0, 0.9, 3.1], transform, 1e-11)


@exhaustive
def test_a_batch_of_frequencies_one_of_which_is_past_the_limit():
    def member(omega):
        method = HBVM(8, 4, frequency=omega)
        return solve(oscillator, [1.0, 0.0], 3.0, omega, method=method, mesh=Uniform(1))

    omegas = np.append(np.linspace(0.1, 9, 69), 101.0)
    sol = jhbvm.sweep(member, omegas)
    close(sol.y1[:-1], rotated(3.0, omegas[:-1]), 1e-13)
    assert sol.ok[:-1].all() and sol.status[-1] == jhbvm.Status.INVALID_INPUT


@exhaustive
def test_a_held_force_an_integral_and_a_solve_in_parts():
    """With the constant in the basis too, x″ = −25x + z is exact."""

    def forced(t, y, z, args):
        return jnp.array([y[1], -25 * y[0] + 5 * z[0]])

    def run(y0, t1):
        options = {"method": HBVM(16, 3, frequency=5), "mesh": Uniform(1), "save": "end"}
        return solve(forced, y0, t1, integral=lambda t, y, z, _: [1.0, y[1]], **options)

    y = np.array([1.0, 0.0])
    for _ in range(4):
        y = (
            np.array([y[0] / 5, 0])
            + 0.8 * y[0] * rotated(1.0, 5)
            + y[1] * np.array([np.sin(5) / 5, np.cos(5)])
        )
    whole = run([1.0, 0.0], 4.0)
    close(whole.y1, y, 1e-13)
    close(whole.integral, [4, y[0] - 1], 1e-13)
    assert (run(run([1.0, 0.0], 2.0).state, 4.0).y1 == whole.y1).all()


@exhaustive
def test_one_step_an_orbit_a_fit_and_float32():
    method = HBVM(8, 2, frequency=5.0)
    close(
        jhbvm.step(oscillator, 0, [1.0, 0.0], None, 1.0, 5.0, method=method)[0],
        rotated(1.0, 5),
        1e-14,
    )
    options = {"method": method, "mesh": Uniform(1)}
    kicks = Floor(jump=lambda n, t, y, _: y / 2 + jnp.array([1.0, 0.0]))
    orbit = jhbvm.periodic_orbit(oscillator, [0.0, 0.0], 5.0, memory=kicks, **options)
    close(np.sort_complex(orbit.multipliers), np.exp([5j, -5j]) / 2, 1e-13)
    ts = np.linspace(0.2, 3, 9)
    result = jhbvm.fit(
        oscillator,
        lambda a: a * jnp.array([1.0, 0.0]),
        ts,
        2 * rotated(ts, 5.0),
        1.0,
        args=lambda _: 5.0,
        **options,
    )
    close(result.params, 2.0, 1e-12)
    close(solve(oscillator, np.float32([1, 0]), 3.0, 5, **options).y1, rotated(3.0, 5), 1e-5)


@exhaustive
def test_a_jump_that_moves_has_no_derivative():
    def final(level):
        def f(t, y, z, level):
            return oscillator(t, y, z, 5.0) + jnp.where(y[0] < level, jnp.array([0, 0.1]), 0)

        return solve(
            f, [1.0, 0.0], 1.0, level, method=HBVM(16, 2, frequency=5), mesh=Uniform(1)
        ).y1[0]

    slope = jax.jit(jax.jacfwd(final))
    assert np.isnan(slope(-0.5)) and slope(-2.0) == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mesh": Adaptive()}, "frequency cannot be combined with Adaptive"),
        ({"memory": Delay(1.0)}, "frequency cannot be combined with Delay"),
        ({"memory": Window(1.0)}, "frequency cannot be combined with Window"),
        ({"memory": Event(lambda t, y, z, _: y[0])}, "frequency cannot be combined with Event"),
        ({"dense": True}, "frequency cannot be combined with dense"),
        ({"mass": np.diag([1.0, 0.0])}, "singular mass"),
        ({"memory": Floor(30.0), "t1": 60.0}, "frequency = 5.* limit of 100"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, words):
    usual = {"t1": 1.0, "args": 5.0, "method": HBVM(4, 2, frequency=5), "mesh": Uniform(1)}
    with pytest.raises(ValueError, match=words):
        solve(oscillator, [1.0, 0.0], **usual | options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: HBVM(4, 1, frequency=5),
        lambda: HBVM(4, 2, frequency=np.nan),
        lambda: HBVM(2, 2, frequency=5, quadrature="radau"),
        lambda: HBVM(4, 2, frequency=5).tableau(),
        lambda: jhbvm.solve_fractional(
            pendulum, [1, 0], 1, order=0.5, method=HBVM(4, 2, frequency=5)
        ),
    ],
)
def test_bad_input(call):
    with pytest.raises(ValueError, match="frequency"):
        call()
