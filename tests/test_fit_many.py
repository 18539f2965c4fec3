"""Experiments of different sizes, as one batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

from jhbvm import HBVM, Experiment, Floor, Samples, Uniform, fit, fit_many

from .problems import close, compiling

QUICK = {"method": HBVM(4, 4), "mesh": Uniform(2)}


def _dosed(ts, times, doses, rate):
    """A reading at a dose is from before it."""
    elapsed = np.subtract.outer(ts, times)
    return np.sum((elapsed > 0) * doses * np.exp(-rate * elapsed), axis=1)


def test_ragged_experiments_compile_once_and_match_scipy():
    rng, subjects = np.random.default_rng(0), []
    for i in range(70):
        times = np.cumsum([0, *rng.uniform(0.5, 1, i % 5)])
        doses, ts = rng.integers(1, 9, len(times)), [*times[1:2], *rng.uniform(0, 4, 1 + i % 3)]
        weight = 1 + i % 2 if i % 3 else 1.5
        data = _dosed(ts, times, doses, 0.3 * weight) / 2 + 0.01 * rng.normal(size=len(ts))
        subjects.append((ts, times, doses, weight, data))

    def f(t, y, z, p):
        return -p["rate"] * p["weight"] * y

    experiments = [
        Experiment(
            0,
            ts,
            data,
            memory=Samples(times, impulses=doses),
            covariates={"weight": weight},
            observe=lambda y, p: y / p["volume"],
            side="left",
        )
        for ts, times, doses, weight, data in subjects
    ]
    with compiling() as programs:
        result = fit_many(f, experiments, {"rate": 0.1, "volume": 1.0}, **QUICK)

    def residuals(x):
        return np.concatenate([data - _dosed(*s, x[0] * w) / x[1] for *s, w, data in subjects])

    best = least_squares(residuals, [0.3, 2], xtol=1e-14, ftol=1e-14)
    close(list(result.params.values()), best.x, 1e-7)
    np.testing.assert_allclose(np.concatenate(result.residuals), best.fun, atol=1e-6)
    assert programs.count("jit(solve_batch)") == 1 and result.message == "Converged."
    close(
        result.predict([5.0], experiment=-1).mean,
        _dosed([5.0], *subjects[-1][1:3], best.x[0] * 1.5) / best.x[1],
        1e-6,
    )


@pytest.mark.exhaustive
def test_an_output_of_t_and_z_with_tables_and_other_memories():
    """y′ = a·z, and the output is y + c·t·z."""

    def recorded(times, values, ts):
        held = np.array(values)[np.searchsorted(times, ts, "right") - 1]
        spans = np.clip(np.subtract.outer(ts, times), 0, np.diff([*times, np.inf]))
        data = 2 * spans @ values + 0.5 * np.array(ts) * held
        return Experiment(0.0, ts, data, memory=Samples(times, values=values), output=output)

    def output(t, y, z, p):
        return y + p["c"] * t * z

    experiments = [
        recorded([0, 1], [1.0, -1.0], [0.5, 1.0, 3.0]),
        Experiment(
            jax.device_put(1.0, jax.devices()[1]),
            [0.75],
            [3 + 0.375 * 2],
            memory=Floor(0.5),
            output=output,
        ),
        recorded([0, 0.3, 0.4, 2], [0.5, 2, 0, 1], [2.5, 0.35]),
    ]
    options = {"method": HBVM(1, 1), "mesh": Uniform(1)}
    result = fit_many(lambda t, y, z, p: p["a"] * z, experiments, {"a": 1.0, "c": 1.0}, **options)
    close([result.params["a"], result.params["c"]], [2, 0.5], 1e-8)


@pytest.mark.exhaustive
def test_a_stiff_model_gets_newton():
    def f(t, y, z, p):
        return -1e7 * (y - p * jnp.cos(t)) - p * jnp.sin(t)

    ts = np.linspace(0.5, 3, 6)
    result = fit(f, lambda p: p, ts, 2 * np.cos(ts), 0.5, memory=None)
    close(result.params, 2.0, 1e-8)
    assert result.converged


@pytest.mark.exhaustive
def test_a_callback_that_cannot_be_batched():
    same = jax.custom_jvp(lambda x: jax.pure_callback(np.asarray, x, x))
    same.defjvp(lambda primals, tangents: (same(*primals), *tangents))
    runs = [Experiment(1.0, [1, 2], [0.7, 0.49]), Experiment(2.0, [1], [1.4])]
    options = {"method": HBVM(1, 1), "mesh": Uniform(1), "max_evaluations": 40}
    close(fit_many(lambda t, y, z, a: -a * same(z), runs, 0.1, **options).params, 0.3)


def _run(**options):
    return Experiment(**{"y0": 1.0, "ts": [1, 2], "data": [0.7, 0.49], **options})


@pytest.mark.parametrize(
    ("second", "options", "words"),
    [
        ({"covariates": {}}, {}, "experiment 1: The covariate 'w' is missing"),
        ({"covariates": {"w": np.nan}}, {}, "experiment 1: The covariate 'w' is missing or not"),
        ({"covariates": {"w": "heavy"}}, {}, "experiment 1: The covariate 'w' must hold only numb"),
        ({"data": [1, 2, 3]}, {}, "experiment 1: data must have shape"),
        ({"ts": [-1, 2]}, {}, "experiment 1: ts starts at -1"),
        ({"sigma": 1.0}, {}, "experiment 0 has neither"),
        ({}, {"params": {"w": 1.0}}, "'w' is a covariate and a parameter"),
        ({}, {"params": 0.1}, "Make params a dict"),
        ({}, {"random": {"b": 0.3}}, "random names 'b', which is not a parameter.*: a"),
        ({}, {"random": {"a": 0.0}}, "positive standard deviation"),
        ({}, {"random": ["a"]}, "random must be a dict"),
        ({}, {"prior": lambda p: jnp.log(p["a"] - 1)}, "prior is not finite at the guess"),
    ],
)
def test_bad_input_names_the_experiment_and_the_cause(second, options, words):
    experiments = [_run(covariates={"w": 1.0}), _run(**{"covariates": {"w": 2.0}, **second})]
    with pytest.raises((TypeError, ValueError), match=words):
        fit_many(lambda t, y, z, p: -p["a"] * z, experiments, **{"params": {"a": 0.1}, **options})


def test_functions_that_differ_are_told_apart_and_warned_of():
    experiments = [_run(observe=lambda y, p, i=i: i * y, data=[np.nan] * 2) for i in range(5)]
    with pytest.warns(UserWarning, match="5 compilations"), pytest.raises(ValueError, match="NaN"):
        fit_many(lambda t, y, z, a: -a * z, experiments, 0.1)


def test_functions_are_compared_by_what_they_compute():
    """Each closes over an object of its own, but the first five compute the same."""

    def scaled(scale):
        settings = {"scale": scale}
        return lambda y, a: settings["scale"] * y

    scales, data = [2.0] * 5 + [3.0], np.array([0.7, 0.49])
    runs = [Experiment(1.0, [1, 2], x * data, observe=scaled(x)) for x in scales]
    with compiling() as programs:
        result = fit_many(lambda t, y, z, a: -a * z, runs, 0.1, method=HBVM(1, 1), mesh=Uniform(1))
    close(result.params, 0.3, 1e-12)
    assert programs.count("jit(solve_batch)") == 2
