"""`Adaptive` gives the accuracy asked for."""

import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import HBVM, Adaptive, Samples, solve
from paper_repro.problems import PROBLEM_1

from .problems import close, logistic

TOLERANCES = 10.0 ** np.arange(-4, -13, -1)


def _rotation(t, y, z, args):
    return [y[1], -y[0]]


@pytest.mark.parametrize(
    ("problem", "options", "expected"),
    [
        ((logistic, 0.1, 10, 1.8), {}, 1.0353714981743488),
        (
            (PROBLEM_1.f, PROBLEM_1.y0, 2, PROBLEM_1.args),
            {},
            [-1.4412608383505232, 0.5714077523737969],
        ),
        ((_rotation, [1, 0], 50), {"memory": None}, [np.cos(50), -np.sin(50)]),
        ((_rotation, [1, 0], 10), {"method": HBVM(2, 2)}, [np.cos(10), -np.sin(10)]),
    ],
)
def test_error_is_within_ten_times_the_tolerance(problem, options, expected):
    for tolerance in TOLERANCES:
        sol = solve(*problem, mesh=Adaptive(tolerance, tolerance), save="end", **options)
        close(sol.y1, expected, 10 * tolerance)


def test_high_order_wastes_no_steps():
    """At order 16, eight more digits take about three times the steps. At order 9, eight times."""
    loose, tight = (
        solve(_rotation, [1, 0], 50, memory=None, mesh=Adaptive(tol, tol), save="end").stats.steps
        for tol in (1e-4, 1e-12)
    )
    assert tight < 4 * loose


def test_step_size_carries_across_samples():
    assert solve(logistic, 0.9, 50, 0.1, save="end").stats.steps <= 53


def test_atol_for_each_component():
    def f(t, y, z, args):
        return {"big": 0 * y["big"], "small": 30e-20 * jnp.cos(30 * t)}

    mesh = Adaptive(rtol=1e-9, atol={"big": 1.0, "small": 1e-29})
    close(solve(f, {"big": 1e6, "small": 0}, 3, mesh=mesh).y1["small"], 1e-20 * np.sin(90), 1e-8)


def test_a_declared_pulse():
    def f(t, y, z, args):
        return -y + jnp.where((t >= 5) & (t < 5.05), 20.0, 0.0)

    close(solve(f, 0, 6, memory=Samples([0, 5, 5.05])).y1, 0.377231645661178)


def test_kinks_and_jumps_in_f_anywhere_in_a_step():
    def f(t, y, z, edge):
        return [jnp.abs(t - edge), jnp.where(t < edge, 0.0, 1.0)]

    for edge in np.linspace(0.013, 0.997, 40):
        sol = solve(f, [1, 1], 1, edge)
        close(sol.y1 - 1, [(edge**2 + (1 - edge) ** 2) / 2, 1 - edge], 1e-7)
