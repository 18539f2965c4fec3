"""The rows of a solution, for each value of `save`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._driver.scan import Carry, Options, Problem
from .._period.equal_steps import EqualSteps
from .._period.sinks import Filer, Sink, empty_sink, file_all
from .._tracing.trees import Tree


class Rows(NamedTuple):
    ts: Array
    offsets: Array  # The same times, from the origin.
    ys: Array
    filled: Array | int  # The rest are padding.


class Run(NamedTuple):
    """A finished integration."""

    options: Options
    problem: Problem
    start: Carry
    end: Carry
    summaries: dict[str, Tree]


class End(NamedTuple):
    def prepare(self, options: Options, problem: Problem, y: Array) -> Tree:
        """The summaries to keep, and the sink and filer to attach, if any."""
        return (), None

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        """Also the end of the run, since making the rows can take work, and can fail."""
        plan = run.problem.plan
        return Rows(plan.t1[None], plan.offset1[None], run.end.shown[None], 1), run.end


class AtSamples(NamedTuple):
    def prepare(self, options: Options, problem: Problem, y: Array) -> Tree:
        return ("y", "interval"), None

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        plan, interval = run.problem.plan, run.summaries["interval"]
        last = plan.end.n - plan.begin.n
        is_last = jnp.arange(run.options.periods) == last
        ts = jnp.where(is_last, plan.t1, interval.stop)
        offsets = jnp.where(is_last, plan.offset1, interval.offset + interval.length)
        return _after_first(run, Rows(ts, offsets, run.summaries["y"], last + 1)), run.end


class AtSteps(NamedTuple):
    capacity: int  # In steps.
    uniform: Any  # The steps in a period, if their times are known without taking them.

    def prepare(self, options: Options, problem: Problem, y: Array) -> Tree:
        return ("interval",), all_steps(self.capacity, y, None)

    def rows(self, run: Run) -> tuple[Rows, Carry]:
        """Each step's start, which is after any jump, and then the last good state."""
        plan, sink, intervals = run.problem.plan, run.end.sinks["save"], run.summaries["interval"]
        index = jnp.arange(self.capacity + 1)
        if self.uniform is None:
            period, t, count = sink.rows.period.astype(int), sink.rows.t, sink.cursor + 1
            final = jnp.where(run.end.course.status == 0, plan.offset1, run.end.offset)
        else:
            period, t, count = self._mesh_points(run, index)
            final = plan.offset1
        start, offset = (
            jnp.take(x, period, mode="clip") for x in (intervals.start, intervals.offset)
        )
        is_final = index == count - 1
        t1 = jnp.where(final == plan.offset1, plan.t1, plan.clock.origin + final)
        ts = jnp.where(is_final, t1, start + t)
        offsets = jnp.where(is_final, final, offset + t)
        ys = jnp.where((index == sink.cursor)[:, None], run.end.shown[None], sink.rows.y)
        return _after_first(run, Rows(ts[1:], offsets[1:], ys[1:], count - 1)), run.end

    def _mesh_points(self, run: Run, index: Array) -> tuple[Array, Array, Array]:
        plan, steps, mesh = run.problem.plan, self.uniform, run.problem.mesh
        assert isinstance(mesh, EqualSteps)
        skipped = mesh.steps_before(plan.begin.fraction)
        in_last = mesh.steps_to(plan.end.fraction)
        count = (plan.end.n - plan.begin.n) * steps + in_last - skipped + 1
        period, step = jnp.divmod(index + skipped, steps)
        length = jnp.take(run.summaries["interval"].length, period, mode="clip")
        return period, step.astype(float) / steps * length, count


def all_steps(capacity: int, y: Array, s: int | None) -> tuple[Sink, Filer]:
    return empty_sink(capacity, y, s), Partial(file_all)


def _after_first(run: Run, rest: Rows) -> Rows:
    """The row at t0, which is the only one if no time passes, and then the rest."""
    plan = run.problem.plan
    is_same_place = (plan.begin.n == plan.end.n) & (plan.begin.fraction == plan.end.fraction)
    return Rows(
        ts=jnp.concatenate([plan.t0[None], rest.ts]),
        offsets=jnp.concatenate([plan.offset0[None], rest.offsets]),
        ys=jnp.concatenate([run.start.x.y[None], rest.ys]),
        filled=jnp.where(is_same_place | (plan.offset0 == plan.offset1), 1, 1 + rest.filled),
    )
