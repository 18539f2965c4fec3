"""From a run and its rows to a `Solution`, with NaN for what failed and for padding."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import nan_where
from .._inputs.flat import on_flat
from .._inputs.output import Output
from .._inputs.resuming import state_of
from .._inputs.times import Bookmark, first_bookmark
from .._status import Stats, succeeded
from .._trees import Tree, inexact_part, merge
from .dense import make_dense
from .messages import settings_of
from .outputs import outputs_at
from .saving import Rows, Run, event_times
from .solution import Solution


def solution_of(run: Run, rows: Rows, output: Output, has_marched: Array) -> Solution:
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
        state=state._replace(bookmark=_bookmark(run) if output.may_stop else None),
        _dense=dense if output.dense else None,
        _was_stiff=control.stiff,
        _figures=end.figures,
        _layout=layout,
        _side=output.side,
        _held=held,
        _settings=settings_of(run.solver, output.max_periods),
    )


def _saved(run: Run, rows: Rows, output: Output, dense: Tree, failure: Array) -> Tree:
    """The times, the states, the outputs, and which of those are held."""
    ok, reached, clock = (
        succeeded(run.end.control.status),
        run.end.position.offset,
        run.problem.span.clock,
    )
    rows = jax.tree.map(lambda x: x[: output.rows] if jnp.ndim(x) else x, rows)
    is_padding = jnp.arange(len(rows.ts)) >= rows.filled
    is_past = ~(jnp.abs(rows.offsets) <= jnp.abs(reached) + clock.slack(reached)) & ~is_padding
    is_lost, is_blank = ~ok & is_past, is_padding | (ok & is_past & output.may_stop)
    outputs, held = None, ()
    if output.fn is not None:
        fn = on_flat(output.fn, run.problem.layout, run.problem.memory)
        outputs, held = outputs_at(run, fn, rows, output.side, dense, ~is_lost & ~is_blank)
    floats = nan_where(is_lost, inexact_part((rows.ys, outputs)), failure)
    if output.rows is None or output.may_stop:
        floats = jax.tree.map(
            functools.partial(jax.vmap(lambda blank, x: jnp.where(blank, jnp.nan, x)), is_blank),
            floats,
        )
    ts = jnp.where(is_padding, jnp.nan, rows.ts) if output.rows is None else rows.ts
    return ts, *merge(floats, (rows.ys, outputs)), held


def _bookmark(run: Run) -> Bookmark:
    """Only the run knows where a terminal event has left it."""
    numbers = [
        instant.n for i, instant in enumerate(run.end.instants) if i not in run.problem.events
    ]
    if not numbers:
        return first_bookmark(run.final[0])
    n = numbers[0] if len(numbers) == 1 else jnp.stack(numbers)
    return Bookmark(run.problem.span.clock.origin, run.final[0], n, run.end.position.fraction == 0)
