"""`Floor` and `Samples`: a reading is queued, the lags pick from the queue, `update` makes z."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .. import _trees as trees
from .._autodiff.nan import call_guarded
from .._inspect.closure import Closure
from .._inspect.tables import Doubt, doubt_about, reads_tables
from .._layout import Layout, as_arrays, describe
from .._method.method import Method
from .._trees import Tree, static
from .base import Held, Memory, flat_history
from .clock import Interval


class Sampled(Memory):
    layout: Layout = static()
    lags: int | tuple[int, ...] = static()
    update: Any = None
    init: Any = None
    history: Any = None

    @property
    def depth(self) -> int:
        return max(jax.tree.leaves(self.lags))

    def start(self, method: Method, args: Any, first: Interval, y0: Array) -> tuple[Self, Held]:
        times = first.start + (first.at - jnp.arange(1, self.depth + 1, dtype=float)) * first.length
        past = jax.vmap(flat_history(self.history, self.layout), (0, None))(times, y0)
        update, z = None, self.lagged(Held(past=past), y0)
        if self.update is not None:
            update, z = self._traced_update(method, args, z)
        traced = self._replace(update=update, init=None, history=None)
        doubt = Doubt.none(z) if update is not None and reads_tables(update) else None
        return traced, Held(z, past if self.depth else None, doubt=doubt)

    def sample(self, held: Held, n: Array, t: Array, reading: Array) -> Held:
        seen = self.lagged(held, reading)
        return Held(
            z=seen if self.update is None else call_guarded(self.update, n, t, seen, held.z),
            past=None if held.past is None else _queue(held, reading)[:-1],
            doubt=held.doubt and doubt_about(self.update, (n, t, seen), held.z, held.doubt),
        )

    def lagged(self, held: Held, reading: Array) -> Tree:
        queue, lags = _queue(held, reading), self.lags
        picked = queue[lags] if isinstance(lags, int) else jnp.stack([queue[lag] for lag in lags])
        return self.layout.unflatten(picked)

    def describe(self, method: Method) -> str:
        return f"samples, lags={self.lags} and {'no' if self.update is None else 'an'} update"

    def _traced_update(self, method: Method, args: Any, seen: Tree) -> tuple[Closure, Tree]:
        """z takes the shapes and types that `update` gives: `init=0` may stand for float zeros."""
        dtype, n, t = self.layout.dtype, jnp.zeros((), int), jnp.zeros((), float)

        def update(n: Array, t: Array, seen: Tree, z: Tree) -> Tree:
            return as_arrays(self.update(n, t.astype(dtype), seen, z, args), "The result of update")

        def conform(value: Any, result: Any) -> Array:
            is_float = jnp.issubdtype(result.dtype, jnp.floating)
            wanted = dtype if result.weak_type and is_float else result.dtype
            return jnp.broadcast_to(jnp.asarray(value, wanted), result.shape)

        z = seen if self.init is None else self.init
        for _ in range(3):  # One float among integers can take a few samples to spread.
            with jax.numpy_dtype_promotion("standard"):
                result = jax.eval_shape(lambda z: update(n, t, seen, z), z)
            if self.init is None and describe(result) != describe(seen):
                z = trees.zeros(result)
            try:
                z = jax.tree.map(conform, z, result)
            except (ValueError, TypeError):
                raise ValueError(
                    f"update must return a z shaped like the one it is given: init is {describe(z)}"
                    f", but update returns {describe(result)}. Change one to match the other."
                ) from None
        trace = method.tuning.trace
        return trace(lambda *a: jax.tree.map(conform, update(*a), result), n, t, seen, z), z


def _queue(held: Held, reading: Array) -> Array:
    return reading[None] if held.past is None else jnp.concatenate([reading[None], held.past])
