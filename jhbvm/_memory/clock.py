"""Clocks, which say when the samples are, and where a solve begins and ends among them.

Periods are counted in integers, and times are measured from the origin of the clock. Each function
takes `xp`: NumPy when the times are known, so that counts can fix shapes, and otherwise JAX.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._trees import Tree, static

# Times this many ε apart are the same time. Adding up a hundred periods stays within it.
_SNAP = 16
# The origin was rounded only once, and may be far larger than the span.
_SNAP_OF_ORIGIN = 2


class Interval(NamedTuple):
    start: Array
    stop: Array
    offset: Array  # start − origin, without the rounding of a large origin.
    length: Array
    closed: Array  # Whether a sample ends it, and not merely t1.
    at: Array


class Regular(NamedTuple):
    origin: Array
    period: Array
    at: Array

    def ahead(self, n: Array) -> Tree:
        """What a scan over the periods n must be fed to find them. Nothing, so memory stays flat."""
        return None

    def interval(self, n: Any, row: Tree = None) -> Interval:
        n = n.astype(self.period.dtype)
        offset = n * self.period
        stop = self.origin + (n + 1) * self.period
        return Interval(self.origin + offset, stop, offset, self.period, n == n, self.at)

    def locate(self, xp: Any, offset: Any) -> Any:
        """The n for which t_n < origin + offset ≤ t_{n+1}."""
        return xp.ceil(offset / self.period) - 1


class Irregular(NamedTuple):
    intervals: Interval

    def ahead(self, n: Array) -> Interval:
        """Indexing inside a scan would make reverse mode quadratic in the number of samples."""
        return Interval(*(jnp.take(column, n, mode="clip") for column in self.intervals))

    def interval(self, n: Any, row: Interval | None = None) -> Interval:
        return Interval(*(column[n] for column in self.intervals)) if row is None else row

    def locate(self, xp: Any, offset: Any) -> Any:
        return xp.searchsorted(self.intervals.offset[1:], offset).astype(offset.dtype)


Clock = Regular | Irregular


def make_clock(xp: Any, origin: Any, t1: Any, spacing: Any, at: Any) -> Clock:
    """`spacing` is a period, or sample times. Those get a last interval that ends at t1."""
    if spacing.ndim == 0:
        return Regular(origin, spacing, at)
    edges = xp.concatenate([origin[None], spacing[1:], t1[None]])
    count = len(spacing)
    at = xp.broadcast_to(at, count) if at.ndim == 0 else xp.concatenate([at, at[-1:]])[:count]
    closed = xp.arange(count) < count - 1
    return Irregular(
        Interval(edges[:-1], edges[1:], edges[:-1] - origin, xp.diff(edges), closed, at)
    )


class Resolution(NamedTuple):
    """How finely the times that the user gave can be told apart."""

    origin: Any
    eps: Any

    def slack(self, offset: Any) -> Any:
        return self.eps * (_SNAP * abs(offset) + _SNAP_OF_ORIGIN * abs(self.origin))


class Place(NamedTuple):
    """A time, as a fraction of the n-th period."""

    n: Array
    fraction: Array
    on_sample: Array


def place_in(
    xp: Any, clock: Clock, resolution: Resolution, n: Any, offset: Any, steps: int
) -> Place:
    """Within round-off of one of `steps` mesh points, a time is that point."""
    interval = clock.interval(n)
    length = xp.where(interval.length == 0, 1, interval.length)
    fraction = xp.where(interval.length == 0, 1, (offset - interval.offset) / length)
    nearest = xp.round(fraction * steps) / steps
    # The march itself compares fractions to a few ε of its own precision.
    slack = (
        resolution.slack(offset) / abs(length)
        + 8 * float(jnp.finfo(jnp.result_type(float)).eps) * fraction
    )
    fraction = xp.where(abs(fraction - nearest) <= slack, nearest, fraction)
    return Place(n, fraction, interval.closed & (fraction == 1))


def last_period(xp: Any, clock: Clock, resolution: Resolution, first: Any, offset: Any) -> Any:
    """The period that ends at or after `offset`, as a float: it may be absurdly large."""
    shortest = clock.period if isinstance(clock, Regular) else xp.inf
    slack = xp.minimum(resolution.slack(offset), shortest / 4)
    return xp.maximum(clock.locate(xp, offset - slack), first.astype(offset.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Span:
    """From t0 to t1. The places have no derivative: snapping a time to the mesh changes counts."""

    clock: Clock
    resolution: Resolution
    begin: Place
    end: Place
    t0: Array
    t1: Array
    offset0: Array
    offset1: Array
    movable: bool = static()  # Whether the times may carry derivatives.

    def interval(self, number: Array) -> Interval:
        """Of the periods with these numbers, which count from the first of the solve."""
        n = self.begin.n + number.astype(int)
        interval = self.clock.interval(n, self.clock.ahead(n))
        return Interval(*(jnp.broadcast_to(x, n.shape) for x in interval))
