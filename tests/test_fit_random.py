"""Random effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from jhbvm import HBVM, Experiment, Samples, Uniform, fit_many, plot

from .problems import close, shared

EXACT = {"method": HBVM(1, 1), "mesh": Uniform(1)}
TIMES = np.array([1.0, 2.0, 3.0, 4.0])


def _slope(t, y, z, p):
    return p["a"]


def _lines(spread, **options):
    rng = np.random.default_rng(0)
    data = np.outer(2 + spread * rng.normal(size=16), TIMES) + 0.5 * rng.normal(size=(16, 4))
    return data, [Experiment(0.0, TIMES, row, memory=None, **options) for row in data]


def _one_way(data):
    """A balanced linear model has a closed form: the slopes, σ², and the slopes' variance."""
    slopes = data @ TIMES / 30
    return slopes, np.sum((data - np.outer(slopes, TIMES)) ** 2) / 48, np.var(slopes)


def test_a_linear_model_matches_its_closed_form():
    data, experiments = _lines(0.3)
    result = fit_many(_slope, experiments, {"a": 1.0}, random={"a": 1.0}, **EXACT)
    slopes, noise, total = _one_way(data)
    spread, share = (total - noise / 30) ** 0.5, 1 - noise / 30 / total
    close(
        [result.params["a"], result.sigma, result.random["a"]],
        [slopes.mean(), noise**0.5, spread],
        1e-5,
    )
    error = (total**2 / 8 + (noise / 30) ** 2 / 24) ** 0.5 / (2 * spread)
    close([result.stderr["a"], result.random_stderr["a"]], [(total / 16) ** 0.5, error], 1e-3)
    cov = spread**2 * np.outer(TIMES, TIMES) + noise * np.eye(4)
    loglik = np.sum(multivariate_normal.logpdf(data, slopes.mean() * TIMES, cov))
    close([result.loglik, result.aic], [loglik, 6 - 2 * loglik], 1e-8)
    own = slopes.mean() + share * (slopes - slopes.mean())
    close(result.individual["a"], own, 1e-5)
    close(np.stack(result.residuals), data - np.outer(own, TIMES), 1e-4)

    mean, _, upper = result.predict([1.0], experiment=5)
    variance = share * noise / 30 + (1 - share) ** 2 * total / 16
    close([mean[0], upper[0] - mean[0]], [own[5], 1.959964 * variance**0.5], 1e-4)
    reach = (total * np.expm1(3.841459 / 16)) ** 0.5
    close(result.profile("a").interval, slopes.mean() + np.array([-reach, reach]), 1e-5)
    low, high = result.profile("random.a").interval
    assert spread - 2 * error < low < spread < spread + 2 * error < high
    close(np.std(result.bootstrap(40)["a"]) / result.stderr["a"], 1.0, 0.3)
    first, below = plot.fit(result)
    assert len(first.figure.axes) == 13 and len(below.lines) == 17 and "random.a" in str(result)


def test_a_spread_that_is_not_there_is_on_its_bound():
    data = 2 * TIMES + np.outer(np.linspace(-1, 1, 16), [2, -1, 0, 0])
    experiments = [Experiment(0.0, TIMES, row, memory=None) for row in data]
    result = fit_many(_slope, experiments, {"a": 1.0}, random={"a": 1.0}, **EXACT)
    assert result.converged and result.random["a"] == 0 and "bound" in result.message
    close([result.params["a"], result.sigma], [2, np.std(data - 2 * TIMES)], 1e-5)


@pytest.mark.exhaustive
def test_a_likelihood_with_random_effects():
    data, experiments = _lines(0.3, likelihood=lambda y, x, p: stats.norm.logpdf(x, y, p["s"]))
    result = fit_many(_slope, experiments, {"a": 1.0, "s": 1.0}, random={"a": 1.0}, **EXACT)
    slopes, noise, total = _one_way(data)
    found = [*result.params.values(), result.random["a"]]
    close(found, [slopes.mean(), noise**0.5, (total - noise / 30) ** 0.5], 1e-4)


