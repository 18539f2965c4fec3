"""Recover α from poor guesses, beside diffrax with SciPy: `python -m benchmarks.fitting [t1]`."""

import sys
import time
from collections.abc import Callable

import diffrax
import jax
import numpy as np
from scipy.optimize import least_squares

import jhbvm

from . import solvers
from .workloads import QUARTIC, with_scipy

GUESSES = (-0.05, 0.0, 0.05, 0.2)
WORK = QUARTIC._replace(periods=int(sys.argv[1]) if sys.argv[1:] else 1000, save="samples")


def with_fit(data: np.ndarray) -> Callable[[float], float]:
    ts, f = np.arange(1, WORK.periods + 1), WORK.f
    return lambda guess: float(jhbvm.fit(f, list(WORK.y0), ts, data, guess).params)


def with_diffrax(data: np.ndarray) -> Callable[[float], float]:
    """Trust-region descent on all the data, at the same tolerances."""
    options = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-12), "dt0": None}

    def residuals(x: jax.Array) -> jax.Array:
        rows = solvers.restarted(WORK, "Dopri8", x[0], adjoint=diffrax.ForwardMode(), **options)
        return (rows - data).ravel()

    value, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def estimate(guess: float) -> float:
        try:
            return least_squares(value, [guess], jacobian, x_scale=abs(guess) or 1.0).x[0]
        except ValueError:  # The solve fails at the guess.
            return np.nan

    return estimate


if __name__ == "__main__":
    clean = with_scipy(WORK, "DOP853", 1e-12)
    data = clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)
    for name, prepare in [("jhbvm.fit", with_fit), ("diffrax and SciPy", with_diffrax)]:
        estimate, successes = prepare(data), 0
        for guess in GUESSES:
            start = time.perf_counter()
            alpha = estimate(guess)
            successes += abs(alpha - WORK.parameter) < 1e-5
            print(
                f"    from {guess:5}: α = {alpha:.8f} in {time.perf_counter() - start:.1f} s",
                flush=True,
            )
        print(f"{name}: {successes} of {len(GUESSES)} right. The first time includes compilation.")
