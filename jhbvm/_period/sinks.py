"""Where the steps of a period are kept, for those who want them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._step.polynomial import Piece
from .._tracing import trees

# (cursor, spare row, time reached, h) -> (cursor, the row for this step)
Filer = Callable[[Array, int, Array, Array], tuple[Array, Array | None]]


class Sink(NamedTuple):
    cursor: Array
    rows: Any  # A Piece of arrays, with a spare last row that takes the steps nobody wants.


def empty_sink(capacity: int, y: Array, s: int | None) -> Sink:
    """Room for `capacity` steps, with s coefficients each or none."""
    time = jnp.zeros((), float)
    gamma = None if s is None else jnp.zeros((s, y.size), y.dtype)
    row = Piece(period=time, t=time, h=time, y=y, gamma=gamma)
    return Sink(jnp.zeros((), int), trees.zeros(trees.shapes_of(row), capacity + 1))


def spare_row(sink: Sink) -> int:
    return 0 if sink.rows is None else len(sink.rows.t) - 1


def file_all(cursor: Array, spare: int, reached: Array, h: Array) -> tuple[Array, Array]:
    """Keep every step that has a length. The cursor counts on when the rows are full."""
    return cursor + (h != 0).astype(int), jnp.where(h != 0, jnp.minimum(cursor, spare), spare)


def file_containing(
    times: Array, cursor: Array, spare: int, reached: Array, h: Array
) -> tuple[Array, Array]:
    """Keep a step in the row of the first of the sorted `times` that it contains, if any."""

    def is_passed(index: Array) -> Array:
        return (index < spare) & (trees.read_row(times, index) <= reached)

    following = lax.while_loop(is_passed, lambda index: index + 1, cursor)
    return following, jnp.where(following > cursor, cursor, spare)
