"""`Delay`: the period is τ, and a sample is the whole of the last period's polynomials."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _trees as trees
from .._autodiff.rules import with_jvp
from .._integrate.buffers import Buffer, empty_buffer
from .._method.linalg import eps_of
from .._method.method import Method
from .._method.polynomial import Piece, evaluate, slope_at
from .._trees import Tree, static
from .base import THROUGHOUT, Held, Memory, flat_history
from .clock import Interval, Tick
from .echoes import echoes_around, latest_echo


class Delayed(Memory):
    """`held.z` keeps y0, the default history."""

    capacity: int = static()  # In steps.
    is_alone: bool = static()
    history: Any  # Once traced: (the time since t0, y0) -> y, one delay earlier.
    derivative: bool = static(default=False)
    # If given, a segment reads no more steps than this. Reverse mode keeps only those.
    view: int | None = static(default=None)

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, Held]:
        at, start = flat_history(self.history, self.layout), first.start - first.length
        y0 = y0[: self.layout.shown]
        history = method.tuning.trace(lambda t, y0: at(start + t, y0)[: y0.size], first.start, y0)
        buffer, n = empty_buffer(self.capacity, y0, method.scheme.s), jnp.zeros((), int)
        since = None if self.is_alone else jnp.zeros(())
        return self._replace(history=history), Held(y0, buffer, buffer, n=n, since=since)

    def sample(self, held: Held, tick: Tick, reading: Array, others: Tree) -> Held:
        new = held._replace(
            past=held.present,
            present=trees.zeros(held.present),
            echoes=held.echoes and held.echoes.at_sample(),
            n=tick.n,
            since=None if self.is_alone else tick.offset,
        )
        return new if held.view is None else self.looking_from(new, jnp.zeros(()))

    def looking_from(self, held: Held, t: Array) -> Held:
        """With a view of what it reads from this time on, counted from its latest sample."""
        assert self.view is not None
        past, size = held.past, self.view

        def part(rows: Array, row: Array) -> Array:
            return lax.dynamic_slice_in_dim(rows, row, min(size, len(rows)))

        first = jnp.clip(_row_at(past.rows.t, past.cursor, t, []) - 1, 0, past.spare + 1 - size)
        steps = Buffer(past.cursor - first, jax.tree.map(lambda x: part(x, first), past.rows))
        echoes = held.echoes and jnp.stack(
            [part(x, jnp.maximum(latest_echo(x, t) - 1, 0)) for x in held.echoes.past]
        )
        return held._replace(view=(steps, echoes))

    def has_left_view(self, held: Held, t: Array) -> Array:
        steps = held.view[0]
        return (steps.cursor > steps.spare + 1) & (t >= steps.rows.t[-1])

    def source(self, held: Held, offset: Array, within: Tree = THROUGHOUT) -> Partial:
        lead = None if self.is_alone else offset - held.since
        past = held.view or (held.past, held.echoes and held.echoes.past)
        pieces = *past, within if self.derivative else None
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
        t = t if lead is None else t + lead
        # Where z jumps, a step must read its own side, even past a switch that is locked.
        bounds = [] if within is None else [[x if lead is None else x + lead for x in within]]
        bounds += [] if echoes is None else [[*echoes_around(times, t)] for times in echoes]
        count = jnp.minimum(past.cursor, past.spare + 1)
        piece = trees.read_row(past.rows, _row_at(past.rows.t, count, t, bounds))
        computed = self.read(piece, t)
        return self.layout.unflatten(jnp.where(is_first, self._before_t0(t, y0), computed))

    def _before_t0(self, t: Array, y0: Array) -> Array:
        if not self.derivative:
            return self.history(t, y0)
        return jax.jvp(lambda t: self.history(t, y0), (t,), (jnp.ones_like(t),))[1]


def _row_at(starts: Array, count: Array, t: Array, bounds: list[Tree]) -> Array:
    """That of the piece which holds t, once that is clipped to each of the `bounds` in turn."""

    def search(args: Tree) -> Array:
        starts, count, t, bounds = args
        for low, high in bounds:
            t = jnp.clip(t, low, high)

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            is_before = trees.read_row(starts, middle) <= t
            return trees.choose(is_before, (middle, ends[1]), (ends[0], middle))

        return lax.while_loop(lambda x: x[1] - x[0] > 1, halve, (jnp.zeros_like(count), count))[0]

    # Within a function that has its own rule, comparisons do not count as switches of f.
    args = starts, count, t, bounds
    return with_jvp(search, lambda args, _: (_row_at(*args), None), args)
