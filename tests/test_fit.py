"""Parameter estimation."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from jhbvm import HBVM, Delay, Experiment, Floor, Uniform, fit, fit_many
from paper_repro.problems import PROBLEM_1

from .problems import close, compiling, linear, linear_solution, minus_z, squared

QUICK = {"method": HBVM(4, 4), "mesh": Uniform(4)}
TIMES, DECAY = [1, 2, 3, 4], [0.7, np.nan, 0.343, 0.2401]
IRREGULAR = np.sort(np.random.default_rng(0).uniform(0, 4, 25))
GUESS = {"a": -0.4, "b": 0.2}


def decay(t, y, z, a):
    return -a * z


def noisy(seed, sigma=0.01):
    noise = np.random.default_rng(seed).normal(0, sigma, len(IRREGULAR))
    return np.asarray(linear_solution(IRREGULAR)) + noise


@pytest.fixture(scope="module")
def problem_1_data():
    def flow(y):
        return np.array([y[1] ** 3, -(y[0] ** 3)])

    ys = [np.array(PROBLEM_1.y0)]
    for _ in range(100):
        push = 0.01 * flow(ys[-1])
        options = {"args": (push,), "rtol": 1e-11, "atol": 1e-11}
        ys.append(
            solve_ivp(lambda t, y, c: flow(y) + c, (0, 1), ys[-1], "DOP853", **options).y[:, -1]
        )
    return ys + np.random.default_rng(1).normal(0, 0.01, (101, 2))


@pytest.mark.parametrize("guess", [-0.05, 0, 0.05, 0.2])
@pytest.mark.exhaustive
def test_problem_1_from_a_poor_guess(problem_1_data, guess):
    result = fit(PROBLEM_1.f, PROBLEM_1.y0, np.arange(101), problem_1_data, {"alpha": guess})
    assert result.converged and abs(result.params["alpha"] - 0.01) < 1e-5
    assert result.message == "Converged."


@pytest.mark.exhaustive
def test_a_frequency_beyond_a_local_minimum():
    ts = np.linspace(0, 20, 101)
    result = fit(lambda t, y, z, w: w * jnp.cos(w * t), 0.0, ts, np.sin(1.759 * ts), 1.0, **QUICK)
    close(result.params, 1.759, 1e-8)


@pytest.mark.parametrize(
    ("ts", "data"),
    [
        (TIMES, DECAY),
        ([4, 1, 3, 1], (0.2401, 0.7, 0.343, 0.7)),
        (TIMES, [0.7, None, 0.343, 0.2401]),
        (np.array(TIMES), np.ma.array([0.7, 99, 0.343, 0.2401], mask=[0, 1, 0, 0])),
        (pd.Series(TIMES), pd.DataFrame({"y": DECAY})),
        (range(1, 5), pd.Series(DECAY, dtype="Float64")),
    ],
)
def test_data_as_people_have_it(ts, data):
    result = fit(decay, 1, ts, data, 0.1, **QUICK)
    close(result.params, 0.3)
    assert result.converged and np.shape(result.residuals) == np.shape(data)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": [np.nan] * 4}, "all NaN"),
        ({"data": [1, 2, 3]}, r"shape \(4,\)"),
        ({"y0": [1, 2], "data": np.ones((2, 4))}, "transposed"),
        ({"data": [1, "n/a", 3, 4]}, "text"),
        ({"data": pd.DataFrame({"y": [1, "high", 3, 4]})}, "'high'"),
        ({"data": [1, np.inf, 3, 4]}, "infinite"),
        ({"bounds": (0.2, 1)}, "outside its bounds"),
        ({"bounds": ([0, 0], 1)}, "shaped like params"),
        ({"sigma": 0}, "sigma"),
        ({"sigma": [1, 2]}, "sigma"),
        ({"ts": [-1, 2, 3, 4]}, "before t0"),
        ({"params": np.nan}, "params must be finite"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(ValueError, match=words):
        fit(**{"f": decay, "y0": 1, "ts": TIMES, "data": DECAY, "params": 0.1, **changes})


@pytest.mark.parametrize("sigma", [None, np.linspace(0.005, 0.02, 25)])
def test_estimates_and_covariance_match_curve_fit(sigma):
    result = fit(linear, 1.0, IRREGULAR, noisy(0), GUESS, sigma=sigma, **QUICK)
    options = {"sigma": sigma, "absolute_sigma": sigma is not None, "xtol": 1e-13, "ftol": 1e-13}
    best, cov = curve_fit(linear_solution, IRREGULAR, noisy(0), [-1, 0.5], **options)
    close(jax.tree.leaves(result.params), best, 1e-5)
    close(result.cov, cov, 1e-4)
    close(result.residuals, noisy(0) - linear_solution(IRREGULAR, *best), 1e-4)
    assert f"{result.params['a']:.8g}" in str(result)


@pytest.mark.exhaustive
def test_intervals_cover_the_truth():
    results = [
        fit(linear, 1.0, IRREGULAR, noisy(seed, 0.002), GUESS, **QUICK) for seed in range(200)
    ]
    assert all(result.converged for result in results)
    for name, true in {"a": -1, "b": 0.5}.items():
        covered = [abs(r.params[name] - true) < 1.96 * r.stderr[name] for r in results]
        assert 0.90 <= np.mean(covered) <= 0.99


def test_bounds_limits_and_warnings():
    def run(data=None, **options):
        return fit(
            linear, 1.0, IRREGULAR, noisy(0) if data is None else data, GUESS, **options, **QUICK
        )

    bounded = run(bounds=(-np.inf, {"a": None, "b": 0.3}))
    assert bounded.converged and "bound, which the errors ignore: b." in bounded.message
    close(bounded.params["b"], 0.3, 1e-6)
    fixed = run(linear_solution(IRREGULAR, b=0.2), bounds=({"a": -5, "b": 0.2}, {"a": 5, "b": 0.2}))
    close(jax.tree.leaves(fixed.params), [-1, 0.2], 1e-8)
    starved = run(max_evaluations=3)
    assert (
        not starved.converged and starved.evaluations == 3 and "max_evaluations" in starved.message
    )
    assert "correlated" in run(noisy(0, 0.001) + 0.1 * np.sin(2 * IRREGULAR)).message
    assert str(run()) == str(run())


def _parabola(t, y, z, p):
    return p[0] + p[1] * t


def _fit_parabola(guess, unit=1.0, noise=0.0, **options):
    ts = np.linspace(0.25, 5, 20)
    data = ts - 0.01 * ts**2 + noise * np.random.default_rng(0).normal(size=20)
    exact = {"method": HBVM(2, 2), "mesh": Uniform(1)}
    return fit(_parabola, 0.0, ts, unit * data, np.array(guess), **exact, **options)


@pytest.mark.parametrize("second", [9.6e-29, -1e-300, 1e-13, 1e-7, 0.0, 1e13])
@pytest.mark.parametrize("unit", [1.0, 1e-14, 1e16])
def test_the_size_of_the_guess_does_not_matter(second, unit):
    result = _fit_parabola([0.9616, second], unit)
    close(result.params / unit, [1, -0.02], 1e-7)
    assert result.message == "Converged."


@pytest.mark.parametrize("bounds", [None, (0, 10)])
@pytest.mark.parametrize("guess", [[1.0, 1.0], [1e-9, 0.0], [9.0, 1e-20]])
def test_refitting_gives_the_same_result_and_errors(bounds, guess):
    first = _fit_parabola(guess, noise=0.01, bounds=bounds)
    second = _fit_parabola(first.params, noise=0.01, bounds=bounds)
    ts = np.linspace(0.25, 5, 20)
    design = np.stack([ts, ts**2 / 2], axis=1)
    cov = np.linalg.inv(design.T @ design) * np.sum(first.residuals**2) / 18
    close(second.params, first.params, 1e-8)
    close([first.cov, second.cov], [cov, cov], 1e-7)
    assert first.converged and second.message == first.message
    assert ("On a bound" in first.message) == (bounds is not None)


@pytest.mark.exhaustive
def test_a_larger_budget_is_used():
    def valley(t, y, z, p):
        return jnp.stack([1e4 * (p[1] - p[0] ** 2), 1 - p[0]])

    options = {"method": HBVM(1, 1), "mesh": Uniform(1), "max_evaluations": 100_000}
    result = fit(valley, [0, 0], [1], [[0, 0]], np.array([-1.2, 1]), bounds=(-5, 5), **options)
    close(result.params, [1, 1], 1e-6)
    assert result.converged


@pytest.mark.exhaustive
def test_float32_from_zero_on_a_bound():
    options = {"bounds": (0, np.inf), "max_evaluations": 90, **QUICK}
    result = fit(decay, np.float32(1), TIMES, DECAY, np.float32(0), **options)
    close(result.params, 0.3, 1e-5)
    assert result.converged


@pytest.mark.exhaustive
def test_a_derivative_that_is_nan_is_explained_and_the_advice_works():
    def hill(power):
        def f(t, y, z, h):
            return jnp.stack([-y[0], power(y[0], h) / (1 + power(y[0], h))])

        memory = Floor(jump=lambda n, t, y, h: y + jnp.where(n == 1, jnp.array([2.0, 0]), 0))
        return fit(f, [0, 0], ts, data, 1.0, observe=lambda y, h: y[1], memory=memory, **QUICK)

    ts = np.linspace(0.5, 4, 8)
    data = (np.log1p(2**0.7) - np.log1p((2 * np.exp(-np.maximum(ts - 1, 0))) ** 0.7)) / 0.7
    result = hill(jnp.power)
    assert not result.converged
    assert re.search(r"derivative is NaN, from the datum at t = 0\.5.*jnp\.where", result.message)
    close(hill(lambda x, p: jnp.where(x > 0, jnp.where(x > 0, x, 1) ** p, 0)).params, 0.7, 1e-6)


def test_lookahead_is_refused_by_name():
    with pytest.raises(TypeError, match=r"optax\.lookahead"):
        fit(decay, 1, TIMES, DECAY, 0.1, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))


@pytest.mark.exhaustive
def test_a_product_is_not_identifiable():
    def f(t, y, z, p):
        return -p["u"] * p["v"] * y + p["b"] * z

    result = fit(f, 1.0, IRREGULAR, noisy(0), {"u": 1.0, "v": 0.5, "b": 0.3}, **QUICK)
    assert "Not identifiable from these data: u, v." in result.message and result.converged
    assert result.stderr["u"] == result.stderr["v"] == np.inf and result.stderr["b"] < 1


@pytest.mark.exhaustive
def test_backing_off_from_a_blow_up_and_a_model_that_always_fails():
    ts = np.array([0.5, 0.9, 0.97])
    result = fit(squared, 1.0, ts, 1 / (1 - ts), 0.2, memory=None, mesh=Uniform(32))
    close(result.params, 1.0, 1e-6)
    doomed = fit(squared, 1.0, ts, 1 / (1 - ts), 3.0, bounds=(2, 4), memory=None, mesh=Uniform(32))
    assert not doomed.converged and "The solve failed" in doomed.message


@pytest.mark.exhaustive
def test_the_start_and_the_period_through_a_nonlinear_observation():
    ts = np.linspace(0.05, 2, 40)
    data = (2 * 0.7 ** (ts // 0.3) * (1 - ts % 0.3)) ** 2
    options = {"memory": lambda p: Floor(p[1]), "observe": lambda y, p: y["x"] ** 2, **QUICK}

    def f(t, y, z, args):
        return {"x": -args * z["x"]}

    with compiling() as programs:
        result = fit(f, lambda p: {"x": p[0]}, ts, data, [1.5, 0.4], args=lambda p: 1.0, **options)
    close(result.params, [2, 0.3], 1e-7)
    assert programs.count("jit(solve_batch)") == 1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.adam(0.05), 150), optax.adam(lambda n: jnp.where(n < 150, 0, 0.05))],
)
def test_an_optimiser_that_rests_for_a_while(optimizer):
    options = {"optimizer": optimizer, "method": HBVM(1, 1), "mesh": Uniform(1)}
    result = fit(lambda t, y, z, a: -a * z, 1.0, [1, 2], [0.7, 0.49], 0.1, **options)
    assert result.converged
    close(result.params, 0.3, 1e-4)


@pytest.mark.exhaustive
def test_a_line_search_with_64_bit_mode_on_one_thread_only():
    program = """
