"""The compiled part of `solve`: set up, integrate, and shape the result."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _accelerate as accelerate
from .. import _progress
from .. import _trees as trees
from .._autodiff.nan import nan_where
from .._driver.problem import Carry, Problem, Solver
from .._inputs.cache import compile_once
from .._inputs.problem import set_up, state_of
from .._integrate.buffers import Buffer, EveryStep, empty_buffer
from .._status import Stats, succeeded
from .._trees import Tree
from .dense import make_dense
from .messages import settings_of
from .output import Output
from .saving import Rows, Run
from .solution import Solution


@compile_once
def compiled_solve(
    problem: Problem, solver: Solver, output: Output, y0: Tree, valid: Array | bool, earlier: Tree
) -> tuple[Solution, Array, Tree]:
    """The solution, how many of its rows are not padding, and its progress if it may pause.
    `earlier` is the progress of a call that did, or None."""
    problem, solver, start = _with_buffers(*set_up(problem, solver, y0, valid), output)
    first = start if earlier is None else earlier[0]._replace(n=start.n, interval=start.interval)
    end, kept = accelerate.integrate(problem, solver, first)
    if earlier is not None:
        is_earlier = jnp.arange(solver.periods) < first.completed
        kept = jax.vmap(trees.choose)(is_earlier, earlier[1], kept)
    if output.progress:
        _progress.close_bar(end.buffers["progress"].cursor)
    run = Run(problem, solver, start, end, kept)
    rows, last = output.save.rows(run)
    solution = _solution(run._replace(end=last), rows, output, end.completed > first.completed)
    return solution, jnp.asarray(rows.filled), None if solver.pause is None else (end, kept)


def _with_buffers(
    problem: Problem, solver: Solver, start: Carry, output: Output
) -> tuple[Problem, Solver, Carry]:
    y, span = start.point.y, lax.stop_gradient(problem.span)
    keep, saved = output.save.needs(problem, solver, y)
    wanted = {} if saved is None else {"save": saved}
    if output.dense_capacity is not None:
        pieces = empty_buffer(output.dense_capacity, y, solver.method.scheme.s)
        wanted["dense"] = pieces, EveryStep()
    if output.progress:
        wanted["progress"] = Buffer(_progress.open_bar("solve"), None), _progress.ShowProgress(span)
    return (
        dataclasses.replace(problem, save_rules={name: x[1] for name, x in wanted.items()}),
        dataclasses.replace(solver, keep=keep),
        start._replace(buffers={name: x[0] for name, x in wanted.items()}),
    )


def _solution(run: Run, rows: Rows, output: Output, has_marched: Array) -> Solution:
    layout, span, end = run.problem.layout, run.problem.span, run.end
    control = lax.stop_gradient(end.control)
    ok = succeeded(control.status)
    # What lies past a failure takes its NaN derivatives from this one number.
    failure = nan_where(~ok, jnp.zeros((), layout.dtype), (run.problem, run.start[:2], rows.ts))
    y1, y = nan_where(~ok, (end.y1, end.point.y), failure)

    ts, offsets, ys = (column[: output.rows] for column in rows[:3])
    is_padding = jnp.arange(len(ts)) >= rows.filled
    is_good = jnp.abs(offsets) <= jnp.abs(end.offset) + span.clock.slack(end.offset)
    ys = nan_where(~ok & ~is_good & ~is_padding, ys, failure)
    if output.rows is None:
        ts, ys = jnp.where(is_padding, jnp.nan, ts), jnp.where(is_padding[:, None], jnp.nan, ys)

    t_fail = lax.stop_gradient(span.t0 + (end.offset - span.offset0))
    last = end._replace(point=end.point._replace(y=y))
    return Solution(
        ts=ts.astype(layout.dtype),
        ys=layout.unflatten(ys),
        y1=layout.unflatten(y1),
        ok=ok,
        status=control.status,
        t_fail=jnp.where(ok, jnp.inf, t_fail).astype(layout.dtype),
        stats=Stats(*control.work),
        state=state_of(run.problem, run.solver, last, has_marched),
        _dense=None if output.dense_capacity is None else make_dense(run, failure),
        _was_stiff=control.stiff,
        _layout=layout,
        _settings=settings_of(run.solver, output.max_periods),
    )
