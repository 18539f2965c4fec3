"""Buffers in which steps are saved, and the rules that choose a step's row.

A rule takes (cursor, spare row, segment, end of the step as a fraction of the period, h), and
returns the new cursor and the row. A derivative runs it again, so no rounding may enter its choice.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _trees as trees
from .._method.polynomial import Piece
from .._trees import Record, Tree


class Buffer(NamedTuple):
    """Rows for steps, and the place of the next."""

    cursor: Array
    rows: Tree  # A Piece of arrays, with a spare last row that takes the steps nobody wants.

    @property
    def spare(self) -> int:
        return 0 if self.rows is None else len(self.rows.t) - 1


def empty_buffer(capacity: int, y: Array, s: int | None, **more: Any) -> Buffer:
    """Return a buffer with room for `capacity` steps, with s coefficients each or with none."""
    time = jnp.zeros((), float)
    gamma: Any = None if s is None else jnp.zeros((s, y.size), y.dtype)
    row = Piece(period=time, t=time, h=time, y=y, gamma=gamma, **more)
    return Buffer(jnp.zeros((), int), trees.zeros(row, capacity + 1))


class EveryStep(Record):
    """Save every step that has a length. The cursor counts on when the rows are full."""

    def __call__(self, cursor: Array, spare: int, segment: Any, end: Array, h: Array) -> Any:
        return cursor + (h != 0).astype(int), jnp.where(h != 0, jnp.minimum(cursor, spare), spare)


class StepsAfterJumps(Record):
    """Save each step that starts at a jump in f."""

    def __call__(self, cursor: Array, spare: int, segment: Any, end: Array, h: Array) -> Any:
        wanted = jnp.asarray(False if (follows := segment.saving.follows_jump) is None else follows)
        return cursor + wanted.astype(int), jnp.where(wanted, jnp.minimum(cursor, spare), spare)


class StepsContaining(NamedTuple):
    """Save a step in the row of the first of these sorted times that it contains, if any."""

    periods: Array  # Counted from the first of the solve.
    fractions: Array

    def __call__(self, cursor: Array, spare: int, segment: Any, end: Array, h: Array) -> Any:
        def is_passed(index: Array) -> Array:
            n, fraction = trees.read_row(self, index)
            is_before = (n < segment.period) | ((n == segment.period) & (fraction <= end))
            return (index < spare) & is_before

        following = lax.while_loop(is_passed, lambda index: index + 1, cursor)
        return following, jnp.where(following > cursor, cursor, spare)
