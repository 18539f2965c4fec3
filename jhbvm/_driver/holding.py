"""How z is made from samples of y. Every memory is one of the three classes here."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._arguments.layout import Layout
from .._period.sinks import Sink
from .._step.polynomial import evaluate
from .._tracing import trees
from .._tracing.closure import Closure
from .._tracing.poison import contained
from .._tracing.trees import Tree


class Held(NamedTuple):
    """All that a memory carries from one period to the next."""

    z: Tree = None
    past: Tree = None  # Earlier readings, newest first. For a delay, the last period's steps.
    present: Sink | None = None  # For a delay, this period's steps.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nothing:
    """A plain ODE."""

    def hold(self, held: Held, n: Array, t: Array, reading: Array) -> Held:
        """Take the n-th sample."""
        return held

    def source(self, held: Held, n: Array) -> Partial:
        """z as a function of the time since the n-th sample."""
        return constant(held.z)


def constant(z: Tree) -> Partial:
    return Partial(_constant, z)


def _constant(z: Tree, t: Array) -> Tree:
    return z


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampled(Nothing):
    """A reading is queued, the lags pick from the queue, and `update` turns them into z."""

    update: Closure | None
    lags: int | tuple[int, ...] = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})

    def hold(self, held: Held, n: Array, t: Array, reading: Array) -> Held:
        z = self.lagged(held, reading)
        if self.update is not None:
            z = contained(lambda call: call[0](*call[1:]), (self.update, n, t, z, held.z))
        return Held(z, None if held.past is None else _queue(held, reading)[:-1])

    def lagged(self, held: Held, reading: Array) -> Tree:
        queue, lags = _queue(held, reading), self.lags
        picked = queue[lags] if isinstance(lags, int) else jnp.stack([queue[lag] for lag in lags])
        return self.layout.unflatten(picked)


def _queue(held: Held, reading: Array) -> Array:
    return reading[None] if held.past is None else jnp.concatenate([reading[None], held.past])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Delayed(Nothing):
    """The sample is the whole of the last period. `held.z` keeps y0, the default history."""

    history: Closure  # (time since the sample, y0) -> y, one delay before the first period.
    layout: Layout = dataclasses.field(metadata={"static": True})

    def hold(self, held: Held, n: Array, t: Array, reading: Array) -> Held:
        return Held(held.z, past=held.present, present=jax.tree.map(jnp.zeros_like, held.present))

    def source(self, held: Held, n: Array) -> Partial:
        return Partial(Delayed._value, self, held.z, held.past, n == 0)

    def _value(self, y0: Array, past: Sink, is_first: Array, t: Array) -> Tree:
        starts = jax.lax.stop_gradient(past.rows.t)

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) // 2
            is_before = trees.read_row(starts, middle) <= t
            return trees.choose(is_before, (middle, bounds[1]), (bounds[0], middle))

        bounds = (jnp.zeros_like(past.cursor), past.cursor)
        index, _ = jax.lax.while_loop(lambda b: b[1] - b[0] > 1, halve, bounds)
        computed = evaluate(trees.read_row(past.rows, index), t)
        return self.layout.unflatten(jnp.where(is_first, self.history(t, y0), computed))
