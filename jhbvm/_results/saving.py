"""The rows of a solution, for each word that `save` can be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._driver.records import Carry, Log, Problem, Solver, is_stopped
from .._integrate.uniform import UniformMesh
from .._status import succeeded
from .._trees import Tree, choose


class Rows(NamedTuple):
    """The flat states that are saved, with their times."""

    ts: Array
    offsets: Array  # The same times, from the origin of the clock.
    ys: Array
    filled: Array | int  # How many rows are not padding.


class Run(NamedTuple):
    """A finished integration."""

    problem: Problem
    solver: Solver
    start: Carry
    end: Carry
    log: Log

    @property
    def final(self) -> tuple[Array, Array]:
        """The time and the offset at which the solve ends: t1, or a terminal event."""
        span, own = self.problem.span, self.end.report.offset
        if not self.problem.events:
            return span.t1, span.offset1
        at_event = span.clock.origin + own, own
        return choose(is_stopped(self.problem, self.end), at_event, (span.t1, span.offset1))

    @property
    def reached(self) -> Array:
        """The final offset, or after a failure that of the last good state."""
        return jnp.where(
            succeeded(self.end.control.status), self.final[1], self.end.position.offset
        )

    @property
    def first(self) -> Array:
        """The state at t0, after all that happens there."""
        return self.start.point.y if self.log.opening is None else self.log.opening[0][0]

    @property
    def settled(self) -> Array:
        """The state after all that happens at the end of each segment. Constraints act in the next
        one."""
        if self.log.opening is None:
            return self.log.report.y
        return jnp.roll(self.log.opening[1], -1, axis=0)

    def segments_at(self, offsets: Array, side: str) -> tuple[Array, Array]:
        """Return the segment on that side of each time, and whether the time is at a stop."""
        span, numbers = self.problem.span, jnp.arange(self.solver.segments + 1)
        is_cut = self.problem.is_cut
        ends = self.log.report.offset if is_cut else _ends_of_periods(self, numbers)[1]
        ends = jnp.where(numbers < self.end.tally.segments, jnp.abs(ends), jnp.inf)
        ends, offsets, near = lax.stop_gradient((ends, jnp.abs(offsets), span.clock.slack(offsets)))
        left = jnp.searchsorted(ends, offsets - near)
        right = jnp.searchsorted(ends, offsets + near, "right")
        return left if side == "left" else right, left < right


def at_end(run: Run, side: str) -> Rows:
    """Return the one row for `save="end"`."""
    rows = Rows(run.final[0][None], run.final[1][None], run.end.report.y[None], 1)
    return rows if side == "right" else _at_boundaries(run, rows, side)


def at_samples(run: Run, side: str, periods: int) -> Rows:
    """Return a row for t0, for each sample or event, and for the end."""
    span, log = run.problem.span, run.log
    if not run.problem.events:
        ends = _ends_of_periods(run, jnp.arange(periods))
        rows = Rows(*ends, run.settled[:periods], span.end.n - span.begin.n + 1)
    else:  # A latency ends a segment too, but with no sample.
        numbers = jnp.arange(run.solver.segments + 1)
        is_last = run.end.tally.is_finished & (numbers == run.end.tally.segments - 1)
        is_row = jnp.any(jnp.stack([instant.due for instant in log.instants]), axis=0) | is_last
        order, count = _first_where(is_row & (numbers < run.end.tally.segments))
        offsets = log.report.offset
        ts = jnp.where(is_last, run.final[0], span.clock.origin + offsets)
        rows = Rows(ts[order[:-1]], offsets[order[:-1]], run.settled[order[:-1]], count)
    skips_segments = run.problem.is_cut and not run.problem.events
    return _after_first(run, rows, side, span.has_twins or skips_segments)


def at_steps(run: Run, side: str) -> Rows:
    """Return a row for the start of each step, which is after any jump, and then the last good
    state."""
    span, buffer, mesh = run.problem.span, run.end.buffers["steps"], run.solver.mesh
    index = jnp.arange(buffer.spare + 1)
    is_irregular = span.has_twins or run.problem.is_cut
    if isinstance(mesh, UniformMesh) and not is_irregular:  # Its times are known past a failure.
        count, final = mesh.steps_between(span.begin, span.end), span.offset1
        skipped = mesh.steps_before(span.begin.fraction)
        period, step = jnp.divmod(index + skipped, mesh.steps.astype(int))
        interval = span.interval(period)
        t = step.astype(float) / mesh.steps * interval.length
    else:
        interval, t, count = span.interval(buffer.rows.period), buffer.rows.t, buffer.cursor
        final = run.reached
    t1 = jnp.where(final == span.offset1, span.t1, span.clock.origin + final)
    ts = jnp.where(index == count, t1, interval.start + t)
    offsets = jnp.where(index == count, final, interval.offset + t)
    ys = jnp.where((index == buffer.cursor)[:, None], run.end.report.y[None], buffer.rows.y)
    if run.problem.is_cut:  # A row at an event moves with it.
        after, is_there = run.segments_at(offsets, "right")
        moves = jnp.where(is_there, run.log.report.offset[after - 1] - offsets, 0)
        ts, offsets = ts + moves, offsets + moves
    rest = Rows(ts[1:], offsets[1:], ys[1:], count)
    return _after_first(run, rest, side, is_irregular)


def event_times(run: Run) -> Tree:
    """Return the times of each event, padded with NaN, in the structure of `memory`."""
    each: list[Tree] = [None] * len(run.problem.memory.parts)
    for index, trigger in run.problem.memory.triggers.items():
        instant, most = run.log.instants[index], trigger.max_events
        order, count = _first_where(
            instant.due & (jnp.arange(len(instant.due)) < run.end.tally.segments)
        )
        ts = jnp.take(instant.t[order], jnp.arange(most), mode="clip").astype(
            run.problem.layout.dtype
        )
        each[index] = jnp.where(jnp.arange(most) < count, ts, jnp.nan)
    return run.problem.memory.structure.unflatten(each)


def _first_where(mask: Array) -> tuple[Array, Array]:
    """Return indices that begin with those at which a mask is true, and how many those are."""
    return jnp.argsort(~mask, stable=True), jnp.sum(mask, dtype=int)


def _ends_of_periods(run: Run, numbers: Array) -> tuple[Array, Array]:
    """Return the time and the offset at which each of these periods ends, or t1 for the last."""
    span = run.problem.span
    interval, is_last = span.interval(numbers), numbers == span.end.n - span.begin.n
    offsets = jnp.where(is_last, span.offset1, interval.offset + interval.length)
    return jnp.where(is_last, span.t1, interval.stop), offsets


def _at_boundaries(run: Run, rows: Rows, side: str) -> Rows:
    """Return the rows, with any that is at a stop taken from before all that happens there, or from
    after it all."""
    segment, is_there = run.segments_at(rows.offsets, side)
    there = run.settled[segment - 1] if side == "right" else run.log.before[segment]
    ys = jnp.where(is_there[:, None], there, rows.ys)
    if side == "left":
        ys = jnp.where(is_at_start(run, rows.offsets)[:, None], run.start.report.y[None], ys)
    return rows._replace(ys=ys)


def is_at_start(run: Run, offsets: Array) -> Array:
    """Return whether each offset is t0, but for rounding."""
    span = run.problem.span
    return jnp.abs(offsets - span.offset0) <= span.clock.slack(offsets)


def _after_first(run: Run, rest: Rows, side: str, is_irregular: bool) -> Rows:
    """Return the row at t0 followed by the rest. It is the only one if no time passes."""
    span = run.problem.span
    rows = Rows(
        ts=jnp.concatenate([span.t0[None], rest.ts]),
        offsets=jnp.concatenate([span.offset0[None], rest.offsets]),
        ys=jnp.concatenate([run.first[None], rest.ys]),
        filled=jnp.where(span.is_empty, 1, 1 + rest.filled),
    )
    return _at_boundaries(run, rows, side) if is_irregular or side == "left" else rows
