"""Measurements that need a process of their own. `targets` runs them."""

import functools
import sys
import time

import jax
import numpy as np

import jhbvm

from . import solvers
from .measure import Entry, race
from .workloads import QUARTIC

ALPHAS = np.linspace(0.009, 0.011, 1024)


def first_call(solver: str) -> None:
    ours = solvers.uniform(QUARTIC, jhbvm.HBVM(8, 8)), 12
    family, steps = ours if solver == "jhbvm" else (solvers.diffrax_fixed(QUARTIC, "Dopri8"), 116)
    jax.jit(lambda x: x + 1)(0.0)  # Starts the backend.
    start = time.perf_counter()
    jax.jit(lambda alpha: family.solve(steps, alpha))(QUARTIC.parameter).block_until_ready()
    print(time.perf_counter() - start)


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
