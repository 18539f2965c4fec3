"""When another memory acts or f jumps, y jumps or kinks, and one delay later so does its z.

These times are looked up by comparisons, so they are switches of f, and steps land on them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.loop import add_row
from .._integrate.buffers import Buffer
from .._method.linalg import eps_of_time
from .._method.polynomial import Piece
from .._trees import read_row, zeros

_MOST_ECHOES = 2**12 - 2


class Echoes(NamedTuple):
    """The times count from a sample of the delay."""

    lag: Array  # How long after it another memory acted at that very time: 0, but for derivatives.
    present: Buffer  # The times in this period.
    past: Array  # Those of the last two, as sorted rows that are padded with ±inf.

    @classmethod
    def none(cls) -> "Echoes":
        present = Buffer(jnp.zeros((), int), _only(jnp.zeros(_MOST_ECHOES + 1)))
        return cls(jnp.zeros(()), present, jnp.stack([_padded(present)] * 2))

    def noting(self, t: Array, wanted: Array) -> "Echoes":
        cursor, rows = self.present
        rows = add_row(rows, cursor, _only(t), wanted)
        return self._replace(present=Buffer(cursor + wanted.astype(int), rows))

    def meet(self, length: Array, near: Array, counts_start: Array) -> Array:
        """Whether two in this period are at one time, or one is at an end of it."""
        times = _padded(self.present)[1:]
        times = jnp.where(counts_start | (times > near), times, jnp.nan)
        gaps = jnp.stack([jnp.diff(times, prepend=0.0), length - times])
        return jnp.any(jnp.abs(gaps) <= near)

    def at_sample(self) -> "Echoes":
        past = jnp.stack([_padded(self.present), self.past[0]])
        return self._replace(present=zeros(self.present), past=past)


def _only(t: Array) -> Piece:
    return Piece._make([None] * len(Piece._fields))._replace(t=t)


def _padded(buffer: Buffer) -> Array:
    times = jnp.where(jnp.arange(_MOST_ECHOES + 1) < buffer.cursor, buffer.rows.t, jnp.inf)
    return jnp.append(-jnp.inf, times)


def latest_echo(times: Array, t: Array) -> Array:
    """Its index among `times`, whose number is a power of two."""

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        return jnp.where(read_row(times, index + stride) <= t, index + stride, index), None

    strides = len(times) >> jnp.arange(1, len(times).bit_length())
    return lax.scan(halve, jnp.zeros((), int), strides)[0]


def echoes_around(times: Array, t: Array) -> tuple[Array, Array]:
    """Each is moved inwards, by more than its rounding."""
    index, inwards = latest_echo(times, t), eps_of_time() ** 0.7
    return read_row(times, index) * (1 + inwards), read_row(times, index + 1) * (1 - inwards)
