"""With the defaults, no result depends on the units of t, of a component or of a parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from jhbvm import Adaptive, Delay, Floor, Status, solve, solve_fractional

from .problems import close, mostly_exhaustive

END = {"memory": None, "save": "end"}
SIZE, SPAN = 3, 4.0


def _drawn(random, is_at_rest):
    """y′ = (A + p₀B) y + p₁ b sin ωt, at p = 0. Then the units of y, p and t."""
    a, b = random.normal(size=(2, SIZE, SIZE))
    a = 10 ** random.uniform(0, 1) * (a - a.T) - np.diag(10 ** random.uniform(-1, 0.5, SIZE))
    y0 = np.zeros(SIZE) if is_at_rest else random.normal(size=SIZE)
    system = a, b, random.normal(size=SIZE), random.uniform(5, 25), y0
    return system, tuple(10 ** random.uniform(-15, 15, size) for size in (SIZE, 2, ()))


def _in_units(x, system, units):
    """x is the change in y0, and then p."""
    (a, b, push, omega, y0), (of_y, of_p, of_t) = system, units

    def f(t, y, z, p):
        y, p = y / of_y, p / of_p
        return of_y / of_t * ((a + p[0] * b) @ y + p[1] * push * jnp.sin(omega * t / of_t))

    return solve(f, y0 * of_y + x[:SIZE], SPAN * of_t, x[SIZE:], **END).y1


def _exact(system):
    """y1, and its first and second derivatives in x. The exponential of a block Toeplitz matrix
    has those in p₀, and two more components make the sine."""
    a, b, push, omega, y0 = system
    whole, change = np.zeros((2, SIZE + 2, SIZE + 2))
    whole[:SIZE, :SIZE], whole[:SIZE, SIZE], change[:SIZE, :SIZE] = a, push, b
    whole[SIZE:, SIZE:] = [[0, omega], [-omega, 0]]
    flow = expm(SPAN * (np.kron(np.eye(3), whole) + np.kron(np.eye(3, k=1), change)))
    plain, first, half_second = np.split(flow[:SIZE], 3, axis=1)
    slopes = np.column_stack([plain[:, :SIZE], first[:, :SIZE] @ y0, plain[:, -1]])
    mixed = np.column_stack([first[:, :SIZE], 2 * half_second[:, :SIZE] @ y0, first[:, -1]])
    curvatures = np.zeros((SIZE, SIZE + 2, SIZE + 2))
    curvatures[:, SIZE], curvatures[:, :, SIZE] = mixed, mixed
    return plain[:, :SIZE] @ y0, slopes, curvatures


@pytest.mark.parametrize(
    ("order", "transform"),
    mostly_exhaustive(
        (0, lambda fn: fn), (1, jax.jacrev), (1, jax.jacfwd), (2, jax.hessian), quick=2
    ),
)
def test_random_linear_systems_in_random_units(order, transform):
    run, random = jax.jit(transform(_in_units)), np.random.default_rng(order)
    for draw in range(24):
        system, units = _drawn(random, is_at_rest=draw % 2)
        found, of_x = run(np.zeros(SIZE + 2), system, units), np.append(*units[:2])
        found = np.moveaxis(np.moveaxis(np.asarray(found), 0, -1) / units[0], -1, 0)
        found = found * [1, of_x[None], np.outer(of_x, of_x)[None]][order]
        close(found, _exact(system)[order], 1e-8)


def _stiff(t, y, z):
    return jnp.array([y[1], 1e3 * ((1 - y[0] ** 2) * y[1] - y[0])])


def _kinked(t, y, z):
    return jnp.array([y[1], -jnp.maximum(y[0], 4 * y[0]) - y[1] * abs(y[1]) / 10])


def _held(t, y, z):
    return jnp.array([y[1] - z[0] ** 2 / 10, jnp.sin(z[1]) / 3 - y[0]])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (_stiff, {"memory": None}),
        (_kinked, {"memory": None}),
        (_held, {"memory": Delay(0.5)}),
        (_held, {"memory": Floor(0.5, at=0.5)}),
        (_held, {"order": 0.7}),
    ],
)
def test_other_equations_take_about_the_same_steps_to_the_same_result(f, options):
    @jax.jit
    def run(units):
        def scaled(t, y, z, _):
            return units * f(t, y / units, jax.tree.map(lambda z: z / units, z))

        solver = solve_fractional if "order" in options else solve
        sol = solver(scaled, units * np.array([2.0, 0]), 2.0, **options)
        return sol.y1 / units, sol.stats.steps.astype(float)

    usual, steps = run(np.ones(2))
    for units in [1e-15, 1e15], [1e15, 1e-15], [1e-15, 1e-15]:
        y1, its_steps = run(np.array(units))
        close(y1, usual)
        assert its_steps <= 1.5 * steps


def test_an_atol_that_is_given_is_absolute():
    def run(**options):
        return solve(lambda t, y, z, _: y[::-1] * np.array([1, -1.0]), tiny, 100, **options, **END)

    tiny = np.array([1e-15, 0])
    default, given = run(), run(mesh=Adaptive(atol=1e-12))
    close(default.y1[0], 1e-15 * np.cos(100))
    assert 4 * given.stats.steps < default.stats.steps


def _laplace(t, y, z, centre):
    return jnp.exp(-100 * jnp.abs(t - centre))


def _rebound(t, y, z, turn):
    return jnp.where(t < turn, -y, y)


def test_a_rebound_is_right_or_fails_and_says_why():
    for turn in 10.0, 20.0, 30.0:
        close(solve(_rebound, 1.0, 2 * turn, turn, **END).y1, 1.0)
    for turn in 40.0, 45.0, 60.0, 300.0, 650.0:
        sol = solve(_rebound, 1.0, 2 * turn, turn, throw=False, **END)
        is_named = sol.status == Status.REGROWN and "atol" in sol.message
        assert is_named or abs(sol.y1 - 1) < 1e-7
    close(solve(_rebound, 1.0, 120.0, 60.0, mesh=Adaptive(atol=1e-40), **END).y1, 1.0)


@pytest.mark.exhaustive
def test_an_oscillation_that_regrows_fails():
    def f(t, y, z, _):
        return jnp.array([y[1], jnp.where(t < 70, -2.0, 2.0) * y[1] - 25 * y[0]])

    assert solve(f, np.array([1.0, 0]), 140.0, throw=False, **END).status == Status.REGROWN


@pytest.mark.exhaustive
def test_so_does_one_that_a_delay_brings_back_unless_it_is_right():
    def run(**options):
        def f(t, y, z, _):
            return jnp.where(t < 60, -2.0, -12.0) * z - 8 * y

        return solve(f, 1.0, 350.0, memory=Delay(1.0), save="end", throw=False, **options)

    sol, fine = run(), run(mesh=Adaptive(atol=1e-200))
    assert fine.ok and (sol.status == Status.REGROWN or abs(sol.y1 / fine.y1 - 1) < 1e-6)


def _in_season(t, low, high):
    return jnp.where(t < 29.5, low, high)


def _logged(n, value):
    jax.debug.callback(lambda n: None, n, ordered=True)
    return value


@pytest.mark.parametrize(
    ("memory", "gains"),
    mostly_exhaustive(
        (Floor(), (1.0, 1e2)),
        (Floor(update=lambda n, t, y, z, _: 2 * y), (0.5, 50.0)),
        (Floor(jump=lambda n, t, y, _: _in_season(t - 1, 1e3, 1e9) * y), (0.0, 0.0)),
        (Floor(update=lambda n, t, y, z, _: _logged(n, 2 * y)), (0.5, 50.0)),
        (Floor(jump=lambda n, t, y, _: _logged(n, _in_season(t - 1, 1e3, 1e9) * y)), (0.0, 0.0)),
    ),
)
def test_so_does_one_that_samples_bring_back(memory, gains):
    """y is multiplied by a known factor in each period."""

    def f(t, y, z, _):
        return jnp.stack([_in_season(jnp.floor(t), *gains) * z[0] - 12 * y[0], 0])

    sol = solve(f, np.ones(2), 70.0, memory=memory, throw=False)
    ts, decay = np.arange(70.0), np.exp(-12)
    factors = decay + (1 - decay) / 12 * _in_season(ts, *gains) * (2 if memory.update else 1)
    factors *= _in_season(ts, 1e3, 1e9) if memory.jump else 1
    assert sol.status == Status.REGROWN or abs(sol.y1[0] / np.prod(factors) - 1) < 1e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_so_does_one_that_a_lost_one_seeds_if_it_then_grows(rate):
    def f(t, y, z, _):
        return jnp.array([-y[0], jnp.where(t > 80, y[0] + rate * y[1], 0)])

    sol = solve(f, np.array([1.0, 0]), 160.0, throw=False, **END)
    if rate:
        assert sol.status == Status.REGROWN or abs(sol.y1[1] - 0.5) < 1e-6
    else:
        assert sol.ok and abs(sol.y1).max() < 1e-18


@pytest.mark.exhaustive
def test_a_controller_that_is_given_a_new_set_point_has_not_regrown():
    def update(n, t, y, z, _):
        return 3 * (_in_season(t / 3, 0.7, 0.2) - y[0])

    def f(t, y, z, _):
        return jnp.array([y[1], 50 * (z - y[1])])

    close(solve(f, np.zeros(2), 180.0, memory=Floor(0.25, update=update)).y1, [0.2, 0])


@pytest.mark.exhaustive
def test_prey_that_come_back_from_near_extinction():
    def logarithms(t, x):
        return [1 - np.exp(x[1]), np.exp(x[0]) - 1]

    sol = solve(lambda t, y, z, _: y * (y[::-1] - 1) * np.array([-1, 1.0]), np.array([25.0, 1]), 40)
    exact = solve_ivp(logarithms, (0, 40), np.log([25, 1]), "DOP853", rtol=1e-13, atol=1e-13)
    close(np.log(sol.y1), exact.y[:, -1])


def test_what_is_driven_back_up_has_not_regrown():
    """Each dose finds a chain that has emptied."""
    a = np.diag([100.0, 80], -1) - np.diag([100.0, 80, 90])
    memory = Floor(jump=lambda n, t, y, _: y + np.eye(3)[0])
    sol = solve(lambda t, y, z, _: a @ y, np.eye(3)[0], 5.05, memory=memory)
    close(sol.y1, expm(0.05 * a)[:, 0])


def test_nor_has_what_is_forced_back_up():
    @jax.jit
    def run(onset):
        return solve(lambda t, y, z, _: jnp.where(t > onset, 1, 0) - y, 1.0, onset + 1, **END).y1

    onsets = np.linspace(30, 900, 200)
    close([run(onset) for onset in onsets], -np.expm1(-1 + 0 * onsets))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "bump",
    [
        lambda x: jax.nn.sigmoid(12 - x) - jax.nn.sigmoid(-12 - x),
        lambda x: 1 - jnp.cos(jnp.exp(-x * x / 50)),
    ],
)
def test_the_rounding_ahead_of_a_pulse_is_not_followed(bump):
    """There f is a staircase of roundings, and y is still zero."""
    sol = solve(lambda t, y, z, _: 1e-15 * bump(t - 80), 0.0, 160.0, **END)
    close(sol.y1 * 1e15, quad(lambda x: float(bump(x)), -80, 80, points=[-12, 0, 12])[0])
    assert sol.stats.steps < 80


@pytest.mark.parametrize("y0", [0.0, 1.0])
def test_what_a_branch_would_do_past_its_switch_sets_no_scale(y0):
    """The rising side of this pulse would go on to e⁶⁰⁰."""
    for centre in np.linspace(2, 22, 20):
        close(solve(_laplace, y0, 24.0, centre, **END).y1, y0 + 0.02)


@pytest.mark.parametrize(
    ("f", "exact"),
    mostly_exhaustive(
        (lambda t, y: -1e6 * y, 0),
        (lambda t, y: 1000 - (1000 + y), 0),
        (lambda t, y: jnp.array([y[1], -3 * (y[0] - 0.7) - 2 * y[1]]), [0.7, 0]),
        (lambda t, y: jnp.array([jnp.cos(t), jnp.sin(t) ** 2 + jnp.cos(t) ** 2 - 1]), None),
    ),
)
def test_a_component_that_dies_away_or_is_only_rounding_is_cheap(f, exact):
    sol = solve(lambda t, y, z, _: f(t, y), np.array([1.0, 0]), 100.0, **END)
    close(sol.y1, np.broadcast_to([1 + np.sin(100), 0] if exact is None else exact, 2), 1e-11)
    assert sol.stats.steps + sol.stats.rejected < 80
