"""`output`, `integral` and `side`, and what an orbit reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jhbvm
from jhbvm import HBVM, Delay, Floor, Uniform, solve

from .problems import AB, close, linear, linear_solution, logistic, minus_y, minus_z, squared

exhaustive = pytest.mark.exhaustive


def _square(t, y, z, args):
    return y**2


def test_outputs_and_integrals():
    def both(t, y, z, args):
        return {"square": y**2, "held": [z, t]}

    sol = solve(linear, 1.0, 3.0, AB, save=[2.5, 1.0, 3.0], output=both, integral=both)
    close(sol.outputs["square"], linear_solution(sol.ts) ** 2)
    close(sol.outputs["held"][:, 0], linear_solution(np.array([2.0, 1, 3])))
    close(sol.integral["square"], 1.13700051699494)
    close(sol.integral["held"], [linear_solution(np.arange(3.0)).sum(), 4.5])


@exhaustive
def test_derivatives_of_an_integral():
    def cost(b, t1):
        memory = Floor(max_periods=3)
        return solve(linear, 1.0, t1, {"a": -1.0, "b": b}, memory=memory, integral=_square).integral

    close(jax.grad(cost, (0, 1))(0.5, 3.0), [2.08566593583973, linear_solution(3.0) ** 2])


@exhaustive
def test_an_integral_has_its_own_error_control():
    def total(a):
        return solve(
            lambda *_: 0.0, 1.0, 1.0, a, integral=lambda t, y, z, a: a * jnp.sin(300 * t)
        ).integral

    exact = (1 - np.cos(300)) / 300
    close(jax.value_and_grad(total)(1.0), [exact, exact], 1e-8)
    close(jax.grad(total)(0.0), exact, 1e-7)


@exhaustive
def test_an_integral_has_the_order_of_the_method_and_is_no_part_of_the_state():
    options = {"method": HBVM(2, 2), "save": "end"}
    errors = [
        solve(linear, 1.0, 3.0, AB, mesh=Uniform(n), integral=_square, **options).integral
        - 1.13700051699494
        for n in (7, 14)
    ]
    assert 3.9 < np.log2(errors[0] / errors[1]) < 4.1
    state = solve(minus_y, 1.0, 1.0, integral=_square).state
    close(solve(minus_y, state, 2.0, integral=_square).integral, (np.exp(-2) - np.exp(-4)) / 2)


@exhaustive
def test_troughs_and_their_derivatives():
    def rows(dose):
        memory = Floor(jump=lambda n, t, y, dose: y + dose)
        sol = solve(
            minus_y, 0.0, 3.0, dose, memory=memory, side="left", output=lambda t, y, z, _: z
        )
        return jnp.stack([sol.ys, sol.outputs])

    peaks = np.array([0, 0, 1, 1 + 1 / np.e])
    close(jax.jvp(rows, (1.0,), (1.0,)), [[peaks / np.e, peaks]] * 2)


@exhaustive
def test_the_output_of_a_delay():
    def exact(t):
        return 1 - np.maximum(t, 0) + np.maximum(t - 1, 0) ** 2 / 2

    options = {"memory": Delay(1.0), "output": lambda t, y, z, _: z}
    first = solve(minus_z, 1.0, 1.5, save=[0.3, 1.0, 1.4], **options)
    second = solve(minus_z, first.state, 3.0, save=[1.7, 2.2, 2.9], **options)
    for sol in (first, second):
        close(sol.outputs, exact(sol.ts - 1))


@exhaustive
def test_outputs_past_a_failure_are_nan():
    sol = solve(
        squared,
        1.0,
        2.0,
        1.0,
        save=[0.5, 1.5],
        throw=False,
        output=lambda t, *_: t,
        integral=_square,
    )
    assert sol.outputs[0] == 0.5 and np.isnan([sol.outputs[1], sol.integral, sol.t_end]).all()


@exhaustive
def test_what_an_orbit_reports():
    def find(guess, r):
        return jhbvm.periodic_orbit(logistic, guess, r, periods=4)

    assert [find(*x).least_period for x in [(0.99, 1.5), (0.5, 2.2), (1.85, 2.6)]] == [1, 2, 4]
    assert find(0.99, 1.5).message == "An orbit was found."
    assert "cannot start from the guess" in find(-1e3, 3.0).message
    drifting = jhbvm.periodic_orbit(lambda *_: 1.0, 0.0)
    assert drifting.least_period == 0 and "did not converge" in drifting.message


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"side": "before"}, ValueError, "side must be"),
        ({"output": lambda y: y}, TypeError, "output is called as"),
        ({"integral": 1.0}, TypeError, "integral must be a function"),
        ({"integral": lambda *_: None}, ValueError, "at least one number"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        solve(minus_y, 1.0, 1.0, **options)
