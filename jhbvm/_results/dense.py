"""The piecewise polynomial behind `Solution.evaluate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import nan_where
from .._memory.clock import Resolution
from .._method.polynomial import Piece, evaluate
from .saving import Run


class Dense(NamedTuple):
    pieces: Piece  # With t counted from the origin.
    filled: Array
    resolution: Resolution
    origin: Array
    offset0: Array
    offset1: Array
    reached: Array
    last: Array  # The last good state.
    failure: Array  # Gives NaN derivatives to what lies past a failure.


def make_dense(run: Run, failure: Array) -> Dense:
    span, buffer = run.problem.span, run.end.buffers["dense"]
    offset = span.interval(buffer.rows.period).offset
    return Dense(
        pieces=buffer.rows._replace(t=offset + buffer.rows.t),
        filled=buffer.cursor,
        resolution=span.resolution,
        origin=span.t0 - span.offset0,
        offset0=span.offset0,
        offset1=span.offset1,
        reached=jnp.where(run.end.control.status == 0, span.offset1, run.end.offset),
        last=run.end.y1,
        failure=failure,
    )


def is_inside(dense: Dense, offset: Array, end: Array) -> Array:
    slack = dense.resolution.slack(offset)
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
    keys = jnp.abs(offsets) + dense.resolution.slack(
        offsets
    )  # At a sample, take the step after it.
    index = jnp.searchsorted(*lax.stop_gradient((starts, keys)), side="right") - 1
    pieces = jax.tree.map(lambda x: x[jnp.maximum(index, 0)], dense.pieces)
    ys = jax.vmap(evaluate)(pieces, offsets)
    # There is no step after the end, but there may be a jump at it.
    jump = dense.last[None] - jax.vmap(evaluate, (0, None))(pieces, dense.reached)
    ys += jnp.where((keys >= jnp.abs(dense.reached))[:, None], jump, 0)
    return nan_where(~good, ys, (dense.failure, ts))
