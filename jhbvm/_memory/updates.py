"""Start the memories together, since each `update` sees the z of all."""

import functools

import jax.numpy as jnp
from jax import Array

from .. import _trees as trees
from .._inspect.tables import Doubt, reads_tables
from .._layout import describe
from .._method.method import Method
from .._trees import Tree
from .base import Held, Memories, replaced
from .clock import Interval
from .sampled import Coming, Sampled, conformed


def start(
    memories: Memories, method: Method, first: Interval, y0: Array
) -> tuple[Memories, tuple[Held, ...]]:
    """With their functions on flat states, and what they hold before any sample."""
    firsts = (
        first if x.spacing is None else first._replace(length=x.spacing) for x in memories.parts
    )
    pairs = zip(memories.parts, firsts, strict=True)
    started = [part.start(method, own, y0) for part, own in pairs]
    memories = memories._replace(parts=tuple(pair[0] for pair in started))
    parts, held = list(memories.parts), [pair[1] for pair in started]
    n, t, updating = jnp.zeros((), int), jnp.zeros((), float), memories.having("update")
    for i in sorted({*memories.having("init"), *updating}):
        held[i] = held[i]._replace(z=_first_z(parts[i], held[i].z))

    def update(i: int, n: Array, t: Array, seen: Tree, others: Tree, own: Tree) -> Tree:
        z = memories.structure.unflatten(replaced(others, i, own))
        return memories.parts[i].update(n, t.astype(y0.dtype), seen, z)

    for i in updating:
        inputs = n, t, parts[i].lagged(held[i], y0), memories.others(held, i, t, y0), held[i].z
        traced = method.tuning.trace(functools.partial(update, i), *inputs)
        parts[i] = parts[i]._replace(update=traced)
        held[i] = held[i]._replace(doubt=Doubt.none(held[i].z) if reads_tables(traced) else None)
    for i in memories.having("latency"):
        held[i] = held[i]._replace(coming=Coming(held[i].z, t, jnp.asarray(False)))
    parts = [x._replace(init=None) if isinstance(x, Sampled) else x for x in parts]
    return memories._replace(parts=tuple(parts)), tuple(held)


def _first_z(part: Sampled, reading: Tree) -> Tree:
    """`init`, or else the first reading if z is shaped like that, or else zeros."""
    like = reading if part.update is None else part.update.result_types
    if part.init is not None:
        return conformed(part.init, like)
    return conformed(reading, like) if describe(like) == describe(reading) else trees.zeros(like)
