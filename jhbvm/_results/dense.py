"""The piecewise polynomial behind `Solution.evaluate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._driver.grid import Clock
from .._step.polynomial import Piece, evaluate
from .._tracing.poison import poison
from .saving import Run


class Dense(NamedTuple):
    pieces: Piece  # With t counted from the origin.
    filled: Array
    clock: Clock
    origin: Array
    offset0: Array
    offset1: Array
    reached: Array
    last: Array  # The last good state.
    wire: Array  # NaN derivatives for what lies past a failure.


def make_dense(run: Run, wire: Array) -> Dense:
    plan, sink, intervals = run.problem.plan, run.end.sinks["dense"], run.summaries["interval"]
    offset = intervals.offset[sink.rows.period.astype(int)]
    return Dense(
        pieces=sink.rows._replace(t=offset + sink.rows.t),
        filled=sink.cursor,
        clock=plan.clock,
        origin=plan.t0 - plan.offset0,
        offset0=plan.offset0,
        offset1=plan.offset1,
        reached=jnp.where(run.end.course.status == 0, plan.offset1, run.end.offset),
        last=run.end.shown,
        wire=wire,
    )


def is_inside(dense: Dense, offset: Array, end: Array) -> Array:
    slack = dense.clock.slack(offset)
    return (offset >= jnp.minimum(dense.offset0, end) - slack) & (
        offset <= jnp.maximum(dense.offset0, end) + slack
    )


@jax.jit
def interpolate(dense: Dense, ts: Array) -> Array:
    """The flat states at a 1-D array of times. They are NaN outside the span, or past a failure."""
    offsets = ts.astype(float) - dense.origin
    good = is_inside(dense, offsets, dense.reached)
    offsets = jnp.where(good, offsets, dense.offset0)
    starts = jnp.where(
        jnp.arange(len(dense.pieces.t)) < dense.filled, jnp.abs(dense.pieces.t), jnp.inf
    )
    keys = jnp.abs(offsets) + dense.clock.slack(offsets)  # At a sample, take the step after it.
    index = jnp.searchsorted(*lax.stop_gradient((starts, keys)), side="right") - 1
    pieces = jax.tree.map(lambda x: x[jnp.maximum(index, 0)], dense.pieces)
    ys = jax.vmap(evaluate)(pieces, offsets)
    # There is no step after the end, but there may be a jump at it.
    jump = dense.last[None] - jax.vmap(evaluate, (0, None))(pieces, dense.reached)
    ys += jnp.where((keys >= jnp.abs(dense.reached))[:, None], jump, 0)
    return poison(ys, ~good, (dense.wire, ts))
