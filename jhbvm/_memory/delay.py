"""`Delay`: the period is τ, and a sample is the whole of the last period's polynomials."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _trees as trees
from .._integrate.buffers import Buffer, empty_buffer
from .._method.method import Method
from .._method.polynomial import evaluate
from .._trees import Tree, static
from .base import Held, Memory, flat_history
from .clock import Interval, Tick
from .echoes import echoes_around


class Delayed(Memory):
    """`held.z` keeps y0, the default history."""

    capacity: int = static()  # In steps.
    history: Any  # Once traced: (the time since t0, y0) -> y, one delay earlier.

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, Held]:
        at, start = flat_history(self.history, self.layout), first.start - first.length
        history = method.tuning.trace(lambda t, y0: at(start + t, y0), first.start, y0)
        buffer, n = empty_buffer(self.capacity, y0, method.scheme.s), jnp.zeros((), int)
        return self._replace(history=history), Held(y0, buffer, buffer, n=n)

    def sample(self, held: Held, tick: Tick, reading: Array, others: Tree) -> Held:
        echoes = held.echoes and held.echoes.at_sample(tick.offset)
        blank = trees.zeros(held.present)
        return held._replace(past=held.present, present=blank, echoes=echoes, n=tick.n)

    def source(self, held: Held, offset: Array) -> Partial:
        echoes = held.echoes and (offset - held.echoes.since, held.echoes.past)
        return Partial(
            Delayed._value, self._replace(jump=None), held.z, held.past, held.n == 0, echoes
        )

    def describe(self, method: Method) -> str:
        return f"Delay and s={method.scheme.s}"

    def _value(self, y0: Array, past: Buffer, is_first: Array, echoes: Tree, t: Array) -> Tree:
        t = t if echoes is None else t + echoes[0]
        around = [] if echoes is None else [echoes_around(times, t) for times in echoes[1]]
        starts, now, around = lax.stop_gradient((past.rows.t, t, around))

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, key = (bounds[0] + bounds[1]) // 2, now
            for low, high in around:  # With a switch locked, a step goes on past its echo.
                key = jnp.clip(key, low, high)
            is_before = trees.read_row(starts, middle) <= key
            return trees.choose(is_before, (middle, bounds[1]), (bounds[0], middle))

        bounds = (jnp.zeros_like(past.cursor), past.cursor)
        index, _ = lax.while_loop(lambda b: b[1] - b[0] > 1, halve, bounds)
        computed = evaluate(trees.read_row(past.rows, index), t)
        return self.layout.unflatten(jnp.where(is_first, self.history(t, y0), computed))
