"""Check the times of a solve, and turn them into counts and fractions of periods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._memory.clock import Clock, Place, Span, slack
from .._trees import Numbers, is_traced, module_for
from . import checks
from .breaks import breaks_of
from .clocks import GivenTimes, Merger, check_clock, clock_of, lengths_of, periods_within
from .memory import AnyMemory, Event, Samples, at_of, clocks_of, latency_of, parts_of, spacing_of

_OTHER_TIMES = "y0 is a state from a solve with other sample times. Resume with the same memory."
_FAR = 1e9


class Bookmark(NamedTuple):
    """Where a solve starts or stops."""

    origin: Numbers
    t: Numbers
    n: Numbers  # The number of the latest sample, or with several clocks that of each.
    on_sample: Numbers


class Schedule(NamedTuple):
    """The times of a solve, checked and counted."""

    span: Span
    following: Bookmark
    valid: Array | bool
    periods: int  # The most periods that the solve may enter.
    cuts: int  # The most events, latencies and breaks that may cut them.
    is_far: bool  # Whether the span is so far from 0 that even float64 may be coarse for it.


def first_bookmark(t0: Any) -> Bookmark:
    """Return the bookmark of a solve that starts afresh at t0."""
    t0 = checks.reals(t0, "t0", 0)
    return Bookmark(origin=t0, t=t0, n=np.asarray(0), on_sample=np.asarray(True))


def schedule(memory: AnyMemory, start: Bookmark, t1: Any, steps: int, s: int = 1) -> Schedule:
    """Check the times of a solve, and return its schedule. `steps` is the number of mesh points in
    a period that are fixed in advance. s is that of the method, which decides how many breaks
    matter."""
    clocks, t1 = clocks_of(memory), checks.reals(t1, "t1", 0)
    start = Bookmark(*(x if is_traced(x) else np.asarray(x) for x in start))
    at = at_of(clocks[0] if clocks else None)
    given = GivenTimes(start.origin, start.t, t1, tuple(map(spacing_of, clocks)), at)
    eps = max(map(checks.precision_of, (*given[:3], *given.spacings)))
    valid = _check_times(memory, clocks, given, eps)

    xp, (fixed, first, on_sample) = _frozen(
        (given._replace(at=np.zeros(())), start.n, start.on_sample)
    )
    is_known, fixed, first, merger = xp is np, _floats(xp, fixed), xp.asarray(first, int), None
    if first.ndim == 1 and len(first) != len(clocks):
        raise ValueError(_OTHER_TIMES)
    if len(clocks) > 1:  # Their merged table starts where this solve does.
        merger = Merger.of(
            lengths_of(clocks, given, start.n), fixed, xp.broadcast_to(first, len(clocks)), eps
        )
        first = xp.zeros((), int)
    clock = clock_of(fixed, eps, merger)
    begin, end, consistent = _places(fixed, clock, first, on_sample, steps)
    valid &= checks.holds(lambda x: x, _OTHER_TIMES, consistent)
    if given.at.ndim and 0 < given.at.size == len(given.spacings[0]) - 1:
        message = "at has no entry for the interval from the last of times to t1. Add one."
        valid &= checks.holds(lambda n: n < given.at.size, message, end.n)

    periods, limit = _periods(clocks, merger, begin, int(end.n - begin.n) + 1 if is_known else None)
    movable = is_traced(given)
    live = _floats(jnp if movable else np, given)
    breaks, cuts, has_all_breaks = breaks_of(clocks, given, fixed, live, eps, s)
    cuts += sum(_cuts(part, periods) for part in parts_of(memory)[0])
    may_have_twins = any(isinstance(x, Samples) for x in clocks)
    span = Span(
        clock=clock_of(live, eps, merger),
        begin=begin,
        end=end,
        t0=live.t0,
        t1=live.t1,
        offset0=live.t0 - live.origin,
        offset1=live.t1 - live.origin,
        is_empty=(fixed.t0 == fixed.t1) | ((begin.n == end.n) & (begin.fraction == end.fraction)),
        movable=movable,
        has_twins=may_have_twins and (not is_known or _has_twins(clock)),
        limit=limit if cuts or merger else None,
        breaks=breaks,
    )
    n = end.n + end.on_sample.astype(int)
    n = n if merger is None else merger.latest + merger.index[:, n]
    following = Bookmark(start.origin, t1, n, end.on_sample) if clocks else first_bookmark(t1)
    is_far = is_known and bool(abs(fixed.t0) > _FAR * abs(fixed.t1 - fixed.t0) > 0)
    return Schedule(span, following, valid & has_all_breaks, periods, cuts, is_far)


def _frozen(values: Any) -> tuple[Any, Any]:
    """Return NumPy and the values if those are known, or else `jax.numpy` and the values without
    their derivatives."""
    leaves, structure = jax.tree.flatten(values)
    known = [checks.known(x) for x in leaves]
    if any(x is None for x in known):
        return jnp, lax.stop_gradient(values)
    return np, jax.tree.unflatten(structure, known)


def _floats(xp: Any, times: GivenTimes) -> GivenTimes:
    return jax.tree.map(lambda x: xp.asarray(x, float), times)


def _periods(clocks: list[Any], merger: Merger | None, begin: Place, count: int | None) -> Any:
    """Return how many periods to scan, and the number of the last that is allowed."""
    if merger is not None:
        limit = merger.limit(clocks)
        return merger.index.shape[1] if count is None else min(count, int(limit) + 1), limit
    periods = periods_within(clocks[0], count) if clocks else 1
    return periods, begin.n + periods - 1


def _cuts(part: Any, periods: int) -> int:
    """Return the most stops that one memory may add between samples."""
    if isinstance(part, Event):  # With one more, at which to fail.
        return 1 if part.terminal else part.max_events + 1
    return 0 if latency_of(part) is None else periods


def _has_twins(clock: Clock) -> bool:
    table = clock.table
    return bool(np.any(table.closed & (table.length <= clock.slack(table.offset + table.length))))


def _check_times(
    memory: AnyMemory, clocks: list[Any], times: GivenTimes, eps: float
) -> Array | bool:
    """Check t0, t1 and each clock. See `checks.holds`."""
    valid = checks.holds(checks.is_finite, "t0 must be finite, but is {}.", times.t0)
    valid &= checks.holds(checks.is_finite, "t1 must be finite, but is {}.", times.t1)
    if not clocks:
        return valid
    message = (
        "t1 = {1} is before the start, {0}. Time runs backwards only with memory=None or Events."
    )
    valid &= checks.holds(lambda a, b: b >= a - slack(a, eps, a), message, times.t0, times.t1)
    for clock, spacing in zip(clocks, times.spacings, strict=True):
        valid &= check_clock(clock, times, spacing, eps)
    return valid


def _places(times: GivenTimes, clock: Clock, first: Any, on_sample: Any, steps: int) -> Any:
    """Return the places of t0 and t1, and whether the start lies where its bookmark says."""
    xp = module_for(times, first)
    offset0, offset1 = times.t0 - times.origin, times.t1 - times.origin
    is_on_clock = True if clock.table is None else first < len(clock.table.start)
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
