"""Likelihoods and priors, against SciPy on the closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy
from jax.scipy import stats
from scipy.optimize import minimize

from jhbvm import HBVM, Experiment, Uniform, fit, fit_many

from .problems import close

QUICK = {"method": HBVM(6, 6), "mesh": Uniform(2), "memory": None}
TIMES = np.linspace(0.1, 4, 40)
CLEAN = 50 * np.exp(-0.5 * TIMES)
NORMAL = np.random.default_rng(0).normal(size=40)


def decay(t, y, z, p):
    return -p["k"] * y


def start(p):
    return p["y0"]


def proportional(predicted, p):
    return p["s"] * predicted


def poisson(predicted, observed, p):
    return stats.poisson.logpmf(observed, predicted)


def student(predicted, observed, p):
    return stats.t.logpdf(observed, 3.0, predicted, p["s"])


def _maximum(log_density, near):
    """And the inverse Hessian there."""
    cost = jax.jit(lambda x: -jnp.sum(log_density(x[-1] * jnp.exp(-x[0] * TIMES), x)))
    hessian = jax.jit(jax.hessian(cost))
    x = minimize(
        cost, near, method="trust-exact", jac=jax.jit(jax.grad(cost)), hess=hessian, tol=1e-9
    ).x
    return x, np.linalg.inv(hessian(x)), -cost(x)


def _check(result, x, cov, loglik):
    errors = np.sqrt(np.diag(cov))
    assert result.converged
    np.testing.assert_allclose(
        np.array(list(result.params.values())) / errors, x / errors, atol=1e-4
    )
    np.testing.assert_allclose(
        *(c / errors / errors[:, None] for c in (result.cov, cov)), atol=1e-3
    )
    close([result.loglik, result.aic], [loglik, 2 * len(x) - 2 * loglik], 1e-8)


def test_noise_that_depends_on_the_prediction():
    data, guess = CLEAN * (1 + 0.1 * NORMAL), {"k": 2.0, "s": 1.0, "y0": 10.0}
    result = fit(decay, start, TIMES, data, guess, sigma=proportional, **QUICK)
    _check(result, *_maximum(lambda y, x: stats.norm.logpdf(data, y, x[1] * y), [0.5, 0.1, 50]))
    assert result.sigma is None
    with pytest.raises(ValueError, match=r"experiment 0.*sigma is 0 for the datum .* at t = 0\.1"):
        fit(decay, start, TIMES, data, guess | {"s": 0.0}, sigma=proportional, **QUICK)


def test_counts_with_one_missing():
    counts = np.random.default_rng(1).poisson(CLEAN).astype(float)
    data, guess = np.where(np.arange(40) == 3, np.nan, counts), {"k": 0.1, "y0": 10.0}
    result = fit(decay, start, TIMES, data, guess, likelihood=poisson, **QUICK)
    _check(result, *_maximum(lambda y, x: poisson(y, counts, x)[data == counts], [0.5, 50]))
    close(np.std(result.bootstrap(60)["k"]) / result.stderr["k"], 1.0, 0.4)
    with pytest.raises(ValueError, match=r"experiment 0.*not finite \(-inf\) for the datum -1 "):
        fit(decay, start, TIMES, np.nan_to_num(data, nan=-1), guess, likelihood=poisson, **QUICK)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.exhaustive
def test_outliers_with_a_prior(optimizer):
    def prior(p):
        return stats.norm.logpdf(p["k"], 0.45, 0.01)

    data, guess = CLEAN + NORMAL + 40 * (np.arange(40) % 9 == 2), {"k": 1.0, "s": 3.0, "y0": 20.0}
    options = {"likelihood": student, "prior": prior, "optimizer": optimizer, **QUICK}
    result = fit(decay, start, TIMES, data, guess, **options)
    x, cov, top = _maximum(
        lambda y, x: student(y, data, {"s": x[1]}) + prior({"k": x[0]}) / 40, [0.5, 1, 50]
    )
    _check(result, x, cov, top - prior({"k": x[0]}))


def _slope(t, y, z, a):
    return a


def test_a_normal_prior_is_conjugate_and_a_flat_one_changes_nothing():
    data, options = 2 * TIMES + 0.5 * NORMAL, {"method": HBVM(1, 1), "mesh": Uniform(1)}
    result = fit(
        _slope,
        0,
        TIMES,
        data,
        1.0,
        sigma=0.5,
        prior=lambda a: stats.norm.logpdf(a, 1.5, 0.05),
        **options,
    )
    precision = TIMES @ TIMES / 0.25 + 400
    mean = (TIMES @ data / 0.25 + 1.5 * 400) / precision
    loglik = np.sum(stats.norm.logpdf(data, mean * TIMES, 0.5))
    close([result.params, result.stderr, result.loglik], [mean, precision**-0.5, loglik], 1e-7)

    slope = TIMES @ data / (TIMES @ TIMES)
    squares = np.sum((data - slope * TIMES) ** 2)
    loglik, sigma = -20 * (np.log(2 * np.pi * squares / 40) + 1), (squares / 39) ** 0.5
    for prior in (None, lambda a: 0.0):
        result = fit(_slope, 0, TIMES, data, 1.0, prior=prior, **options)
        figures = [result.params, result.stderr, result.sigma, result.loglik, result.aic]
        close(figures, [slope, sigma / np.linalg.norm(TIMES), sigma, loglik, 4 - 2 * loglik], 1e-7)


@pytest.mark.exhaustive
def test_windows_find_a_frequency_under_two_kinds_of_noise():
    ts = np.linspace(0, 20, 101)
    data = np.sin(1.759 * ts) + 0.05 * np.random.default_rng(2).normal(size=101)
    runs = [
        Experiment(0.0, ts[::2], data[::2], sigma=lambda y, p: p["s"]),
        Experiment(0.0, ts[1::2], data[1::2], likelihood=student),
    ]
    options = {"method": HBVM(4, 4), "mesh": Uniform(4)}
    result = fit_many(
        lambda t, y, z, p: p["w"] * jnp.cos(p["w"] * t), runs, {"s": 1, "w": 1}, **options
    )
    assert result.converged and abs(result.params["w"] - 1.759) < 3 * result.stderr["w"] < 0.01


def test_a_likelihood_that_is_summed_is_refused():
    with pytest.raises(ValueError, match="log-density for each datum"):
        options = {"likelihood": lambda y, x, p: -jnp.sum((y - x) ** 2), **QUICK}
        fit(decay, [1.0, 2.0], [1], [[1, 2]], {"k": 1.0}, **options)


def _printed_interval(result, name):
    row = next(x.split() for x in str(result).splitlines() if x.startswith(f"{name} "))
    return [float(row[-3]), float(row[-1])]


@pytest.mark.exhaustive
def test_the_printed_intervals_of_a_line_are_those_of_the_textbook():
    data = 2 * TIMES + 0.3 * NORMAL
    slope = TIMES @ data / (TIMES @ TIMES)
    squares = np.sum((data - slope * TIMES) ** 2)
    of_slope = (
        slope + scipy.stats.t.ppf([0.025, 0.975], 39) * (squares / 39 / (TIMES @ TIMES)) ** 0.5
    )
    of_sigma = np.sqrt(squares / scipy.stats.chi2.ppf([0.975, 0.025], 39))

    def f(t, y, z, p):
        return p["a"]

    close(_printed_interval(fit(f, 0.0, TIMES, data, {"a": 1.0}, **QUICK), "a"), of_slope, 1e-6)
    for sigma, scale in [(lambda y, p: p["s"], np.asarray), (lambda y, p: jnp.exp(p["s"]), np.exp)]:
        result = fit(f, 0.0, TIMES, data, {"a": 1.0, "s": 1.0}, sigma=sigma, **QUICK)
        close(_printed_interval(result, "a"), of_slope, 1e-3)
        close(scale(_printed_interval(result, "s")), of_sigma, 0.04)
