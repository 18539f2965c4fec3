"""Start the memories. Each z takes the shapes and types that its `update` gives, so that `init=0`
may stand for an array of float zeros."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _trees as trees
from .._inspect.tables import Doubt, reads_tables
from .._layout import as_arrays, describe
from .._method.method import Method
from .._trees import Tree
from .base import Held, Memories, replaced
from .clock import Interval
from .sampled import Coming, Sampled

_ROUNDS = 3  # One float among integers can take a few samples to spread.


def start(
    memories: Memories, method: Method, args: Any, first: Interval, y0: Array
) -> tuple[Memories, tuple[Held, ...]]:
    """With the user's functions traced, and what they hold before any sample."""
    firsts = (
        first if x.spacing is None else first._replace(length=x.spacing) for x in memories.parts
    )
    pairs = zip(memories.parts, firsts, strict=True)
    started = [part.start(method, own, y0, args) for part, own in pairs]
    memories = memories._replace(parts=tuple(pair[0] for pair in started))
    parts, held = list(memories.parts), [pair[1] for pair in started]
    n, t, updating = jnp.zeros((), int), jnp.zeros((), float), memories.having("update")
    seen = {i: parts[i].lagged(held[i], y0) for i in updating}

    def update(i: int, n: Array, t: Array, seen: Tree, others: Tree, own: Tree) -> Tree:
        z = memories.structure.unflatten(replaced(others, i, own))
        result = memories.parts[i].update(n, t.astype(y0.dtype), seen, z, args)
        return as_arrays(result, "The result of update")

    def inputs(i: int) -> Tree:
        return n, t, seen[i], memories.others(held, i, t, y0), held[i].z

    for i in memories.having("init"):
        init = parts[i].init
        held[i] = held[i]._replace(z=init if i in updating else _conformed(init, held[i].z, y0))
    results = {}
    for i in updating * _ROUNDS:
        with jax.numpy_dtype_promotion("standard"):
            results[i] = jax.eval_shape(functools.partial(update, i), *inputs(i))
        is_new = parts[i].init is None and describe(results[i]) != describe(seen[i])
        z = trees.zeros(results[i]) if is_new else held[i].z
        held[i] = held[i]._replace(z=_conformed(z, results[i], y0))

    for i in updating:
        traced = method.tuning.trace(
            lambda *x, i=i: _conformed(update(i, *x), results[i], y0), *inputs(i)
        )
        parts[i] = parts[i]._replace(update=traced)
        held[i] = held[i]._replace(doubt=Doubt.none(held[i].z) if reads_tables(traced) else None)
    for i in memories.having("latency"):
        held[i] = held[i]._replace(coming=Coming(held[i].z, t, jnp.asarray(False)))
    parts = [x._replace(init=None) if isinstance(x, Sampled) else x for x in parts]
    return memories._replace(parts=tuple(parts)), tuple(held)


def _conformed(z: Tree, like: Tree, y0: Array) -> Tree:
    def conform(value: Any, result: Any) -> Array:
        is_float = jnp.issubdtype(result.dtype, jnp.floating)
        wanted = y0.dtype if result.weak_type and is_float else result.dtype
        return jnp.broadcast_to(jnp.asarray(value, wanted), result.shape)

    try:
        return jax.tree.map(conform, z, like)
    except (ValueError, TypeError):
        raise ValueError(
            f"update must return a z shaped like the one it is given: init is {describe(z)}"
            f", but update returns {describe(like)}. Change one to match the other."
        ) from None
