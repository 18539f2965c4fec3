"""The fixed-point iteration γ ← γ − η, rearranged for speed. Most of a solve's time goes here.

It iterates on the same `right_side`, in other unknowns: the slopes that γ is projected from, so
that one product with the Butcher matrix does for two. And where one half of y′ ignores its own half
of y, as q′ = p does, it updates that half first and uses it at once for the other. That costs no
more, and does the work of two updates.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._method.equation import Equation, right_side, stages_of
from .._method.iteration import Iteration
from .._method.linalg import product, unrolled_product
from .rewriting import some_columns


def by_halves(
    equation: Equation, guess: Array, first_half: int | None, multiply: Callable, stored: Callable
) -> Iteration:
    """Return the iteration. `multiply` is the form of the matrix product that gives the stages, and
    `stored(fn, *args)` is `fn(*args)`, kept in memory."""
    tables, (s, k) = equation.tables, equation.tables.projection.shape
    order = [0] if first_half is None else [first_half, 1 - first_half]
    width = guess.shape[1] // len(order)
    columns = [slice(i * width, (i + 1) * width) for i in range(len(order))]
    on_slopes = k <= 2 * s  # Otherwise the two products are the smaller, and it iterates on γ.
    whole, project = (
        (_for_slopes(equation), _unchanged) if on_slopes else (equation, unrolled_product)
    )
    halves = [_some_components(whole, part) for part in columns]

    def renewed(i: int, *stages: Array) -> Array:
        return right_side(halves[i], jnp.hstack(stages), project)

    def update(blocks: list[Array]) -> list[Array]:
        blocks, stages = list(blocks), {}
        for i, other in zip(order, order[::-1], strict=True):
            keep = stored if width > 1 else operator.call  # f may read a column many times.
            of_other = functools.partial(stages_of, halves[other], multiply=multiply)
            stages[other] = keep(of_other, blocks[other])
            # The first half ignores its own stages, so the other's can fill their place.
            known = [stages.get(j, stages[other]) for j in range(len(blocks))]
            blocks[i] = stored(functools.partial(renewed, i), *known)
        return blocks

    if not on_slopes:
        start = [guess[:, part] for part in columns]
        return Iteration(start, update, jnp.hstack, k, weight=1.0, roundings=s**0.5, unroll=True)
    offset = jnp.zeros_like(guess) if equation.forcing is None else equation.forcing
    is_known = isinstance(tables.projection, np.ndarray)
    return Iteration(
        start=[product(tables.values, (guess - offset)[:, part]) for part in columns],
        update=update,
        gamma=lambda blocks: offset + product(tables.projection, jnp.hstack(blocks)),
        nodes=k,
        weight=float(abs(tables.projection[0]).mean()) if is_known else 1 / k,
        roundings=1.0,
        unroll=True,
    )


def _for_slopes(equation: Equation) -> Equation:
    """Return the equation F = f(y + hAF) for the k slopes F, where γ = 𝒫ᵀΩF + any forcing. The
    Butcher matrix A takes the place of ℐ, and nothing is left to project."""
    y = equation.y if equation.forcing is None else stages_of(equation, equation.forcing)
    tables = equation.tables._replace(integrals=equation.tables.butcher)
    return equation._replace(tables=tables, y=y, forcing=None)


def _unchanged(projection: Array, slopes: Array) -> Array:
    return slopes


def _some_components(equation: Equation, columns: slice) -> Equation:
    """Return the equations of these components. Its f still takes the stages of all of them."""
    return equation._replace(
        f=functools.partial(some_columns, equation.f, columns=columns),
        y=equation.y[:, columns],
        forcing=None if equation.forcing is None else equation.forcing[:, columns],
    )
