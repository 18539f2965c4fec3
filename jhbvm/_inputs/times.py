"""Check the times of a solve, and turn them into counts and fractions of periods."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._memory.clock import Clock, Place, Span, slack
from .._trees import is_traced, module_for
from . import checks
from .memory import Floor, Memory, Samples, at_of, is_valid, spacing_of

_FAR = 1e9


class Bookmark(NamedTuple):
    """Where a solve starts or stops."""

    origin: Any
    t: Any
    n: Any
    on_sample: Any


class Schedule(NamedTuple):
    span: Span
    following: Bookmark
    valid: Array | bool
    periods: int  # How many to scan.
    is_far: bool  # Whether the span is so far from 0 that even float64 may be coarse for it.


class _Times(NamedTuple):
    origin: Any
    t0: Any
    t1: Any
    spacing: Any
    at: Any

    def clock(self, eps: float) -> Clock:
        return Clock.of(self.origin, self.t1, self.spacing, self.at, eps)


def first_bookmark(t0: Any) -> Bookmark:
    t0 = checks.reals(t0, "t0", 0)
    return Bookmark(origin=t0, t=t0, n=np.asarray(0), on_sample=np.asarray(True))


def schedule(memory: Memory, start: Bookmark, t1: Any, steps: int) -> Schedule:
    """`steps` is the number of mesh points in a period that are fixed in advance."""
    checks.instance(memory, "memory", *Memory.__args__)
    t1 = checks.reals(t1, "t1", 0)
    start = Bookmark(*(x if is_traced(x) else np.asarray(x) for x in start))
    spacing = start.t[None] if memory is None else spacing_of(memory)
    given = _Times(start.origin, start.t, t1, spacing, at_of(memory))
    eps = max(map(precision_of, given[:-1]))
    valid = _check_times(memory, given, eps)

    concrete = [checks.known(x) for x in (*given[:-1], start.n, start.on_sample)]
    is_known = all(x is not None for x in concrete)
    xp: Any = np if is_known else jnp
    frozen = concrete if is_known else lax.stop_gradient((*given[:-1], *start[2:]))
    fixed = _Times(*(xp.asarray(x, float) for x in (*frozen[:4], 0.0)))
    begin, end, consistent = _places(fixed, eps, xp.asarray(frozen[4], int), frozen[5], steps)
    message = "y0 is a state from a solve with other sample times. Resume with the same memory."
    valid &= checks.holds(lambda x: x, message, consistent)
    if isinstance(memory, Samples) and 0 < given.at.size == len(spacing) - 1 and given.at.ndim:
        message = "at has no entry for the interval from the last of times to t1. Add one."
        valid &= checks.holds(lambda n: n < len(spacing) - 1, message, end.n)

    movable = is_traced(given)
    live = _Times(*((jnp if movable else np).asarray(x, float) for x in given))
    offset0, offset1 = live.t0 - live.origin, live.t1 - live.origin
    is_empty = (fixed.t0 == fixed.t1) | ((begin.n == end.n) & (begin.fraction == end.fraction))
    has_twins = isinstance(memory, Samples) and (not is_known or _has_twins(fixed.clock(eps)))
    span = Span(
        clock=live.clock(eps),
        begin=begin,
        end=end,
        t0=live.t0,
        t1=live.t1,
        offset0=offset0,
        offset1=offset1,
        is_empty=is_empty,
        movable=movable,
        has_twins=has_twins,
    )
    following = Bookmark(start.origin, t1, end.n + end.on_sample.astype(int), end.on_sample)
    periods = _periods_to_scan(memory, int(end.n - begin.n) + 1 if is_known else None)
    following = first_bookmark(t1) if memory is None else following
    is_far = is_known and bool(abs(fixed.t0) > _FAR * abs(fixed.t1 - fixed.t0) > 0)
    return Schedule(span, following, valid, periods, is_far)


def precision_of(time: Any) -> float:
    return _precision_of(time.dtype)


@functools.cache
def _precision_of(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.inexact) else np.float64).eps)


def _has_twins(clock: Clock) -> bool:
    return bool(np.any(np.diff(clock.table.offset) <= clock.slack(clock.table.offset[1:])))


def _check_times(memory: Memory, times: _Times, eps: float) -> Array | bool:
    valid = checks.holds(checks.is_finite, "t0 must be finite, but is {}.", times.t0)
    valid &= checks.holds(checks.is_finite, "t1 must be finite, but is {}.", times.t1)
    if memory is None:
        return valid
    valid &= is_valid(memory)
    message = "t1 = {1} is before the start, {0}. Only with memory=None can time run backwards."
    valid &= checks.holds(lambda a, b: b >= a - slack(a, eps, a), message, times.t0, times.t1)
    if isinstance(memory, Samples):
        valid &= _starts_at_t0(times, eps)
    return valid & _is_resolved(times, eps)


def _starts_at_t0(times: _Times, eps: float) -> Array | bool:
    start = "times must start at t0 = {}, but start at {}. "
    firsts = times.origin, times.spacing[0]
    message = start + "Put t0 in front of them. jump acts from n = 1, so it then acts at each."
    valid = checks.holds(lambda a, b: b - a <= slack(a, eps, a), message, *firsts)
    message = start + "Drop those before t0, and put t0 in front of the rest."
    return valid & checks.holds(lambda a, b: a - b <= slack(a, eps, a), message, *firsts)


def _is_resolved(times: _Times, eps: float) -> Array | bool:
    """Whether times from t0 to t1 that are given to within eps can tell the samples apart."""

    def test(t0: Any, t1: Any, spacing: Any) -> Any:
        if spacing.ndim:  # Only the usual interval counts, since two samples may be at one time.
            last = module_for(t1, spacing).maximum(spacing[-1], t1)
            spacing = (last - spacing[0]) / len(spacing)
        return (t0 == t1) | ((4 * eps * abs(t0) <= spacing) & (4 * eps * abs(t1) <= spacing))

    message = (
        "Times from {} to {} are given too coarsely to resolve the samples. Count time from nearer "
        "the start, or give them in float64, with jax_enable_x64."
    )
    return checks.holds(test, message, times.t0, times.t1, times.spacing)


def _places(times: _Times, eps: float, first: Any, on_sample: Any, steps: int) -> Any:
    """The two ends of the solve, and whether the start lies where its bookmark says."""
    xp, clock = module_for(times, first), times.clock(eps)
    offset0, offset1 = times.t0 - times.origin, times.t1 - times.origin
    is_on_clock = True if times.spacing.ndim == 0 else first < len(times.spacing)
    first = xp.where(is_on_clock, first, 0)
    last = clock.last_period(first, offset1)
    if xp is np and last > checks.MAX_COUNT:
        raise ValueError(
            f"t1 = {times.t1:g} is {last + 1:.3g} periods away, past the limit of "
            f"{checks.MAX_COUNT:,}. Shorten the span, or lengthen the period."
        )
    begin = clock.place(first, offset0, steps)
    gap = abs(offset0 - clock.interval(first).offset)
    is_there = gap <= 64 * clock.slack(offset0) + 1e-6 * abs(clock.interval(first).length)
    consistent = xp.where(on_sample, is_there, (begin.fraction >= 0) & (begin.fraction <= 1))
    begin = Place(first, xp.where(on_sample, 0.0, begin.fraction), xp.asarray(on_sample))
    last = last if xp is np else xp.minimum(last, 2.0**30)  # It must fit an integer.
    end = clock.place(last.astype(int), offset1, steps)
    least = xp.where(end.n == first, begin.fraction, 0.0)
    return begin, end._replace(fraction=xp.clip(end.fraction, least, 1.0)), consistent & is_on_clock


def _periods_to_scan(memory: Memory, count: int | None) -> int:
    if memory is None or isinstance(memory, Samples):
        return count or (1 if memory is None else len(spacing_of(memory)))
    if count is None and memory.max_periods is None:
        kind = "Floor" if isinstance(memory, Floor) else "Delay"
        raise ValueError(
            "The number of periods is not known, because t0, t1, the period or a resumed state is "
            f"traced. Pass a bound on it: {kind}(…, max_periods=…)."
        )
    return min(n for n in (count, memory.max_periods) if n is not None)