@pytest.mark.exhaustive
def test_repeated_doses_covariates_and_proportional_noise():
    """Against the objective written out on the closed form, with automatic derivatives."""

    def curve(x, eta, weight, ts):
        elapsed, volume = ts[:, None] - jnp.arange(3.0)[None], weight * jnp.exp(x[2] + eta[1])
        decays = jnp.exp(-jnp.exp(x[1] + eta[0]) * elapsed)
        return jnp.sum(jnp.where(elapsed >= 0, decays, 0), axis=1) / volume

    def deviance(x, weight, ts, data):
        def inner(eta):
            y = curve(x, eta, weight, ts)
            return -2 * stats.norm.logpdf(data, y, x[0] * y).sum() + jnp.sum((eta / x[3:]) ** 2)

        def information(eta):
            J = jax.jacfwd(lambda eta: jnp.log(curve(x, eta, weight, ts)))(eta)
            return jnp.diag(x[3:] ** -2) + (x[0] ** -2 + 2) * J.T @ J

        def scoring(_, eta):
            return eta - jnp.linalg.solve(information(eta), jax.grad(inner)(eta)) / 4

        eta = jax.lax.fori_loop(0, 80, scoring, jnp.zeros(2))
        return inner(eta) + jnp.log(jnp.linalg.det(information(eta)) * jnp.prod(x[3:] ** 2))

    rng, truth = np.random.default_rng(0), np.array([0.1, -1, 0.5, 0.3, 0.2])
    weights, ts = rng.uniform(1, 3, 20), rng.uniform(0, 5, (20, 4))
    data = jax.vmap(curve, (None, 0, 0, 0))(
        truth, truth[3:] * rng.normal(size=(20, 2)), weights, ts
    )
    data *= 1 + 0.1 * rng.normal(size=(20, 4))
    total = jax.jit(
        jax.value_and_grad(
            lambda x: jax.vmap(deviance, (None, 0, 0, 0))(x, weights, ts, data).sum()
        )
    )
    best = minimize(
        total,
        truth,
        jac=True,
        method="L-BFGS-B",
        bounds=[(x - 0.09, x + 0.2) for x in truth],
        tol=1e-14,
    )
    hessian = [(total(best.x + h)[1] - total(best.x - h)[1]) / 4e-5 for h in 1e-5 * np.eye(5)]

    options = {
        "memory": Samples([0, 1, 2], impulses=[1, 1, 1]),
        "observe": lambda y, p: y / (p["weight"] * jnp.exp(p["v"])),
        "sigma": lambda y, p: p["b"] * y,
    }
    runs = [
        Experiment(0, *x, covariates={"weight": w}, **options)
        for w, *x in zip(weights, ts, data, strict=True)
    ]
    guess, random = {"b": 0.5, "k": -2.0, "v": 0.0}, {"k": 0.1, "v": 0.1}
    result = fit_many(
        lambda t, y, z, p: -jnp.exp(p["k"]) * y,
        runs,
        guess,
        random=random,
        method=HBVM(6, 6),
        mesh=Uniform(1),
    )
    close(jax.tree.leaves((result.params, result.random)), best.x, 1e-4)
    errors = np.array(jax.tree.leaves((result.stderr, result.random_stderr)))
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=2e-3)
    close(result.loglik, -best.fun / 2, 1e-7)


def _absorption(t, y, z, p):
    ke, ka, cl = jnp.exp(p)
    return jnp.stack([-ka * y[0], ka * ke * y[0] / cl - ke * y[1]])


@pytest.mark.exhaustive
def test_theophylline():
    """Robert Upton's data. The expected values are from nls, nlsList and nlmer, in R."""
    table = pd.read_csv(shared("data/theoph") / "theoph.csv")
    runs = [
        Experiment([x.Dose.iloc[0], 0], x.Time, x.conc, observe=lambda y, p: y[1], memory=None)
        for _, x in table.groupby("Subject")
    ]
    guess, random = np.array([-2.0, 0.0, -3.0]), {"params[1]": 0.3, "params[2]": 0.3}
    rows = [
        (runs, None, [-2.524239, 0.399228, -3.248263, 0.110347, 0.117537, 0.074395, 1.4586], 1e-5),
        (
            runs[:1],
            None,
            [-2.919614, 0.575161, -3.915857, 0.170888, 0.172816, 0.12727, 0.73195],
            1e-5,
        ),
        (runs, random, [-2.4656, 0.48285, -3.23022, 0.0519, 0.1997, 0.0595, 0.70783], 1e-3),
    ]
    for experiments, varying, expected, error in rows:
        result = fit_many(_absorption, experiments, guess, random=varying)
        np.testing.assert_allclose(
            [*result.params, *result.stderr, result.sigma], expected, atol=error
        )
        assert result.converged
    found = [*result.random.values(), result.loglik]
    np.testing.assert_allclose(found, [0.65584, 0.16754, -176.992], atol=1e-3)
