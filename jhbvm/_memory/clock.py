"""Clocks, which say when the samples are, and where a solve begins and ends among them.

Periods are counted in integers, and times are measured from the origin of the clock.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._method.linalg import eps_of, eps_of_time
from .._trees import Numbers, Record, Tree, module_for, static

# Times this many ε apart are the same time. Adding up a hundred periods stays within it.
_SNAP = 16
# The origin was rounded only once, and may be far larger than the span.
_SNAP_OF_ORIGIN = 2


class Interval(NamedTuple):
    """One period of a clock, from a sample to the next."""

    start: Array
    stop: Array
    offset: Array  # start − origin, without the rounding of a large origin.
    length: Array
    closed: Any  # Whether a sample ends it, and not merely t1.
    at: Array  # The fraction of the period at which y is read.


class Instant(NamedTuple):
    """The latest sampling instant of one memory."""

    due: Array  # Whether it is still to be taken.
    n: Array
    t: Array
    offset: Array
    row: Tree = None  # What the memory's tables give for this sample.


class Place(NamedTuple):
    """A time, as a fraction of the n-th period."""

    n: Array
    fraction: Array
    on_sample: Array


def slack(origin: Any, eps: Any, offset: Any) -> Any:
    """Return how close to origin + offset a time counts as the same time, if they were given to
    within eps."""
    return eps * (_SNAP * abs(offset) + _SNAP_OF_ORIGIN * abs(origin))


def is_between(t: Any, first: Any, last: Any, near: Any) -> Any:
    """Return whether t lies between two times, in either order, to within `near`."""
    return ((t >= first - near) & (t <= last + near)) | ((t <= first + near) & (t >= last - near))


class Clock(NamedTuple):
    """Samples a period apart, or else at the ends of the intervals in a table."""

    origin: Array
    eps: Numbers  # The relative precision to which the times were given.
    at: Any
    period: Any = None
    table: Any = None
    # If it merges several clocks, this has the latest sample of each, at the start of each
    # interval.
    instants: Any = None

    @classmethod
    def of(cls, origin: Any, t1: Any, spacing: Any, at: Any, eps: float) -> "Clock":
        """Return the clock with a period for its `spacing`, or with sample times. Those get a last
        interval that ends at t1, and any that are inf are padding."""
        if spacing.ndim == 0:
            return cls(origin, np.asarray(eps, origin.dtype), at, period=spacing)
        xp, count = module_for(origin, t1, spacing, at), len(spacing)
        closed = xp.append(spacing[1:] < np.inf, False)
        edges = xp.concatenate([spacing[:1], xp.where(closed, xp.append(spacing[1:], t1), t1)])
        at = xp.broadcast_to(at, count) if at.ndim == 0 else xp.concatenate([at, at[-1:]])[:count]
        table = Interval(edges[:-1], edges[1:], edges[:-1] - origin, xp.diff(edges), closed, at)
        return cls(origin, np.asarray(eps, origin.dtype), None, table=table)

    def rows(self, n: Any) -> Interval | None:
        """Return the n-th rows of the table, or None if there is none."""
        take = functools.partial(module_for(self, n).take, indices=n, mode="clip")
        return jax.tree.map(take, self.table)

    def interval(self, n: Any, row: Interval | None = None) -> Interval:
        if self.table is not None:
            return row or self.rows(n)  # type: ignore[return-value]
        n = n.astype(self.period.dtype)
        offset, stop = n * self.period, self.origin + (n + 1) * self.period
        return Interval(self.origin + offset, stop, offset, self.period, np.True_, self.at)

    def slack(self, offset: Any) -> Any:
        """Return how close to this offset a time counts as the same. Without 64-bit mode, offsets
        are rounded once more on their way into compiled code."""
        return slack(self.origin, self.eps, offset) + _SNAP_OF_ORIGIN * eps_of(offset) * abs(offset)

    def last_period(self, first: Any, offset: Any, side: str = "right") -> Any:
        """Return the number of the period that ends at or after `offset`. It is a float, since it
        may be absurdly large."""
        xp = module_for(self, first, offset)
        if self.table is not None:  # Of several samples at that same time, the one on that side.
            samples = xp.where(self.table.closed[:-1], self.table.offset[1:], np.inf)
            n = xp.searchsorted(samples, offset - self.slack(offset))
            reached = xp.searchsorted(samples, offset + self.slack(offset), side="right")
            n = xp.maximum(n, reached - 1) if side == "right" else n
        else:
            slack = xp.minimum(self.slack(offset), self.period / 4)
            n = xp.ceil((offset - slack) / self.period) - 1
        return xp.maximum(n.astype(offset.dtype), first.astype(offset.dtype))

    def place(self, n: Any, offset: Any, steps: Any, row: Interval | None = None) -> Place:
        """Return an offset as a place in the n-th period. Within round-off of one of `steps` mesh
        points, it is that point."""
        xp, interval = module_for(self, n, offset, steps), row or self.interval(n)
        length = xp.where(interval.length == 0, 1, interval.length)
        fraction = xp.where(interval.length == 0, 1, (offset - interval.offset) / length)
        nearest = xp.round(fraction * steps) / steps
        # The march itself compares fractions to a few ε of its own precision.
        own = 8 * eps_of_time() * fraction
        is_near = abs(fraction - nearest) <= self.slack(offset) / abs(length) + own
        fraction = xp.where(is_near, nearest, fraction)
        if self.table is not None:  # The whole interval may be no more than round-off.
            is_at_end = abs(interval.offset + interval.length - offset) <= self.slack(offset)
            fraction = xp.where(interval.closed & is_at_end, 1.0, fraction)
        return Place(n, fraction, interval.closed & (fraction == 1))


class Breaks(NamedTuple):
    """The times between samples to which several delays carry the kink at t0, or else −1."""

    offsets: Numbers
    smoothings: Numbers  # How many orders smoother y is there. These rise.


class Span(Record):
    """From t0 to t1. The places have no derivative: snapping a time to the mesh changes counts."""

    clock: Clock
    begin: Place
    end: Place
    t0: Array
    t1: Array
    offset0: Array  # t0 and t1 again, counted from the origin of the clock.
    offset1: Array
    is_empty: Array
    movable: bool = static()  # Whether the times may carry derivatives.
    has_twins: bool = static()  # Whether two samples may be at the same time, but for rounding.
    # The last period that `max_periods` allows, unless the scan sees to that.
    limit: Numbers | None = None
    breaks: Breaks | None = None

    def interval(self, number: Array) -> Interval:
        """Return the periods with these numbers, which count from the first of the solve."""
        n = self.begin.n + number.astype(int)
        return Interval(*(jnp.broadcast_to(x, n.shape) for x in self.clock.interval(n)))

    def snapped(self, offsets: Array, eps: float) -> Array:
        """Return offsets that were given only to within eps, more coarsely than the clock. Each
        that is a sample or an end of the span but for rounding becomes that, and keeps its
        derivative."""
        span, given = lax.stop_gradient((self, offsets))
        interval = span.clock.interval(span.clock.last_period(span.begin.n, given).astype(int))
        marks = [interval.offset, interval.offset + interval.length, span.offset0, span.offset1]
        # Late in a long run, the usual slack would be a good part of a period.
        once = _SNAP_OF_ORIGIN * eps * abs(span.clock.origin + given)
        near = jnp.minimum(slack(span.clock.origin, eps, given), once + abs(interval.length) / 1024)
        nearest = marks[0]
        for mark in marks[1:]:
            nearest = jnp.where(abs(mark - given) < abs(nearest - given), mark, nearest)
        return jnp.where(abs(nearest - given) <= near, nearest + (offsets - given), offsets)


def merged(own: Sequence[Any], origin: Any, eps: float) -> tuple[Any, Any]:
    """Interleave several clocks as one, whose samples are those of any of them.

    `own` has the times of each clock: its latest sample, and then those to come. The two results
    have a row for each clock, and a column for each sample of the merged one. They say which of the
    clock's own times is the latest there, and whether that time is there. Columns of padding
    follow.
    """
    xp = module_for(own, origin)
    running_max = np.maximum.accumulate if xp is np else lax.cummax
    offsets = [times - origin for times in own]
    ordered = xp.sort(xp.concatenate([x[1:] for x in offsets]))
    slots, total = [], len(ordered)
    for x in offsets:
        # Times that are the same but for rounding share a slot. Those of one clock take turns.
        first, turn = xp.searchsorted(ordered, _earliest(x[1:], origin, eps)), xp.arange(len(x) - 1)
        slot = running_max(first.astype(int) - turn) + turn
        slots.append(xp.where(x[1:] < np.inf, slot, total))
    is_used = xp.any(xp.stack([_count(xp, x, xp.arange(total))[1] for x in slots]), axis=0)
    used = xp.argsort(~is_used, stable=True)
    index, due = map(xp.stack, zip(*(_count(xp, x, used) for x in slots), strict=True))
    latest = xp.stack([x[:1] for x in offsets])
    is_latest = latest >= _earliest(latest.max(), origin, eps)
    return xp.pad(index, ((0, 0), (1, 0))), xp.concatenate([is_latest, due], axis=1)


def _earliest(offsets: Any, origin: Any, eps: float) -> Any:
    xp = module_for(offsets, origin)
    return offsets - slack(origin, eps, xp.where(offsets < np.inf, offsets, 0))


def _count(xp: Any, slots: Any, at: Any) -> tuple[Any, Any]:
    """Return how many of the slots are no later than each of `at`, and whether one is there."""
    count = xp.searchsorted(slots, at, side="right").astype(int)
    return count, count > xp.searchsorted(slots, at).astype(int)
