"""The time to fit studies of many subjects: `python -m benchmarks.studies`.

Each subject has up to 15 doses, up to 5 readings with proportional noise, and a weight.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jhbvm

GUESS, RANDOM = {"cl": -5.0, "cv": 0.2, "v": 0.2}, {"cl": 0.3, "v": 0.3}


def elimination(t, y, z, p):
    return -jnp.exp(p["cl"] - p["v"]) * y


def subject(rng: np.random.Generator) -> jhbvm.Experiment:
    weight, count = rng.uniform(0.6, 3.6), rng.integers(1, 16)
    times = np.append(0, 12.0 * np.arange(1, count) + rng.uniform(-1, 1, count - 1))
    doses = weight * np.append(20, np.full(count - 1, 2.5))
    ts = np.append(2, rng.uniform(20, times[-1] + 60, rng.integers(1, 5)))
    cl, v = np.exp(rng.normal([-5.3, 0], 0.2))
    elapsed = ts[:, None] - times
    clean = np.sum((elapsed >= 0) * doses * np.exp(-cl / v * elapsed), axis=1) / (v * weight)
    return jhbvm.Experiment(
        0.0,
        ts,
        clean * (1 + 0.1 * rng.normal(size=len(ts))),
        memory=jhbvm.Samples(times, impulses=doses),
        covariates={"weight": weight},
        observe=lambda y, p: y / (p["weight"] * jnp.exp(p["v"])),
        sigma=lambda predicted, p: p["cv"] * predicted,
    )


def timed(count: int, random: dict[str, float] | None) -> None:
    rng, seconds = np.random.default_rng(0), []
    subjects = [subject(rng) for _ in range(count)]
    jax.clear_caches()
    for budget in (1, 1, None):  # The first two differ only by compiling.
        start = time.perf_counter()
        result = jhbvm.fit_many(elimination, subjects, GUESS, random=random, max_evaluations=budget)
        seconds.append(time.perf_counter() - start)
    print(
        f"{count} subjects, {'random effects' if random else 'pooled'}: "
        f"{seconds[0] - seconds[1]:.1f} s to compile, and {seconds[2]:.1f} s for "
        f"{result.evaluations} evaluations. Converged: {result.converged}.",
        flush=True,
    )


if __name__ == "__main__":
    for count in (2, 10, 100, 1000):
        timed(count, None)
    timed(60, RANDOM)
