"""`Adaptive` gives the accuracy asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jhbvm import HBVM, Adaptive, Delay, Samples, _solve, solve
from paper_repro.problems import PROBLEM_1

from .problems import close, logistic, minus_y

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


@pytest.mark.parametrize(
    ("rtol", "options", "s"),
    [
        (1e-3, {}, 4),
        (1e-6, {}, 6),
        (1e-9, {}, 8),
        (1e-6, {"y0": np.float32(1)}, 4),
        (1e-3, {"memory": Delay(1.0)}, 8),
        ("traced", {}, 8),
    ],
)
def test_the_default_order_suits_the_tolerance(monkeypatch, rtol, options, s):
    def run(problem, solver, output, y0):
        raise LookupError(solver.method.basis)

    def call(traced):
        mesh = Adaptive(traced if rtol == "traced" else rtol)
        solve(minus_y, t1=1.0, mesh=mesh, **{"y0": 1.0} | options)

    monkeypatch.setattr(_solve, "run", run)
    with pytest.raises(LookupError, match=f"k={s}, s={s},"):
        jax.make_jaxpr(call)(1e-3)


@pytest.mark.exhaustive
def test_a_stall_at_the_rounding_of_larger_components_takes_no_jacobian():
    def chain(t, y, z, args):
        q, p = jnp.split(y, 2)
        stretch = jnp.diff(jnp.pad(q, 1))
        return jnp.concatenate([p, jnp.diff(stretch + stretch**3)])

    y0 = np.append(np.sin(np.pi * np.arange(1, 33) / 33), np.zeros(32))
    sol = solve(chain, y0, 100.0, mesh=Adaptive(1e-6, 1e-6))
    peer = solve_ivp(
        lambda t, y: chain(t, y, y, None), (0, 100), y0, "DOP853", rtol=1e-10, atol=1e-10
    )
    close(sol.y1, peer.y[:, -1], 1e-6)
    assert sol.stats.factorisations == 0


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
