"""The user's `output` at each saved time, for which z must be found again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inspect.dependence import dependence
from .._inspect.user import trace_users
from .._layout import as_arrays
from .._trees import Tree, choose
from .dense import Dense, interpolate_at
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
    segment = run.segments_at(offsets, side)[0]
    parts = []
    for index, (held, kept) in enumerate(zip(run.start.held, run.kept.source.parts, strict=True)):
        if kept is None:
            assert dense is not None
            parts.append(_delayed(run, index, dense, offsets, side))
            continue
        z = jax.tree.map(lambda x: x[segment], kept.z)
        is_before = is_at_start(run, offsets) & (side == "left")
        parts.append(jax.vmap(choose, (0, None, 0))(is_before, held.z, z))
    zs = run.problem.memory.structure.unflatten(parts)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (ts, ys, zs))
    traced = trace_users(lambda *x: as_arrays(fn(*x), "The result of output"), *like)
    varying = dependence(
        traced,
        1,
        1,
        [
            int(kept is None)
            for kept, z in zip(run.kept.source.parts, parts, strict=True)
            for _ in jax.tree.leaves(z)
        ],
    )
    held = (np.ravel(x == 0) if x.size <= _MOST_DRAWN else [False] for x in varying)
    return traced.map(traced, ts, ys, zs), tuple(tuple(map(bool, x)) for x in held)


def _delayed(run: Run, index: int, dense: Dense, offsets: Array, side: str) -> Tree:
    """From the steps of this solve, or within a delay of its start from what it began with."""
    span, part = run.problem.span, run.problem.memory.parts[index]
    held, tick = run.start.held[index], run.start.ticks[index]
    tau = span.clock.period if part.spacing is None else part.spacing
    following = tick._replace(n=tick.n + 1, offset=tick.offset + tau)
    periods = (held, tick.offset), (part.sample(held, following, None, None), following.offset)
    earlier = [jax.vmap(part.source(own, since))(offsets - since) for own, since in periods]
    keys = offsets + span.clock.slack(offsets) * (1 if side == "right" else -1)
    is_inside = keys - tau >= span.offset0
    computed = interpolate_at(dense, jnp.where(is_inside, offsets - tau, span.offset0), side)
    by_row = jax.vmap(choose)
    return by_row(
        is_inside, part.layout.unflatten(computed), by_row(keys < following.offset, *earlier)
    )
