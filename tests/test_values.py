"""Values at the end, at samples, at steps and at given times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhbvm import HBVM, Adaptive, Floor, Uniform, solve
from paper_repro.problems import PROBLEM_1, PROBLEM_2

from .problems import AB, BOTH_MESHES, FINE, close, linear, linear_solution, logistic, minus_z


@BOTH_MESHES
@pytest.mark.parametrize(
    ("t1", "period", "expected"),
    [(3, 1, 0.31992890519900362), (2.5, 1, 0.37574626802661115), (2.5, 0.7, 0.34993238699191039)],
)
def test_linear(mesh, t1, period, expected):
    sol = solve(linear, 1.0, t1, AB, memory=Floor(period), mesh=mesh, save="end")
    close(sol.y1, expected, 1e-13)
    assert sol.ok and sol.t_fail == np.inf and sol.ts.tolist() == [t1] and sol.ys[0] == sol.y1


def test_time_dependent_field():
    sol = solve(lambda t, y, z, args: linear(t, y, z, args) + jnp.sin(t), 1.0, 3.0, AB)
    close(sol.y1, 1.2135386754547413)


def test_nonlinear_fields():
    close(solve(logistic, 0.1, 10, 1.8).y1, 1.0353714981743488)
    sol = solve(PROBLEM_2.f, PROBLEM_2.y0, 2, PROBLEM_2.args)
    close(sol.y1, [2.6034712958852679, 0.5315855073509046])


@pytest.mark.parametrize(("t1", "rows"), [(0.3, 4), (0.1 * 3, 4), (5, 51)])
def test_no_sliver_of_a_period(t1, rows):
    sol = solve(minus_z, 1.0, t1, memory=Floor(0.1), mesh=Uniform(1))
    close(sol.ys, 0.9 ** np.arange(rows), 1e-14)
    close(sol.ts, 0.1 * np.arange(rows), 1e-15)
    assert sol.stats.steps == rows - 1


def test_a_partial_period_keeps_the_step_size():
    sol = solve(linear, 1.0, 1.6, AB, mesh=FINE, save="steps")
    close(sol.ts, [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.6], 1e-15)
    close(sol.ys, linear_solution(sol.ts), 1e-14)


@pytest.mark.exhaustive
def test_adaptive_steps_are_trimmed_eagerly_and_padded_under_jit():
    def run(args):
        return solve(linear, 1.0, 2.5, args, mesh=Adaptive(max_steps=20), save="steps")

    eager, traced = run(AB), jax.jit(run)(AB)
    count = len(eager.ts)
    assert count == eager.stats.steps + 1 and {0, 1, 2, 2.5} <= set(eager.ts.tolist())
    close(eager.ys, linear_solution(eager.ts))
    close(traced.ys[:count], eager.ys, 1e-15)
    assert np.isnan(traced.ts[count:]).all() and np.isnan(traced.ys[count:]).all()


def test_traced_end_is_padded_and_fails_past_max_periods():
    run = jax.jit(lambda t1: solve(linear, 1.0, t1, AB, memory=Floor(max_periods=4), mesh=FINE))
    short, long = run(1.5), run(4.5)
    np.testing.assert_allclose(short.ts, [0, 1, 1.5, np.nan, np.nan])
    close(short.ys[:3], linear_solution(short.ts[:3]), 1e-14)
    close(run(4.0).y1, linear_solution(4.0), 1e-14)
    assert not long.ok and np.isnan(long.y1) and "max_periods = 4" in long.message
    close(long.ys, linear_solution(np.arange(5.0)), 1e-14)


@pytest.mark.parametrize("times", [[0, 0, 0.5, 0.5, 2, 2], [2, 0.5, 1], [], 0.5, [0, 1, 2]])
def test_saved_times_come_in_the_order_given(times):
    sol = solve(linear, 1.0, 2.0, AB, mesh=FINE, save=times)
    assert sol.ts.tolist() == np.ravel(times).tolist()
    close(sol.ys, linear_solution(np.ravel(times)), 1e-14)


@pytest.mark.exhaustive
def test_saved_times_have_full_order():
    def error(steps):
        times = np.linspace(0.01, 1.99, 37)
        sol = solve(linear, 1.0, 2.0, AB, method=HBVM(3, 3), mesh=Uniform(steps), save=times)
        return np.max(np.abs(sol.ys - linear_solution(times)))

    assert np.log2(error(4) / error(8)) > 5.7


@pytest.mark.exhaustive
def test_saving_does_not_change_the_trajectory():
    problem = (PROBLEM_1.f, PROBLEM_1.y0, 5.0, PROBLEM_1.args)
    plain, saved = solve(*problem), solve(*problem, save=np.linspace(0, 5, 41), dense=True)
    assert plain.stats.steps == saved.stats.steps
    close(saved.ys[::8], plain.ys, 1e-13)


@BOTH_MESHES
def test_dense_output(mesh):
    sol = solve(linear, 1.0, 2.5, AB, mesh=mesh, dense=True)
    times = np.array([[0, 0.3], [1, 2.5]])
    close(sol.evaluate(times), linear_solution(times))
    close(jax.grad(sol.evaluate)(0.3), -0.5 * np.exp(-0.3), 1e-8)
    with pytest.raises(ValueError, match="outside the span"):
        sol.evaluate(2.6)


@pytest.mark.exhaustive
def test_backwards_without_memory():
    sol = solve(lambda t, y, z, args: -2 * y, 1, 0, t0=1, memory=None, save=[0.25, 1], dense=True)
    close([sol.y1, *sol.ys, sol.evaluate(0.5)], np.exp([2, 1.5, 0, 1]), 1e-8)


@pytest.mark.exhaustive
def test_progress_bar_under_jit_and_grad(capsys):
    def final(args):
        return solve(linear, 1.0, 3.0, args, mesh=FINE, progress=True).y1

    close(jax.jit(jax.grad(final))(AB)["b"], 0.88706781717522427)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err
