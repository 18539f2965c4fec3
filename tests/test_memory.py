"""Every kind of held value: its values, derivatives and order, and resuming it."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import HBVM, Adaptive, Delay, Floor, Samples, Status, Uniform, solve

from .problems import AB, BOTH_MESHES, FINE, close, growth, linear, minus_z, mostly_exhaustive


def controller(n, t, y, z, gain):
    integral = z["integral"] + 0.25 * (1 - y)
    return {"integral": integral, "u": gain * (1 - y) + integral}


def driven(t, y, z, args):
    return -y + z["u"]


def table(n, t, y, z, args):
    return {"u": jnp.array([1.0, -1.0, 2.0, 0.0, 0.0])[n]}


def raised(n, t, y, args):
    return y + args.get("rise", 1.0)


class Case(NamedTuple):
    f: Any
    y0: float
    t1: float
    args: Any
    memory: Any
    expected: float
    sample: float  # One of the sample times.

    def solve(self, y0=None, t1=None, **options):
        y0, t1 = self.y0 if y0 is None else y0, t1 or self.t1
        return solve(self.f, y0, t1, self.args, memory=self.memory, save="end", **options)


PI = Floor(0.25, update=controller, init={"integral": 0, "u": 0})
CASES = {
    "lag": Case(linear, 1, 5, AB, Floor(lags=1, history=1), 0.25784675547240015, 2),
    "at_end": Case(linear, 1, 4, AB, Floor(at=1), 0.083704877646923869, 2),
    "at_middle": Case(linear, 1, 4, AB, Floor(at=0.5), 0.13533528323661269, 2),
    "mixed": Case(linear, 1, 5, AB, Samples([0, 1, 3], at=[0, 0.5, 0.5]), 0.092561175802238317, 3),
    "irregular": Case(linear, 1, 4, AB, Samples([0, 0.25, 1.5, 1.75]), 0.28123230521889865, 1.5),
    "jump": Case(linear, 1, 3.5, AB, Floor(jump=raised), 1.9853844607063022, 2),
    "controller": Case(driven, 0, 3, 2.0, PI, 0.91820621527939993, 1.5),
    "table": Case(driven, 0, 2, None, Floor(0.5, update=table), 0.420348032971187, 1),
    "delay": Case(minus_z, 1, 10, None, Delay(1, history=1), 10493 / 518400, 5),
    "delay_from_zero": Case(minus_z, 1, 1.5, None, Delay(1, history=0), 0.5, 1),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.exhaustive
def test_value_with_error_control(name):
    close(CASES[name].solve().y1, CASES[name].expected)


@pytest.mark.parametrize(
    "name",
    mostly_exhaustive("lag", "irregular", "jump", "controller", "at_middle", "delay", quick=4),
)
def test_order_and_resuming(name):
    case = CASES[name]

    def run(steps, *span):
        return case.solve(*span, method=HBVM(2, 2), mesh=Uniform(steps))

    coarse, fine = (run(steps).y1 - case.expected for steps in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)
    assert run(8, run(8, None, case.sample).state).y1 == run(8).y1
    close(
        run(8, run(8, None, case.sample + 0.1).state).y1,
        case.expected,
        2 * abs(coarse / case.expected),
    )


@pytest.mark.exhaustive
def test_resuming_with_error_control_is_bit_for_bit_even_after_pickling():
    def run(y0, t1):
        return solve(
            lambda t, y, z, args: jnp.sin(9 * t * y) - z, y0, t1, t0=0.3, memory=Floor(0.7)
        )

    state = pickle.loads(pickle.dumps(run(1.0, 0.3 + 3 * 0.7).state))
    assert run(state, 5.0).y1 == run(1.0, 5.0).y1


@pytest.mark.exhaustive
def test_resuming_inside_a_scan_and_through_a_gradient():
    def final(b):
        def run(y0, t1):
            return solve(
                linear, y0, t1, {"a": -1.0, "b": b}, memory=Floor(max_periods=2), mesh=FINE
            )

        ends = jnp.array([1.0, 1.6, 3.0])
        return jax.lax.scan(
            lambda s, t1: (run(s, t1).state, run(s, t1).y1), run(1.0, 0.5).state, ends
        )[1][-1]

    close(jax.value_and_grad(final)(0.5), [0.31992890519900362, 0.88706781717522427], 1e-13)


@pytest.mark.exhaustive
def test_an_input_table_keeps_full_order():
    case = CASES["table"]
    errors = [case.solve(method=HBVM(2, 2), mesh=Uniform(n)).y1 - case.expected for n in (2, 4, 8)]
    np.testing.assert_allclose(np.abs(errors), [5.4e-7, 3.3e-8, 2.1e-9], rtol=0.02)


def test_stacked_lags_with_a_history_function():
    memory = Floor(0.5, lags=(0, 2), history=lambda t: 1 + t)
    sol = solve(lambda t, y, z, args: z[0] - 3 * z[1], 1.0, 2.0, memory=memory, mesh=FINE)
    samples = [0.0, 0.5, 1.0]
    for _ in range(4):
        samples.append(samples[-1] + 0.5 * (samples[-1] - 3 * samples[-3]))
    close(sol.ys, samples[2:], 1e-14)


@pytest.mark.exhaustive
def test_saved_values_at_a_sample_are_after_the_jump():
    after = [growth(1.0) + 1, (growth(1.0) + 1) * growth(1.0) + 1]
    options = {"memory": Floor(jump=raised), "mesh": FINE}
    sol = solve(linear, 1.0, 2.0, AB, save=[1, 2], dense=True, **options)
    steps = solve(linear, 1.0, 2.0, AB, save="steps", **options)
    for rows in (sol.ys, sol.evaluate([1, 2]), steps.ys[4::4], [after[0], sol.y1]):
        close(rows, after, 1e-13)


@pytest.mark.exhaustive
def test_an_advanced_argument_past_t1():
    z = np.exp(-1) / (1 - 0.5 * (1 - np.exp(-1)))
    sol = solve(linear, 1.0, 0.5, AB, memory=Floor(at=1), mesh=FINE)
    close(sol.y1, np.exp(-0.5) + 0.5 * z * (1 - np.exp(-0.5)), 1e-13)


@pytest.mark.exhaustive
def test_an_advanced_argument_with_no_solution():
    sol = solve(lambda t, y, z, args: z, 1.0, 2.0, memory=Floor(at=1), mesh=FINE, throw=False)
    assert sol.status == Status.NO_HELD_VALUE and sol.t_fail == 0 and "no solution" in sol.message


def _with_sample_time(x, mesh):
    return solve(minus_z, x[1], 1.0, memory=Samples(jnp.array([0, x[0]])), mesh=mesh).y1


def _with_delay(x, mesh):
    return solve(minus_z, 1.0, 2.5, memory=Delay(x[0], history=x[1], max_periods=3), mesh=mesh).y1


def _delay_closed_form(x):
    tau, history = x
    one, two = 2.5 - tau, 2.5 - 2 * tau
    return (
        1
        - 2.5 * history
        - (1 - history) * one
        + history * (one**2 - two**2 + 0) / 2
        + (two**2 / 2 - history * two**3 / 6)
    )


def _with_at(x, mesh):
    return solve(linear, 1.0, 2.0, {"a": -1.0, "b": x[1]}, memory=Floor(at=x[0]), mesh=mesh).y1


def _at_closed_form(x):
    z = jnp.exp(-x[0]) / (1 + x[1] * jnp.expm1(-x[0]))
    return (np.exp(-1) - x[1] * z * np.expm1(-1)) ** 2


def _with_everything(x, mesh):
    memory = Floor(
        lags=1,
        history=x[0],
        update=lambda n, t, y, z, args: jnp.sin(x[1] * y),
        jump=lambda n, t, y, args: y * x[1],
    )
    return solve(minus_z, 1.0, 2.0, memory=memory, mesh=mesh).y1


def _everything_closed_form(x):
    return ((1 - jnp.sin(x[1] * x[0])) * x[1] - jnp.sin(x[1])) * x[1]


DIFFERENTIABLE = pytest.mark.parametrize(
    ("final", "closed_form", "x"),
    [
        (_with_sample_time, lambda x: x[1] * (1 - x[0]) * x[0], [0.3, 1.0]),
        (_with_delay, _delay_closed_form, [1.0, 0.7]),
        (_with_at, _at_closed_form, [0.6, 0.5]),
        (_with_everything, _everything_closed_form, [0.4, 1.3]),
    ],
    ids=["samples", "delay", "at", "lags_update_jump"],
)


@DIFFERENTIABLE
@pytest.mark.exhaustive
def test_hessian_and_gradient_in_a_batch(final, closed_form, x):
    def both(fn):
        slopes = jax.jacfwd(lambda x: (jax.grad(fn)(x),) * 2, has_aux=True)
        return jax.jit(jax.vmap(slopes))(jnp.array([x, 0.9 * np.array(x)]))

    for actual, expected in zip(both(lambda x: final(x, FINE)), both(closed_form), strict=True):
        close(actual, expected, 1e-12)


@BOTH_MESHES
@pytest.mark.exhaustive
def test_derivative_with_respect_to_the_delay(mesh):
    def final(tau, history, t1):
        return solve(minus_z, 1.0, t1, memory=Delay(tau, history, max_periods=3), mesh=mesh).y1

    both = jax.jit(jax.value_and_grad(final))
    close(both(1.0, 1.0, 2.5), [-19 / 48, -1.25])
    close(both(1.0, 0.0, 1.5), [0.5, 1.0])


@pytest.mark.exhaustive
def test_a_delay_feeds_back_the_error_inside_a_step():
    """y = sin(20t) solves y′ = −20 y(t − τ) for 20τ = π/2 + 2π."""
    memory = Delay(2.5 * np.pi / 20, history=lambda t: jnp.sin(20 * t))
    sol = solve(lambda t, y, z, args: -20 * z, 0.0, 1.0, memory=memory, mesh=Adaptive(1e-9, 1e-9))
    close(sol.y1, np.sin(20), 1e-8)


@pytest.mark.exhaustive
def test_many_irregular_samples_make_no_larger_a_program():
    def final(gaps):
        memory = Samples(jnp.concatenate([jnp.zeros(1), gaps[:-1].cumsum()]))
        return solve(minus_z, 1.0, gaps.sum(), memory=memory, mesh=Uniform(1), save="end").y1

    gaps = np.random.default_rng(0).uniform(1e-6, 2e-5, 100_000)
    few, many = (jax.jit(final).lower(part) for part in (gaps[:10], gaps))
    assert many.as_text().count("\n") == few.as_text().count("\n")
    close(many.compile()(gaps), np.prod(1 - gaps), 1e-11)
