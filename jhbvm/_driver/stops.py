"""The queue of stops, from which each segment gets its end.

The stops at known times are the next sample of a clock, t1, the breaks of several delays, and those
that the memories ask for. The others are the roots of conditions, which the march itself finds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import derivative_only
from .._integrate.segment import Saving, Segment
from .._memory.clock import Instant, Interval, Place, Span
from .._memory.protocol import THROUGHOUT
from .._trees import Tree
from .records import Carry, Position, Problem, Solver


class Period(NamedTuple):
    """The interval between two samples, and the samples that end it."""

    interval: Interval
    instants: tuple[Instant | None, ...]  # The sample of each memory, or None for an event.


class _Queue(NamedTuple):
    """Stops at known times. Of several at one time, the first is the roughest."""

    offsets: Array  # The mesh moves with the derivative of the one that ends the segment.
    is_pending: Array
    is_jump: Array  # Whether f jumps there, so that a derivative needs the mesh to move with it.


def next_segment(problem: Problem, solver: Solver, carry: Carry, interval: Interval) -> Segment:
    """Return the segment from where the state is to the soonest stop whose time is known."""
    span, begin = problem.span, carry.position.fraction
    end = end_of(span, carry.position.n, interval)
    if queues := _queues(problem, carry, interval, end):
        queue = _Queue(*map(jnp.concatenate, zip(*queues, strict=True)))
        end = _soonest(problem, solver, carry.position, interval, end, queue)
    within = _within(span, interval, begin, end) if problem.memory.is_neutral else THROUGHOUT
    return Segment(
        field=problem.field(carry.held, interval, within),
        period=(carry.position.n - span.begin.n).astype(float),
        offset=lax.stop_gradient(interval.offset),
        length=interval.length,
        begin=begin,
        end=end,
        saving=Saving({}, {}, segment=(carry.tally.segments + 1).astype(float)),
        watch=problem.watch,
    )


def _queues(problem: Problem, carry: Carry, interval: Interval, end: Array) -> list[_Queue]:
    """Return the breaks, and then the stops of each memory that has some."""
    queues, memory = [], problem.memory
    if problem.span.breaks is not None:
        offsets, smoothings = map(jnp.asarray, problem.span.breaks)
        near = 2 * problem.span.clock.slack(interval.offset + end * interval.length)
        is_broken = jnp.array([x.starts_with_jump(own) for x, own in memory.each(carry.held)]).any()
        is_pending = offsets > carry.position.offset + near
        queues.append(_Queue(offsets, is_pending, smoothings <= is_broken.astype(int)))
    for index in memory.stopping:
        # The state flows to the true time of such a stop, so the mesh need not move with it.
        stop = lax.stop_gradient(memory.parts[index].next_stop(carry.held[index]))
        queues.append(_Queue(stop.offset[None], stop.is_pending[None], jnp.zeros(1, bool)))
    return queues


def _soonest(
    problem: Problem, solver: Solver, now: Position, interval: Interval, end: Array, queue: _Queue
) -> Array:
    """Return the fraction of the period at which the first pending stop lies, or else `end`."""
    span, steps = problem.span, solver.mesh.equal_parts
    clock, fixed, times = lax.stop_gradient((span.clock, interval, queue.offsets))
    last = fixed.offset + lax.stop_gradient(end) * fixed.length
    near = 2 * clock.slack(last)
    soonest = jnp.where(queue.is_pending, times, last).min(initial=last)
    is_there = queue.is_pending & (jnp.abs(times - soonest) <= near)
    index, is_sooner = jnp.argmax(is_there), soonest < last - near
    place = clock.place(now.n, times[index], steps, fixed)
    place = place._replace(fraction=jnp.maximum(place.fraction, lax.stop_gradient(now.fraction)))
    end = jnp.where(is_sooner, moving_fraction(span, place, queue.offsets[index], interval), end)
    if not (span.movable and problem.memory.is_neutral):
        return end
    # The mesh cannot also move with any other stop there at which f jumps.
    is_missed = is_there & queue.is_jump & (~is_sooner | (jnp.arange(len(times)) != index))
    gaps = jnp.where(is_missed, queue.offsets - (interval.offset + end * interval.length), 0)
    return nan_derivatives_where(is_missed, jnp.zeros_like(gaps), gaps).sum() + end


def _within(span: Span, interval: Interval, begin: Array, end: Array) -> tuple[Array, Array]:
    """Return the times of two fractions of a period, each moved inwards by more than its
    rounding."""
    first, last = begin * interval.length, end * interval.length
    margin = jnp.minimum(2 * span.clock.slack(interval.offset + last), (last - first) / 2)
    return lax.stop_gradient((first + margin, last - margin))


def period_of(problem: Problem, n: Array, rows: Tree = None) -> Period:
    """Return the n-th period. `rows` are from `rows_for`, if they were looked up in advance."""
    row, instants = rows or rows_for(problem, n)
    interval = problem.span.clock.interval(n, row)
    own = Instant(
        jnp.asarray(interval.closed), n + 1, interval.stop, interval.offset + interval.length
    )
    return Period(interval, tuple(instant and _completed(instant, own) for instant in instants))


def rows_for(problem: Problem, n: Array) -> Tree:
    """Return all that `period_of` needs from tables. A scan is fed these where it can be, since
    indexing makes its reverse mode quadratic."""
    return problem.span.clock.rows(n), _tabulated(problem, n + 1)


def first_instants(problem: Problem) -> tuple[Instant, ...]:
    """Return the sample of each memory at or before t0."""
    span, yes = problem.span, jnp.asarray(True)
    interval = span.clock.interval(span.begin.n)
    own = Instant(yes, span.begin.n, interval.start, interval.offset)
    event = Instant(yes, jnp.zeros((), int), span.t0, span.offset0)
    return tuple(_completed(x, own) if x else event for x in _tabulated(problem, span.begin.n))


def _tabulated(problem: Problem, n: Array) -> tuple[Instant | None, ...]:
    """Return what the tables say of each clock's sample at the start of the n-th period. For a lone
    clock, that is only its own row."""
    merged, blank = iter(problem.span.clock.instants or ()), Instant._make([None] * 5)

    def instant_of(index: int, part: Tree) -> Instant | None:
        if index in problem.events:
            return None
        instant = jax.tree.map(lambda x: jnp.take(x, n, mode="clip"), next(merged, blank))
        if instant.due is not None:
            instant = instant._replace(due=instant.due & (n < len(problem.span.clock.table.start)))
        return instant._replace(row=part.row(n if instant.n is None else instant.n))

    return tuple(instant_of(*pair) for pair in enumerate(problem.memory.parts))


def _completed(instant: Instant, own: Instant) -> Instant:
    return own._replace(row=instant.row) if instant.n is None else instant


def moving_fraction(span: Span, place: Place, offset: Array, interval: Interval) -> Array:
    """Return a snapped place as a fraction of its period, with the derivative of the true
    offset."""
    if not span.movable:
        return jnp.asarray(place.fraction)
    true = (offset - interval.offset) / jnp.where(interval.length == 0, 1, interval.length)
    moves = ~place.on_sample & (interval.length != 0)
    return place.fraction + jnp.where(moves, derivative_only(true), 0)


def end_of(span: Span, n: Array, interval: Interval) -> Array:
    """Return the fraction of the n-th period that lies before t1."""
    return jnp.where(n == span.end.n, moving_fraction(span, span.end, span.offset1, interval), 1.0)
