"""From a run and its rows to a `Solution`, with NaN for what failed and for padding."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._autodiff.nan import nan_where
from .._inputs.flat import on_flat
from .._inputs.output import Output
from .._inputs.state import state_of
from .._inputs.times import Bookmark, first_bookmark
from .._inspect.dependence import dependence
from .._inspect.user import trace_users
from .._memory.delay import Delayed, StoredSteps
from .._memory.protocol import Reading
from .._memory.window import Windowed
from .._status import Stats, succeeded
from .._trees import Tree, choose, inexact_part, merge
from .dense import Dense, make_dense, pieces_at
from .messages import settings_of
from .saving import Rows, Run, event_times, is_at_start
from .solution import Solution

_MOST_DRAWN = 64


def solution_of(run: Run, rows: Rows, output: Output, has_marched: Array) -> Solution:
    """Return the `Solution` of a run. `has_marched` says whether this call took any step."""
    problem, end = run.problem, run.end
    layout, span, control = problem.layout, problem.span, lax.stop_gradient(end.control)
    ok = succeeded(control.status)
    # What lies past a failure takes its NaN derivatives from this one number.
    failure = nan_where(
        ~ok, jnp.zeros((), layout.dtype), (problem, run.solver.method, run.start[:2], rows.ts)
    )
    t_end = run.final[0].astype(layout.dtype)
    finals = t_end, end.report.y, end.report.integral, end.point.y
    t_end, y1, integral, y = nan_where(~ok, finals, failure)
    dense = make_dense(run, failure) if output.keeps_pieces else None

    ts, ys, outputs, held = _saved(run, rows, output, dense, failure)
    t_fail = lax.stop_gradient(span.t0 + (end.position.offset - span.offset0))
    state = state_of(problem, run.solver, end._replace(point=end.point._replace(y=y)), has_marched)
    return Solution(
        ts=ts.astype(layout.dtype),
        ys=layout.unflatten(ys),
        y1=layout.unflatten(y1),
        ok=ok,
        status=control.status,
        t_fail=jnp.where(ok, jnp.inf, t_fail).astype(layout.dtype),
        stats=Stats(*control.work),
        t_end=t_end,
        event_times=event_times(run),
        outputs=outputs,
        integral=problem.integral_layout and problem.integral_layout.unflatten(integral),
        state=state._replace(bookmark=_bookmark(run) if run.problem.memory.may_end_solve else None),
        _dense=dense if output.dense else None,
        _was_stiff=control.stiff,
        _figures=end.figures,
        _layout=layout,
        _side=output.side,
        _held=held,
        _settings=settings_of(run.solver, output.max_periods),
    )


def _saved(run: Run, rows: Rows, output: Output, dense: Tree, failure: Array) -> Tree:
    """Return the saved times, states and outputs, and which entries of the outputs are held."""
    ok, reached, clock = (
        succeeded(run.end.control.status),
        run.end.position.offset,
        run.problem.span.clock,
    )
    rows = jax.tree.map(lambda x: x[: output.shapes.rows] if jnp.ndim(x) else x, rows)
    is_padding = jnp.arange(len(rows.ts)) >= rows.filled
    is_past = ~(jnp.abs(rows.offsets) <= jnp.abs(reached) + clock.slack(reached)) & ~is_padding
    is_lost, is_blank = (
        ~ok & is_past,
        is_padding | (ok & is_past & run.problem.memory.may_end_solve),
    )
    outputs, held = None, ()
    if output.fn is not None:
        fn = on_flat(output.fn, run.problem.layout, run.problem.memory)
        outputs, held = outputs_at(run, fn, rows, output.side, dense, ~is_lost & ~is_blank)
    floats = nan_where(is_lost, inexact_part((rows.ys, outputs)), failure)
    if output.shapes.rows is None or run.problem.memory.may_end_solve:
        floats = jax.tree.map(
            functools.partial(jax.vmap(lambda blank, x: jnp.where(blank, jnp.nan, x)), is_blank),
            floats,
        )
    ts = jnp.where(is_padding, jnp.nan, rows.ts) if output.shapes.rows is None else rows.ts
    return ts, *merge(floats, (rows.ys, outputs)), held


def _bookmark(run: Run) -> Bookmark:
    """Return the bookmark of a run that a terminal event may have ended. Only the run knows where
    that is."""
    numbers = [
        instant.n for i, instant in enumerate(run.end.instants) if i not in run.problem.events
    ]
    if not numbers:
        return first_bookmark(run.final[0])
    n = numbers[0] if len(numbers) == 1 else jnp.stack(numbers)
    return Bookmark(run.problem.span.clock.origin, run.final[0], n, run.end.position.fraction == 0)


def outputs_at(
    run: Run, fn: Any, rows: Rows, side: str, dense: Dense | None, is_good: Array
) -> Tree:
    """Return the user's `output` at each saved time, and which of its entries are held. fn takes
    (t, y, z). A row that is not good gets the first state, to keep NaN out of it."""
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
    """Return the z that one sampled memory holds at each offset."""
    segment = run.segments_at(offsets, side)[0]
    z = jax.tree.map(lambda x: x[segment], run.log.source.parts[index].z)
    is_before = is_at_start(run, offsets) & (side == "left")
    return jax.vmap(choose, (0, None, 0))(is_before, run.start.held[index].z, z)


def _delayed(run: Run, index: int, dense: Any, offsets: Array, side: str) -> Tree:
    """Return the z of a delay at some offsets: from the steps of this solve, or within a delay of
    its start from what it began with."""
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
