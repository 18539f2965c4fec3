"""Predictions, profiles, the bootstrap and storage."""

import copy
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jhbvm import HBVM, Uniform, fit, plot

from .problems import close

EXACT = {"method": HBVM(2, 2), "mesh": Uniform(1)}
TIMES = np.linspace(0.25, 3, 12)
DATA = TIMES + 0.3 * TIMES**2 + 0.1 * np.random.default_rng(0).normal(size=12)


def parabola(t, y, z, p):
    return p["a"] + 2 * p["b"] * t


def _design(ts):
    return np.stack([ts, ts**2], axis=1)


BEST, (SQUARES,), *_ = np.linalg.lstsq(_design(TIMES), DATA)
COV = SQUARES / 10 * np.linalg.inv(_design(TIMES).T @ _design(TIMES))


@pytest.fixture(scope="module")
def result():
    return fit(parabola, 0.0, TIMES, DATA, {"a": 2.0, "b": 1.0}, **EXACT)


def test_the_band_is_that_of_linear_regression_far_past_the_data_too(result):
    ts = np.array([20.0, 0.0, *np.linspace(0.1, 3, 50)])
    mean, lower, upper = result.predict(ts, level=0.9)
    margin = stats.t.ppf(0.95, 10) * np.sqrt(np.sum(_design(ts) @ COV * _design(ts), axis=1))
    close([mean, upper - mean, mean - lower], [_design(ts) @ BEST, margin, margin], 1e-8)


def test_the_profile_is_that_of_linear_regression(result, capsys):
    profile = result.profile("b", progress=True)
    rises = 12 * np.log1p((profile.values - BEST[1]) ** 2 / COV[1, 1] / 10)
    close(profile.loglik, result.loglik - rises / 2, 1e-8)
    reach = (10 * COV[1, 1] * np.expm1(stats.chi2.ppf(0.95, 1) / 12)) ** 0.5
    close(profile.interval, [BEST[1] - reach, BEST[1] + reach], 1e-6)
    assert np.all(np.diff(profile.values) > 0) and "100%" in capsys.readouterr().err
    close(plot.profile(profile).lines[1].get_ydata()[0], result.loglik - 1.920729, 1e-6)


def test_the_bootstrap_has_the_covariance_and_is_seeded(result, capsys):
    refits = result.bootstrap(400, progress=True)
    np.testing.assert_allclose(np.cov(refits["a"], refits["b"]), COV, rtol=0.2)
    close(result.bootstrap(3)["a"], refits["a"][:3])
    assert (
        result.bootstrap(1, seed=1)["a"] != refits["a"][0] and "400/400" in capsys.readouterr().err
    )


def _saturating(t, y, z, p):
    return jnp.tanh(p["a"]) + p["u"] * p["v"] * t


def test_ends_that_the_data_leave_open():
    guess, bounds = {"a": 1.0, "u": 1.0, "v": 1.0}, (None, {"a": None, "u": 9, "v": None})
    data = 0.98 * TIMES + 0.3 * TIMES**2
    result = fit(_saturating, 0.0, TIMES, data, guess, sigma=0.1, bounds=bounds, **EXACT)
    error = 0.1 * np.linalg.inv(_design(TIMES).T @ _design(TIMES))[0, 0] ** 0.5
    low, high = result.profile("a").interval
    close(np.tanh(low), 0.98 - 1.959964 * error, 1e-5)
    assert high == np.inf and result.profile("u").interval[1] == 9
    assert np.isfinite(result.predict(TIMES).upper).all()  # The product is known.
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["stderr"]["u"] is None


def test_the_closed_end_of_an_estimate_that_has_run_away():
    result = fit(
        lambda t, y, z, k: k / (1 + k),
        0.0,
        TIMES,
        1.001 * TIMES,
        3.0,
        sigma=0.1,
        bounds=(0, None),
        **EXACT,
    )
    slope = 1.001 - np.hypot(0.001, 1.959964 * 0.1 / np.linalg.norm(TIMES))
    low, high = result.profile("params").interval
    assert low == pytest.approx(slope / (1 - slope), rel=1e-4) and high == np.inf


def test_storing_a_result(result):
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    close(
        [stored["params"]["a"], stored["params"]["b"], stored["sigma"]],
        [*BEST, (SQUARES / 10) ** 0.5],
        1e-8,
    )
    close(stored["cov"], COV, 1e-8)
    assert stored["names"] == ["a", "b"] and stored["converged"] is True
    opened = pickle.loads(pickle.dumps(result))
    close(opened.predict([1.0]).mean, [BEST.sum()], 1e-8)
    assert str(opened) == str(result)


def test_a_result_with_a_lambda_is_pickled_without_its_model():
    result = fit(parabola, 0.0, TIMES, DATA, {"a": 2.0, "b": 1.0}, prior=lambda p: 0.0, **EXACT)
    opened = pickle.loads(pickle.dumps(result))
    assert str(opened) == str(result) and len(plot.fit(opened)[0].collections) == 1
    close(copy.deepcopy(result).predict([1.0]).mean, [BEST.sum()], 1e-7)
    with pytest.raises(ValueError, match="pickled without its model"):
        opened.predict([1.0])


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda result: result.profile("c"), "'a', 'b', but is 'c'"),
        (lambda result: result.profile("a", level=95), "level must be between"),
        (lambda result: result.predict([-1.0]), "before t0"),
        (lambda result: result.predict([1.0], experiment=1), "experiment must be"),
        (lambda result: result.bootstrap(0), "n must be"),
    ],
)
def test_bad_input(result, use, words):
    with pytest.raises(ValueError, match=words):
        use(result)
