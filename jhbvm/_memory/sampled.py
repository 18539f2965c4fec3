"""`Floor`, `Samples` and `Event`: a reading is queued, the lags pick from the queue, `update` makes
z of them, and after any latency that takes effect."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._autodiff.nan import call_guarded
from .._inspect.tables import doubt_about
from .._layout import describe
from .._method.method import Method
from .._trees import Tree, static
from .base import Held, Memory, flat_history
from .clock import Interval, Tick


class Row(NamedTuple):
    value: Tree
    impulse: Array | None


class Coming(NamedTuple):
    z: Tree
    offset: Array  # At which it takes effect.
    is_pending: Array


class Sampled(Memory):
    lags: int | tuple[int, ...] = static(default=0)
    update: Any = None  # Once traced: (n, t, the readings, the z of the others, its own) -> its own
    init: Any = None
    history: Any = None
    latency: Any = None
    values: Tree = None
    impulses: Any = None

    @property
    def depth(self) -> int:
        return max(jax.tree.leaves(self.lags))

    @property
    def reading_types(self) -> Tree:
        if self.values is not None:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape[1:], self._dtype_for(x)), self.values
            )
        rows = () if isinstance(self.lags, int) else (len(self.lags),)
        return jax.tree.map(lambda x: x.update(shape=(*rows, *x.shape)), self.layout.types)

    def start(self, method: Method, first: Interval, y0: Array) -> tuple[Self, Held]:
        ages = jnp.arange(1, self.depth + 1 + (self.latency is not None), dtype=float)
        times = first.start + (first.at - ages) * first.length
        past = jax.vmap(flat_history(self.history, self.layout), (0, None))(times, y0)
        is_late = self.latency is not None and self.update is None
        z = self.lagged(Held(past=past[1:]), past[0]) if is_late else None
        held = Held(past=past[: self.depth] if self.depth else None)
        values = jax.tree.map(lambda x: jnp.asarray(x, self._dtype_for(x)), self.values)
        new = self._replace(history=None, values=values)
        if self.impulses is not None:
            flat = jax.vmap(lambda row: self.layout.flatten(row, "Each row of impulses"))
            new = new._replace(impulses=flat(self.impulses))
        if self.values is not None:
            z = new.row(jnp.zeros((), int)).value
        return new, held._replace(z=self.lagged(held, y0) if z is None else z)

    def row(self, n: Array) -> Row:
        tables = Row(self.values, self.impulses)
        return jax.tree.map(lambda table: jnp.take(table, n, axis=0, mode="clip"), tables)

    def sample(self, held: Held, tick: Tick, reading: Array, others: Tree) -> Held:
        z = seen = self.lagged(held, reading) if self.values is None else tick.row.value
        args = tick.n, tick.t, seen, others
        if self.update is not None:
            z = call_guarded(self.update, *args, held.z)
        held = held._replace(
            past=None if held.past is None else _queue(held, reading)[:-1],
            doubt=held.doubt and doubt_about(self.update, args, held.z, held.doubt),
        )
        if self.latency is None:
            return held._replace(z=z)
        return held._replace(coming=Coming(z, tick.offset + self.latency, jnp.asarray(True)))

    def lagged(self, held: Held, reading: Array) -> Tree:
        queue, lags = _queue(held, reading), self.lags
        picked = queue[lags] if isinstance(lags, int) else jnp.stack([queue[lag] for lag in lags])
        return self.layout.unflatten(picked)

    def describe(self, method: Method) -> str:
        latency = "" if self.latency is None else "a latency, "
        return (
            f"samples, {latency}lags={self.lags} and {'no' if self.update is None else 'an'} update"
        )

    def _dtype_for(self, table: Any) -> Any:
        is_real = jnp.issubdtype(table.dtype, jnp.floating)
        return self.layout.dtype if is_real else jnp.result_type(table)


class Triggered(Sampled):
    """An `Event`."""

    condition: Any = None
    direction: int = static(default=0)
    terminal: bool = static(default=False)
    max_events: int = static(default=1)

    def describe(self, method: Method) -> str:
        return f"an Event and {'no' if self.update is None else 'an'} update"


def conformed(z: Tree, like: Tree) -> Tree:
    try:
        return jax.tree.map(
            lambda x, y: jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape), z, like
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"update must return a z shaped like the one it is given: init is {describe(z)}"
            f", but update returns {describe(like)}. Change one to match the other."
        ) from None


def _queue(held: Held, reading: Array) -> Array:
    return reading[None] if held.past is None else jnp.concatenate([reading[None], held.past])
