"""The fixed-point iteration γ ← γ − η, rearranged for speed. Most of a solve's time goes here.

It iterates on the slopes that γ is projected from, so that one product with the Butcher matrix
does for two. And where one half of y′ ignores its own half of y, as q′ = p does, it updates that
half first and uses it at once for the other: that costs no more, and does the work of two updates.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._method.equation import Equation
from .._method.iteration import Iteration
from .._method.linalg import product, unrolled_product
from .rewriting import some_columns


def by_halves(
    equation: Equation, guess: Array, first_half: int | None, times: Callable, stored: Callable
) -> Iteration:
    """`times` is the form of the matrix product that gives the stages. `stored(fn, *args)` is
    `fn(*args)`, kept in memory."""
    rule, f, y, h, forcing, _ = equation
    order = [0] if first_half is None else [first_half, 1 - first_half]
    (s, k), width = rule.projection.shape, y.size // len(order)
    columns = [slice(i * width, (i + 1) * width) for i in range(len(order))]
    offset = jnp.zeros_like(guess) if forcing is None else forcing
    on_slopes = k <= 2 * s  # Otherwise the two products are the smaller, and it iterates on γ.
    if on_slopes and forcing is not None:
        y += h * product(rule.integrals, forcing)

    def stages_of(i: int, block: Array) -> Array:
        return y[:, columns[i]] + h * times(rule.butcher if on_slopes else rule.integrals, block)

    def renewed(i: int, *stages: Array) -> Array:
        slopes = some_columns(f, jnp.hstack(stages), columns[i])
        if on_slopes:
            return slopes
        return offset[:, columns[i]] + unrolled_product(rule.projection, slopes)

    def update(blocks: list[Array]) -> list[Array]:
        blocks, stages = list(blocks), {}
        for i, other in zip(order, order[::-1], strict=True):
            keep = stored if width > 1 else operator.call  # f may read a column many times.
            stages[other] = keep(functools.partial(stages_of, other), blocks[other])
            # The first half ignores its own stages, so the other's can fill their place.
            known = [stages.get(j, stages[other]) for j in range(len(blocks))]
            blocks[i] = stored(functools.partial(renewed, i), *known)
        return blocks

    if not on_slopes:
        start = [guess[:, part] for part in columns]
        return Iteration(start, update, jnp.hstack, k, weight=1.0, roundings=s**0.5, unroll=True)
    return Iteration(
        start=[product(rule.values, (guess - offset)[:, part]) for part in columns],
        update=update,
        gamma=lambda blocks: offset + product(rule.projection, jnp.hstack(blocks)),
        nodes=k,
        weight=float(abs(rule.projection[0]).mean()),
        roundings=1.0,
        unroll=True,
    )
