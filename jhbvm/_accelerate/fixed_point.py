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
from .fusion import stored
from .rewriting import some_columns


def by_halves(equation: Equation, guess: Array, first_half: int | None) -> Iteration:
    rule, _, y, h, forcing = equation
    s, k = rule.projection.shape
    offset = jnp.zeros_like(guess) if forcing is None else forcing
    count = 1 if first_half is None else 2

    def project(i: int, slopes: Array) -> Array:
        return jnp.hsplit(offset, count)[i] + unrolled_product(rule.projection, slopes)

    if k > 2 * s:  # Then the two products are the smaller.
        update = _update(equation, rule.integrals, project, first_half)
        return Iteration(jnp.hsplit(guess, count), update, jnp.hstack, k, 1.0, s**0.5, unroll=True)
    base = y if forcing is None else y + h * product(rule.integrals, forcing)
    return Iteration(
        start=[product(rule.values, block) for block in jnp.hsplit(guess - offset, count)],
        update=_update(equation._replace(y=base), rule.butcher, lambda _, x: x, first_half),
        gamma=lambda blocks: offset + product(rule.projection, jnp.hstack(blocks)),
        nodes=k,
        weight=float(abs(rule.projection[0]).mean()),
        roundings=1.0,
        unroll=True,
    )


def _update(
    equation: Equation, matrix: Array, finish: Callable[[int, Array], Array], first_half: int | None
) -> Callable[[list[Array]], list[Array]]:
    """x ← finish(f(y + h · matrix · x)), one block of columns after the other."""
    order = [0] if first_half is None else [first_half, 1 - first_half]
    width = equation.y.shape[1] // len(order)
    columns = [slice(0, width), slice(width, 2 * width)]

    def stages_of(i: int, block: Array) -> Array:
        return equation.y[:, columns[i]] + equation.h * unrolled_product(matrix, block)

    def renewed(i: int, *stages: Array) -> Array:
        return finish(i, some_columns(equation.f, jnp.hstack(stages), columns[i]))

    def update(blocks: list[Array]) -> list[Array]:
        blocks, stages = list(blocks), {}
        for i, other in zip(order, order[::-1], strict=True):
            keep = stored if width > 1 else operator.call  # f may read a column many times.
            stages[other] = keep(functools.partial(stages_of, other), blocks[other])
            # The first half ignores its own stages, so the other's can fill their place.
            known = [stages.get(j, stages[other]) for j in range(len(blocks))]
            blocks[i] = stored(functools.partial(renewed, i), *known)
        return blocks

    return update
