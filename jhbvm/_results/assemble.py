"""The compiled part of `solve`: set up, integrate, and shape the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .. import _accelerate as accelerate
from .. import _interrupt, _progress
from .._autodiff.nan import nan_where
from .._driver.problem import Carry, Pause, Problem, Solver
from .._driver.resolution import require_resolved
from .._inputs import checks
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
_MANY_STEPS = 2**16  # In one period. With fewer, that of a small program is soon over.


class Progress(NamedTuple):
    """What a solve that has paused goes on from."""

    carry: Carry
    kept: dict[str, Tree]


class Result(NamedTuple):
    solution: Solution
    rows: Array  # How many are not padding.
    # Only if it may pause:
    progress: Progress | None = None
    is_finished: Array | None = None
    ballast: Array | None = None


def solve_from(
    problem: Problem,
    solver: Solver,
    output: Output,
    y0: Tree,
    earlier: Progress | None = None,
    pause: Pause | None = None,
) -> Result:
    problem, solver, start = set_up(problem, solver, y0)
    times = Times.of(problem.span, output) if output.save == "times" else None
    problem, solver, start = _with_buffers(problem, solver, start, output, times)
    first = start if earlier is None else earlier.carry._replace(n=start.n, interval=start.interval)
    solver = solver._replace(pause=pause and pause._replace(since=first.control.work))
    end, kept = accelerate.integrate(problem, solver, first)
    if earlier is not None:
        is_earlier = jnp.arange(solver.periods) < first.completed
        kept = jax.vmap(choose)(is_earlier, earlier.kept, kept)
    is_finished = ~succeeded(end.control.status) | (start.n + end.completed > problem.span.end.n)
    if output.progress:
        _progress.close_bar(end.buffers["progress"].cursor, is_finished)
    run = Run(problem, solver, start, require_resolved(problem, start, end), kept)
    if times is None:
        rows, last = _ROWS[output.save](run), run.end
    else:
        rows, last = at_times(run, times, is_finished)
    solution = _solution(run._replace(end=last), rows, output, end.completed > first.completed)
    result = Result(solution, jnp.asarray(rows.filled))
    if pause is None:
        return result
    ballast = _interrupt.ballast(end.completed) if solver.mesh.capacity > _MANY_STEPS else None
    return result._replace(progress=Progress(end, kept), is_finished=is_finished, ballast=ballast)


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
    delayed = None if start.held.present is None else start.held
    values = sum(x.size for x in jax.tree.leaves((buffers, delayed)))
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
        _overrun=end.overrun,
        _layout=layout,
        _settings=settings_of(run.solver, output.max_periods),
    )
