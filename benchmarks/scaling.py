"""How time and memory grow with size: `python -m benchmarks.scaling [row …]`."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhbvm import HBVM, Adaptive, Delay, Floor, Samples, Uniform, solve

from . import workloads
from .measure import compiled, describe, race
from .workloads import QUARTIC, Workload


def compare(title: str, make: Callable[[Any], Any], argument: Any, *sizes: int) -> None:
    small, large = race(*([compiled(f"{size:,}", make(size), argument)] for size in sizes))
    time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
    print(f"{title}: {time:.2f}× the time, {memory:.2f}× the memory")
    print(describe(small), describe(large), sep="\n", flush=True)


def final(work: Workload, **options: Any) -> Callable[[Any], Any]:
    def run(parameter: Any) -> Any:
        settings = {"memory": Floor(work.period), "save": "end", **options}
        return solve(work.f, np.array(work.y0), work.t1, parameter, **settings).y1[0]

    return run


def checked(fn: Callable[[Any], Any], argument: Any) -> Callable[[Any], Any]:
    assert np.isfinite(jax.jit(fn)(argument)).all()  # A failed solve would be quick.
    return fn


def long_run() -> None:
    def make(steps: int, **options: Any) -> Callable[[Any], Any]:
        work = QUARTIC._replace(periods=steps // 50)
        return final(work, method=HBVM(4, 2), mesh=Uniform(50), **options)

    def gradient(steps: int) -> Callable[[Any], Any]:
        return checked(jax.grad(make(steps, checkpoint=True)), 0.0)

    compare("steps, save='end'", lambda n: checked(make(n), 0.01), 0.01, 500_000, 5_000_000)
    compare("steps, gradient with checkpoint", gradient, 0.0, 100_000, 1_000_000)


def rows() -> None:
    def make(periods: int) -> Callable[[Any], Any]:
        def total(alpha: Any) -> Any:
            options = {"method": HBVM(4, 2), "mesh": Uniform(50), "save": "steps"}
            return jnp.sum(solve(QUARTIC.f, np.array(QUARTIC.y0), periods, alpha, **options).ys)

        return checked(jax.value_and_grad(total), 0.0)

    compare("periods, save='steps', solve and gradient", make, 0.0, 1000, 10_000)


def max_steps() -> None:
    def make(most: int) -> Callable[[Any], Any]:
        return checked(jax.grad(final(QUARTIC, mesh=Adaptive(max_steps=most))), 0.01)

    compare("max_steps, gradient", make, 0.01, 4096, 40_960)


def chain() -> None:
    def make(masses: int) -> Callable[[Any], Any]:
        work = workloads.chain(masses)._replace(periods=2)
        return checked(jax.value_and_grad(final(work, method=HBVM(4, 4), mesh=Uniform(3))), -0.01)

    compare("masses, solve and gradient", make, -0.01, 10_000, 100_000)


def tridiagonal_solve(t: Any, u: Any, z: Any, rate: Any, c: Any, v: Any) -> Any:
    off = jnp.full_like(u, -0.1 * (len(u) + 1) ** 2 * c)
    bands = off.at[0].set(0), 1 - 2 * off - c * rate * (1 - z), off.at[-1].set(0)
    return jax.lax.linalg.tridiagonal_solve(*bands, v[:, None])[:, 0]


def heat() -> None:
    def make(linear_solve: Any, points: int) -> Callable[[Any], Any]:
        method = HBVM(4, 4, quadrature="radau", linear_solve=linear_solve)
        return checked(final(workloads.heat(points), method=method, mesh=Uniform(2)), 4.0)

    for name, linear_solve in [("its band", None), ("linear_solve", tridiagonal_solve)]:
        sized = functools.partial(make, linear_solve)
        compare(f"points of heat, with {name}", sized, 4.0, 1270, 12_700)


def samples() -> None:
    def make(count: int) -> Callable[[Any], Any]:
        times = np.cumsum([0, *np.random.default_rng(0).uniform(0.01, 0.1, count)])
        work = workloads.CONTROL._replace(period=times[-1], periods=1)
        options = {"memory": Samples(times), "method": HBVM(4, 4), "mesh": Uniform(1)}
        return checked(jax.value_and_grad(final(work, **options)), -0.001)

    compare("irregular samples, solve and gradient", make, -0.001, 10_000, 100_000)


def delays() -> None:
    def make(t1: int) -> Callable[[Any], Any]:
        def f(t: Any, y: Any, z: Any, p: Any) -> Any:
            return jnp.sin(t) - p * z[0] - 0.3 * z[1]

        memory = Delay(0.01), Delay(1.0)
        return checked(jax.grad(lambda p: solve(f, 1.0, t1, p, memory=memory, save="end").y1), 1.0)

    compare("span, gradient through two delays", make, 1.0, 5, 50)


def cycles() -> None:
    def make(count: int) -> Callable[[Any], Any]:
        def f(t: Any, y: Any, z: Any, duty: Any) -> Any:
            return jnp.where(t % 1 < duty, 1.0, 0.0) - y

        return checked(jax.grad(lambda duty: solve(f, 0.0, count, duty, memory=None).y1), 0.3)

    compare("cycles of PWM, gradient", make, 0.3, 2500, 25_000)


def tables() -> None:
    def make(interpolates: bool, rows: int) -> Callable[[Any], Any]:
        def f(t: Any, y: Any, z: Any, table: Any) -> Any:
            return (jnp.interp(t, days, table) if interpolates else z) - y / 9

        def final(table: Any) -> Any:
            memory = None if interpolates else Samples(days, values=table, latency=0.3, init=0.0)
            return solve(f, 0.0, days[-1], table, memory=memory, save="end").y1

        days = np.arange(float(rows))
        return checked(lambda size: jax.grad(final)(size * jnp.sin(days)), 1.0)

    compare("rows with a latency, gradient", functools.partial(make, False), 1.0, 2000, 20_000)
    compare("knots of interp, gradient", functools.partial(make, True), 1.0, 1000, 10_000)


if __name__ == "__main__":
    for row in [long_run, rows, max_steps, chain, heat, samples, delays, cycles, tables]:
        if row.__name__ in sys.argv[1:] or not sys.argv[1:]:
            row()
