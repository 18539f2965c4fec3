"""Repeat an update of γ until every component has converged to round-off, or until it is hopeless.

A fixed tolerance would make the energy drift, and a test for stalling alone accepts divergence.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._status import work
from .equation import Equation, residual
from .linalg import eps_of, size_of

# A correction that has stopped shrinking is round-off only if it is within this many ε.
STALL = 16.0
# A last resort. A `DivergenceTest` ends an iteration long before this, unless it is patient.
_MAX_ITERATIONS = 1000


class DivergenceTest(NamedTuple):
    """Give up when corrections rise above a bound that falls by `rate` in each iteration, and is
    never more than `headroom` times the latest. They may grow at first, even when they converge."""

    rate: float
    headroom: float


class Iteration(NamedTuple):
    """An update that is to be repeated. It may work on another array than γ, with the same columns,
    in one or more blocks of them."""

    start: list[Array]
    update: Callable[[list[Array]], list[Array]]
    gamma: Callable[[list[Array]], Array]
    nodes: int  # The evaluations of f in one update.
    weight: float  # Turns the size of a column into that of γ.
    roundings: float  # How many roundings of that size a column changes by, once it has converged.
    unroll: bool = False  # Whether an update is short enough to compile twice, and save a loop.
    block: int = 2  # Updates between two tests. On a small system a test costs half of one.
    head_start: int = 0  # The updates that `start` has had already.
    must_stop: Callable[[Array], Array] = lambda iterations: iterations > _MAX_ITERATIONS


def on_gamma(equation: Equation, start: Array, update: Callable[[Array], Array]) -> Iteration:
    """Return an iteration that updates γ itself."""
    # The s rows of γ round independently, so together they round √s times as much as one.
    k, roundings = len(equation.tables.nodes), len(start) ** 0.5
    return Iteration([start], lambda blocks: [update(*blocks)], jnp.hstack, k, 1.0, roundings)


def fixed_point(equation: Equation, guess: Array) -> Iteration:
    """Return the iteration γ ← γ − η. It needs no Jacobian, and is the cheapest while h‖J‖ is
    small."""
    return on_gamma(equation, guess, lambda gamma: gamma - residual(equation, gamma))


class Root(NamedTuple):
    """Where an iteration has ended."""

    gamma: Array
    correction: Array  # The size of the last correction, in each component.
    converged: Array
    defined: Array  # Whether f was finite where the iteration began.
    work: Array
    rounding: Array  # What the rounding of f does to γ, if Newton's iteration has measured that.


class _Iterating(NamedTuple):
    """The state between two tests of convergence."""

    blocks: list[Array]
    correction: Array
    error: Array  # The largest correction, in units of its own component's round-off.
    error_bound: Array
    total_bound: Array  # The bound on the sum of the corrections.
    iterations: Array
    running: Array


def iterate(iteration: Iteration, negligible: Array, test: DivergenceTest, wanted: Array) -> Root:
    """Run an iteration until it converges or is hopeless, and return the root. Corrections below
    `negligible`, which has an entry for each component, count as round-off."""
    eps, rate = eps_of(negligible), test.rate**iteration.block

    def update(_: Array, latest: tuple[list, list]) -> tuple[list, list]:
        return latest[1], iteration.update(latest[1])

    def compare(before: Array, after: Array, floor: Array) -> tuple[Array, Array]:
        correction = iteration.weight / iteration.roundings * size_of(after - before)
        return correction, jnp.max(correction / (eps * iteration.weight * size_of(after) + floor))

    def run_block(old: _Iterating) -> _Iterating:
        pair, iterations = (old.blocks,) * 2, old.iterations + iteration.block
        before, after = lax.fori_loop(0, iteration.block, update, pair, unroll=iteration.unroll)
        floors = jnp.split(negligible, len(after))
        corrections, errors = zip(*map(compare, before, after, floors), strict=True)
        error = functools.reduce(jnp.maximum, errors)
        total = jnp.sum(functools.reduce(jnp.add, corrections))
        stalled = (error >= old.error) & (error <= STALL)
        # Either measure shows progress. The relative one stands still while a disturbance spreads
        # into components that were zero; the absolute one cannot see the small components.
        contracting = (error < old.error_bound) | (total < old.total_bound)
        return _Iterating(
            blocks=after,
            correction=jnp.hstack(corrections),
            error=error,
            error_bound=rate * _least(old.error_bound, test.headroom * error),
            total_bound=rate * _least(old.total_bound, test.headroom * total),
            iterations=iterations,
            running=(error > 1) & ~stalled & contracting & ~iteration.must_stop(iterations),
        )

    unknown, huge = jnp.full_like(negligible, jnp.inf), jnp.full((), jnp.inf, negligible.dtype)
    head_start = iteration.head_start
    done = jnp.where(wanted, head_start, 0) if head_start else jnp.zeros((), int)
    start = _Iterating(iteration.start, unknown, huge, huge, huge, done, wanted)
    end = lax.while_loop(lambda state: state.running, run_block, start)
    return Root(
        gamma=iteration.gamma(end.blocks),
        correction=end.correction,
        converged=end.error <= STALL,
        defined=(end.iterations > iteration.block) | ~jnp.isnan(end.error),
        work=work(iterations=end.iterations, evaluations=end.iterations * iteration.nodes),
        rounding=jnp.zeros_like(negligible),
    )


def _least(a: Array, b: Array) -> Array:
    """Return the lesser of two numbers. Unlike `minimum`, this compiles to one instruction."""
    return jnp.where(a < b, a, b)
