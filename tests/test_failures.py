"""Bad arguments are refused by name, and a failed solve never looks like an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Adaptive, Delay, Floor, Samples, SolveError, Status, Uniform, solve

from .problems import AB, FINE, close, linear, minus_y, minus_z, squared

ENTRY_POINTS = {
    "solve": lambda f, y0: solve(f, y0, 1.0),
    "jit": lambda f, y0: jax.jit(lambda y0: solve(f, y0, 1.0))(y0),
    "step": lambda f, y0: jhbvm.step(f, 0.0, y0, y0, 0.1, None, method=HBVM(2, 2)),
    "orbit": lambda f, y0: jhbvm.periodic_orbit(f, y0),
    "fit": lambda f, y0: jhbvm.fit(f, y0, [1, 2], np.ones((2, 2)), 1.0),
    "sweep": lambda f, y0: jhbvm.sweep(lambda y0: solve(f, y0, 1.0), y0[None]),
}


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
@pytest.mark.parametrize(
    ("f", "error", "words"),
    [
        (lambda t, y, z, args: y[0], ValueError, r"expected shape \(2,\).*got shape \(\)"),
        (lambda t, y, z, args: y[:1], ValueError, r"\(2,\).*\(1,\)"),
        (lambda t, y, z, args: [1, 2, 3], ValueError, r"\(2,\).*\(3,\)"),
        (lambda t, y, z, args: y[:, None], ValueError, r"\(2,\).*\(2, 1\)"),
        (lambda t, y, z, args: {"y": y}, ValueError, r"\(2,\).*\{y: "),
        (lambda t, y, z, args: None, ValueError, "None"),
        (lambda t, y, z: y, TypeError, r"f\(t, y, z, args\).*\(t, y, z\)"),
        (lambda t, y, z, args: 1j * y.astype(complex), TypeError, "Make y0 complex"),
    ],
)
def test_a_wrong_f(call, f, error, words):
    with pytest.raises(error, match=words):
        call(f, np.ones(2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: HBVM(1, 2), "k must be at least s"),
        (lambda: HBVM(2, 0), "s must"),
        (lambda: HBVM(10_000, 10_000), "limit of 64, but is 10,000"),
        (lambda: HBVM(3, 2, quadrature="radau"), "k = s"),
        (lambda: HBVM(2, 2, iteration="picard"), "iteration"),
        (lambda: Uniform(0), "steps"),
        (lambda: Floor(0), "period"),
        (lambda: Floor(at=1.5), "at must"),
        (lambda: Floor(lags=-1), "lags"),
        (lambda: Floor(init=0), "update"),
        (lambda: Delay(-1), "tau"),
        (lambda: Adaptive(rtol=-1), "rtol"),
        (lambda: Adaptive(atol=[1, -1]), "atol"),
        (lambda: Samples([0, 2, 1]), "times"),
        (lambda: solve(minus_y, 1, 2, memory=Samples([1, 2])), "times must start at t0"),
        (lambda: solve(minus_y, 1, np.nan), "t1"),
        (lambda: solve(minus_y, 1, np.inf, memory=None), "t1"),
        (lambda: solve(minus_y, 1, 0, t0=1), "memory=None"),
        (lambda: solve(minus_y, [1, np.inf], 1), "y0"),
        (lambda: solve(minus_y, 1, 1, save="all"), "save"),
        (lambda: solve(minus_y, 1, 1e15, save="steps"), r"1e\+15.*limit"),
        (lambda: solve(minus_y, np.ones(1000), 1e7), "limit of 500,000,000"),
        (lambda: solve(minus_y, np.ones(9000), 1, method=HBVM(2, 2, iteration="newton")), "18,000"),
        (lambda: jax.jit(lambda t1: solve(minus_y, 1, t1))(2.0), "max_periods"),
    ],
)
def test_a_wrong_value(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"memory": 1.0}, "memory"), ({"mesh": 10}, "mesh"), ({"method": "RK45"}, "method")],
)
def test_a_wrong_type(options, words):
    with pytest.raises(TypeError, match=words):
        solve(minus_y, 1.0, 1.0, **options)


@pytest.mark.parametrize("mesh", [Adaptive(), FINE])
def test_bad_values_that_are_traced_fail_at_once(mesh):
    @jax.jit
    def run(y0=1.0, a=-1.0, period=1.0, t1=2.5):
        memory = Floor(period, max_periods=3)
        return solve(linear, y0, t1, {"a": a, "b": 0.5}, t0=0.5, memory=memory, mesh=mesh)

    for sol in (run(np.inf, -1.0, 1.0, 2.5), run(1.0, np.nan, 1.0, 2.5)):
        assert sol.status == Status.NON_FINITE and sol.t_fail == 0.5 and sol.stats.rejected <= 1
    for period, t1 in [
        (-1.0, 2.5),
        (0.0, 2.5),
        (np.nan, 2.5),
        (1.0, np.nan),
        (1.0, np.inf),
        (1.0, 0.0),
    ]:
        sol = run(1.0, -1.0, period, t1)
        assert sol.status == Status.INVALID_INPUT and np.isnan(sol.y1)


@pytest.mark.parametrize("mesh", [Adaptive(), Uniform(7)])
def test_blow_up_keeps_the_rows_before_it(mesh):
    with pytest.raises(SolveError, match="blow") as caught:
        solve(squared, 1.0, 2.0, 1.0, memory=None, mesh=mesh, save=[0.5, 1.5])
    sol = caught.value.solution
    close(sol.ys[0], 2.0)
    assert np.isnan(sol.ys[1]) and np.isnan(sol.y1) and 0.85 < sol.t_fail <= 1 + 1e-6
    assert sol.stats.steps + sol.stats.rejected < 500


@pytest.mark.parametrize("s", [1, 2, 3, 8])
@pytest.mark.exhaustive
def test_no_uniform_mesh_crosses_a_pole(s):
    for steps in range(1, 33):
        options = {"method": HBVM(s, s), "mesh": Uniform(steps), "save": "end", "throw": False}
        assert not solve(squared, 1.0, 2.0, 1.0, memory=None, **options).ok


def test_leaving_the_domain_of_f():
    sol = solve(lambda t, y, z, args: jnp.sqrt(1 - t), 0.0, 2.0, memory=None, throw=False)
    assert sol.status == Status.NON_FINITE and sol.t_fail == pytest.approx(1, abs=1e-6)


def test_a_step_too_long_to_converge():
    method = HBVM(2, 2, iteration="fixed_point")
    with pytest.raises(SolveError, match="more steps, or use Adaptive"):
        solve(linear, 1.0, 1.0, {"a": -100.0, "b": 0.0}, method=method, mesh=FINE)


def test_the_step_limit():
    with pytest.raises(SolveError, match=r"t = 0\.\d+.*max_steps = 3 .*Raise max_steps"):
        solve(lambda t, y, z, args: jnp.cos(200 * t), 0.0, 1.0, mesh=Adaptive(max_steps=3))


def test_a_failed_member_spoils_no_masked_gradient():
    def loss(a, y0s, masked):
        sol = jax.vmap(lambda y0: solve(squared, y0, 1.0, a, memory=None))(y0s)
        return jnp.sum(jnp.where(sol.ok | ~masked, sol.y1, 0)), sol

    run = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    (value, sol), (by_a, by_y0) = run(1.0, jnp.array([0.25, 0.5, 2]), True)
    assert sol.ok.tolist() == [True, True, False]
    close([value, by_a, *by_y0], [4 / 3, 10 / 9, 16 / 9, 4, 0])
    assert np.isnan(run(1.0, jnp.array([0.25, 0.5, 2]), False)[1][0])
    with pytest.raises(SolveError, match=r"1 of 3 members failed.*\[2\]"):
        sol.check()


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.exhaustive
def test_only_the_rows_past_a_failure_have_nan_derivatives(derivative):
    def rows(y0):
        return solve(squared, y0, 2.0, 1.0, memory=Floor(0.5), mesh=FINE, throw=False).ys

    slopes = derivative(rows)(0.8)
    close(slopes[:3], 1 / (1 - 0.8 * np.array([0, 0.5, 1])) ** 2)
    assert np.isnan(slopes[3:]).all()


@pytest.mark.parametrize("hook", ["update", "jump"])
@pytest.mark.exhaustive
def test_nan_from_a_hook_is_a_failure_that_can_be_masked(hook):
    def final(x):
        memory = Floor(**{hook: lambda n, t, y, *rest: jnp.sqrt(x) * y})
        sol = solve(linear, 1.0, 1.5, AB, memory=memory, mesh=FINE)
        return jnp.where(sol.ok, sol.y1, 0), sol.status

    slopes, status = jax.vmap(jax.grad(final, has_aux=True))(jnp.array([1.0, -1.0]))
    assert status.tolist() == [Status.OK, Status.NON_FINITE] and slopes[0] > 0 and slopes[1] == 0


def test_a_failed_state_cannot_be_resumed():
    failed = solve(squared, 1.0, 2.0, 1.0, memory=None, mesh=FINE, save="end", throw=False)
    with pytest.raises(ValueError, match="y0 must be finite"):
        solve(squared, failed.state, 3.0, 1.0, memory=None, mesh=FINE)


@pytest.mark.parametrize("memory", [Floor(0.7), Floor(lags=1), Delay(1.0), None])
def test_a_state_needs_the_memory_that_made_it(memory):
    state = solve(linear, 1.0, 2.0, AB, mesh=FINE, save="end").state
    with pytest.raises(ValueError, match="y0 is a state"):
        solve(minus_y, state, 3.0, memory=memory, mesh=FINE)


def test_a_delay_that_is_resumed_too_often():
    """Each stop splits the one step of the period, and there is room for 256 more."""
    options = {"memory": Delay(1.0), "method": HBVM(1, 1), "mesh": Uniform(1), "throw": False}
    state = 1.0
    for stop in range(1, 258):
        sol = solve(minus_z, state, stop / 512, save="end", **options)
        close(sol.y1, 1 - stop / 512)
        state = sol.state
    sol = solve(minus_z, state, 0.75, save="end", **options)
    assert sol.status == Status.DELAY_FULL and np.isnan(sol.y1) and "resumed" in sol.message
