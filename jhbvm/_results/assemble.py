"""The compiled part of `solve`: set up, integrate, and shape the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .._arguments.solver import suited_to
from .._driver import bars
from .._driver.model import Model, set_up, state_of
from .._driver.plan import Plan
from .._driver.scan import Carry, Options, Problem, integrate
from .._period.sinks import Sink
from .._status import succeeded
from .._tracing.cache import compile_once
from .._tracing.poison import poison
from .._tracing.trees import Tree
from .dense import make_dense
from .messages import Limits, settings_of
from .saving import Rows, Run, all_steps
from .shapes import Shapes
from .solution import Solution

# With fewer periods than this, progress is reported from each step, which costs some speed.
_FEW_PERIODS = 20


class Wishes(NamedTuple):
    shapes: Shapes
    progress: bool
    limits: Limits


@compile_once
def compiled_solve(
    model: Model, options: Options, wishes: Wishes, plan: Plan, y0: Tree, valid: Array | bool
) -> tuple[Solution, Array]:
    """The solution, and how many of its rows are not padding."""
    problem, start = set_up(model, plan, y0, valid)
    options = options._replace(solver=suited_to(options.solver, problem.f, model.layout.size))
    options, problem, start = _attach_sinks(options, problem, start, wishes)
    run = Run(options, problem, start, *integrate(options, problem, start))
    if wishes.progress:
        bars.close_bar(run.end.sinks["progress"].cursor)
    rows, end = wishes.shapes.saver.rows(run)
    return _solution(model, run._replace(end=end), rows, wishes), jnp.asarray(rows.filled)


def _attach_sinks(
    options: Options, problem: Problem, start: Carry, wishes: Wishes
) -> tuple[Options, Problem, Carry]:
    keep, saved = wishes.shapes.saver.prepare(options, problem, start.x.y)
    attached = {} if saved is None else {"save": saved}
    if wishes.shapes.dense_capacity is not None:
        attached["dense"] = all_steps(
            wishes.shapes.dense_capacity, start.x.y, options.solver.scheme.s
        )
        keep = (*keep, "interval")
    sinks = {name: sink for name, (sink, _) in attached.items()}
    filers = {name: filer for name, (_, filer) in attached.items()}
    if wishes.progress:
        sinks["progress"] = Sink(bars.open_bar("solve"), rows=None)
        options = options._replace(after_period=_report_progress)
        if options.periods < _FEW_PERIODS:
            filers["progress"] = Partial(bars.file_progress, _span(problem.plan))
    return options._replace(keep=keep), problem._replace(filers=filers), start._replace(sinks=sinks)


def _span(plan: Plan) -> tuple[Array, Array]:
    return lax.stop_gradient((jnp.abs(plan.offset0), jnp.abs(plan.offset1 - plan.offset0)))


def _report_progress(problem: Problem, carry: Carry) -> Carry:
    reached = jnp.abs(carry.offset) + problem.plan.clock.slack(carry.offset)
    shown = carry.sinks["progress"].cursor
    shown, _ = bars.file_progress(_span(problem.plan), shown, 0, reached, reached)
    return carry._replace(sinks={**carry.sinks, "progress": Sink(shown, rows=None)})


def _solution(model: Model, run: Run, rows: Rows, wishes: Wishes) -> Solution:
    layout, plan, end = model.layout, run.problem.plan, run.end
    ok = succeeded(end.course.status)
    causes = (run.problem._replace(filers={}), run.start._replace(sinks={}), rows.ts)
    wire = poison(jnp.zeros((), layout.dtype), ~ok, causes)
    y1, y = poison((end.shown, end.x.y), ~ok, wire)

    ts, offsets, ys = (column[: wishes.shapes.rows] for column in rows[:3])
    is_padding = jnp.arange(len(ts)) >= rows.filled
    is_good = jnp.abs(offsets) <= jnp.abs(end.offset) + plan.clock.slack(end.offset)
    ys = poison(ys, ~ok & ~is_good & ~is_padding, wire)
    if wishes.shapes.rows is None:
        ts, ys = jnp.where(is_padding, jnp.nan, ts), jnp.where(is_padding[:, None], jnp.nan, ys)

    course = lax.stop_gradient(end.course)
    t_fail = lax.stop_gradient(plan.t0 + (end.offset - plan.offset0))
    return Solution(
        ts=ts.astype(layout.dtype),
        ys=layout.unflatten(ys),
        y1=layout.unflatten(y1),
        ok=ok,
        status=course.status,
        t_fail=jnp.where(ok, jnp.inf, t_fail).astype(layout.dtype),
        stats=course.stats,
        state=state_of(end._replace(x=end.x._replace(y=y)), model),
        _dense=None if wishes.shapes.dense_capacity is None else make_dense(run, wire),
        _was_stiff=course.stiff,
        _layout=layout,
        _settings=settings_of(run.options.solver, wishes.limits),
    )
