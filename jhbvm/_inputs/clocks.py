"""The clocks with fixed times, checked, and made into the one clock of a solve."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._memory.clock import Clock, Instant, merged, slack
from .._trees import module_for
from . import checks
from .memory import Samples, is_valid, spacing_of


class GivenTimes(NamedTuple):
    """The times as the user gave them, each in NumPy if it is known and else traced."""

    origin: Any
    t0: Any
    t1: Any
    spacings: tuple[Any, ...]  # For each clock, its period or its times.
    at: Any


class Merger(NamedTuple):
    """How several clocks interleave, from their latest samples on. See `merged`."""

    latest: Any  # The number of the latest sample of each clock.
    lengths: list[int]  # How many times of each are looked at.
    index: Any
    due: Any

    @classmethod
    def of(cls, lengths: list[int], fixed: GivenTimes, latest: Any, eps: float) -> "Merger":
        checks.room(sum(lengths) * (6 + 4 * len(lengths)))
        own = cls(latest, lengths, None, None).own_times(fixed)
        return cls(latest, lengths, *merged(own, fixed.origin, eps))

    def own_times(self, times: GivenTimes) -> list[Any]:
        xp = module_for(times, self.latest)

        def of_one(spacing: Any, latest: Any, length: int) -> Any:
            n = latest + xp.arange(length)
            if spacing.ndim == 0:
                return times.origin + n.astype(spacing.dtype) * spacing
            return xp.take(xp.append(_from_origin(times, spacing), np.inf), n, mode="clip")

        return list(map(of_one, times.spacings, self.latest, self.lengths))

    def limit(self, clocks: list[Any]) -> Any:
        """Return the last period in which no clock is past its `max_periods`."""
        bounds = np.array([getattr(x, "max_periods", None) or checks.MAX_COUNT for x in clocks])
        xp = module_for(self.index)
        is_within = xp.all(self.index < bounds[:, None], axis=0) & self.due.any(axis=0)
        return xp.sum(is_within.astype(int)) - 1


def clock_of(times: GivenTimes, eps: float, merger: Merger | None) -> Clock:
    """Return the one clock of a solve. With no memory that has a clock, the whole span is one
    period."""
    xp = module_for(times, merger)
    if merger is None:
        spacing = times.spacings[0] if times.spacings else times.t0[None]
        spacing = _from_origin(times, spacing) if spacing.ndim else spacing
        return Clock.of(times.origin, times.t1, spacing, times.at, eps)
    rows = zip(merger.own_times(times), merger.latest, merger.index, merger.due, strict=True)
    instants, shared = [], np.inf
    for own, latest, index, due in rows:
        t = xp.take(own, index)
        instants.append(Instant(due, latest + index, t, t - times.origin))
    for instant in reversed(instants):
        shared = xp.where(instant.due, instant.t, shared)
    return Clock.of(times.origin, times.t1, shared, times.at, eps)._replace(
        instants=tuple(instants)
    )


def _from_origin(times: GivenTimes, spacing: Any) -> Any:
    """Return sample times with the origin for the first, which is the same but for rounding."""
    return module_for(times, spacing).concatenate([times.origin[None], spacing[1:]])


def lengths_of(clocks: list[Any], times: GivenTimes, latest: Any) -> list[int]:
    """Return the `lengths` of a `Merger`. Each clock is counted alone, so only its own times need
    be known."""
    origin, t1, latest = map(checks.known, (times.origin, times.t1, latest))

    def length(i: int) -> int:
        if times.spacings[i].ndim:
            return max(len(times.spacings[i]), 2)
        period = checks.known(times.spacings[i])
        if period is None or origin is None or t1 is None or latest is None:
            return periods_within(clocks[i], None) + 2
        count = (float(t1) - float(origin)) / float(period) - np.broadcast_to(latest, len(clocks))[
            i
        ]
        return periods_within(clocks[i], max(int(count), 0) + 1) + 2

    return list(map(length, range(len(clocks))))


def periods_within(clock: Any, count: int | None) -> int:
    """Return a bound on the number of a clock's periods, given their count if that is known."""
    if isinstance(clock, Samples):
        return count or len(spacing_of(clock))
    if count is None and clock.max_periods is None:
        raise ValueError(
            "The number of periods is not known, because t0, t1, the period or a resumed state is "
            f"traced. Pass a bound on it: {type(clock).__name__}(…, max_periods=…)."
        )
    return min(n for n in (count, clock.max_periods) if n is not None)


def check_clock(clock: Any, times: GivenTimes, spacing: Any, eps: float) -> Array | bool:
    """Check one clock against the span. See `checks.holds`."""
    valid = is_valid(clock)
    if isinstance(clock, Samples):
        valid &= _starts_at_t0(times.origin, spacing[0], eps)
    return valid & _is_resolved(times, spacing, eps)


def _starts_at_t0(origin: Any, first: Any, eps: float) -> Array | bool:
    """Check that the first of some sample times is t0. See `checks.holds`."""
    start = "times must start at t0 = {}, but start at {}. "
    message = start + "Put t0 in front of them. jump acts from n = 1, so it then acts at each."
    valid = checks.holds(lambda a, b: b - a <= slack(a, eps, a), message, origin, first)
    message = start + "Drop those before t0, and put t0 in front of the rest."
    return valid & checks.holds(lambda a, b: a - b <= slack(a, eps, a), message, origin, first)


def _is_resolved(times: GivenTimes, spacing: Any, eps: float) -> Array | bool:
    """Check that times from t0 to t1, which are given to within eps, can tell the samples apart."""

    def test(t0: Any, t1: Any, spacing: Any) -> Any:
        if spacing.ndim:  # Only the usual interval counts, since two samples may be at one time.
            xp, is_real = module_for(t1, spacing), spacing < np.inf
            last = xp.maximum(xp.where(is_real, spacing, t1).max(), t1)
            spacing = (last - spacing[0]) / is_real.sum()
        return (t0 == t1) | ((4 * eps * abs(t0) <= spacing) & (4 * eps * abs(t1) <= spacing))

    message = (
        "Times from {} to {} are given too coarsely to resolve the samples. Count time from nearer "
        "the start, or give them in float64, with jax_enable_x64."
    )
    return checks.holds(test, message, times.t0, times.t1, spacing)
