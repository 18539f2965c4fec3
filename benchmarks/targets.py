"""The table of speed targets: `python -m benchmarks.targets [row …]`."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jhbvm
from jhbvm import HBVM

from . import first_calls, solvers
from .isolated import ALPHAS
from .measure import Entry, compiled, entries, in_fresh_process, race, report
from .workloads import CHAIN, CONTROL, DENSE_HEAT, HEAT, NETWORK, QUARTIC, Workload

GRADIENT_OF_Q = -6858.5024


def duel(title: str, target: float | None, ours: list[Entry], theirs: list[Entry]) -> None:
    we, they = race(ours, theirs)
    report(title, they.seconds / we.seconds, target, we, they)


def gauss(work: Workload, *orders: int, iteration: str = "auto") -> list[solvers.Family]:
    return [solvers.uniform(work, HBVM(s, s, iteration=iteration)) for s in orders]


def explicit(work: Workload) -> list[solvers.Family]:
    kinds = (solvers.diffrax_fixed, solvers.diffrax_adaptive)
    return [kind(work, name) for kind in kinds for name in ("Dopri8", "Tsit5")]


def slope_of_q(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return jax.grad(lambda alpha: solve(alpha)[0, 0])


def quartic() -> None:
    ours = entries(QUARTIC, gauss(QUARTIC, 6, 8, 10, 12))
    duel("quartic, against diffrax", 10, ours, entries(QUARTIC, explicit(QUARTIC)))
    duel("quartic, against heyoka", 1, ours, entries(QUARTIC, [solvers.heyoka_quartic(QUARTIC)]))


def gradient() -> None:
    def timed(families: list[solvers.Family]) -> list[Entry]:
        found = entries(QUARTIC, families, slope_of_q)
        assert all(np.isclose(entry.run(), GRADIENT_OF_Q, rtol=1e-6) for entry in found)
        return found

    ours, theirs = timed(gauss(QUARTIC, 8, 12)), timed(explicit(QUARTIC)[::2])
    duel("quartic, reverse gradient", 10, ours, theirs)


def _swept(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return functools.partial(jhbvm.sweep, solve, devices=1)


def batch() -> None:
    ours, mapped, theirs = race(
        entries(QUARTIC, gauss(QUARTIC, 6, 8), _swept, ALPHAS),
        entries(QUARTIC, gauss(QUARTIC, 6, 8), jax.vmap, ALPHAS),
        entries(QUARTIC, explicit(QUARTIC)[::2], jax.vmap, ALPHAS),
    )
    report("quartic, sweep of 1024", theirs.seconds / ours.seconds, 15, ours, theirs)
    report("quartic, vmap over sweep", mapped.seconds / ours.seconds, 2, mapped, at_most=True)


def batch_adaptive() -> None:
    ours = entries(QUARTIC, [solvers.adaptive(QUARTIC)], _swept, ALPHAS)
    theirs = entries(QUARTIC, [solvers.diffrax_adaptive(QUARTIC, "Dopri8")], jax.vmap, ALPHAS)
    duel("quartic, sweep of 1024, Adaptive", 8, ours, theirs)


def batch_gradient() -> None:
    def timed(families: list[solvers.Family], over: Callable[[Any], Any]) -> list[Entry]:
        return entries(QUARTIC, families, lambda solve: over(slope_of_q(solve)), ALPHAS)

    fixed, _, controlled, _ = explicit(QUARTIC)
    for mesh, ours, theirs in [
        ("Uniform", gauss(QUARTIC, 6, 8), fixed),
        ("Adaptive", [solvers.adaptive(QUARTIC)], controlled),
    ]:
        title = f"quartic, sweep of 1024 gradients, {mesh}"
        duel(title, 8, timed(ours, _swept), timed([theirs], jax.vmap))


def adaptive() -> None:
    ours, theirs = [solvers.adaptive(QUARTIC)], [solvers.diffrax_adaptive(QUARTIC, "Dopri8")]
    duel("quartic, Adaptive", 6, entries(QUARTIC, ours), entries(QUARTIC, theirs))


def plain() -> None:
    """The path of a JAX that has not been tested."""
    with mock.patch.dict(os.environ, JHBVM_ACCELERATORS="0"):
        tuned = entries(QUARTIC, gauss(QUARTIC, 8, 12))
        default = entries(QUARTIC, [solvers.adaptive(QUARTIC)])
    duel("quartic, with no accelerators", None, tuned, entries(QUARTIC, explicit(QUARTIC)[::2]))
    theirs = entries(QUARTIC, [solvers.diffrax_adaptive(QUARTIC, "Dopri8")])
    duel("quartic, Adaptive, with no accelerators", None, default, theirs)


def heat() -> None:
    def ours(work: Workload) -> list[Entry]:
        radau = [solvers.uniform(work, HBVM(s, s, quadrature="radau")) for s in (3, 4, 5)]
        return entries(work, [*gauss(work, 4), *radau])

    peers = [solvers.diffrax_adaptive(HEAT, "Kvaerno5"), solvers.scipy(HEAT, "Radau")]
    theirs = entries(HEAT, peers)
    duel("heat", 5, ours(HEAT), theirs)
    duel("heat, with no band found", 5, ours(DENSE_HEAT), theirs)


def control() -> None:
    duel("control", 2, entries(CONTROL, gauss(CONTROL, 3, 4)), entries(CONTROL, explicit(CONTROL)))


def chain() -> None:
    ours = gauss(CHAIN, 4, 5, 6, 7) + gauss(CHAIN, 4, 6, iteration="fixed_point")
    duel("chain", 0.75, entries(CHAIN, ours), entries(CHAIN, explicit(CHAIN)))


def network() -> None:
    def of_loss(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return jax.grad(lambda weights: (solve(weights) ** 2).mean())

    with jax.enable_x64(False):
        ours = entries(NETWORK, [*gauss(NETWORK, 2, 3, 4), solvers.adaptive(NETWORK)], of_loss)
        theirs = entries(NETWORK, explicit(NETWORK)[1::2], of_loss)
        slopes = [ravel_pytree(entry.run())[0] for entry in ours + theirs]
        assert all(np.abs(x - slopes[-1]).max() < 1e-3 * np.abs(x).max() for x in slopes)
        duel("network", 1, ours, theirs)


def devices() -> None:
    one, two = in_fresh_process("isolated", all_cores=True)
    report(f"sweep on two CPU devices ({two:.2f} s, and {one:.2f} s on one)", one / two, 1.7)


def first_call() -> None:
    first_calls.table()


def growth() -> None:
    def run(periods: int, members: int) -> list[Entry]:
        # At α = 0 the energy, and so the work in a period, stays the same.
        solve = functools.partial(gauss(QUARTIC._replace(periods=periods), 8)[0].solve, 12)
        swept = functools.partial(jhbvm.sweep, solve, devices=1)
        return [compiled(f"{members} × {periods} periods", swept, np.zeros(members))]

    for title, runs in [
        ("periods", [(1000, 1), (10_000, 1)]),
        ("batch", [(10, 1024), (10, 10_240)]),
    ]:
        less, more = race(*(run(*sizes) for sizes in runs))
        report(f"ten times the {title}", more.seconds / less.seconds, 12, less, more, at_most=True)


ROWS = [adaptive, quartic, gradient, batch, batch_adaptive, batch_gradient, heat, control, chain]
ROWS += [network, plain, devices, first_call, growth]

if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for row in ROWS:
        if row.__name__ in sys.argv[1:] or not sys.argv[1:]:
            row()
