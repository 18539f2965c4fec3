"""The time to a first answer: `python -m benchmarks.first_calls [job …]`.

Each job runs in a new process with no persistent cache, and is timed in CPU seconds. The unit is
the time that diffrax takes to compile its implicit Kvaerno5 for quartic, or for its gradient.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jhbvm

from . import solvers
from .measure import in_fresh_process, report
from .workloads import QUARTIC

_TRIALS = 3


def final(alpha: Any, **options: Any) -> jax.Array:
    def f(t: Any, y: Any, z: Any, alpha: Any) -> Any:  # Each call defines it afresh.
        return QUARTIC.f(t, y, z, alpha)

    return jhbvm.solve(f, np.array(QUARTIC.y0), QUARTIC.t1, alpha, **options).y1[0]


def with_kvaerno(alpha: Any) -> jax.Array:
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-12)
    options = {"dt0": None, "stepsize_controller": controller}
    return solvers.restarted(QUARTIC, "Kvaerno5", alpha, **options)[0, 0]


def buck(t: Any, y: Any, z: Any, supply: Any) -> jax.Array:
    """A buck converter under voltage control, whose switch compares an error with a ramp."""
    (v, i), ramp = y, 3.8 + 4.4 * (t / 4e-4 % 1)
    applied = jnp.where(8.4 * (v - 11.3) < ramp, supply, 0.0)
    return jnp.array([(i - v / 22) / 47e-6, (applied - v) / 0.02])


def multiplier(supply: Any, periods: int = 1) -> jax.Array:
    clock = jhbvm.Floor(4e-4)
    orbit = jhbvm.periodic_orbit(buck, [12.0, 0.6], supply, periods=periods, memory=clock)
    assert orbit.ok
    return orbit.multipliers[0].real


def fit() -> None:
    """Recover r = 1.8 in n′ = r n (1 − z), from samples that follow Ricker's map."""
    ns = [0.1]
    for _ in range(10):
        ns.append(ns[-1] * np.exp(1.8 * (1 - ns[-1])))
    found = jhbvm.fit(lambda t, n, z, r: r * n * (1 - z), 0.1, np.arange(11.0), np.array(ns), 1.0)
    assert abs(found.params - 1.8) < 1e-6


def _compile(fn: Callable[[Any], Any]) -> None:
    """Kvaerno5 is only compiled: its run would take as long again, or longer."""
    jax.jit(fn).lower(QUARTIC.parameter).compile()


def _at_alpha(fn: Callable[[Any], Any]) -> Callable[[], Any]:
    return functools.partial(fn, QUARTIC.parameter)


# The calls that one process makes, in turn.
JOBS: dict[str, list[Callable[[], Any]]] = {
    "peer": [functools.partial(_compile, with_kvaerno)],
    "peer's gradient": [functools.partial(_compile, jax.grad(with_kvaerno))],
    "eager": [_at_alpha(final)] * 2,
    "jit": [_at_alpha(jax.jit(final))],
    "uniform": [_at_alpha(jax.jit(functools.partial(final, mesh=jhbvm.Uniform(12))))],
    "gradient": [_at_alpha(jax.jit(jax.grad(final)))],
    "orbit": [functools.partial(multiplier, 24.0, periods) for periods in (1, 2)],
    "slope": [functools.partial(jax.grad(multiplier), 24.0)],
    "eager gradient": [_at_alpha(jax.grad(final))],
    "fit": [fit],
}
# The title of each call, and its target if it has one.
TARGETS: dict[str, list[tuple[str, float | None]]] = {
    "eager": [("a default solve, eager", 0.7), ("the same f defined again", 0.05)],
    "jit": [("a default solve under jit", 1.0)],
    "uniform": [("Uniform under jit", 0.67)],
    "gradient": [("the gradient under jit", 1.0)],
    "orbit": [("the buck converter's orbit", 3.0), ("the same with periods=2", 0.05)],
    "fit": [("a fit of one parameter", 2.0)],
    "eager gradient": [("the gradient, eager", None)],
    "slope": [("the slope of that orbit's multiplier, eager", None)],
}


def run(job: str) -> None:
    """Print the CPU seconds of each call of a job."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(lambda x: x + 1)(0.0)  # Starts the backend.
    for call in JOBS[job]:
        start = time.process_time()
        jax.block_until_ready(call())
        print(time.process_time() - start)


def table(*chosen: str) -> None:
    """Report these jobs, or all of them. Each time is the best of a few, taken in turns."""
    units = {job: "peer's gradient" if "gradient" in job else "peer" for job in chosen or TARGETS}
    jobs = [*units, *set(units.values())]
    trials = [
        {x: in_fresh_process("first_calls", "--run", x) for x in jobs} for _ in range(_TRIALS)
    ]
    best = {job: np.min([trial[job] for trial in trials], axis=0) for job in jobs}
    for job, peer in units.items():
        for (title, target), seconds in zip(TARGETS[job], best[job], strict=True):
            title = f"first call, {title} ({seconds:.2f} s, and Kvaerno5 {best[peer][0]:.2f} s)"
            report(title, seconds / best[peer][0], target, at_most=True)


if __name__ == "__main__":
    run(sys.argv[2]) if sys.argv[1:2] == ["--run"] else table(*sys.argv[1:])
