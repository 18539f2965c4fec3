"""The piecewise polynomial behind `Solution.evaluate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.nan import nan_where
from .._inputs.output import coarser_precision
from .._memory.clock import Span, is_between
from .._method.polynomial import Piece, state_at
from .saving import Run

_MOST_ROUNDING = 1e-3  # Of the span, when times are converted to 32 bits.


class Dense(NamedTuple):
    """All the steps of a solve."""

    pieces: Piece  # The steps, with t counted from the origin of the clock.
    filled: Array
    span: Span
    reached: Array
    last: Array  # The last good state.
    failure: Array  # Gives NaN derivatives to what lies past a failure.


def make_dense(run: Run, failure: Array) -> Dense:
    """Return the steps that a run has saved, with their times counted from the origin."""
    span, buffer = run.problem.span, run.end.buffers["dense"]
    offset = span.interval(buffer.rows.period).offset
    pieces = buffer.rows._replace(t=offset + buffer.rows.t)
    return Dense(pieces, buffer.cursor, span, run.reached, run.end.report.y, failure)


@jax.jit
def _offsets(span: Span, ts: Array) -> Array:
    offsets, eps = ts.astype(float) - span.clock.origin, coarser_precision(ts)
    return offsets if eps is None else span.snapped(offsets, eps)


def require_inside(span: Span, ts: np.ndarray) -> None:
    """Refuse times that lie outside the span, or that its dtype cannot resolve."""
    rounding = np.abs(ts - ts.astype(span.t0.dtype)).max(initial=0)
    if rounding > _MOST_ROUNDING * abs(float(span.offset1 - span.offset0)) > 0:
        raise ValueError(
            f"{span.t0.dtype} cannot resolve t = {ts[0]}. Count time from nearer the start, or use "
            "jax_enable_x64."
        )
    offsets = _offsets(span, jnp.asarray(ts))
    inside = np.asarray(is_between(offsets, span.offset0, span.offset1, span.clock.slack(offsets)))
    if not inside.all():
        t, ends = ts[~inside][0], [float(span.t0), float(span.t1)]
        raise ValueError(f"t = {t} is outside the span {ends}. Solve over a longer one.")


@jax.jit
def interpolate(dense: Dense, ts: Array) -> Array:
    """Return the flat states at a 1-D array of times. They are NaN outside the span, or past a
    failure."""
    offsets = _offsets(dense.span, ts)
    good = is_between(offsets, dense.span.offset0, dense.reached, dense.span.clock.slack(offsets))
    offsets = jnp.where(good, offsets, dense.span.offset0)
    pieces = pieces_at(dense, offsets, "right")
    # There is no step after the end, but there may be a jump at it.
    jump = dense.last[None] - jax.vmap(state_at, (0, None))(pieces, dense.reached)
    is_at_end = jnp.abs(offsets) + dense.span.clock.slack(offsets) >= jnp.abs(dense.reached)
    ys = jax.vmap(state_at)(pieces, offsets) + jnp.where(is_at_end[:, None], jump, 0)
    return nan_where(~good, ys, (dense.failure, ts))


def pieces_at(dense: Dense, offsets: Array, side: str) -> Piece:
    """Return the step that holds each offset. At a sample, it takes the step on that side."""
    is_filled = jnp.arange(len(dense.pieces.t)) < dense.filled
    starts = jnp.where(is_filled, jnp.abs(dense.pieces.t), jnp.inf)
    keys = jnp.abs(offsets) + dense.span.clock.slack(offsets) * (1 if side == "right" else -1)
    index = jnp.searchsorted(*lax.stop_gradient((starts, keys)), side="right") - 1
    return jax.tree.map(lambda x: x[jnp.maximum(index, 0)], dense.pieces)
