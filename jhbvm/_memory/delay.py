"""`Delay`: the period is τ, and a sample is the whole of the last period's polynomials."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _trees as trees
from .._integrate.buffers import Buffer, empty_buffer
from .._layout import Layout
from .._method.method import Method
from .._method.polynomial import evaluate
from .._trees import Tree, static
from .base import Held, Memory, flat_history
from .clock import Interval


class Delayed(Memory):
    """`held.z` keeps y0, the default history."""

    layout: Layout = static()
    capacity: int = static()  # In steps.
    history: Any = None  # Once traced: (the time since t0, y0) -> y, one delay earlier.

    def start(self, method: Method, args: Any, first: Interval, y0: Array) -> tuple[Self, Held]:
        at, start = flat_history(self.history, self.layout), first.start - first.length
        history = method.tuning.trace(lambda t, y0: at(start + t, y0), first.start, y0)
        buffer = empty_buffer(self.capacity, y0, method.scheme.s)
        return self._replace(history=history), Held(y0, past=buffer, present=buffer)

    def sample(self, held: Held, n: Array, t: Array, reading: Array) -> Held:
        return Held(held.z, past=held.present, present=trees.zeros(held.present))

    def source(self, held: Held, n: Array) -> Partial:
        return Partial(Delayed._value, self, held.z, held.past, n == 0)

    def describe(self, method: Method) -> str:
        return f"Delay and s={method.scheme.s}"

    def _value(self, y0: Array, past: Buffer, is_first: Array, t: Array) -> Tree:
        starts = lax.stop_gradient(past.rows.t)

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) // 2
            is_before = trees.read_row(starts, middle) <= t
            return trees.choose(is_before, (middle, bounds[1]), (bounds[0], middle))

        bounds = (jnp.zeros_like(past.cursor), past.cursor)
        index, _ = lax.while_loop(lambda b: b[1] - b[0] > 1, halve, bounds)
        computed = evaluate(trees.read_row(past.rows, index), t)
        return self.layout.unflatten(jnp.where(is_first, self.history(t, y0), computed))
