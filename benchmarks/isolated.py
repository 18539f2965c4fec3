"""Measurements that need a process of their own. `targets` runs them."""

import functools
import sys
import time

import diffrax
import jax
import numpy as np

import jhbvm

from . import solvers
from .measure import Entry, race
from .workloads import QUARTIC

ALPHAS = np.linspace(0.009, 0.011, 1024)


def first_call(solver: str, task: str, style: str) -> None:
    """In CPU seconds. Kvaerno5 is only compiled: its run would take as long again, or longer."""
    mesh = jhbvm.Uniform(12) if task == "uniform" else jhbvm.Adaptive()

    def ours(alpha: float) -> jax.Array:
        return jhbvm.solve(QUARTIC.f, np.array(QUARTIC.y0), QUARTIC.t1, alpha, mesh=mesh).y1

    def theirs(alpha: float) -> jax.Array:
        controller = diffrax.PIDController(rtol=1e-9, atol=1e-12)
        options = {"dt0": None, "stepsize_controller": controller}
        return solvers.restarted(QUARTIC, "Kvaerno5", alpha, **options)[0]

    final = ours if solver == "jhbvm" else theirs
    fn = jax.grad(lambda alpha: final(alpha)[0]) if task == "gradient" else final
    jax.jit(lambda x: x + 1)(0.0)  # Starts the backend.
    start = time.process_time()
    if solver == "jhbvm":
        (jax.jit(fn) if style == "jit" else fn)(QUARTIC.parameter).block_until_ready()
    else:
        jax.jit(fn).lower(QUARTIC.parameter).compile()
    print(time.process_time() - start)


def two_devices() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    family = solvers.uniform(QUARTIC, jhbvm.HBVM(8, 8))

    def on(count: int) -> list[Entry]:
        def swept(batch: jax.Array) -> jax.Array:
            devices = jax.devices("cpu")[:count]
            return jhbvm.sweep(functools.partial(family.solve, 12), batch, devices=devices)

        run = jax.jit(swept)
        return [Entry("", np.nan, functools.partial(lambda: run(ALPHAS).block_until_ready()))]

    print(*(entry.seconds for entry in race(on(1), on(2))))


if __name__ == "__main__":
    {"first_call": first_call, "two_devices": two_devices}[sys.argv[1]](*sys.argv[2:])
