"""How often 95% intervals hold the truth: `python -m benchmarks.coverage [sets] [model…]`.

The data are closed forms with noise. A fit that does not converge counts as a miss.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jhbvm

SCHEME = {"method": jhbvm.HBVM(4, 4), "mesh": jhbvm.Uniform(1)}
DOSES = np.arange(4.0)


class Case(NamedTuple):
    truth: dict[str, float]
    fit: Callable[[np.random.Generator], jhbvm.FitResult]


def _loop(t, y, z, p):
    return p["a"] * y + p["b"] * z


def _decay(t, y, z, p):
    return -p["k"] * y


def _growth(t, y, z, p):
    return p["r"] * y * (1 - z / p["K"])


def _concentration(y, p):
    return y / p["V"]


def _proportional(predicted, p):
    return p["cv"] * predicted


def _poisson(predicted, observed, p):
    return stats.poisson.logpmf(observed, predicted)


def _log_concentration(y, p):
    return jnp.log(y) - p["v"]


def sampled_loop(rng: np.random.Generator) -> jhbvm.FitResult:
    ts = np.linspace(0.1, 4, 40)
    clean = (0.5 + 0.5 / np.e) ** np.floor(ts) * (0.5 + 0.5 * np.exp(-(ts % 1)))
    data = clean + rng.normal(0, 0.002, 40)
    return jhbvm.fit(_loop, 1.0, ts, data, {"a": -0.5, "b": 0.2}, **SCHEME)


def _amounts(ts: np.ndarray, k: float) -> np.ndarray:
    elapsed = ts[:, None] - DOSES
    return np.sum((elapsed >= 0) * np.exp(-k * elapsed), axis=1)


def repeated_doses(rng: np.random.Generator) -> jhbvm.FitResult:
    ts, guess = np.linspace(0.05, 5, 80), {"V": 1.0, "cv": 0.3, "k": 0.3}
    data = _amounts(ts, 0.7) / 2 * (1 + 0.15 * rng.normal(size=80))
    memory = jhbvm.Samples(DOSES, impulses=np.ones(4))
    options = {"memory": memory, "observe": _concentration, "sigma": _proportional, **SCHEME}
    return jhbvm.fit(_decay, 0.0, ts, data, guess, **options)


def seasonal_counts(rng: np.random.Generator) -> jhbvm.FitResult:
    sizes = [5.0]
    for _ in range(20):
        sizes.append(sizes[-1] * np.exp(0.5 * (1 - sizes[-1] / 40)))
    data, guess = rng.poisson(sizes[1:]), {"K": 20.0, "r": 1.0}
    return jhbvm.fit(_growth, 5.0, np.arange(1, 21), data, guess, likelihood=_poisson, **SCHEME)


def population(rng: np.random.Generator) -> jhbvm.FitResult:
    ts, memory = np.array([0.5, 1.5, 3.2, 4.5]), jhbvm.Samples(DOSES, impulses=np.ones(4))
    options = {"memory": memory, "observe": _log_concentration}
    subjects = [
        jhbvm.Experiment(0.0, ts, np.log(_amounts(ts, k)) - v + rng.normal(0, 0.1, 4), **options)
        for k, v in rng.normal([0.7, 1.0], [0.15, 0.3], (32, 2))
    ]
    return jhbvm.fit_many(
        _decay, subjects, {"k": 0.3, "v": 0.5}, random={"k": 0.1, "v": 0.1}, **SCHEME
    )


CASES = {
    "loop": Case({"a": -1.0, "b": 0.5}, sampled_loop),
    "doses": Case({"V": 2.0, "cv": 0.15, "k": 0.7}, repeated_doses),
    "counts": Case({"K": 40.0, "r": 0.5}, seasonal_counts),
    "population": Case({"k": 0.7, "v": 1.0}, population),
}


def hits(case: Case, seed: int) -> np.ndarray:
    """For each parameter, by its standard error, by the printed interval and by its profile."""
    result, found = case.fit(np.random.default_rng(seed)), []
    if not result.converged:
        return np.full((len(case.truth), 3), np.nan)
    for name, true in case.truth.items():
        row = next(x.split() for x in str(result).splitlines() if x.startswith(f"{name} "))
        plain = result.params[name] + np.array([-1.96, 1.96]) * result.stderr[name]
        intervals = plain, (float(row[-3]), float(row[-1])), result.profile(name).interval
        found.append([low <= true <= high for low, high in intervals])
    return np.array(found, float)


if __name__ == "__main__":
    sets = int(sys.argv[1]) if sys.argv[1:] else 1000
    for label in sys.argv[2:] or CASES:
        start = time.perf_counter()
        table = np.stack([hits(CASES[label], seed) for seed in range(sets)])
        failed, seconds = np.isnan(table[:, 0, 0]).sum(), time.perf_counter() - start
        print(f"{label}: {failed} of {sets} fits did not converge, in {seconds:.0f} s")
        for name, shares in zip(CASES[label].truth, np.nan_to_num(table).mean(axis=0), strict=True):
            line = "    {}: stderr {:.1%}, printed {:.1%}, profile {:.1%}"
            print(line.format(name, *shares), flush=True)
