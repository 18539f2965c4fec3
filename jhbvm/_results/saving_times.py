"""States at given times, at the method's full order, without changing the trajectory.

The march keeps each step that contains one of the times. Afterwards a shorter step is taken from
the start of that one, with its polynomial as the guess.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from .._driver.grid import Interval
from .._driver.holding import Delayed, constant
from .._driver.scan import Carry, Options, Problem, after_jump, failing
from .._period.sinks import empty_sink, file_containing
from .._status import Stats, no_work, succeeded
from .._step.equation import Field, Solver, Step
from .._step.polynomial import Piece, evaluate, rebase
from .._step.tangent import lone_step
from .._tracing import trees
from .._tracing.kernel import fused
from .._tracing.trees import Tree
from .saving import Rows, Run


class _Errand(NamedTuple):
    """What it takes to reach one of the times."""

    offset: Array
    piece: Piece
    interval: Interval
    z: Tree
    reached: Array


class AtTimes(NamedTuple):
    ts: Array
    offsets: Array

    def prepare(self, options: Options, problem: Problem, y: Array) -> Tree:
        keys = jnp.sort(self._keys(problem))
        sink = empty_sink(len(keys), y, options.solver.scheme.s)
        filer = Partial(file_containing, jnp.append(keys, jnp.inf))
        return ("z", "interval"), (sink, filer)

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        if len(self.ts) == 0:
            return Rows(self.ts, self.offsets, run.end.shown[None][:0], 0), run.end
        errands = self._errands(run)
        visit = functools.partial(_visit_all, run.options.solver)
        tolerable = run.problem.mesh.tolerable(run.end.course.peak, run.end.course)
        count = len(self.ts)
        ys = jax.ShapeDtypeStruct((count, run.end.shown.size), run.end.shown.dtype)
        report = trees.shapes_of((jnp.zeros(count, int), no_work()))
        problem = run.problem._replace(filers={})
        ys, (statuses, work) = fused(visit, (problem, tolerable, errands), (ys, report))
        return Rows(self.ts, self.offsets, ys, count), _with_outcomes(
            run.end, errands, statuses, work
        )

    def _keys(self, problem: Problem) -> Array:
        """Distances from the origin, whichever way time runs. Round-off past t1 counts as t1."""
        keys = jnp.minimum(jnp.abs(self.offsets), jnp.abs(problem.plan.offset1))
        # XLA would sort constant times while it compiles, and is very slow at that.
        return lax.optimization_barrier(lax.stop_gradient(keys))

    def _errands(self, run: Run) -> _Errand:
        sink, plan = run.end.sinks["save"], run.problem.plan
        rank = jnp.argsort(jnp.argsort(self._keys(run.problem)))
        # A step is filed under the first time that it contains, and serves those that follow.
        filed = jnp.where(sink.rows.h != 0, jnp.arange(len(sink.rows.h)), 0)
        pieces = jax.tree.map(lambda x: x[lax.cummax(filed)[rank]], sink.rows)
        period = pieces.period.astype(int)
        interval, z = jax.tree.map(
            lambda x: x[period], (run.summaries["interval"], run.summaries["z"])
        )
        # With no step to go by, only the start itself can be wanted.
        is_void = pieces.h == 0
        pieces = pieces._replace(
            t=jnp.where(is_void, plan.offset0 - interval.offset, pieces.t),
            y=jnp.where(is_void[:, None], run.start.x.y[None], pieces.y),
        )
        return _Errand(self.offsets, pieces, interval, z, reached=rank < sink.cursor)


def _visit_all(solver: Solver, args: tuple[Problem, Array, _Errand]) -> Tree:
    problem, tolerable, errands = args
    ys, statuses, work = lax.map(functools.partial(_visit, solver, problem, tolerable), errands)
    return ys, (
        statuses,
        Stats(*(lax.scan(lambda a, b: (a + b, None), 0 * x[0], x)[0] for x in work)),
    )


def _visit(solver: Solver, problem: Problem, tolerable: Array, errand: _Errand) -> Tree:
    piece, interval = errand.piece, errand.interval
    t = errand.offset - interval.offset
    if isinstance(problem.holding, Delayed):  # Its z is only as good as the polynomial.
        y, status, work = evaluate(piece, t), jnp.zeros((), int), no_work()
    else:
        field = Field(problem.f, problem.linear_solve, interval.start, constant(errand.z))
        step = Step(field, piece.t, piece.y, t - piece.t)
        guess = rebase(solver.rule, piece.gamma, 0.0, step.h / jnp.where(piece.h == 0, 1, piece.h))
        y, outcome = lone_step(solver, step, guess, tolerable, errand.reached)
        status, work = jnp.where(errand.reached, outcome.status, 0), outcome.work
    slack = problem.plan.clock.slack(errand.offset)
    on_sample = errand.reached & interval.closed & (t >= interval.length - slack)
    n = problem.plan.begin.n + piece.period.astype(int) + 1
    return after_jump(problem.jump, n, interval.stop, y, on_sample), status, work


def _with_outcomes(end: Carry, errands: _Errand, statuses: Array, work: Stats) -> Carry:
    """If a side step failed, the solve is good only up to the start of the first that did."""
    starts = lax.stop_gradient(errands.interval.offset + errands.piece.t)
    first = jnp.argmin(jnp.where(succeeded(statuses), jnp.inf, jnp.abs(starts)))
    failed = ~succeeded(statuses[first])
    end = end._replace(
        course=end.course._replace(stats=trees.add(end.course.stats, work)),
        offset=jnp.where(failed, starts[first], end.offset),
    )
    return failing(end, failed, statuses[first])
