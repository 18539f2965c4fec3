"""When the next boundary is, as far as that is known before the march: at a sample of a clock, at
the end of a latency, at a break, or at t1. The march itself finds events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._autodiff.nan import nan_derivatives_where
from .._autodiff.rules import derivative_only
from .._integrate.period import Period
from .._memory.base import THROUGHOUT
from .._memory.clock import Interval, Place, Span, Tick
from .._trees import Tree
from .problem import Carry, Problem, Solver


class Leg(NamedTuple):
    """A period, and the samples that end it."""

    interval: Interval
    ticks: tuple[Tick | None, ...]  # None for an event.


def rows_for(problem: Problem, n: Array) -> Tree:
    """All that `leg_of` needs from tables. A scan is fed these where it can be, since indexing
    makes its reverse quadratic."""
    return problem.span.clock.rows(n), _tabulated(problem, n + 1)


def leg_of(problem: Problem, n: Array, rows: Tree = None) -> Leg:
    row, ticks = rows or rows_for(problem, n)
    interval = problem.span.clock.interval(n, row)
    own = Tick(
        jnp.asarray(interval.closed), n + 1, interval.stop, interval.offset + interval.length
    )
    return Leg(interval, tuple(tick and _completed(tick, own) for tick in ticks))


def first_ticks(problem: Problem) -> tuple[Tick, ...]:
    span, yes = problem.span, jnp.asarray(True)
    interval = span.clock.interval(span.begin.n)
    own = Tick(yes, span.begin.n, interval.start, interval.offset)
    event = Tick(yes, jnp.zeros((), int), span.t0, span.offset0)
    return tuple(_completed(x, own) if x else event for x in _tabulated(problem, span.begin.n))


def _tabulated(problem: Problem, n: Array) -> tuple[Tick | None, ...]:
    """At the start of the n-th period. A lone clock has only the rows of its own tables."""
    merged, blank = iter(problem.span.clock.ticks or ()), Tick._make([None] * 5)

    def tick_of(index: int, part: Tree) -> Tick | None:
        if index in problem.events:
            return None
        tick = jax.tree.map(lambda x: jnp.take(x, n, mode="clip"), next(merged, blank))
        if tick.due is not None:
            tick = tick._replace(due=tick.due & (n < len(problem.span.clock.table.start)))
        return tick._replace(row=part.row(n if tick.n is None else tick.n))

    return tuple(tick_of(*pair) for pair in enumerate(problem.memory.parts))


def _completed(tick: Tick, own: Tick) -> Tick:
    return own._replace(row=tick.row) if tick.n is None else tick


def moving_fraction(span: Span, place: Place, offset: Array, interval: Interval) -> Array:
    """That of t0 or t1: the snapped value, with the derivative of the true one."""
    if not span.movable:
        return jnp.asarray(place.fraction)
    true = (offset - interval.offset) / jnp.where(interval.length == 0, 1, interval.length)
    moves = ~place.on_sample & (interval.length != 0)
    return place.fraction + jnp.where(moves, derivative_only(true), 0)


def end_of(span: Span, n: Array, interval: Interval) -> Array:
    """Of the part of the n-th period that lies before t1."""
    return jnp.where(n == span.end.n, moving_fraction(span, span.end, span.offset1, interval), 1.0)


def segment_of(problem: Problem, solver: Solver, carry: Carry, interval: Interval) -> Period:
    span, end = problem.span, end_of(problem.span, carry.n, interval)
    steps = getattr(solver.mesh, "steps", 1)
    if span.breaks is not None:
        end = _up_to_break(problem, carry, interval, end, steps)
    for index in problem.memory.having("latency"):
        coming, clock = lax.stop_gradient((carry.held[index].coming, span.clock))
        effect = clock.place(carry.n, coming.offset, steps, lax.stop_gradient(interval)).fraction
        is_sooner = (end - effect) * interval.length > clock.slack(coming.offset)
        end = jnp.where(coming.is_pending & is_sooner, jnp.maximum(effect, carry.fraction), end)
    within = _within(span, interval, carry.fraction, end) if problem.is_neutral else THROUGHOUT
    return Period(
        field=problem.field(carry.held, interval, within),
        number=(carry.n - span.begin.n).astype(float),
        offset=lax.stop_gradient(interval.offset),
        length=interval.length,
        begin=carry.fraction,
        end=end,
        save_rules={},
        watch=problem.watch,
        segment=(carry.completed + 1).astype(float),
    )


def _within(span: Span, interval: Interval, begin: Array, end: Array) -> tuple[Array, Array]:
    """The times of these two fractions, each moved inwards by more than its rounding."""
    first, last = begin * interval.length, end * interval.length
    margin = jnp.minimum(2 * span.clock.slack(interval.offset + last), (last - first) / 2)
    return lax.stop_gradient((first + margin, last - margin))


def _up_to_break(
    problem: Problem, carry: Carry, interval: Interval, end: Array, steps: Tree
) -> Array:
    """`end`, or the next break if that is sooner. The mesh then moves with it."""
    span, (offsets, smoothings) = problem.span, map(jnp.asarray, problem.span.breaks or ())
    clock, fixed, times = lax.stop_gradient((span.clock, interval, offsets))
    stop = fixed.offset + lax.stop_gradient(end) * fixed.length
    near = 2 * clock.slack(stop)
    soonest = jnp.where(times > carry.offset + near, times, stop).min(initial=stop)
    is_there, is_sooner = jnp.abs(times - soonest) <= near, soonest < stop - near
    index = jnp.argmax(is_there)  # Of several at that time, the roughest.
    place = clock.place(carry.n, times[index], steps, fixed)
    end = jnp.where(is_sooner, moving_fraction(span, place, offsets[index], interval), end)
    if not (span.movable and problem.is_neutral):
        return end
    # It cannot also move with any other at which f jumps.
    pairs = zip(problem.memory.parts, carry.held, strict=True)
    is_broken = jnp.stack([x.starts_with_jump(own) for x, own in pairs if own.present]).any()
    is_missed = is_there & (smoothings <= is_broken.astype(int))
    is_missed &= ~is_sooner | (jnp.arange(len(times)) != index)
    gaps = jnp.where(is_missed, offsets - (interval.offset + end * interval.length), 0)
    return nan_derivatives_where(is_missed, jnp.zeros_like(gaps), gaps).sum() + end
