"""Check values and gradients on a GPU against the CPU's, and time batches there: `make gpu`.

With no GPU, the code that is made for one runs on the CPU: half of the cases, on a small batch.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jhbvm

from . import contests
from .workloads import QUARTIC

HAS_GPU = jax.default_backend() != "cpu"
SIZES = [10**6, 10**5, 10**4, 10**3] if HAS_GPU else [64]
PERIODS = 10
_MOST_SECONDS, _FIRST_ROW_SECONDS = 570, 120.0
_AGREEMENT = {"float32": 1e-3, "float64": 1e-8}


def for_gpu(fn: Callable[[Any], Any], batch: Any) -> Callable[[Any], Any]:
    if HAS_GPU:
        return jax.jit(fn)
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(jax.jit(fn), platforms=["cuda"], disabled_checks=anywhere)
    return jax.jit(exported(batch).call)


def _damped(t: Any, y: Any, z: Any, friction: Any) -> Any:
    """Its product is large enough for a GPU to round it to TF32, if it were allowed to."""
    weights = np.cos(np.arange(256.0)).reshape(128, 2).astype(y.dtype) / 8
    force = jnp.tanh(weights @ y) @ weights
    return jnp.array([y[1], z[0] / 2 - y[0] - friction * y[1]]) + force / 4


def _quartic(t: Any, y: Any, z: Any, friction: Any) -> Any:
    return QUARTIC.f(t, y, z, 0.01) - friction * y


def agrees(f: Callable[..., Any], mesh: Any, dtype: str) -> bool:
    """On a batch with one stiff member, and one that fails."""

    def final(friction: Any) -> tuple[Any, Any]:
        sol = jhbvm.solve(f, np.array([1, 0], dtype), 2.0, friction, mesh=mesh)
        return sol.y1[0], sol.ok

    frictions = np.array([*np.linspace(0.1, 1, 62), 200, np.nan], dtype)
    batch = jax.vmap(jax.value_and_grad(final, has_aux=True))
    with jax.enable_x64(dtype == "float64"):
        (y, ok), slope = for_gpu(batch, frictions)(frictions)
        with jax.default_device(jax.devices("cpu")[0]):
            (cpu_y, _), cpu_slope = jax.jit(batch)(frictions)
    gaps = [np.abs(np.subtract(*pair)[:-1]).max() for pair in ((y, cpu_y), (slope, cpu_slope))]
    is_right = np.max(gaps) < _AGREEMENT[dtype] and np.array_equal(ok, ~np.isnan(frictions))
    title = f"{f.__name__.strip('_')}, {type(mesh).__name__}, {dtype}"
    verdict = "agree" if is_right else "DISAGREE"
    print(f"{title:<30}{gaps[0]:>12.1e}{gaps[1]:>12.1e}   {verdict}", flush=True)
    return bool(is_right)


def timed(fn: Callable[[Any], Any], batch: Any) -> tuple[float, Any]:
    """The best of up to five runs that fit in two seconds, and the result."""
    run, times = fn.lower(batch).compile(), []
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        result = run(batch).block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times), result


def race(name: str, contest: contests.Contest, size: int) -> bool:
    """Whether the two agree. Each gets a `sweep`, so that neither runs out of memory."""
    alphas = jnp.linspace(0.009, 0.011, size)
    swept = (functools.partial(jhbvm.sweep, member) for member in contest)
    (ours, y), (theirs, peer_y) = (timed(for_gpu(fn, alphas), alphas) for fn in swept)
    gap = float(jnp.abs(y - peer_y).max() / jnp.abs(peer_y).max())
    numbers = f"{ours * 1e3:>12,.1f}{theirs * 1e3:>12,.1f}{theirs / ours:>8.1f}{gap:>12.1e}"
    print(f"{name:<20}{size:>10,}{numbers}", flush=True)
    return gap < _AGREEMENT["float64"]


def main() -> bool:
    deadline, verdicts = time.monotonic() + _MOST_SECONDS, []
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    if not HAS_GPU:
        print("No GPU was found. These times are of a GPU's code on a CPU, and say nothing of one.")
    print(f"\n{'Differences from the CPU':<30}{'value':>12}{'gradient':>12}")
    uniform, adaptive = jhbvm.Uniform(12), jhbvm.Adaptive()
    verdicts += [agrees(_damped, uniform, "float32"), agrees(_quartic, uniform, "float64")]
    if HAS_GPU:
        verdicts += [agrees(_quartic, adaptive, "float32"), agrees(_damped, adaptive, "float64")]

    print(f"\n{PERIODS} periods of quartic  members   jhbvm, ms diffrax, ms   ratio  difference")
    rows = contests.on_quartic(QUARTIC._replace(periods=PERIODS))
    rows = rows if HAS_GPU else {name: rows[name] for name in ("Adaptive", "Uniform, gradient")}
    latest = dict.fromkeys(rows, _FIRST_ROW_SECONDS)
    for size, (name, contest) in itertools.product(SIZES, rows.items()):
        start = time.monotonic()
        if HAS_GPU and start + latest[name] > deadline:
            print(f"{name:<20}{size:>10,}   skipped, to end within ten minutes")
            continue
        verdicts.append(race(name, contest, size))
        latest[name] = time.monotonic() - start
    return all(verdicts)


if __name__ == "__main__":
    with jax.default_device(jax.devices()[0]):  # So that a sweep uses only one.
        sys.exit(0 if main() else "Some results disagree.")
