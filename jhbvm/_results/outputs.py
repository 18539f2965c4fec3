"""The user's `output` at each saved time, for which z must be found again."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inspect.dependence import dependence
from .._inspect.user import trace_users
from .._memory.delay import Delayed, StoredSteps
from .._memory.protocol import Reading
from .._memory.window import Windowed
from .._trees import Tree, choose
from .dense import Dense, pieces_at
from .saving import Rows, Run, is_at_start

_MOST_DRAWN = 64


def outputs_at(
    run: Run, fn: Any, rows: Rows, side: str, dense: Dense | None, is_good: Array
) -> Tree:
    """Also which of their entries are held. `fn` takes (t, y, z). A row that is not good gets the
    first state, to keep NaN out of it."""
    span = run.problem.span
    ts, offsets = choose(is_good, rows[:2], (span.t0, span.offset0))
    ys = jnp.where(is_good[:, None], rows.ys, run.start.report.y[None])
    sources = run.log.source.parts

    def z_of(index: int) -> Tree:
        if sources[index]:
            return _held(run, index, offsets, side)
        # That of a window is in the state.
        is_window = isinstance(run.problem.memory.parts[index], Windowed)
        return None if is_window else _delayed(run, index, dense, offsets, side)

    parts = [z_of(index) for index in range(len(sources))]
    zs = run.problem.memory.structure.unflatten(parts)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (ts, ys, zs))
    traced = trace_users(fn, *like)
    is_delayed = [
        int(not x) for x, z in zip(sources, parts, strict=True) for _ in jax.tree.leaves(z)
    ]
    varying = (np.ravel(x)[:_MOST_DRAWN] for x in dependence(traced, 1, 1, is_delayed))
    return traced.map(traced, ts, ys, zs), tuple(tuple((x == 0).tolist()) for x in varying)


def _held(run: Run, index: int, offsets: Array, side: str) -> Tree:
    segment = run.segments_at(offsets, side)[0]
    z = jax.tree.map(lambda x: x[segment], run.log.source.parts[index].z)
    is_before = is_at_start(run, offsets) & (side == "left")
    return jax.vmap(choose, (0, None, 0))(is_before, run.start.held[index].z, z)


def _delayed(run: Run, index: int, dense: Any, offsets: Array, side: str) -> Tree:
    """From the steps of this solve, or within a delay of its start from what it began with."""
    span, part = run.problem.span, run.problem.memory.parts[index]
    assert isinstance(part, Delayed)
    held, instant = part.stored(cast(StoredSteps, run.start.held[index])), run.start.instants[index]
    tau = span.clock.period if part.spacing is None else part.spacing
    following = instant._replace(n=instant.n + 1, offset=instant.offset + tau)
    sampled = part.sample(held, Reading(following, held.z, (), jnp.zeros(())))
    periods = (held, instant.offset), (sampled, following.offset)
    earlier = [jax.vmap(part.source(own, since))(offsets - since) for own, since in periods]
    keys = offsets + span.clock.slack(offsets) * (1 if side == "right" else -1)
    is_inside = keys - tau >= span.offset0
    ago = jnp.where(is_inside, offsets - tau, span.offset0)
    computed = jax.vmap(part.read)(pieces_at(dense, ago, side), ago)
    known = jax.vmap(choose)(keys < following.offset, *earlier)
    return jax.vmap(choose)(is_inside, part.layout.unflatten(computed), known)