import jax, jhbvm, numpy as np, optax
rates = np.linspace(0.1, 0.5, 400)
with jax.enable_x64(True):
    result = jhbvm.fit(
        lambda t, y, z, a: -a * z, np.ones(400), [1, 2], [1 - rates, (1 - rates) ** 2],
        np.full(400, 0.2), optimizer=optax.lbfgs(), method=jhbvm.HBVM(1, 1), mesh=jhbvm.Uniform(1),
    )
    assert result.converged and np.abs(result.params - rates).max() < 1e-8
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)


@pytest.mark.exhaustive
def test_the_delay():
    ts = np.linspace(0.1, 1.9, 10)
    data = 1 - ts + np.maximum(ts - 1, 0) ** 2 / 2
    close(fit(minus_z, 1.0, ts, data, 0.7, memory=Delay, **QUICK).params, 1.0, 1e-7)


@pytest.mark.exhaustive
def test_experiments_share_parameters(capsys):
    runs = [
        Experiment(2, [1], [1.4], sigma=1),
        Experiment(1, [5.5, 7], [0.85, 0.49], t0=5, sigma=2),
    ]
    result = fit_many(decay, runs, 0.1, progress=True, **QUICK)
    close([result.params, result.stderr], [0.3, (4 + 0.25**2 + 0.7**2) ** -0.5])
    assert [len(r) for r in result.residuals] == [1, 2] and "100%" in capsys.readouterr().err


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
@pytest.mark.exhaustive
def test_optax(optimizer):
    def run(**options):
        return fit(linear, 1.0, IRREGULAR, noisy(0), GUESS, optimizer=optimizer, **options, **QUICK)

    best, cov = curve_fit(linear_solution, IRREGULAR, noisy(0), [-1, 0.5])
    result = run()
    assert result.converged and not run(max_evaluations=4).converged
    close(jax.tree.leaves(result.params), best, 1e-3)
    close(result.cov, cov, 1e-2)
    close(run(bounds=(-5, 0.3)).params["b"], 0.3)


@pytest.mark.exhaustive
def test_thousands_of_parameters():
    rates = np.linspace(0.1, 0.5, 3000)
    data = (1 - rates) ** np.array([[1], [2]])
    options = {"optimizer": optax.lbfgs(), "method": HBVM(1, 1), "mesh": Uniform(1)}
    result = fit(decay, np.ones(3000), [1, 2], data, np.zeros(3000), **options)
    close(result.params, rates, 1e-6)
    assert result.converged and "2980 more" in str(result)
