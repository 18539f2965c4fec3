"""A sweep on two CPU devices, which needs a process of its own. `targets` runs it."""

import functools

import jax
import numpy as np

import jhbvm

from . import solvers
from .measure import Entry, race
from .workloads import QUARTIC

ALPHAS = np.linspace(0.009, 0.011, 1024)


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
    two_devices()
