"""The rows of a solution, for each value of `save`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ._driver import Carry, Options, Problem
from ._sinks import Filer, Sink, empty_sink, file_all
from ._tracing.trees import Tree


class Rows(NamedTuple):
    ts: Array
    offsets: Array  # The same times, from the origin.
    ys: Array
    count: Array | int  # The rest are padding.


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
        rows = _with_first(run, ts, offsets, run.summaries["y"])
        return Rows(*rows, jnp.where(_is_empty(run), 1, last + 2)), run.end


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
        return Rows(*_with_first(run, ts[1:], offsets[1:], ys[1:]), count), run.end

    def _mesh_points(self, run: Run, index: Array) -> tuple[Array, Array, Array]:
        plan, steps, mesh = run.problem.plan, self.uniform, run.problem.mesh
        skipped = mesh.steps_before(plan.begin.fraction)  # type: ignore[attr-defined]
        in_last = mesh.steps_to(plan.end.fraction)  # type: ignore[attr-defined]
        count = (plan.end.n - plan.begin.n) * steps + in_last - skipped + 1
        period, step = jnp.divmod(index + skipped, steps)
        length = jnp.take(run.summaries["interval"].length, period, mode="clip")
        return period, step.astype(float) / steps * length, jnp.where(_is_empty(run), 1, count)


def all_steps(capacity: int, y: Array, s: int | None) -> tuple[Sink, Filer]:
    return empty_sink(capacity, y, s), Partial(file_all)


def _with_first(run: Run, *columns: Array) -> list[Array]:
    plan = run.problem.plan
    firsts = (plan.t0, plan.offset0, run.start.x.y)
    return [jnp.concatenate([x[None], rest]) for x, rest in zip(firsts, columns, strict=True)]


def _is_empty(run: Run) -> Array:
    begin, end = run.problem.plan.begin, run.problem.plan.end
    is_same_place = (begin.n == end.n) & (begin.fraction == end.fraction)
    return is_same_place | (run.problem.plan.offset0 == run.problem.plan.offset1)
