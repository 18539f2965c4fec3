"""The compiled part of `solve`: set up, integrate, and shape the result."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _accelerate as accelerate
from .. import _progress
from .._autodiff.nan import nan_where
from .._driver.problem import Carry, Problem, Solver
from .._inputs import checks
from .._inputs.cache import compile_once
from .._inputs.output import Output
from .._inputs.problem import set_up, state_of
from .._integrate.buffers import Buffer, EveryStep, empty_buffer
from .._status import Stats, succeeded
from .._trees import Tree, choose
from .dense import make_dense
from .messages import settings_of
from .saving import Rows, Run, at_end, at_samples, at_steps
from .saving_times import Times, at_times
from .solution import Solution

_ROWS = {"end": at_end, "samples": at_samples, "steps": at_steps}
# Calling the host from the loop over steps slows it, so a bar moves by periods if they are many.
_FEW_PERIODS = 20


@compile_once
def compiled_solve(
    problem: Problem, solver: Solver, output: Output, y0: Tree, earlier: Tree
) -> tuple[Solution, Array, Tree]:
    """The solution, how many of its rows are not padding, and its progress if it may pause.
    `earlier` is the progress of a call that did, or None."""
    problem, solver, start = set_up(problem, solver, y0)
    times = Times.of(problem.span, output.ts, output.offsets) if output.save == "times" else None
    problem, solver, start = _with_buffers(problem, solver, start, output, times)
    first = start if earlier is None else earlier[0]._replace(n=start.n, interval=start.interval)
    end, kept = accelerate.integrate(problem, solver, first)
    if earlier is not None:
        is_earlier = jnp.arange(solver.periods) < first.completed
        kept = jax.vmap(choose)(is_earlier, earlier[1], kept)
    if output.progress:
        _progress.close_bar(end.buffers["progress"].cursor)
    run = Run(problem, solver, start, end, kept)
    rows, last = (_ROWS[output.save](run), end) if times is None else at_times(run, times)
    solution = _solution(run._replace(end=last), rows, output, end.completed > first.completed)
    return solution, jnp.asarray(rows.filled), None if solver.pause is None else (end, kept)


def _with_buffers(
    problem: Problem, solver: Solver, start: Carry, output: Output, times: Times | None
) -> tuple[Problem, Solver, Carry]:
    y, s, span = start.point.y, solver.method.scheme.s, lax.stop_gradient(problem.span)
    buffers: dict[str, Buffer] = {}
    rules: dict[str, Tree] = {}
    if times is not None:
        buffers["times"], rules["times"] = empty_buffer(len(times.ts), y, s), times.rule(span)
    if output.save == "steps":
        buffers["steps"], rules["steps"] = empty_buffer(output.capacity, y, None), EveryStep()
    if output.dense:
        buffers["dense"], rules["dense"] = empty_buffer(output.capacity, y, s), EveryStep()
    if output.progress:
        buffers["progress"] = Buffer(_progress.open_bar("solve"), None)
        problem = problem._replace(on_period={"progress": Partial(_progress.show_time, span)})
        if solver.periods < _FEW_PERIODS:
            rules["progress"] = Partial(_progress.show_step, span)
    values = sum(x.size for x in jax.tree.leaves((buffers, start.held)))
    checks.room(values + (output.save == "samples") * solver.periods * (y.size + 3))
    solver = solver._replace(keep={"samples": ("y",), "times": ("z",)}.get(output.save, ()))
    return problem._replace(save_rules=rules), solver, start._replace(buffers=buffers)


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
        _dense=make_dense(run, failure) if output.dense else None,
        _was_stiff=control.stiff,
        _layout=layout,
        _settings=settings_of(run.solver, output.max_periods),
    )
