"""`Delay`: the period is τ, and a sample is the whole of the last period's polynomials."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _trees as trees
from .._integrate.buffers import Buffer, empty_buffer
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.polynomial import Piece, evaluate, slope_at
from .._trees import Tree, static
from .base import THROUGHOUT, Held, Memory, flat_history
from .clock import Interval, Tick
from .echoes import echoes_around


class Delayed(Memory):
    """`held.z` keeps y0, the default history."""

    capacity: int = static()  # In steps.
    is_alone: bool = static()
    history: Any  # Once traced: (the time since t0, y0) -> y, one delay earlier.
    derivative: bool = static(default=False)

    def start(self, method: Method, first: Interval, y0: Array, args: Any) -> tuple[Self, Held]:
        at, start = flat_history(self.history, self.layout), first.start - first.length
        y0 = y0[: self.layout.shown]
        history = method.tuning.trace(lambda t, y0: at(start + t, y0)[: y0.size], first.start, y0)
        buffer, n = empty_buffer(self.capacity, y0, method.scheme.s), jnp.zeros((), int)
        since = None if self.is_alone else jnp.zeros(())
        return self._replace(history=history), Held(y0, buffer, buffer, n=n, since=since)

    def sample(self, held: Held, tick: Tick, reading: Array, others: Tree) -> Held:
        return held._replace(
            past=held.present,
            present=trees.zeros(held.present),
            echoes=held.echoes and held.echoes.at_sample(),
            n=tick.n,
            since=None if self.is_alone else tick.offset,
        )

    def source(self, held: Held, offset: Array, within: Tree = THROUGHOUT) -> Partial:
        lead = None if self.is_alone else offset - held.since
        pieces = held.past, held.echoes and held.echoes.past, within if self.derivative else None
        return Partial(Delayed._value, self._replace(jump=None), held.z, held.n == 0, lead, *pieces)

    def describe(self, method: Method) -> str:
        return f"Delay and s={method.scheme.s}"

    def read(self, piece: Piece, t: Array) -> Array:
        return (slope_at if self.derivative else evaluate)(piece, t)

    def starts_with_jump(self, held: Held) -> Array:
        """Whether the history ends elsewhere than at y0."""
        gap = jnp.abs(self.history(self.spacing, held.z) - held.z)
        return jnp.any(gap > eps_of(gap) ** 0.75 * jnp.max(jnp.abs(held.z)))

    def _value(
        self,
        y0: Array,
        is_first: Array,
        lead: Array | None,
        past: Buffer,
        echoes: Array | None,
        within: Tree,
        t: Array,
    ) -> Tree:
        # Where z jumps, a step must read its own side, even past a switch that is locked.
        key = t if within is None else _clipped(t, *within)
        t, key = (t, key) if lead is None else (t + lead, key + lead)
        for times in () if echoes is None else echoes:
            key = _clipped(key, *echoes_around(times, t))
        computed = self.read(_piece_at(past, key), t)
        return self.layout.unflatten(jnp.where(is_first, self._before_t0(t, y0), computed))

    def _before_t0(self, t: Array, y0: Array) -> Array:
        if not self.derivative:
            return self.history(t, y0)
        return jax.jvp(lambda t: self.history(t, y0), (t,), (jnp.ones_like(t),))[1]


def _piece_at(past: Buffer, t: Array) -> Piece:
    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        is_before = _rank(trees.read_row(starts, middle)) <= rank
        return trees.choose(is_before, (middle, bounds[1]), (bounds[0], middle))

    starts, rank = lax.stop_gradient(past.rows.t), _rank(t)
    bounds = (jnp.zeros_like(past.cursor), past.cursor)
    return trees.read_row(past.rows, lax.while_loop(lambda b: b[1] - b[0] > 1, halve, bounds)[0])


def _clipped(t: Array, low: Any, high: Any) -> Array:
    rank = jnp.clip(_rank(t), _rank(jnp.asarray(low, t.dtype)), _rank(jnp.asarray(high, t.dtype)))
    return lax.bitcast_convert_type(rank, t.dtype)


def _rank(t: Array) -> Array:
    """Integers in the order of times from 0 on. Comparing the times would count as a switch."""
    return lax.bitcast_convert_type(lax.stop_gradient(t), f"int{jnp.finfo(t.dtype).bits}")
